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
    def has_user_code(self) -> bool:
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
        frame = None if x is None else match_columns(x, list(self.data.columns))
        return Densities(self, parameters, len(owners))(frame, **row_settings)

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
        if row_settings or self.has_user_code:
            draw = jax.jit(functools.partial(self._draw, **row_settings))
        with double_precision():
            return np.asarray(draw(seed, _in_float64(parameters)))

    def of_draws(self, draws: Int[np.ndarray, " picked"]) -> "FamilyLikelihood":
        """Itself, since a family's components hold all that it reads."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"family": self.family, "data": self.data}


class Densities:
    """The log densities of some components. Their matrices are factorised once, for any rows."""

    def __init__(
        self,
        likelihood: FamilyLikelihood,
        parameters: dict[str, Float[np.ndarray, "m ..."]],
        count: int,
    ) -> None:
        self._likelihood, self._count = likelihood, count
        with double_precision():
            self._params = likelihood.family.restore(_in_float64(parameters))
        self._blocks: tuple[int, list[Params]] = (0, [])

    def __call__(self, x: pd.DataFrame | None, **row_settings: Any) -> Float[np.ndarray, "m rows"]:
        """`x` has the fitted columns in order, or is None for the fitted rows."""
        likelihood, count = self._likelihood, self._count
        if likelihood.has_user_code:
            expire_user_code()
        if x is None and not row_settings:
            rows, log_jacobian = likelihood._fitted
        else:
            frame = likelihood.data if x is None else x
            rows, log_jacobian = likelihood._encode(frame, **row_settings)
        n = len(log_jacobian)
        width = min(max(1 << (n - 1).bit_length(), 128), _MOST_ROWS)
        # Missing cells cost a matrix for each component and row, so wide data get smaller blocks.
        height = max(_CELLS // width // max(likelihood.data.shape[1] // 8, 1) ** 2, 1)
        if n == 1 and count > height:
            width, height = 1, 4 * height
        result = np.empty((count, n))
        with double_precision():
            for left in range(0, n, width):
                some_rows = _window(rows, left, width, -1)
                for top, params in zip(range(0, count, height), self._split(height), strict=True):
                    block = _log_likelihood(likelihood.family, params, some_rows)
                    target = result[top : top + height, left : left + width]
                    target[:] = np.asarray(block)[: target.shape[0], : target.shape[1]]
        result += log_jacobian
        return result

    def _split(self, height: int) -> list[Params]:
        """The params in blocks of this many components, on the device."""
        kept, blocks = self._blocks
        if kept != height:
            tops = range(0, self._count, height)
            blocks = jax.device_put([_window(self._params, top, height, 0) for top in tops])
            self._blocks = height, blocks
        return blocks
