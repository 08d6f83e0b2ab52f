"""The checks that `sample`, `select` and `mode` share."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from pandas.api import types

from nlpmix_jax import families
from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families.base import Family
from nlpmix_jax.families.table import as_frame, refuse_identifiers
from nlpmix_jax.programs.cached import expire_user_code
from nlpmix_jax.programs.forks import refuse_if_forked


def read_data(y: Any, drop_constants: bool = False) -> pd.DataFrame:
    """The user's data as a table, a row an observation. Every fit begins here."""
    refuse_if_forked()
    expire_user_code()
    frame = as_frame(y)
    if hasattr(y, "columns"):
        refuse_identifiers(frame)
    constant = [name for name in frame.columns if drop_constants and _is_constant(frame[name])]
    if 0 < len(constant) < frame.shape[1]:
        warnings.warn(
            f"Columns {constant} are constant, so they are set aside: the results and any new "
            "rows are of the other columns.",
            stacklevel=3,
        )
        return frame.drop(columns=constant)
    return frame


def _is_constant(column: pd.Series) -> bool:
    """Whether it holds one real number, more than once, and nothing else but missing cells."""
    present = column.dropna().infer_objects()
    if not types.is_numeric_dtype(present.dtype) or types.is_complex_dtype(present.dtype):
        return False
    return len(present) > 1 and present.min() == present.max() and np.isfinite(float(present.min()))


def default_family(frame: pd.DataFrame, real_valued: Callable[[], Family]) -> Family:
    """`Categorical` if every column is a `category`, and otherwise `real_valued()`."""
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in frame.dtypes):
        return families.Categorical()
    return real_valued()


def check_family(family: Any) -> Family:
    """`family`, if it is one."""
    if isinstance(family, type) and issubclass(family, Family):
        raise TypeError(f"family must be an instance: write {family.__name__}(), with brackets.")
    if not isinstance(family, Family):
        raise TypeError(
            f"family must be one of nlpmix_jax.families, such as Normal(); got {family!r}."
        )
    return family


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """The root of a run's randomness. `3` and `jax.random.key(3)` give the same one."""
    if isinstance(seed, numbers.Integral):
        return np.random.SeedSequence(divmod(check_count("seed", seed, 0), 2**32))
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) != np.uint32 or seed.ndim != 1:
        raise TypeError(f"seed must be an int or a single JAX key; got {seed!r}.")
    return np.random.SeedSequence(np.asarray(seed).tolist())
