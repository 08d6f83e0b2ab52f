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
    """The checks that make `mcmc.run` raise if a chain failed, and warn if a cap binds.

    They are called from `KernelRecord.tree_unflatten`, as NumPyro 0.22 leaves no plainer way:

    - `MCMCKernel` has no method that is called when a run ends. `sample` and `postprocess_fn` are
      traced into the compiled loop, and `get_diagnostics_str` is called only for a progress bar.
    - A callback from that loop cannot tell the last sweep, since a kernel is not told
      `num_samples`, and JAX replaces its exception with a `JaxRuntimeError`. It would also stall a
      GPU in every sweep, and keep the loop out of JAX's compilation cache.
    - A subclass of `MCMC` could check, but users run NumPyro's own.

    Under every chain method, `run` ends by rebuilding the collected pytree from finished arrays.
    Were that to change, `from_mcmc` would still raise for a failed chain.
    """

    # The kernel sets these before a run. `weights` is None once the run has been checked.
    weights: WeightsPrior | None = None
    splits = False
    # How many chains one state holds, and a function to give the finished record to.
    batch: int | None = None
    note: Callable[["KernelRecord"], None] | None = None

    def is_finished(self, record: "KernelRecord") -> bool:
        """Whether it holds a whole run, and not tracers, placeholders or a part of one."""
        if not (_is_table(record.status) and _is_table(record.num_components)):
            return False
        # Vectorised chains are collected as (draw, chain), and transposed only at the end.
        is_collecting = self.batch is not None and record.status.shape[0] != self.batch
        return not is_collecting and _is_full(record.num_components)

    def check(self, record: "KernelRecord") -> None:
        """Raise for a failed run. Otherwise note it and warn, only the first time."""
        raise_if_failed(record.status)
        weights, self.weights = self.weights, None
        if weights is None:
            return
        if self.note is not None:
            self.note(record)
        position = np.asarray(record.position).mean(axis=(0, 1))
        clusters = np.count_nonzero(np.asarray(record.sizes), axis=-1)
        warn_about_count(
            clusters, np.asarray(record.num_components), weights, position, self.splits
        )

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
    """What is collected beside the sites, for `Posterior.from_mcmc` and for `Watch` to check."""

    def tree_flatten(self) -> tuple[tuple[Any, ...], Watch]:
        return self[:-1], self.watch

    @classmethod
    def tree_unflatten(cls, watch: Watch, leaves: tuple[Any, ...]) -> "KernelRecord":
        record = cls._make((*leaves, watch))
        if watch.is_finished(record):
            watch.check(record)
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
