"""Independent items with ordered categories: a latent class model with cumulative logits."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float, Num

from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Family, Values
from nlpmix_jax.families.counts import labels
from nlpmix_jax.families.table import holds_numbers, numeric_values, refuse_cells

# Puts 95% of the prior of a gap between 0.2 and 7.
_GAP_PRIOR = (0.25, 0.85)
# The gaps between an item's cutpoints form one block of Newton's method.
_MOST_CATEGORIES = 32
# Stands for an infinite cutpoint, and keeps the derivatives finite.
_FAR = 1e4


class Ordinal(Family):
    """An item is above its k-th category with probability sigmoid(`loc` - `cutpoints[k]`).

    Each cluster has a `loc` for each item, and the clusters share the cutpoints. `mean` is a
    cluster's expected rating, or the expected position of its label from 0. Missing cells are
    integrated out.

    Args:
        categories: the labels of some or all columns in rising order, by column name. Any other
            column must be an ordered pandas category, truth values, or whole numbers, which are
            taken to run from its least to its greatest.
        scale: the prior standard deviation of `loc`; one number, or one for each column.
        anchor: which cutpoint is fixed at 0, counted from 0; likewise. By default it is the one
            that divides the column most evenly.
    """

    parameter_dims = {  # noqa: RUF012
        "loc": ("column",),
        "cutpoints": ("column", "cutpoint"),
        "mean": ("column",),
    }
    shared_dims = {"cutpoint_gaps": ("column", "gap")}  # noqa: RUF012
    is_discrete, needs_table = True, True
    # Each item's number of categories, and the number that stands for its first.
    sizes: np.ndarray
    first: np.ndarray
    num_gaps: int

    def __init__(
        self,
        categories: Mapping[str, Sequence[Any]] | None = None,
        *,
        scale: Any = 2.0,
        anchor: Any = None,
    ) -> None:
        self.categories: Any = categories
        self.scale, self.anchor = scale, anchor

    def bind(self, frame: pd.DataFrame) -> Self:
        if not isinstance(self.categories, Mapping | None):
            raise TypeError("categories must be a dict from column names to lists of labels.")
        given = {str(name): each for name, each in (self.categories or {}).items()}
        if absent := [name for name in given if name not in frame.columns]:
            raise ValueError(f"categories names the columns {absent}, which the data lack.")
        found = {name: _categories(frame[[name]], given.get(name)) for name in frame.columns}
        sizes = np.array([len(each) for each in found.values()])
        first = np.array([_first_code(each) for each in found.values()])
        family = self.replace(categories=found, sizes=sizes, first=first)
        # Above 0, a cell is above that cutpoint.
        sides = np.sign(
            (family.restore_rows(frame) - first)[..., None] - np.arange(sizes.max()) - 0.5
        )
        imbalance = np.abs(np.nansum(sides, axis=0))
        evenest = np.where(np.arange(sizes.max()) < sizes[:, None] - 1, imbalance, np.inf).argmin(1)
        anchor = hyperparameters.per_column(
            "anchor", self.or_else(anchor=evenest).anchor, len(sizes)
        )
        if ((anchor % 1 > 0) | (anchor < 0) | (anchor > sizes - 2)).any():
            raise ValueError(f"anchor must be whole, from 0 to {sizes - 2}; got {self.anchor}.")
        scale = hyperparameters.positive_per_column("scale", self.scale, len(sizes))
        settings = {"anchor": anchor.astype(int), "num_gaps": max(int(sizes.max()) - 2, 1)}
        return Family.bind(family.replace(scale=scale, **settings), frame)

    def restore_rows(self, frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
        places = np.transpose([labels.positions(frame[k], v) for k, v in self.categories.items()])
        problem = "this is not one of the column's categories. Fit with categories= to allow it."
        refuse_cells(frame, places == labels.UNKNOWN, problem)
        return np.where(places < 0, np.nan, places + self.first)

    def decode_rows(self, draws: Num[np.ndarray, "n p"]) -> pd.DataFrame:
        places = zip(self.categories.items(), (draws - self.first).astype(int).T, strict=True)
        return pd.DataFrame({k: pd.Categorical.from_codes(at, v, True) for (k, v), at in places})

    def shared_prior(self, name: str) -> dist.Distribution:
        return dist.LogNormal(*_GAP_PRIOR).expand([len(self.columns), self.num_gaps]).to_event(2)

    def component_prior(self, name: str, values: Values) -> dist.Distribution:
        if name == "loc":
            return dist.Normal(0.0, jnp.asarray(self.scale)).to_event(1)
        if name == "mean":
            return dist.Delta(Rating(values, self.first, self.sizes).mean, event_dim=1)
        rising = jnp.pad(jnp.cumsum(values["cutpoint_gaps"], axis=-1), ((0, 0), (1, 0)))
        return dist.Delta(
            rising - jnp.take_along_axis(rising, self.anchor[:, None], 1), event_dim=2
        )

    def distribution(self, values: Values) -> dist.Distribution:
        """Rows of codes: a column's own whole numbers, or else its labels' positions from 0."""
        return Rating(values, self.first, self.sizes).to_event(1)


class Rating(dist.Distribution):
    """`dist.OrderedLogistic` for items of `sizes` categories each, numbered from `first`."""

    pytree_data_fields = ("loc", "cutpoints", "first", "sizes")

    def __init__(self, values: Values, first: Any, sizes: Any) -> None:
        self.loc, self.first, self.sizes = jnp.asarray(values["loc"]), first, sizes
        is_used = jnp.arange(values["cutpoints"].shape[-1]) < sizes[:, None] - 1
        self.cutpoints = jnp.where(is_used, values["cutpoints"], _FAR)
        super().__init__(self.loc.shape)

    @dist.constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.integer_interval(self.first, self.first + self.sizes - 1)

    @property
    def mean(self) -> Array:
        return self.first + jax.nn.sigmoid(self.loc[..., None] - self.cutpoints).sum(axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        latent = self.loc + jax.random.logistic(key, self.shape(sample_shape))
        return self.first + jnp.sum(latent[..., None] > self.cutpoints, axis=-1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        is_below = jnp.arange(self.cutpoints.shape[-1]) < (value - self.first)[..., None]
        lower = jnp.where(is_below, self.cutpoints, -_FAR).max(axis=-1)
        upper = jnp.where(is_below, _FAR, self.cutpoints).min(axis=-1)
        # sigmoid(a) - sigmoid(b) = sigmoid(a) sigmoid(-b) (1 - exp(b - a)), which cannot cancel.
        tails = jax.nn.log_sigmoid(upper - self.loc) + jax.nn.log_sigmoid(self.loc - lower)
        return tails + jnp.log(-jnp.expm1(lower - upper))


def _categories(table: pd.DataFrame, given: Sequence[Any] | None) -> list[labels.Label]:
    column = table.iloc[:, 0]
    if given is None and isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.cat.categories
        given = declared if column.cat.ordered else None
        column = column.astype(object)
    if given is None and pd.api.types.infer_dtype(column) == "boolean":
        given = [False, True]
    if given is None and (holds_numbers(column) or column.isna().all()):
        cells = numeric_values(column.to_frame())
        refuse_cells(table, cells % 1 > 0, "a rating must be a whole number.")
        seen = cells[~np.isnan(cells)]
        low, high = (int(seen.min()), int(seen.max())) if seen.size else (0, -1)
        given = range(low, high + 1)[: _MOST_CATEGORIES + 1]
    if given is None:
        raise TypeError(
            f"The labels of column {column.name!r} have no order. List them from lowest to highest "
            "in categories=, or use pandas.Categorical(column, labels, ordered=True)."
        )
    if not 2 <= len(given) <= _MOST_CATEGORIES or len(set(given)) < len(given):
        raise ValueError(
            f"Column {column.name!r} needs 2 to {_MOST_CATEGORIES} distinct categories. Name "
            "them in categories=, blank any code for a missing answer, or use another family."
        )
    return [labels.plain(label) for label in given]


def _first_code(found: list[labels.Label]) -> int:
    """Whole numbers that rise by 1 stand for themselves, if float32 can hold them."""
    start = found[0] if type(found[0]) is int and abs(found[0]) < 2**20 else 0
    return start if found == list(range(start, start + len(found))) else 0
