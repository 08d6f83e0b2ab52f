"""A cell too far away to compute with, such as a file's fill value, is named."""

import jax
import numpy as np
import pandas as pd
import pytest

from nlpmix_jax.families.table import refuse_far_cells


def with_cell(value):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    frame.loc[7, "b"] = value
    return frame


@pytest.mark.parametrize("value", [1e20, -1e30, 9.96921e36, 2.0**63])
def test_the_limit_follows_the_columns_spread_and_the_precision(value):
    frame = with_cell(value)
    for scaled in frame, frame * 1e-25:
        with pytest.raises(ValueError, match=r"Row 7, column 'b' holds.*replace it with NaN"):
            refuse_far_cells(scaled, scaled.to_numpy())
    with jax.enable_x64(True):
        refuse_far_cells(frame, frame.to_numpy())
    for usable in with_cell(np.nan), with_cell(1e15), with_cell(0.0) * 1e20, frame * 0:
        refuse_far_cells(usable, usable.to_numpy())
