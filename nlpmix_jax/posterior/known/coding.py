"""Covariates as numbers: a column for each measurement, and one for each level of a category."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nlpmix_jax.families.table import numeric_values, refuse_cells

# The names of the components' parameters in the results, and the axis of the second.
INTERCEPT, COEFFICIENT, AXIS = "intercept", "coefficient", "covariate"
# The entry of `attrs` that goes before the first two, to keep them apart from a model's own sites.
PREFIX = "coefficient_prefix"
# The prior standard deviation of a component's log weight for one of a measurement's, and for a
# level. The second lets a cluster be a thousand times rarer at one level than at another.
_NUMBER_SCALE, _LEVEL_SCALE = 1.5, 2.0

Matrix = Float[np.ndarray, "rows terms"]


class Coding:
    """That of the fitted covariates, as `read_covariates` gives them."""

    def __init__(self, fitted: pd.DataFrame, prefix: str = "") -> None:
        self.intercept, self.coefficient = prefix + INTERCEPT, prefix + COEFFICIENT
        self.levels = {
            name: column.cat.categories if column.dtype == "category" else None
            for name, column in fitted.items()
        }
        terms = [
            (name, name if levels is None else f"{name}[{level}]", levels is not None)
            for name, levels in self.levels.items()
            for level in ([None] if levels is None else levels)
        ]
        self.owners, self.names, self.is_level = map(np.array, zip(*terms, strict=True))
        self.fitted = self.matrix(fitted)
        self.means = self.fitted.mean(axis=0)

    @property
    def scales(self) -> Float[np.ndarray, " terms"]:
        """The prior standard deviations of the slopes, in the covariates' units."""
        return np.where(self.is_level, _LEVEL_SCALE, _NUMBER_SCALE / self.fitted.std(axis=0))

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Any rows' covariates, in their own units."""
        refuse_missing(frame)
        parts = []
        for name, levels in self.levels.items():
            if levels is None:
                parts.append(numeric_values(frame[[name]]))
                continue
            codes = levels.astype(object).get_indexer(pd.Index(frame[name].astype(object)))
            problem = f"the model was not fit on this category, but on {list(levels)}."
            refuse_cells(frame[[name]], codes[:, None] < 0, problem)
            parts.append((codes[:, None] == np.arange(len(levels))).astype(float))
        return np.hstack(parts)

    def standardized(self) -> Matrix:
        """The fitted rows, centred, and scaled so that the slopes are standard Normal a priori."""
        return (self.fitted - self.means) * self.scales

    def decode(
        self,
        coefficients: Float[np.ndarray, "total columns"],
        weights: Float[np.ndarray, " total"],
        draws: Int[np.ndarray, " total"],
    ) -> dict[str, np.ndarray]:
        """The sampler's log jumps and slopes, in the covariates' units.

        They are `about_means`, and a level's is also given from its mean over the rows.
        """
        centred = about_means(coefficients, weights, draws)
        slopes = centred[:, 1:] * self.scales
        slopes -= (slopes * self.means) @ (self.is_level & (self.owners[:, None] == self.owners))
        return {self.intercept: centred[:, 0] - slopes @ self.means, self.coefficient: slopes}


def about_means(
    coefficients: Float[np.ndarray, "total columns"],
    weights: Float[np.ndarray, " total"],
    draws: Int[np.ndarray, " total"],
) -> Float[np.ndarray, "total columns"]:
    """Less their weighted means over each draw's components, as only differences are identified."""
    starts = np.flatnonzero(np.diff(draws, prepend=-1))
    return coefficients - np.add.reduceat(weights[:, None] * coefficients, starts)[draws]


def refuse_missing(frame: pd.DataFrame) -> None:
    refuse_cells(
        frame,
        frame.isna().to_numpy(),
        "a covariate must not be missing. Drop the row, fill the cell in, or for a category add a "
        "level that means unknown.",
    )
