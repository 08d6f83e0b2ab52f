"""Columns of different types: groups that are independent given the component."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, Num, PyTree
from numpyro.distributions import Distribution

from nlpmix_jax.distributions.concatenated import Concatenated
from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Family, Params, Rows, Shared, Stats, Values
from nlpmix_jax.families.counts.categorical import Categorical
from nlpmix_jax.families.counts.counting import CountFamily
from nlpmix_jax.families.declarations import computed, overrides
from nlpmix_jax.families.normals.adaptive_t import AdaptiveT
from nlpmix_jax.families.projection import ByCluster, ByVariable, Projection
from nlpmix_jax.families.table import holds_numbers, numeric_values
from nlpmix_jax.numerics.noise import Noise

# The error in a log acceptance ratio that `regrow` tolerates too.
_MOST_ROUNDING = 0.02
_USAGE = (
    "groups must be a list of (family, columns) pairs or a dict of them, such as "
    "[(Normal(), ['height', 'weight']), (Categorical(), ['colour'])]."
)


class Product(Family):
    """Each group of columns has its own family. Every column belongs to exactly one group.

    A group's parameters, axes and row settings take its name as a prefix, as in `normal_loc` or
    `poisson_exposure=`. A row setting with no prefix goes to every group that takes it.

    Args:
        groups: (family, columns) pairs, in a list, which names them after their families, or in a
            dict by name. Columns are names or positions. By default numeric columns are
            `AdaptiveT`, and text, truth values and pandas categories are `Categorical`.
    """

    # The bound families. Rows, params, stats and shared parameters are tuples in the same order.
    prior: tuple[Family, ...]
    needs_table = True
    # Whether `log_importance` keeps enough digits. It is not in `static_fields`, all of which a
    # checkpoint must hold.
    _is_precise = False

    def __init__(self, groups: Any = None) -> None:
        self.groups: Any = groups if groups is None else _named(groups)

    def bind(self, frame: pd.DataFrame) -> Self:
        groups = {
            name: (family, [_column(frame, each) for each in columns])
            for name, (family, columns) in (self.groups or by_type(frame, AdaptiveT())).items()
        }
        taken = pd.Index([name for _, columns in groups.values() for name in columns])
        if taken.has_duplicates:
            raise ValueError(f"Column {taken[taken.duplicated()][0]!r} is in two groups.")
        if left := [name for name in frame.columns if name not in taken]:
            raise ValueError(f"Columns {left} are in no group. Add them to one, or drop them.")
        parts = tuple(part.bind(frame[names]) for part, names in groups.values())
        bound = {name: [part, groups[name][1]] for name, part in zip(groups, parts, strict=True)}
        is_precise = all(_rounding(part, frame) < _MOST_ROUNDING for part in parts)
        family = self.replace(
            groups=bound, prior=parts, columns=tuple(frame.columns), _is_precise=is_precise
        )
        names = [
            f"{name}_{each}"
            for name, part in family.parts()
            for each in (*part.parameter_dims, *part.shared_dims)
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"Two groups give a parameter the same name: {names}. Rename one.")
        return family

    def _flatten(self) -> tuple[tuple[PyTree], tuple[Any, ...]]:
        children, static = super()._flatten()
        return children, (*static, self._is_precise)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], children: tuple[PyTree]) -> Self:
        return super()._unflatten(static[:-1], children).replace(_is_precise=static[-1])

    def parts(self) -> Iterator[tuple[str, Family]]:
        """Each group's name and bound family."""
        return zip(self.groups, self.prior, strict=True)

    def select(self, group: str, values: Values) -> Values:
        """One group's values, by the names its own family gives them."""
        part = self.groups[group][0]
        names = {each: f"{group}_{each}" for each in (*part.parameter_dims, *part.shared_dims)}
        return {each: values[name] for each, name in names.items() if name in values}

    @computed
    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        return self._dims(lambda part: part.parameter_dims)

    @computed
    def shared_dims(self) -> Mapping[str, tuple[str, ...]]:
        return self._dims(lambda part: part.shared_dims)

    def coords(self) -> dict[str, list[Any]]:
        return {"column": list(self.columns), **self._join([part.coords() for part in self.prior])}

    def encode(self, frame: pd.DataFrame, **row_settings: Any) -> Rows:
        routes = zip(self.prior, self._route(row_settings), strict=True)
        return tuple(part.encode(frame[list(part.columns)], **own) for part, own in routes)

    def encode_fitted(self, frame: pd.DataFrame) -> Rows:
        if overrides(type(self), Product, ["encode"]):
            return self.encode(frame)
        return tuple(part.encode_fitted(frame[list(part.columns)]) for part in self.prior)

    def log_jacobian(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        return np.sum([part.log_jacobian(frame[list(part.columns)]) for part in self.prior], axis=0)

    def decode(self, params: Params) -> Values:
        return self._join([part.decode(own) for part, own in self._each(params)])

    def restore(self, values: Values) -> Params:
        return tuple(part.restore(self.select(name, values)) for name, part in self.parts())

    def decode_shared(self, shared: Shared) -> Values:
        return self._join([part.decode_shared(own) for part, own in self._each(shared)])

    def shared_prior(self, name: str) -> Distribution:
        _, part, own_name = self._owner(name)
        return part.shared_prior(own_name)

    def shared_prior_given(self, name: str, values: Values) -> Distribution:
        group, part, own_name = self._owner(name)
        return part.shared_prior_given(own_name, self.select(group, values))

    def component_prior(self, name: str, values: Values) -> Distribution:
        group, part, own_name = self._owner(name)
        return part.component_prior(own_name, self.select(group, values))

    def distribution(self, values: Values, **row_settings: Any) -> Distribution:
        routes = zip(self.parts(), self._route(row_settings), strict=True)
        each = [part.distribution(self.select(name, values), **own) for (name, part), own in routes]
        places = [[self.columns.index(name) for name in part.columns] for part in self.prior]
        return Concatenated(each, places)

    def decode_rows(self, draws: Num[np.ndarray, "n p"]) -> pd.DataFrame:
        """Draws from `distribution`, as a table with the data's own labels."""
        table = pd.DataFrame(np.asarray(draws), columns=list(self.columns))
        for part in self.prior:
            for name, column in part.decode_rows(table[list(part.columns)].to_numpy()).items():
                table[name] = column
        return table

    def restore_rows(self, frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
        table = np.hstack([part.restore_rows(frame[list(part.columns)]) for part in self.prior])
        names = [name for part in self.prior for name in part.columns]
        return table[:, [names.index(name) for name in self.columns]]

    def projection(self, frame: pd.DataFrame) -> Projection:
        parts = {name: part.projection(frame[list(part.columns)]) for name, part in self.parts()}
        cuts = np.cumsum([len(part.names) for part in parts.values()])[:-1]

        def divergence(values: Values, amounts: ByCluster) -> ByVariable:
            pieces = zip(parts.items(), np.split(amounts, cuts, axis=1), strict=True)
            return np.concatenate(
                [part.divergence(self.select(name, values), own) for (name, part), own in pieces]
            )

        names = [name for part in parts.values() for name in part.names]
        return Projection(names, np.hstack([part.amounts for part in parts.values()]), divergence)

    @computed
    def block_size(self) -> int | None:
        return min((part.block_size for part in self.prior if part.block_size), default=None)

    @property
    def is_conjugate(self) -> bool:
        return all(part.is_conjugate for part in self.prior)

    @property
    def can_split(self) -> bool:
        return all(part.can_split for part in self.prior)

    @property
    def can_reseat(self) -> bool:
        # On counts alone, the moves check their own rounding.
        is_safe = self._is_precise or bool(self.is_discrete)
        return is_safe and all(part.can_reseat for part in self.prior)

    @property
    def proposes_exactly(self) -> bool:
        is_inherited = self.is_conjugate and not overrides(type(self), Product, ["propose"])
        return is_inherited and all(part.proposes_exactly for part in self.prior)

    @property
    def reads_other_clusters(self) -> bool:
        is_own = bool(overrides(type(self), Product, ["log_split_ratio"]))
        return is_own or any(part.reads_other_clusters for part in self.prior)

    @computed
    def is_discrete(self) -> bool | None:
        kinds = {part.is_discrete for part in self.prior or ()}
        return kinds.pop() if len(kinds) == 1 else None

    @computed
    def most_attempts(self) -> int:
        return min(part.most_attempts for part in self.prior)

    def embed(self, rows: Rows) -> Float[Array, "features n"]:
        return jnp.concatenate([part.embed(own) for part, own in self._each(rows)])

    def log_likelihood(self, params: Params, rows: Rows) -> Float[Array, "slots n"]:
        return _add(part.log_likelihood(*own) for part, *own in self._each(params, rows))

    def complete(self, noise: Noise, params: Params, rows: Rows, labels: Int[Array, " n"]) -> Rows:
        return tuple(part.complete(noise, *own, labels) for part, *own in self._each(params, rows))

    def summarize(self, rows: Rows, members: Float[Array, "slots n"]) -> Stats:
        return tuple(part.summarize(own, members) for part, own in self._each(rows))

    def summarize_overlapping(self, rows: Rows, members: Float[Array, "slots n"]) -> Stats:
        return tuple(part.summarize_overlapping(own, members) for part, own in self._each(rows))

    def merge(self, first: Stats, second: Stats) -> Stats:
        return tuple(part.merge(*own) for part, *own in self._each(first, second))

    def initial_shared(self) -> Shared:
        return tuple(part.initial_shared() for part in self.prior)

    def loosen_shared(self, shared: Shared) -> Shared:
        return tuple(part.loosen_shared(own) for part, own in self._each(shared))

    def thicken_tails(self, shared: Shared) -> Shared:
        return tuple(part.thicken_tails(own) for part, own in self._each(shared))

    def estimate(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        return tuple(part.estimate(noise, *own) for part, *own in self._each(shared, stats))

    def update_collapsed(
        self, noise: Noise, shared: Shared, params: Params, total: Callable[..., Any]
    ) -> tuple[Shared, Params]:
        def total_of(group: int) -> Callable[..., Any]:
            return lambda term: total(lambda rows, labels: term(rows[group], labels))

        moved = [
            part.update_collapsed(noise, *own, total_of(group))
            for group, (part, *own) in enumerate(self._each(shared, params))
        ]
        return tuple(pair[0] for pair in moved), tuple(pair[1] for pair in moved)

    def update_shared(
        self,
        noise: Noise,
        shared: Shared,
        params: Params,
        stats: Stats,
        filled: Bool[Array, " slots"],
    ) -> Shared:
        each = self._each(shared, params, stats)
        return tuple(part.update_shared(noise, *own, filled) for part, *own in each)

    def update(self, noise: Noise, shared: Shared, params: Params, stats: Stats) -> Params:
        return tuple(part.update(noise, *own) for part, *own in self._each(shared, params, stats))

    def log_marginal(self, shared: Shared, stats: Stats) -> Float[Array, " slots"]:
        return _add(part.log_marginal(*own) for part, *own in self._each(shared, stats))

    def log_predictive(self, shared: Shared, stats: Stats, row: Stats) -> Float[Array, " slots"]:
        return _add(part.log_predictive(*own) for part, *own in self._each(shared, stats, row))

    def propose(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        return tuple(part.propose(noise, *own) for part, *own in self._each(shared, stats))

    def log_guide(
        self, noise: Noise, shared: Shared, stats: Stats, rows: Rows, members: Members = None
    ) -> Float[Array, "slots n"]:
        # A family that cannot reseat need not take `members`.
        extra = () if members is None else (members,)
        each = self._each(shared, stats, rows)
        return _add(part.log_guide(noise, *own, *extra) for part, *own in each)

    def log_importance(
        self, shared: Shared, params: Params, stats: Stats
    ) -> Float[Array, " slots"]:
        return _add(part.log_importance(*own) for part, *own in self._each(shared, params, stats))

    def log_split_ratio(
        self, shared: Shared, params: Params, trio: Stats, others: Stats
    ) -> Float[Array, ""]:
        each = self._each(shared, params, trio, others)
        return _add(part.log_split_ratio(*own) for part, *own in each)

    def _each(self, *trees: Any) -> Iterator[Any]:
        """Each part with its share of every tree. A tree that is None is None for all parts."""
        nothing = (None,) * len(self.prior)
        return zip(self.prior, *(nothing if tree is None else tree for tree in trees), strict=True)

    def _join(self, pieces: list[Any]) -> dict[str, Any]:
        named = zip(self.groups, pieces, strict=True)
        return {f"{group}_{name}": value for group, own in named for name, value in own.items()}

    def _dims(self, read: Callable[[Family], Mapping[str, Any]]) -> dict[str, tuple[str, ...]]:
        return {
            f"{group}_{name}": tuple(f"{group}_{axis}" for axis in axes)
            for group, part in self.parts()
            for name, axes in read(part).items()
        }

    def _owner(self, name: str) -> tuple[str, Family, str]:
        return {
            f"{group}_{each}": (group, part, each)
            for group, part in self.parts()
            for each in (*part.parameter_dims, *part.shared_dims)
        }[name]

    def _route(self, row_settings: dict[str, Any]) -> list[dict[str, Any]]:
        routes, known = [], set()
        for group, part in self.parts():
            taken = list(inspect.signature(part.encode).parameters)[1:]
            names = [(name, key) for name in taken for key in (name, f"{group}_{name}")]
            routes.append({name: row_settings[key] for name, key in names if key in row_settings})
            known |= {key for _, key in names}
        if unknown := sorted(set(row_settings) - known):
            raise TypeError(f"No group takes the row settings {unknown}; known: {sorted(known)}.")
        return routes


def _add(terms: Iterator[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _rounding(part: Family, frame: pd.DataFrame) -> float:
    """Roughly the rounding error, in nats, of a group's log marginal for all the rows.

    Only counts can make that much larger than the number of cells.
    """
    if not isinstance(part, CountFamily) or isinstance(part, Categorical) or not part.can_reseat:
        return 0.0
    table = frame[list(part.columns)]
    constants = getattr(part.encode(table), "log_constant", 0.0)
    size = np.abs(constants).sum() + np.nansum(numeric_values(table))
    return float(size * jnp.finfo(jnp.result_type(float)).eps)


def _named(groups: Any) -> dict[str, list[Any]]:
    if not isinstance(groups, Mapping | list | tuple) or not groups:
        raise TypeError(_USAGE)
    named: dict[str, list[Any]] = {}
    items = groups.items() if isinstance(groups, Mapping) else ((None, pair) for pair in groups)
    for name, pair in items:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not isinstance(pair[0], Family):
            raise TypeError(_USAGE)
        family, columns = pair
        if isinstance(family, Product):
            raise ValueError("A Product cannot hold another. List its groups in the outer one.")
        if name is None:
            name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(family).__name__).lower()
            name = f"{name}{len(named)}" if name in named else name
        columns = [columns] if np.ndim(columns) == 0 else list(columns)
        if not columns:
            raise ValueError(f"Group {name!r} has no columns.")
        named[str(name)] = [family, columns]
    return named


def by_type(frame: pd.DataFrame, for_numbers: Family) -> dict[str, tuple[Family, list[str]]]:
    """A group of the numeric columns, and one of the others."""
    numeric = [name for name in frame.columns if holds_numbers(frame[name])]
    others = [name for name in frame.columns if name not in numeric]
    groups = {"normal": (for_numbers, numeric), "categorical": (Categorical(), others)}
    return {name: group for name, group in groups.items() if group[1]}


def _column(frame: pd.DataFrame, given: Any) -> str:
    if str(given) in frame.columns:
        return str(given)
    if isinstance(given, int | np.integer) and 0 <= given < frame.shape[1]:
        return frame.columns[given]
    raise ValueError(f"A group names the column {given!r}; the data have {list(frame.columns)}.")
