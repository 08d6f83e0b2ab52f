"""The two anchor rows of a split or merge, and the two-component fit that guides it.

In an exact sweep, nothing here may depend on the labels but through the union of the anchors'
clusters: that is what makes the guide the same in both directions.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.families.base import Params, Rows, Stats, membership
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.allocation import count_labels
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import gather_rows
from nlpmix_jax.samplers.state import State
from nlpmix_jax.samplers.warmup import GROWING, Stage, prunes

_SCOUTS = 128
_NEIGHBOURS = 16
_SEEKING_SHARE = 0.5
_ROWS = 1024
_CANDIDATES = 8 * _ROWS
_ROUNDS = 6
_KMEANS_ROUNDS = 8
_KMEANS_SHARE = 2 / 3


def pick_anchors(noise: Noise, state: State, model: Model, stage: Stage) -> Int[Array, "2"]:
    """A random row and the nearest of a few others: nearby clusters are the ones worth merging.

    Warm-up looks at the labels too: for a large cluster to split, or for a row of any cluster and
    its nearest outsider, to merge.
    """
    picks = noise.integer(model.num_rows, (_SCOUTS,))
    rows, labels = gather_rows(model, (model.rows, state.labels), picks)
    seeks_merge = prunes(stage) & (noise.uniform() < _SEEKING_SHARE)
    # Rows race at a speed set by their cluster's size: at 1 / size, all clusters win equally often.
    power = jnp.where(seeks_merge, -1.0, jnp.where(stage == GROWING, 4.0, 0.0))
    first = jnp.argmin(noise.exponential((_SCOUTS,)) * (state.sizes[labels] + 0.0) ** -power)
    points = model.family.embed(rows)
    distances = jnp.sum((points - points[:, first, None]) ** 2, axis=0)
    few = (jnp.arange(_SCOUTS) - first - 1) % _SCOUTS < jnp.round(_NEIGHBOURS ** noise.uniform())
    allowed = jnp.where(seeks_merge, labels != labels[first], few & (picks != picks[first]))
    return picks[jnp.stack([first, jnp.argmin(jnp.where(allowed, distances, jnp.inf))])]


def fit(
    noise: Noise, state: State, model: Model, anchors: Int[Array, "2"], slots: Int[Array, "2"]
) -> tuple[Stats, Int[Array, "2"]]:
    """The stats and sizes of two groups grown from the anchors, on a sample of their rows."""
    family = model.family
    picks = jnp.append(anchors, _sample_rows(noise, state, model, slots))
    rows, labels = gather_rows(model, (model.rows, state.labels), picks)
    is_free = (picks != anchors[0]) & (picks != anchors[1])
    is_free &= (labels == slots[0]) | (labels == slots[1])
    fixed = jnp.full(picks.size, -1, jnp.int32).at[:2].set(jnp.arange(2, dtype=jnp.int32))
    # k-means finds groups that lie apart. Those that differ in spread grow best from the anchors.
    start = _two_means(family.embed(rows), is_free, fixed)
    start = jnp.where(noise.uniform() < _KMEANS_SHARE, start, fixed)

    def refit(index: Array, carry: tuple[Array, Stats, Array]) -> tuple[Array, Stats, Array]:
        stream, sides = noise.fork(index), carry[0]
        stats, sizes = family.summarize_labels(rows, sides, 2), count_labels(sides, 2)
        # Greedy rounds with equal weights find the two groups; random ones get their overlap right.
        greedy = index < _ROUNDS // 2
        guide = family.estimate(stream, state.shared, stats)
        chances = jax.nn.sigmoid(log_odds(model, guide, jnp.where(greedy, 1, sizes), rows))
        second = jnp.where(greedy, 0.5, stream.block(picks.shape)) < chances
        return jnp.where(is_free, second, fixed).astype(jnp.int32), stats, sizes

    first = (start, take(state.stats, slots), jnp.ones(2, jnp.int32))
    return lax.fori_loop(0, _ROUNDS + 1, refit, first)[1:]


def log_odds(model: Model, guide: Params, sizes: Int[Array, "2"], rows: Rows) -> Float[Array, " n"]:
    """Of each row going to the second group."""
    first, second = model.family.log_likelihood(guide, rows)
    return second - first + jnp.log(sizes[1] / sizes[0]).astype(first.dtype)


def _sample_rows(
    noise: Noise, state: State, model: Model, slots: Int[Array, "2"]
) -> Int[Array, " picks"]:
    """All the rows if they are few; otherwise random ones, as many as can be from the union."""
    if model.num_rows <= _ROWS:
        return jnp.arange(model.num_rows, dtype=jnp.int32)
    candidates = noise.integer(model.num_rows, (min(model.num_rows, _CANDIDATES),))
    labels = gather_rows(model, state.labels, candidates)
    inside = (labels == slots[0]) | (labels == slots[1])
    places = jnp.where(inside, jnp.cumsum(inside, dtype=jnp.int32) - 1, _ROWS)
    return candidates[-_ROWS:].at[places].set(candidates, mode="drop")


def _two_means(
    points: Float[Array, "features picks"],
    is_free: Bool[Array, " picks"],
    fixed: Int[Array, " picks"],
) -> Int[Array, " picks"]:
    """The sides after Lloyd's iterations from the anchors."""

    def iterate(_: Array, sides: Array) -> Array:
        members = membership(sides, 2)
        first, second = dot(members, points.T) / members.sum(axis=1, keepdims=True)
        beyond = dot(second - first, points - (first + second)[:, None] / 2) > 0
        return jnp.where(is_free, beyond, fixed).astype(jnp.int32)

    return lax.fori_loop(0, _KMEANS_ROUNDS, iterate, fixed)
