"""Block updates whose proposals are Newton steps (Gamerman 1997). A Normal law is drawn exactly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from nlpmix_jax.infer.kernels.updates.conditionals import Conditional
from nlpmix_jax.numerics import linalg, newton
from nlpmix_jax.numerics.batching import take, tree_where
from nlpmix_jax.numerics.newton import Expansion
from nlpmix_jax.numerics.noise import Noise

Vector = Float[Array, " size"]
Score = Float[Array, ""]


def _offer(
    expand: Callable[[Array, Vector], Expansion], here: Vector, standard: Vector, spreads: Vector
) -> tuple[Vector, Score, Score, Float[Array, "size size"]]:
    """A new value, the logs of the density's ratio and the proposal's, and the proposal's root.

    `expand` is told whether it is for the way back.
    """

    def look(at: Vector, is_back: Array) -> tuple[Vector, tuple]:
        expansion = expand(is_back, at)
        law = newton.approximate(at, expansion, spreads)
        return (onward := law.draw(standard)), (onward, expansion.value, law)

    ends, values, laws = lax.scan(look, here, jnp.array([False, True]))[1]
    there, back = laws.log_prob(jnp.stack([ends[0], here]))
    gain = jnp.where(jnp.isfinite(values[1]), values[1] - values[0], -jnp.inf)
    return ends[0], gain, back - there, laws.root[0]


def _slot_offers(noise: Noise, at: Conditional, position: Vector | None = None) -> tuple:
    """`_offer` for each slot; onward under the global sites at `position`, if that is given."""
    given, standard = at.family.prior, noise.normal(at.params.shape)

    def one(index: Array, slot: Vector, members: Array) -> tuple:
        def expand(is_back: Array, slot: Vector) -> Expansion:
            family = at.family
            if position is not None:
                family = family.given(position=jnp.where(is_back, given.position, position))
            return newton.expand(lambda own: family.log_density(own, members), slot)

        return _offer(expand, slot, standard[index], given.guides.slot_spreads)

    return at.map_blocks(jax.vmap(one))


def _chance(log_ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))


def move_slots(noise: Noise, at: Conditional) -> tuple[Conditional, Score, Array]:
    """Also returns the chance that a row's cluster moved, and each slot's root."""
    offered, gains, corrections, roots = _slot_offers(noise, at)
    score = _chance(gains + corrections)[at.labels].mean()
    return at.judge(noise, offered, gains + corrections), score, roots


def move_globals(noise: Noise, at: Conditional) -> tuple[Conditional, Score]:
    """Also returns the chance that they moved."""
    family, given = at.family, at.family.prior

    def expand(is_back: Array, position: Vector) -> Expansion:
        def of_slot(slot: Vector, members: Array) -> Expansion:
            return newton.expand(
                lambda own: family.given(position=own).log_density(slot, members), position
            )

        return jax.tree.map(
            jnp.add, newton.expand(at.log_global_prior, position), at.total(of_slot)
        )

    standard = noise.normal(given.position.shape)
    offered, gain, correction, _ = _offer(expand, given.position, standard, given.guides.spreads)
    accepted = gain + correction + noise.exponential() > 0
    moved = at.given(position=jnp.where(accepted, offered, given.position))
    return moved, _chance(gain + correction)


def move_together(noise: Noise, at: Conditional) -> tuple[Conditional, Score]:
    """A random step of one global site, which all the slots follow.

    Under a non-centred prior, the slots pin the global sites far tighter than the data do. Also
    returns the expected squared step, in slice widths.
    """
    given = at.family.prior
    index, width = (index := noise.integer(given.position.size)), given.widths[index]
    widest = jnp.maximum(given.guides.spreads[index] / width, 1.0)
    step = 0.25 * widest ** noise.uniform() * noise.normal()
    position = given.position.at[index].add(width * step)
    offered, _, corrections, _ = _slot_offers(noise, at, position)
    both = (jnp.stack([position, given.position]), jnp.stack([offered, at.params]))
    after, before = jax.vmap(lambda own, params: at._replace(params=params).log_joint(own, True))(
        *both
    )
    log_ratio = jnp.where(jnp.isfinite(after), after - before, -jnp.inf)
    log_ratio += jnp.sum(corrections, where=at.active)
    position, params = take(both, jnp.where(log_ratio + noise.exponential() > 0, 0, 1))
    params = tree_where(at.active, params, at.params)
    return at._replace(params=params).given(position=position), _chance(log_ratio) * step**2


def find_homes(at: Conditional, roots: Float[Array, "slots size size"]) -> tuple[Array, Array]:
    """The `homes` and `pulls` of `Guides`, from the present clusters."""

    def pulls(slot: Array) -> Float[Array, "n size"]:
        scores = jax.jacfwd(lambda own: at.family.place(own).fits)(at.params[slot])
        return jnp.sum(at.labels == slot) * linalg.dot(scores, linalg.gram(roots[slot]))

    reach = at.family.prior.guides.slot_spreads
    return at.params[at.labels], jnp.clip(jnp.nan_to_num(at.by_own_slot(pulls)), -reach, reach)
