"""Following the advice of an error or a warning."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytest


class Advice(NamedTuple):
    """A call, what its message advises, a call for each piece of advice, and the right answer."""

    wrong: Callable[[], Any]
    message: str
    followed: list[Callable[[], Any]]
    expected: Any


def follow(advice, rtol=1e-4):
    refusals = (ValueError, TypeError, FloatingPointError, UserWarning)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f"(?s).*{advice.message}")
        with pytest.raises(refusals, match=advice.message):
            advice.wrong()
        for number, call in enumerate(advice.followed):
            np.testing.assert_allclose(call(), advice.expected, rtol, err_msg=f"advice {number}")
