"""Block updates that propose by a Newton step (Gamerman 1997), exact for a Normal conditional."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nlpmix_jax.infer.kernels.updates.conditionals import Conditional
from nlpmix_jax.numerics import linalg, newton
from nlpmix_jax.numerics.batching import take, tree_where
from nlpmix_jax.numerics.newton import Expansion
from nlpmix_jax.numerics.noise import Noise

Vector = Float[Array, " size"]
Score = Float[Array, ""]


def _propose_slots(noise: Noise, at: Conditional, position: Vector | None = None) -> tuple:
    """A proposal for each slot. The forward one takes the global sites at `position`, if any."""
    given, standard = at.family.prior, noise.normal(at.params.shape)

    def one(index: Array, slot: Vector, members: Array) -> tuple:
        def expand(is_reverse: Array, slot: Vector) -> Expansion:
            family = at.family
            if position is not None:
                family = family.given(position=jnp.where(is_reverse, given.position, position))
            return newton.expand(lambda own: family.log_density(own, members), slot)

        return newton.propose(expand, slot, standard[index], given.adaptation.slot_spreads)

    return at.map_blocks(jax.vmap(one))


def _acceptance(log_ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))


def move_slots(noise: Noise, at: Conditional) -> tuple[Conditional, Score, Array]:
    """Also returns the mean acceptance probability by row, and the root of each slot's proposal."""
    proposed, gains, corrections, roots = _propose_slots(noise, at)
    score = _acceptance(gains + corrections)[at.labels].mean()
    return at.accept(noise, proposed, gains + corrections), score, roots


def move_globals(noise: Noise, at: Conditional) -> tuple[Conditional, Score]:
    """Also returns the acceptance probability."""
    family, given = at.family, at.family.prior

    def expand(is_reverse: Array, position: Vector) -> Expansion:
        def of_slot(slot: Vector, members: Array) -> Expansion:
            return newton.expand(
                lambda own: family.given(position=own).log_density(slot, members), position
            )

        return jax.tree.map(
            jnp.add, newton.expand(at.log_global_prior, position), at.total(of_slot)
        )

    standard = noise.normal(given.position.shape)
    proposed, gain, correction, _ = newton.propose(
        expand, given.position, standard, given.adaptation.spreads
    )
    accepted = gain + correction + noise.exponential() > 0
    moved = at.given(position=jnp.where(accepted, proposed, given.position))
    return moved, _acceptance(gain + correction)


def move_together(noise: Noise, at: Conditional) -> tuple[Conditional, Score]:
    """A random step of one global coordinate, with a Newton proposal for each slot given that step.

    Under a non-centred prior, the slots constrain the global sites far more than the data do. Also
    returns the expected squared step, in slice widths.
    """
    given = at.family.prior
    index, width = (index := noise.integer(given.position.size)), given.widths[index]
    widest = jnp.maximum(given.adaptation.spreads[index] / width, 1.0)
    step = 0.25 * widest ** noise.uniform() * noise.normal()
    position = given.position.at[index].add(width * step)
    proposed, _, corrections, _ = _propose_slots(noise, at, position)
    both = (jnp.stack([position, given.position]), jnp.stack([proposed, at.params]))
    after, before = jax.vmap(lambda own, params: at._replace(params=params).log_joint(own, True))(
        *both
    )
    log_ratio = jnp.where(jnp.isfinite(after), after - before, -jnp.inf)
    log_ratio += jnp.sum(corrections, where=at.active)
    position, params = take(both, jnp.where(log_ratio + noise.exponential() > 0, 0, 1))
    params = tree_where(at.active, params, at.params)
    return at._replace(params=params).given(position=position), _acceptance(log_ratio) * step**2


def find_influences(at: Conditional, roots: Float[Array, "slots size size"]) -> tuple[Array, Array]:
    """The `cluster_params` and `influences` of `Adaptation`, from the present clusters."""

    def influences(slot: Array) -> Float[Array, "n size"]:
        scores = jax.jacfwd(lambda own: at.family.place(own).fits)(at.params[slot])
        return jnp.sum(at.labels == slot) * linalg.dot(scores, linalg.gram(roots[slot]))

    found, bound = at.by_own_slot(influences), at.family.prior.adaptation.slot_spreads
    return at.params[at.labels], jnp.clip(jnp.nan_to_num(found), -bound, bound)
