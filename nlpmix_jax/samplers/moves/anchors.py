"""The two rows that a split or merge starts from. They never depend on the labels."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import gather_rows

_NEIGHBOURS = 32
# From this many rows on, a random one is too seldom in a small cluster, so some are loners.
_MANY_ROWS, _LONER_SHARE = 512, 0.4
# The loners are the best of the candidates, by their distance from the nearest landmark.
_LONERS, _CANDIDATES, _LANDMARKS = 32, 512, 128


def pick_anchors(
    noise: Noise, common: Noise, model: Model, attempts: int
) -> Int[Array, "attempts 2"]:
    """A row, and the nearest of a few others: only nearby clusters are worth merging."""
    picks = noise.integer(model.num_rows, (attempts, 1 + _NEIGHBOURS))
    points = model.family.embed(gather_rows(model, model.rows, picks.ravel()))
    points = points.reshape(-1, *picks.shape)
    distances = jnp.sum((points - points[..., :1]) ** 2, axis=0)
    few = jnp.round(_NEIGHBOURS ** noise.uniform((attempts, 1)))
    allowed = (jnp.arange(1 + _NEIGHBOURS) <= few) & (picks != picks[:, :1])
    nearest = jnp.argmin(jnp.where(allowed, distances, jnp.inf), axis=1)
    pairs = jnp.stack([picks[:, 0], picks[jnp.arange(attempts), nearest]], axis=1)
    if model.row_limit < _MANY_ROWS:
        return pairs
    is_loner = noise.uniform((attempts, 1)) < _LONER_SHARE
    return jnp.where(is_loner, _loners(noise, common, model, attempts), pairs)


def _loners(noise: Noise, common: Noise, model: Model, attempts: int) -> Int[Array, "attempts 2"]:
    """Rows far from all of a few landmark rows, each beside its nearest landmark."""
    count = min(model.row_limit // 2, _CANDIDATES)
    total = count + int(np.clip(model.row_limit // 8, 2, _LANDMARKS))
    picks = common.integer(model.num_rows, (total,))
    points = model.family.embed(gather_rows(model, model.rows, picks))
    squares, products = jnp.sum(points**2, axis=0), dot(points[:, count:].T, points[:, :count])
    distances = squares[count:, None] + squares[:count] - 2.0 * products
    distances = jnp.where(picks[count:, None] == picks[:count], jnp.inf, distances)
    ranked = lax.top_k(distances.min(axis=0), min(count, _LONERS))[1]
    chosen = ranked[((ranked.size + 1) ** noise.uniform((attempts,))).astype(jnp.int32) - 1]
    return jnp.stack([picks[chosen], picks[count + distances[:, chosen].argmin(axis=0)]], axis=1)
