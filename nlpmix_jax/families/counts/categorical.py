"""Independent categorical columns: latent class analysis (FMG 6.3.2)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, Num
from numpyro.distributions import Distribution

from nlpmix_jax.distributions.blockwise import BlockCategorical
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.counts import counting, labels
from nlpmix_jax.families.counts.count_laws import DirichletLaws, DirichletParams
from nlpmix_jax.families.counts.labels import Label
from nlpmix_jax.families.counts.tallies import (
    Counts,
    DirichletFamily,
    DirichletPrior,
    TallyRows,
    block_layout,
)
from nlpmix_jax.families.declarations import MODEL, overrides
from nlpmix_jax.families.table import refuse_cells

# From this many rows on, a column in which no label repeats is taken for an id.
_IDENTIFIER_ROWS = 10
# Indicators make a sweep matrix products, but cost rows times levels. Beyond this many levels in
# a column, rows are held as codes.
_MOST_INDICATORS = 512
# Coded rows are compared by their levels modulo this, which only steers starts and proposals.
_EMBEDDED_LEVELS = 64
# Each stored component holds a number for each level. A column is refused if it has more levels
# than the first of these, and more rows times levels than the second.
_MOST_LEVELS, _MOST_ROWS_BY_LEVELS = 10_000, 10**8
_SHARE_STEPS = 1024
# A subclass that overrides one of these may expect indicators.
_READ_ROWS = (*MODEL, "encode", "embed", "log_guide", "summarize_labels", "summarize_overlapping")


class CodedRows(NamedTuple):
    # The place of each cell's category among those of all columns; their number if it is missing.
    codes: Int[Array, "p n"]


class Categorical(DirichletFamily):
    """Each column takes one of its categories, with symmetric Dirichlet probabilities.

    Columns may hold text, truth values, whole numbers or pandas categories. Missing cells are
    integrated out. Results label each probability "column=category".

    Args:
        concentration: one number, or one for each column.
        num_categories: one number, or one for each column. Whole numbers are then codes that start
            at 0 if the table holds a 0, and at 1 otherwise.
        categories: the labels of some or all columns, by column name. A column with neither
            setting has the categories that its dtype declares, or else the values it holds.
        hierarchical: learn each column's centre, and how far clusters stray from it. This finds
            groups that differ a little in many columns. The prior above is then the centre's.
    """

    parameter_dims = {"probability": ("category",)}  # noqa: RUF012

    # Restated, since the overrides for coded rows leave the model as it is.
    laws_type = DirichletLaws
    is_conjugate = can_reseat = True

    def __init__(
        self,
        concentration: Any = 1.0,
        num_categories: Any = None,
        *,
        categories: Mapping[str, Sequence[Any]] | None = None,
        hierarchical: bool = False,
    ) -> None:
        self.concentration, self.num_categories = concentration, num_categories
        self.categories: Any = categories
        self._set_hierarchical(hierarchical)

    def bind(self, frame: pd.DataFrame) -> Self:
        size = frame.shape[1]
        concentration = counting.positive_per_column("concentration", self.concentration, size)
        categories = self._read_categories(frame)
        _refuse_many_levels(categories, len(frame))
        layout = block_layout([len(each) for each in categories.values()])
        family = self.replace(
            concentration=concentration,
            num_categories=layout.sizes,
            categories=categories,
            layout=layout,
            columns=tuple(frame.columns),
            prior=DirichletPrior._make([concentration[layout.index]]),
        )
        places = family._positions(frame)
        if not self.hierarchical:
            return family
        cells = (places + (np.cumsum(layout.sizes) - layout.sizes)[:, None])[places >= 0]
        return family._centered(np.bincount(cells, minlength=layout.index.size).astype(float))

    def encode(self, frame: pd.DataFrame) -> TallyRows | CodedRows:
        places, sizes = self._positions(frame), self.layout.sizes
        if sizes.max() > _MOST_INDICATORS and not overrides(type(self), Categorical, _READ_ROWS):
            codes = np.where(places < 0, sizes.sum(), places + (np.cumsum(sizes) - sizes)[:, None])
            return CodedRows._make([codes.astype(np.int32)])
        chosen = places[self.layout.index] == self.layout.positions[:, None]
        return TallyRows._make((chosen.astype(np.uint8), np.zeros(len(frame)), None))

    def log_likelihood(self, params: DirichletParams, rows: Any) -> Float[Array, "slots n"]:
        if not isinstance(rows, CodedRows):
            return super().log_likelihood(params, rows)
        logs = jnp.pad(counting.finite_logs(params.log_probability), ((0, 0), (0, 1)))
        return logs.T[rows.codes].sum(axis=0).T

    def summarize(self, rows: Any, members: Float[Array, "slots n"]) -> Counts:
        if not isinstance(rows, CodedRows):
            return super().summarize(rows, members)
        empty = jnp.zeros((self.layout.index.size, len(members)), members.dtype)
        return empty.at[rows.codes].add(members.T, mode="drop").T

    def summarize_overlapping(self, rows: Any, members: Float[Array, "slots n"]) -> Counts:
        if isinstance(rows, CodedRows):
            # A GPU scatters in no fixed order. Multiples of 2^-10 add up exactly in any order.
            members = jnp.round(members * _SHARE_STEPS) / _SHARE_STEPS
        return super().summarize_overlapping(rows, members)

    def embed(self, rows: Any) -> Float[Array, "features n"]:
        if not isinstance(rows, CodedRows):
            return super().embed(rows)
        folded = block_layout(np.minimum(self.layout.sizes, _EMBEDDED_LEVELS).tolist())
        places = jnp.asarray(np.append(self.layout.positions % _EMBEDDED_LEVELS, -1))[rows.codes]
        places, uniform = places[folded.index], folded.sizes[folded.index, None] ** -0.5
        return jnp.where(places < 0, uniform, places == folded.positions[:, None])

    def block_totals(self, frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
        return (self._positions(frame).T >= 0).astype(float)

    def coords(self) -> dict[str, list[Any]]:
        cells = [f"{name}={label}" for name in self.columns for label in self.categories[name]]
        return {"column": list(self.columns), "category": cells}

    def distribution(self, values: Values) -> Distribution:
        """Rows of codes: a column's own whole numbers, or else its categories' positions from 0."""
        codes = np.concatenate([_codes(self.categories[name]) for name in self.columns])
        return BlockCategorical(values["probability"], codes, self.layout)

    def decode_rows(self, codes: Num[np.ndarray, "n p"]) -> pd.DataFrame:
        """Draws from `distribution`, as a table of the data's own labels."""
        columns = {}
        for name, column in zip(self.columns, np.asarray(codes).T, strict=True):
            places = pd.Index(_codes(self.categories[name])).get_indexer(column.astype(np.int64))
            columns[name] = pd.Categorical.from_codes(places, self.categories[name])
        return pd.DataFrame(columns)

    def restore_rows(self, frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
        def numbers(name: str) -> pd.Series:
            found, cells = self.categories[name], frame[name].astype(object)
            return cells if _are_codes(found) else cells.map({x: at for at, x in enumerate(found)})

        return super().restore_rows(pd.DataFrame({name: numbers(name) for name in self.columns}))

    def _positions(self, frame: pd.DataFrame) -> np.ndarray:
        places = np.stack(
            [labels.positions(frame[name], self.categories[name]) for name in self.columns]
        )
        unknown = places == labels.UNKNOWN
        known = self.categories[self.columns[np.argmax(unknown[:, unknown.any(axis=0).argmax()])]]
        shown = f"{known[:8]}{' ...' if len(known) > 8 else ''}"
        problem = f"the column's categories are {shown}. Fit with categories= to allow others."
        refuse_cells(frame, unknown.T, problem)
        return places

    def _read_categories(self, frame: pd.DataFrame) -> dict[str, list[Label]]:
        if not isinstance(self.categories, Mapping | None):
            raise TypeError("categories must be a dict from column names to lists of labels.")
        given = {str(name): each for name, each in (self.categories or {}).items()}
        if absent := [name for name in given if name not in frame.columns]:
            raise ValueError(f"categories names the columns {absent}, which the data lack.")
        sizes: Any = [None] * frame.shape[1]
        if self.num_categories is not None:
            sizes = counting.positive_per_column("num_categories", self.num_categories, len(sizes))
            if (sizes != np.round(sizes)).any():
                raise ValueError(f"num_categories must be whole; got {self.num_categories}.")
            sizes = sizes.astype(int).tolist()

        typed = frame.select_dtypes("category")
        declared = {name: typed[name].cat.categories for name in typed.columns} | given
        seen = {name: _seen(frame[[name]]) for name in frame.columns if name not in declared}
        first_code = 0 if any(_are_codes(each) and 0 in each for each in seen.values()) else 1
        categories = {}
        for name, size in zip(frame.columns, sizes, strict=True):
            if name in declared:
                found = [labels.plain(label) for label in declared[name]]
            elif size is None:
                found = seen[name]
                _refuse_identifier(frame[name], found)
            elif _are_codes(seen[name]):
                start = 1 if size in seen[name] and 0 not in seen[name] else first_code
                found = list(range(start, start + size))
            else:
                found = seen[name]
            categories[name] = _checked(name, found, size)
        return categories


def _seen(table: pd.DataFrame) -> list[Label]:
    column = table.iloc[:, 0]
    try:
        found = labels.in_order(column.dropna().unique())
    except TypeError as error:
        raise TypeError(
            f"Column {column.name!r} holds lists or records, not labels. Drop it, or give each of "
            "their parts a column."
        ) from error
    if fractions := [label for label in found if isinstance(label, float)]:
        problem = (
            "this is a measurement, not a category. Model the column with another family in a "
            "families.Product, or give it the dtype 'category'."
        )
        refuse_cells(table, column.isin(fractions).to_numpy()[:, None], problem)
    return [False, True] if found and all(isinstance(label, bool) for label in found) else found


def _refuse_identifier(column: pd.Series, found: list[Label]) -> None:
    if len(found) == len(column) >= _IDENTIFIER_ROWS:
        raise ValueError(
            f"Column {column.name!r} looks like an id: a different value in every row. Drop it or "
            "make it the index. If these are categories, give it the dtype 'category'."
        )


def _refuse_many_levels(categories: dict[str, list[Label]], num_rows: int) -> None:
    for name, found in categories.items():
        if len(found) > max(_MOST_LEVELS, _MOST_ROWS_BY_LEVELS / num_rows):
            raise ValueError(
                f"Column {name!r} has {len(found):,} categories, and the limit is "
                f"{_MOST_LEVELS:,}: every draw of every component holds a probability for each. "
                "Merge the rare ones into one, or drop the column if it is an id."
            )


def _checked(name: str, found: list[Label], size: int | None) -> list[Label]:
    if not found:
        raise ValueError(f"Column {name!r} has only missing values. Drop it, or give categories.")
    if len(set(found)) < len(found):
        raise ValueError(f"The categories of column {name!r} repeat a label: {found}.")
    if size not in (None, len(found)):
        raise ValueError(
            f"Column {name!r} has {len(found)} categories, but num_categories says {size}. Omit "
            "it, or name them all with categories=."
        )
    return found


def _are_codes(found: Sequence[Label]) -> bool:
    return all(type(label) is int for label in found)


def _codes(found: Sequence[Label]) -> np.ndarray:
    # Larger numbers would not survive a float32 row.
    keeps = _are_codes(found) and np.abs(np.array(found, float)).max() <= 2**24
    return np.array(found) if keeps else np.arange(len(found))
