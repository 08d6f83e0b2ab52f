"""The two rows that a split or merge starts from. They never depend on the labels."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.rows import gather_rows


@dataclasses.dataclass(frozen=True)
class Anchors:
    """A random row and the nearest of a few others, since only nearby clusters are worth merging.

    Attributes:
        most_neighbours: the number of others is log-uniform up to this.
        many_rows: from this many rows on, a random one is too seldom in a small cluster.
        isolated_share: so this share of the attempts then start from an isolated row.
        candidates: how many random rows are ranked by their distance from the nearest landmark.
        landmarks: how many random rows serve as those, at most.
        most_isolated: the isolated row's rank is log-uniform up to this.
        known_share: with known labels, this share of the random rows are among those that have one.
    """

    most_neighbours: int = 32
    many_rows: int = 512
    isolated_share: float = 0.4
    candidates: int = 512
    landmarks: int = 128
    most_isolated: int = 32
    known_share: float = 0.3

    def draw(
        self, noise: Noise, common: Noise, model: Model, attempts: int
    ) -> Int[Array, "attempts 2"]:
        """Each attempt's pair. What the attempts share comes from `common`."""
        picks = noise.integer(model.num_rows, (attempts, 1 + self.most_neighbours))
        if (known := model.known) is not None:
            examples = jnp.ravel(known.examples)[noise.integer(known.examples.size, (attempts,))]
            is_example = noise.uniform((attempts,)) < self.known_share
            picks = picks.at[:, 0].set(jnp.where(is_example, examples, picks[:, 0]))
        points = model.family.embed(gather_rows(model, model.rows, picks.ravel()))
        points = points.reshape(-1, *picks.shape)
        distances = jnp.sum((points - points[..., :1]) ** 2, axis=0)
        few = jnp.round(self.most_neighbours ** noise.uniform((attempts, 1)))
        allowed = (jnp.arange(picks.shape[1]) <= few) & (picks != picks[:, :1])
        nearest = jnp.argmin(jnp.where(allowed, distances, jnp.inf), axis=1)
        pairs = jnp.stack([picks[:, 0], picks[jnp.arange(attempts), nearest]], axis=1)
        if model.row_limit >= self.many_rows:
            is_isolated = noise.uniform((attempts, 1)) < self.isolated_share
            isolated = self._isolated(noise, common, model, attempts)
            pairs = jnp.where(is_isolated, isolated if known is None else isolated[:, ::-1], pairs)
        if known is None:
            return pairs
        # A split leaves the labelled rows with the first anchor, so one of them goes first, and an
        # isolated row second.
        return jnp.where(known.holds(pairs[:, 1:]), pairs[:, ::-1], pairs)

    def _isolated(
        self, noise: Noise, common: Noise, model: Model, attempts: int
    ) -> Int[Array, "attempts 2"]:
        """Rows far from all the landmarks, each beside its nearest one."""
        count = min(model.row_limit // 2, self.candidates)
        total = count + int(np.clip(model.row_limit // 8, 2, self.landmarks))
        picks = common.integer(model.num_rows, (total,))
        points = model.family.embed(gather_rows(model, model.rows, picks))
        squares, products = jnp.sum(points**2, axis=0), dot(points[:, count:].T, points[:, :count])
        distances = squares[count:, None] + squares[:count] - 2.0 * products
        distances = jnp.where(picks[count:, None] == picks[:count], jnp.inf, distances)
        ranked = lax.top_k(distances.min(axis=0), min(count, self.most_isolated))[1]
        chosen = ranked[((ranked.size + 1) ** noise.uniform((attempts,))).astype(jnp.int32) - 1]
        nearest = count + distances[:, chosen].argmin(axis=0)
        return jnp.stack([picks[chosen], picks[nearest]], axis=1)
