"""Names and labels for the axes of draws and parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Axes:
    """`dims` names the axes of each quantity after those of the draw and the component."""

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, list[Any]]

    def names(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        """The axes of a quantity, numbered as ArviZ does where they have no names."""
        return tuple(self.dims.get(name) or (f"{name}_dim_{axis}" for axis in range(len(shape))))

    def is_matrix(self, name: str) -> bool:
        """Whether the quantity is indexed by the same labels twice, as a covariance is."""
        dims = self.dims.get(name, ())
        if len(dims) != 2 or not all(dim in self.coords for dim in dims):
            return False
        return "other_" in dims[1] and list(self.coords[dims[0]]) == list(self.coords[dims[1]])

    def diagonals(self, values: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], Axes]:
        """The same quantities with each matrix cut down to its diagonal, and their axes."""
        matrices = [name for name in values if self.is_matrix(name)]
        cut = {name: np.diagonal(values[name], axis1=-2, axis2=-1).copy() for name in matrices}
        return {**values, **cut}, self.of_diagonals()

    def of_diagonals(self) -> Axes:
        """The axes once each matrix is cut down to its diagonal."""
        dims = {name: own[:1] if self.is_matrix(name) else own for name, own in self.dims.items()}
        return Axes(dims, self.coords)

    def entries(self, name: str, value: np.ndarray, lead: int) -> Iterator[tuple[str, np.ndarray]]:
        """Each scalar of a quantity that has `lead` leading axes, with a label like loc[age]."""
        dims = self.names(name, value.shape[lead:])
        for index in np.ndindex(value.shape[lead:]):
            parts = [
                str(self.coords[dim][at] if dim in self.coords else at)
                for dim, at in zip(dims, index, strict=True)
            ]
            yield f"{name}[{', '.join(parts)}]" if parts else name, value[(..., *index)]
