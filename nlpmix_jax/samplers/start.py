"""Where a chain starts: an overfitted k-means split (FMG Appendix C)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from nlpmix_jax.families.base import Rows, membership
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_filled, count_labels, filled_first
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import gather_rows, map_rows, row_numbers, summarize
from nlpmix_jax.samplers.state import Mixing, State

_LLOYD_ITERATIONS = 8
# With more clusters than this, random seeds would leave many groups without one.
MANY_CLUSTERS = 32
_CANDIDATES_A_SEED = 16


def kmeans_labels(
    noise: Noise, model: Model, clusters: int
) -> tuple[Int[Array, " n"], Int[Array, " clusters"]]:
    """Labels and sizes after a few of Lloyd's iterations from random rows.

    Known labels take the first clusters, and start them from their own rows.
    """
    embed, known = model.family.embed, model.known
    padding = jnp.where(row_numbers(model) < model.num_rows, 0, -1).astype(jnp.int32)

    def iterate(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centres: Float[Array, "clusters features"] = carry[0]

        def visit(chunk: Array, rows: Rows, old: Array) -> tuple[tuple[Array, Array], Array]:
            points = embed(rows)
            distances = jnp.sum((points - centres[:, :, None]) ** 2, axis=1)
            labels = jnp.where(old < 0, -1, jnp.argmin(distances, axis=0)).astype(jnp.int32)
            if known is not None:
                own = known.slot_of(chunk * old.size + jnp.arange(old.size))
                labels = jnp.where(own < 0, labels, own)
            sums = dot(membership(labels, clusters), points.T)
            return (sums, count_labels(labels, clusters)), labels

        (sums, sizes), labels = map_rows(model, visit, padding)
        return jnp.where(sizes[:, None] > 0, sums / sizes[:, None], centres), labels, sizes

    candidates = clusters * (_CANDIDATES_A_SEED if clusters > MANY_CLUSTERS else 1)
    seeds = embed(gather_rows(model, model.rows, noise.integer(model.num_rows, (candidates,)))).T
    if candidates > clusters:
        seeds = _farthest_first(seeds, clusters)
    if known is not None:
        points = embed(gather_rows(model, model.rows, jnp.ravel(known.examples)))
        seeds = seeds.at[: known.num_labels].set(
            points.reshape(len(points), known.num_labels, -1).mean(2).T
        )
    first = (seeds, padding, jnp.zeros(clusters, jnp.int32))
    return lax.fori_loop(0, _LLOYD_ITERATIONS, iterate, first)[1:]


def _farthest_first(
    points: Float[Array, "candidates features"], count: int
) -> Float[Array, "count features"]:
    """Some of the points, each the farthest from those before it."""

    def choose(distances: Array, _: None) -> tuple[Array, Array]:
        point = points[distances.argmax()]
        return jnp.minimum(distances, jnp.sum((points - point) ** 2, axis=1)), point

    return lax.scan(choose, jnp.full_like(points[:, 0], jnp.inf), length=count)[1]


def start_state(noise: Noise, model: Model, init_clusters: int, slots: int) -> State:
    """A state with at most `init_clusters` clusters, and all its components live."""
    family = model.family
    if model.known is not None:
        init_clusters = max(init_clusters, model.known.num_labels)
    labels, sizes = kmeans_labels(noise, model, min(init_clusters, slots))
    labels, sizes, _ = filled_first(labels, jnp.pad(sizes, (0, slots - sizes.size)), ())

    stats = summarize(model, model.rows, labels, slots)
    shared = family.initial_shared()
    params = family.estimate(noise, shared, stats)
    mixing = start_mixing(noise, model, count_filled(sizes))
    zero = jnp.int32(0)
    return State(labels, sizes, stats, params, shared, mixing, mixing.num_components, zero, zero)


def start_mixing(noise: Noise, model: Model, num_clusters: Int[Array, ""]) -> Mixing:
    """Scattered hyperparameters, and the smallest K that the prior and the clusters allow."""
    position = 2.0 * noise.uniform((model.weights.size,)) - 1.0
    log_pmf = model.weights.realize(position).log_pmf
    counts = jnp.arange(1, log_pmf.size + 1, dtype=jnp.int32)
    count = jnp.min(jnp.where((log_pmf > -jnp.inf) & (counts >= num_clusters), counts, counts[-1]))
    return Mixing(position, count, jnp.log(model.num_rows / count.astype(position.dtype)))
