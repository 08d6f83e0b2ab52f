"""The `Likelihood` of a family, evaluated in float64 and in blocks of a few fixed shapes."""

import copy
import functools
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, Num, PyTree

from nlpmix_jax.families.base import Family, Params, Rows, Values
from nlpmix_jax.families.table import match_columns
from nlpmix_jax.numerics.host import double_precision
from nlpmix_jax.programs.cached import cached, expire_user_code
from nlpmix_jax.programs.fingerprints import fingerprint

_MOST_ROWS = 2**12
_CELLS = 2**17


@cached()
def _log_likelihood(family: Family, params: Params, rows: Rows) -> Float[Array, "slots n"]:
    return family.log_likelihood(params, rows)


def _window(tree: PyTree, start: int, size: int, axis: int) -> PyTree:
    """`size` entries of every leaf from `start`, the last one repeated where they run out."""
    index = np.arange(start, start + size)
    return jax.tree.map(lambda leaf: np.take(leaf, index, axis=axis, mode="clip"), tree)


def _in_float64(parameters: dict[str, np.ndarray]) -> Values:
    return {name: np.asarray(value, np.float64) for name, value in parameters.items()}


class FamilyLikelihood:
    """Evaluates and simulates the components of a bound family."""

    def __init__(self, family: Family, data: pd.DataFrame) -> None:
        # JAX remembers a NumPy array at the precision of its first use, so float64 needs copies.
        self.family, self.data = copy.deepcopy(family), data

    @functools.cached_property
    def _has_user_code(self) -> bool:
        return fingerprint(jax.tree.structure(self.family)) is None

    def _encode(self, frame: pd.DataFrame, **row_settings: Any) -> tuple[Rows, np.ndarray]:
        rows = jax.tree.map(np.asarray, self.family.encode(frame, **row_settings))
        return rows, self.family.log_jacobian(frame)

    @functools.cached_property
    def _fitted(self) -> tuple[Rows, np.ndarray]:
        return self._encode(self.data)

    def log_density(
        self,
        parameters: dict[str, Float[np.ndarray, "m ..."]],
        owners: Int[np.ndarray, " m"],
        x: Any = None,
        **row_settings: Any,
    ) -> Float[np.ndarray, "m rows"]:
        """The log density of every row under every component."""
        if self._has_user_code:
            expire_user_code()
        if x is None and not row_settings:
            rows, log_jacobian = self._fitted
        else:
            frame = self.data if x is None else match_columns(x, list(self.data.columns))
            rows, log_jacobian = self._encode(frame, **row_settings)
        count, n = len(owners), len(log_jacobian)
        width = min(max(1 << (n - 1).bit_length(), 128), _MOST_ROWS)
        # Missing cells cost a matrix for each component and row, so wide data get smaller blocks.
        height = max(_CELLS // width // max(self.data.shape[1] // 8, 1) ** 2, 1)
        result = np.empty((count, n))
        with double_precision():
            params = self.family.restore(_in_float64(parameters))
            for left in range(0, n, width):
                some_rows = _window(rows, left, width, -1)
                for top in range(0, count, height):
                    block = _log_likelihood(self.family, _window(params, top, height, 0), some_rows)
                    target = result[top : top + height, left : left + width]
                    target[:] = np.asarray(block)[: target.shape[0], : target.shape[1]]
        result += log_jacobian
        return result

    def _draw(self, seed: Any, values: Values, **row_settings: Any) -> Array:
        return self.family.distribution(values, **row_settings).sample(jax.random.key(seed))

    @functools.cached_property
    def _compiled_draw(self) -> Any:
        return jax.jit(self._draw)

    def simulate(
        self,
        seed: int,
        parameters: dict[str, Float[np.ndarray, "rows ..."]],
        owners: Int[np.ndarray, " rows"],
        **row_settings: Any,
    ) -> Num[np.ndarray, "drawn columns"]:
        """One row from each component."""
        # A family checks row settings on the host, so they cannot be traced.
        draw = self._compiled_draw
        if row_settings or self._has_user_code:
            draw = jax.jit(functools.partial(self._draw, **row_settings))
        with double_precision():
            return np.asarray(draw(seed, _in_float64(parameters)))

    def of_draws(self, draws: Int[np.ndarray, " picked"]) -> "FamilyLikelihood":
        """Itself, since a family's components hold all that it reads."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"family": self.family, "data": self.data}
