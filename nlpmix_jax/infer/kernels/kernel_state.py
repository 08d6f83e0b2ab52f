"""The state of a kernel, and the checks that run when a run's draws reach the host."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from nlpmix_jax.infer.kernels.digests import digest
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
    """Holds what is needed at the end of a run, so that it is checked and noted once."""

    weights: WeightsPrior | None = None
    splits = False
    # How many chains one state holds, and what to tell of the finished record.
    batch: int | None = None
    note: Callable[["KernelRecord"], None] | None = None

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
        if not (_is_table(record.status) and _is_table(record.num_components)):
            return record
        # Vectorised chains are collected as (draw, chain), and turned round only at the end.
        is_collecting = watch.batch is not None and record.status.shape[0] != watch.batch
        if not is_collecting and _is_full(record.num_components):
            raise_if_failed(record.status)
            weights, watch.weights = watch.weights, None
            if weights is not None:
                if watch.note is not None:
                    watch.note(record)
                position = np.asarray(record.position).mean(axis=(0, 1))
                clusters = np.count_nonzero(np.asarray(record.sizes), axis=-1)
                counts = np.asarray(record.num_components)
                warn_about_count(clusters, counts, weights, position, watch.splits)
        return record

    def fingerprint(self) -> str:
        """Tells a finished run from any other."""
        return digest(np.sort(np.ravel(np.asarray(self.log_likelihood))))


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
    # What a hand-written model's updates carry.
    extra: PyTree
    num_warmup: Int[Array, ""]
    rng_key: Array
    identity: Identity
    # What becomes `Posterior.warmup`. Older pickles have none.
    warmup: dict[str, Array] | None = None

    def __getitem__(self, index: Any) -> Any:
        # `MCMC` tries this for an entry of `extra_fields` that is not an attribute.
        if isinstance(index, str):
            raise ValueError(
                f"These kernels have no extra field {index!r}, since they follow no trajectory. "
                "They have record.log_likelihood, record.sizes and record.labels, and every run "
                "collects those: read them from mcmc.get_extra_fields()['record']."
            )
        return tuple.__getitem__(self, index)
