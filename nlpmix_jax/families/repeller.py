"""What a family supplies so that its components can repel one another."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nlpmix_jax.distributions.repulsive.sequential import LogNormalizers
from nlpmix_jax.families.core import Params, Shared, Stats
from nlpmix_jax.numerics.batching import put
from nlpmix_jax.numerics.noise import Noise

Mask = Bool[Array, " slots"]
Slots = Int[Array | np.ndarray, " around"]
Pairs = Float[Array, "around slots"]
# New parameters for every slot, with each one's log acceptance ratio under the local posterior.
Proposals = tuple[Params, Float[Array, " slots"]]
Step = Callable[[Noise, Shared, Params, Stats, Mask], Proposals]


class Division(NamedTuple):
    """One component and the two that it splits into, or two and the one that they merge into."""

    is_split: Bool[Array, ""]
    # The slots of the two. The first is also that of the one.
    pair: Int[Array, "2"]
    # The weight of the one, and the share of it that each of the two has.
    log_weight: Float[Array, ""]
    log_shares: Float[Array, "2"]


class Repeller:
    """A family's distances, constants and proposals under one `kind` of penalty.

    The proposals here are the family's own full conditionals. A sampler adds the penalty's ratio to
    theirs. `bind` and `log_normalizers` run on the host, the rest in compiled code.
    """

    # The decoded parameter that the penalty acts on.
    parameter: ClassVar[str]
    # Whether `regroup` and `log_local_prior` exist.
    can_regroup: ClassVar[bool] = False

    def __init__(self, family: Any, kind: str) -> None:
        self.family, self.kind = family, kind

    @property
    def is_pairwise(self) -> bool:
        """Whether a component's parameters enter only its own term and those of its own pairs."""
        return True

    @property
    def has_shared_step(self) -> bool:
        """Whether the penalty depends on shared parameters, which `step_shared` then moves."""
        return False

    @property
    def for_empty(self) -> "Repeller":
        """The repeller whose `renew` and `log_excess` serve slots that are known to be empty."""
        return self

    def bind(self, frame: pd.DataFrame) -> Any:
        """The family bound to the data, with omitted hyperparameters set for this penalty."""
        raise NotImplementedError

    def log_normalizers(self, max_components: int) -> LogNormalizers:
        """log C_k of the bound family."""
        raise NotImplementedError

    def separation(self, params: Params, present: Mask, around: Slots) -> tuple[Pairs, ArrayLike]:
        """The penalty's squared distances, and the log ratio of its base prior to the local one."""
        raise NotImplementedError

    def steps(self) -> tuple[Step, ...]:
        """The proposals for one component at a time."""
        return (self._redraw,)

    def step_shared(
        self, noise: Noise, params: Params, stats: Stats
    ) -> tuple[Params, Float[Array, ""]]:
        """Params that hold new shared parameters, and their ratio under the local posterior."""
        raise NotImplementedError

    def follow_partition(self, params: Params, old: Stats, new: Stats) -> Params:
        """Carry along the shared parameters that `log_split_ratio` integrates out."""
        return params

    def renew(
        self, noise: Noise, shared: Shared, params: Params, present: Mask, few: Slots, stats: Stats
    ) -> Params:
        """`params`, with fresh draws in a `few` slots, whose stats are `stats`."""
        return put(params, few, self.family.propose(noise, shared, stats))

    def log_excess(
        self, params: Params, present: Mask, few: Slots, stats: Stats
    ) -> Float[Array, ""]:
        """log(local conditional density / density of `renew`), over those of the `few` present."""
        return jnp.zeros(())

    def regroup(
        self, noise: Noise, params: Params, division: Division
    ) -> tuple[Params, Float[Array, ""]]:
        """The params after a reversible-jump split or merge, which does not read the rows.

        Also the split's log Jacobian, less the log density of its auxiliary draws.
        """
        raise NotImplementedError

    def log_local_prior(self, params: Params, present: Mask) -> Float[Array, ""]:
        """Up to a term that `regroup` never changes."""
        raise NotImplementedError

    def tilt(self, stats: Stats, present: Mask) -> Stats:
        """Stats whose local full conditionals are closer to the non-local ones."""
        return stats

    def _redraw(
        self, noise: Noise, shared: Shared, params: Params, stats: Stats, present: Mask
    ) -> Proposals:
        return self.family.update(noise, shared, params, stats), jnp.zeros(present.shape)


def squared_distances(points: Float[Array, "slots p"], around: Slots) -> Pairs:
    """From each of the points `around` to every point."""
    return jnp.sum((points[around, None] - points) ** 2, axis=-1)
