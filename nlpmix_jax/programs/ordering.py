"""Pytrees whose leaves come in the same order in every process.

NumPyro orders a distribution's fields by iterating a set, which follows the hash seed. A program
that took a distribution as it is would want its arguments in another order in the next process.
"""

import dataclasses
from typing import Any

import jax
from jaxtyping import PyTree
from numpyro.distributions import Distribution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Fields:
    """A distribution, taken apart by name."""

    arrays: dict[str, PyTree]
    kind: type[Distribution] = dataclasses.field(metadata={"static": True})
    settings: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})


def ordered(tree: PyTree) -> PyTree:
    """The tree with each distribution's fields sorted by name. `restored` undoes this."""

    def take_apart(node: Any) -> Any:
        if not _follows_the_seed(node):
            return node
        values, settings = node.tree_flatten()
        arrays = dict(zip(node.gather_pytree_data_fields(), values, strict=True))
        named = sorted(zip(node.gather_pytree_aux_fields(), settings, strict=True))
        return _Fields(ordered(arrays), type(node), tuple(named))

    return jax.tree.map(take_apart, tree, is_leaf=_follows_the_seed)


def restored(tree: PyTree) -> PyTree:
    """The tree that `ordered` was given."""

    def put_together(node: Any) -> Any:
        if not isinstance(node, _Fields):
            return node
        kind, arrays, settings = node.kind, restored(node.arrays), dict(node.settings)
        return kind.tree_unflatten(
            tuple(settings[name] for name in kind.gather_pytree_aux_fields()),
            tuple(arrays[name] for name in kind.gather_pytree_data_fields()),
        )

    return jax.tree.map(put_together, tree, is_leaf=lambda node: isinstance(node, _Fields))


def _follows_the_seed(node: Any) -> bool:
    return isinstance(node, Distribution) and type(node).tree_flatten is Distribution.tree_flatten
