"""`Family`: the core that every component family has, joined with the optional abilities."""

import copy
import inspect
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from nlpmix_jax.families import abilities, declarations, questions
from nlpmix_jax.families.core import Params, Rows, Shared, Stats, Values, membership
from nlpmix_jax.families.generic.generic_defaults import Defaults

__all__ = ["Family", "Params", "Rows", "Shared", "Stats", "Values", "empty_stats", "membership"]


class Family(
    declarations.Abilities,
    Defaults,
    abilities.Simulation,
    questions.Evidence,
    questions.Repelling,
    questions.Projecting,
):
    """The distribution of an observation given its component, with a prior on that component.

    `parameter_dims`, `component_prior` and `distribution` are enough: `generic/` derives the rest.

    With closed forms, `bind` sets `prior`. A family is a pytree, and inside compiled code it holds
    only `prior` and the attributes named in `static_fields`, so new data of the same shape compile
    nothing.

    A conjugate family needs `bind`, `encode`, `log_likelihood`, `summarize`, `update`,
    `log_marginal` and `parameter_dims`. If its params are a dict in the data's units, and its
    stats are sums over rows, the other methods are right as they stand. `core.py`,
    `abilities.py` and `questions.py` specify them all, and `declarations.py` the flags.
    """

    static_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        declarations.withhold_doubtful(cls)

    def _flatten(self) -> tuple[tuple[PyTree], tuple[Any, ...]]:
        return (self.prior,), tuple(getattr(self, name) for name in self.static_fields)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], children: tuple[PyTree]) -> Self:
        family = object.__new__(cls)
        vars(family).update(zip(cls.static_fields, static, strict=True), prior=children[0])
        return family

    def __repr__(self) -> str:
        given = (
            f"{name}={value!r}" for name, value in self.settings().items() if value is not None
        )
        return f"{type(self).__name__}({', '.join(given)})"

    def replace(self, **attributes: Any) -> Self:
        """A copy with some attributes changed."""
        family = copy.copy(self)
        vars(family).update(attributes)
        return family

    def or_else(self, **defaults: Any) -> Self:
        """A copy with these values for the settings that were omitted."""
        return self.replace(**{k: v for k, v in defaults.items() if getattr(self, k) is None})

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments. After `bind`, they rebuild this family from a saved file."""
        names = inspect.signature(type(self)).parameters
        return {name: vars(self)[name] for name in names if name in vars(self)}


def empty_stats(family: Family, rows: Rows, slots: int) -> Stats:
    """The stats of `slots` slots with no rows."""
    first_row = jax.tree.map(lambda leaf: leaf[..., :1], rows)
    return family.summarize(first_row, jnp.zeros((slots, 1)))
