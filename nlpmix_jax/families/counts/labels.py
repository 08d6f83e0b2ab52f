"""Reading columns of labels: text, truth values, integer codes and pandas categories."""

import numbers
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

Label = bool | int | float | str
MISSING, UNKNOWN = -1, -2


def plain(value: Any) -> Label:
    """A label as a file can hold it. A code is the same whether it was read as 3 or as 3.0."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, numbers.Real | Decimal):
        number: Any = value
        return int(number) if float(number).is_integer() else float(number)
    return str(value)


def in_order(values: Iterable[Any]) -> list[Label]:
    """The distinct labels: numbers by size, then text."""
    return sorted(set(map(plain, values)), key=lambda label: (isinstance(label, str), label))


def positions(column: pd.Series, labels: Sequence[Label]) -> Int[np.ndarray, " n"]:
    """Where each cell's value is among `labels`, else MISSING or UNKNOWN."""
    # A saved table may bring its labels back as text.
    places: dict[Label, int] = {str(label): place for place, label in enumerate(labels)}
    places |= {label: place for place, label in enumerate(labels)}
    codes, distinct = pd.factorize(column)
    found = [places.get(plain(value), places.get(str(value), UNKNOWN)) for value in distinct]
    return np.array([*found, MISSING])[codes]
