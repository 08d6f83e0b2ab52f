"""What the wide families share: standardised cells, and results that hold no square matrix."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families.base import Family
from nlpmix_jax.families.normals.divergences import normal_divergence
from nlpmix_jax.families.normals.gaussian import Units
from nlpmix_jax.families.projection import Projection
from nlpmix_jax.families.table import numeric_values


class Cells(NamedTuple):
    # 0 where missing.
    values: Float[Array, "p n"]
    missing: Bool[Array, "p n"] | None

    @property
    def seen(self) -> Float[Array, "#p n"]:
        """1 for each observed cell. One line serves for all the columns if none is missing."""
        if self.missing is None:
            return jnp.ones_like(self.values[:1])
        return jnp.logical_not(self.missing).astype(jnp.result_type(float))

    def observed(self, terms: Float[Array, "*batch p #n"]) -> Float[Array, "*batch p #n"]:
        """`terms`, with 0 in the missing cells."""
        return terms if self.missing is None else jnp.where(self.missing, 0.0, terms)


class WideFamily(Family):
    """Normal components that report each column's `loc` and `variance`."""

    block_size = 1
    is_discrete = False
    units: Units

    def cells(self, frame: pd.DataFrame) -> Cells:
        """The table in the sampler's units, on the host."""
        values = self.units.standardize(numeric_values(frame)).T
        missing = np.isnan(values)
        return Cells._make((np.where(missing, 0.0, values), missing if missing.any() else None))

    def log_jacobian(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        return -(frame.notna().to_numpy() @ np.log(self.units.spread))

    def projection(self, frame: pd.DataFrame) -> Projection:
        return Projection(list(self.columns), frame.notna().to_numpy(float), normal_divergence)
