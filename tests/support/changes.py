"""One column of numbers in each supported container, and seeded changes to it."""

from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

# A repr of this many cells leaves out the middle.
LENGTH = 1200
COLUMNS = {
    "list": np.ndarray.tolist,
    "tuple": lambda values: tuple(values.tolist()),
    "array": np.array,
    "objects": lambda values: values.astype(object),
    "masked": np.ma.array,
    "jax": jnp.array,
    "series": lambda values: pd.Series(values, copy=True),
    "index": lambda values: pd.Index(values, copy=True),
    "nullable": lambda values: pd.array(values, "Float64"),
    "pandas arrow": lambda values: pd.Series(values.tolist(), dtype="float64[pyarrow]"),
    "polars": lambda values: pl.Series(values.tolist()),
    "arrow": lambda values: pa.array(values.tolist()),
}
TABLES = {
    "frame": lambda values: pd.DataFrame({"a": values}),
    "sparse": lambda values: pd.Series(values).astype("Sparse"),
    "decimals": lambda values: list(map(Decimal, values.tolist())),
    "records": lambda values: np.rec.fromarrays([values], names="a"),
    "rows": lambda values: [{"a": value} for value in values.tolist()],
    "polars frame": lambda values: pl.DataFrame({"a": values.tolist()}),
    "arrow table": lambda values: pa.table({"a": values.tolist()}),
}
LABELS = {
    "text": lambda values: values.astype(str),
    "text objects": lambda values: values.astype(str).astype(object),
    "text series": lambda values: pd.Series(values.astype(str), dtype="string"),
    "categorical": pd.Categorical,
    "enum": lambda values: pl.Series(values.astype(str), dtype=pl.Categorical),
    "dictionary": lambda values: pa.array(values.astype(str)).dictionary_encode(),
}


def before_and_after(seed):
    """Small whole numbers, and the same with one cell near the middle changed."""
    rng = np.random.default_rng(seed)
    before = rng.integers(4, size=LENGTH).astype(float)
    after, at = before.copy(), rng.integers(100, LENGTH - 100)
    after[at] = (after[at] + rng.integers(1, 4)) % 4
    return before, after
