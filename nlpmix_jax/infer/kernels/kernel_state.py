"""The state of a kernel, and the checks that run when a run's draws reach the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.infer.warnings import warn_about_count
from nlpmix_jax.samplers.state import State, failure_message
from nlpmix_jax.samplers.weights_prior import WeightsPrior

# Bits of `status` beyond the samplers' own.
BAD_DENSITY = 1 << 20
OTHER_DATA = 1 << 21

OTHER_DATA_MESSAGE = (
    "This state comes from a run on other data or another model. Set post_warmup_state to None, "
    "or make a new MCMC."
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Identity:
    """What compiled code assumes about a model. A state is valid only with the same one."""

    facts: Any


class Watch:
    """Holds a run's weights prior until its cap has been checked, so that it warns once."""

    weights: WeightsPrior | None = None
    splits = False

    def arm(self, weights: WeightsPrior, splits: bool) -> None:
        self.weights, self.splits = weights, splits

    def __getstate__(self) -> dict[str, Any]:
        return {}


class _Record(NamedTuple):
    status: Int[Array, "*draws"]
    num_components: Int[Array, "*draws"]
    position: Float[Array, "*draws hyperparameters"]
    log_likelihood: Float[Array, "*draws"]
    sizes: Int[Array, "*draws slots"]
    # With no columns, if the data have too many rows to keep every draw's.
    labels: Int[Array, "*draws n"]
    watch: Watch


@jax.tree_util.register_pytree_node_class
class KernelRecord(_Record):
    """What is collected beside the sites, for `Posterior.from_mcmc` and to check the run.

    `MCMC` tells a kernel nothing when a run ends. But under every chain method it does rebuild the
    collected pytree from the finished arrays, so the checks run then, with no host callback.
    """

    def tree_flatten(self) -> tuple[tuple[Any, ...], Watch]:
        return self[:-1], self.watch

    @classmethod
    def tree_unflatten(cls, watch: Watch, leaves: tuple[Any, ...]) -> "KernelRecord":
        record = cls._make((*leaves, watch))
        if _is_table(record.status) and _is_table(record.num_components) and _is_full(leaves[1]):
            raise_if_failed(record.status)
            weights, watch.weights = watch.weights, None
            if weights is not None:
                position = np.asarray(record.position).mean(axis=(0, 1))
                warn_about_count(np.asarray(record.num_components), weights, position, watch.splits)
        return record


def _is_table(leaf: Any) -> bool:
    """Whether `leaf` holds actual counts, by chain and draw."""
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return is_concrete and leaf.ndim == 2 and leaf.size > 0 and leaf.dtype == jnp.int32


def _is_full(num_components: Int[Array, "_ _"]) -> bool:
    """Whether the last draw has been written. `MCMC` fills arrays of zeros, and K is never 0."""
    return np.asarray(num_components)[-1, -1] > 0


def raise_if_failed(statuses: Int[Array, "..."]) -> None:
    """Raise if any chain has failed."""
    status = int(np.bitwise_or.reduce(np.ravel(np.asarray(statuses))))
    if status & OTHER_DATA:
        raise ValueError(OTHER_DATA_MESSAGE)
    if status & BAD_DENSITY:
        raise FloatingPointError(
            "Sampling failed: the model's density became NaN, or stayed 0 at every value tried. "
            "Check that each prior keeps its parameter valid (a scale positive, for one), that the "
            "covariates are finite and that a component can explain every row. Very vague priors "
            "may need float64 (numpyro.enable_x64())."
        )
    if status:
        raise FloatingPointError(failure_message(status))


class KernelState(NamedTuple):
    """One chain, or with a leading axis several."""

    # The latent sites, `num_clusters` and `num_components`.
    z: dict[str, Array]
    record: KernelRecord
    sweep: State
    # What a hand-written model's slice updates carry.
    extra: PyTree
    num_warmup: Int[Array, ""]
    rng_key: Array
    identity: Identity
