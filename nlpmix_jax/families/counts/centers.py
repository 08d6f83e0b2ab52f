"""A prior that learns each column's centre, and how far the clusters stray from it.

In each block of cells, a cluster's probabilities are Dirichlet(center (1 - fst) / fst): the F model
of population genetics. The centre has the family's fixed prior, with its concentration times a
learned `center_concentration`. Without that factor, one cluster with a large fst would win merely
by fitting the spread of the columns' frequencies.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, Num

from nlpmix_jax.families.base import Params, Shared, Stats, Values
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.counts.counting import CountFamily, linear_terms
from nlpmix_jax.numerics.batching import span, sum_first
from nlpmix_jax.numerics.blocks import Blocks
from nlpmix_jax.numerics.deviance import log_gamma_function
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta

Cells = Float[Array, " cells"]
# fst ~ Beta(1, this). Near 0 all partitions fit alike, so the prior must not pile up there.
_FST_SHAPE = 3.0
_FIRST_FST = 0.05
# Keeps the log of a Gamma draw finite in float32.
_LEAST_SHAPE = 1e-15
_ROUNDS = 2


class CenterPrior(NamedTuple):
    center_shapes: Cells
    # The pooled frequencies, where chains start.
    first_center: Cells


class Center(NamedTuple):
    log_center: Cells
    # log((1 - fst) / fst), the clusters' prior sample size.
    log_size: Float[Array, ""]
    log_concentration: Float[Array, ""]


class CenteredFamily(CountFamily):
    """With `hierarchical=True`, `prior` is a `CenterPrior`. Given a `Center` it is conjugate."""

    hierarchical = False

    def _set_hierarchical(self, hierarchical: bool) -> None:
        if not isinstance(hierarchical, bool | np.bool_):
            raise TypeError(f"hierarchical must be True or False; got {hierarchical!r}.")
        if hierarchical:
            self.hierarchical = True
            center = self.parameter_dims["probability"]
            self.shared_dims = {"fst": (), "center_concentration": (), "center": center}

    def _blocks(self) -> Blocks:
        raise NotImplementedError

    def _cells(self, stats: Stats) -> Float[Array, "slots cells"]:
        return stats

    def _fixed_prior(self, shapes: Cells) -> Any:
        raise NotImplementedError

    def _centered(self, counts: Float[np.ndarray, " cells"]) -> Self:
        """This bound family, with its fixed prior moved up to the centres."""
        shapes, blocks = np.concatenate(self.prior), self._blocks()
        pooled = (shapes + counts) / blocks.host_sum(shapes + counts)[blocks.index]
        return self.replace(prior=CenterPrior._make((shapes, pooled)))

    def _given(self, shared: Shared) -> Self:
        """The family with a fixed prior: its own, or the one that `shared` sets."""
        if not isinstance(self.prior, CenterPrior):
            return self
        return self.replace(prior=self._fixed_prior(_shapes(shared.log_center, shared.log_size)))

    def _center_cells(self, center: Any) -> Cells:
        return center

    def _given_values(self, values: Values) -> Self:
        """`_given`, for shared parameters as users see them."""
        if not isinstance(self.prior, CenterPrior):
            return self
        center, fst = self._center_cells(jnp.asarray(values["center"])), values["fst"]
        return self._given(Center(jnp.log(center), jnp.log(1 / fst - 1), jnp.zeros(())))

    def shared_prior_given(self, name: str, values: Values) -> dist.Distribution:
        if not isinstance(self.prior, CenterPrior):
            return super().shared_prior_given(name, values)
        if name == "center":
            shapes = jnp.asarray(values["center_concentration"]) * self.prior.center_shapes
            return self.replace(prior=self._fixed_prior(shapes)).component_prior("probability", {})
        return dist.Beta(1.0, _FST_SHAPE) if name == "fst" else dist.LogNormal(0.0, 1.0)

    def conjugate_laws(self) -> Laws:
        if self.hierarchical:
            raise TypeError(
                "select and mode need a fixed prior. Drop hierarchical=True, or use "
                "nlpmix_jax.sample, which gives P(K | y)."
            )
        return super().conjugate_laws()

    def initial_shared(self) -> Shared:
        if not isinstance(self.prior, CenterPrior):
            return super().initial_shared()
        logs = jnp.log(self.prior.first_center)
        return Center(logs, *jnp.array([np.log(1 / _FIRST_FST - 1), 0.0], logs.dtype))

    def decode_shared(self, shared: Shared) -> Values:
        if not isinstance(self.prior, CenterPrior):
            return super().decode_shared(shared)
        exp = shared.log_center.__array_namespace__().exp
        size = len(self.coords()[self.shared_dims["center"][0]])
        return {
            "fst": 1 / (1 + exp(shared.log_size)),
            "center_concentration": exp(shared.log_concentration),
            "center": exp(shared.log_center[..., :size]),
        }

    def update_shared(
        self,
        noise: Noise,
        shared: Shared,
        params: Params,
        stats: Stats,
        filled: Bool[Array, " slots"],
    ) -> Shared:
        """Metropolis steps with the probabilities integrated out. `update` redraws those next."""
        if not isinstance(self.prior, CenterPrior):
            return super().update_shared(noise, shared, params, stats, filled)
        counts = jnp.where(filled[:, None], self._cells(stats), 0.0)
        steps = _Steps(self._blocks(), self.prior.center_shapes, counts, span(filled))

        def one_round(index: Array, shared: Center) -> Center:
            own = noise.fork(index)
            return steps.concentration(own, steps.size(own, steps.center(own, shared)))

        return lax.fori_loop(0, _ROUNDS, one_round, shared)


def left_out_terms(
    prior: Float[Array, " size"], stats: Float[Array, "slots size"], counts: Num[Array, "size n"]
) -> Float[Array, "slots n"]:
    """sum(count log(prior + stats - count)), exact for counts up to 2 and near it beyond.

    Two matrix products take the place of a log for each cell of each row.
    """
    one, two = (jnp.log(prior + jnp.maximum(stats - own, 0.0)) for own in (1.0, 2.0))
    counts = counts.astype(one.dtype)
    return linear_terms(one, counts) + linear_terms(two - one, counts * (counts - 1.0))


def _shapes(log_center: Float[Array, "*batch cells"], log_size: Any) -> Array:
    return jnp.maximum(jnp.exp(log_center + log_size), _LEAST_SHAPE)


class _Steps(NamedTuple):
    """The updates of a `Center`, given each cluster's counts."""

    blocks: Blocks
    center_shapes: Cells
    counts: Float[Array, "slots cells"]
    # How many slots there are up to the last filled one.
    span: Array

    def center(self, noise: Noise, shared: Center) -> Center:
        """The cells of a block pair up, and each pair shares out its total afresh.

        The density is a product over cells, so all pairs move at once, however large the block.
        """
        blocks, (old, log_size, log_concentration) = self.blocks, shared
        sizes, cells = blocks.sizes[blocks.index], np.arange(blocks.index.size)
        turn = jnp.where(
            sizes == 2, 1, noise.integer(blocks.sizes, blocks.sizes.shape)[blocks.index]
        )
        partner = jnp.asarray(blocks.table)[blocks.index, (turn - blocks.positions) % sizes]
        first = jnp.minimum(cells, partner)

        # The step's length follows from the counts and fst alone, so the proposal is symmetric.
        shapes, totals = jnp.exp(log_concentration) * self.center_shapes, blocks.sum(self.counts)
        worth = 1 / (1 + totals * jnp.exp(-log_size))[:, blocks.index]
        variance = 1 / (shapes + jnp.sum(self.counts * worth, axis=0))
        step = 2.4 * jnp.sqrt(variance + variance[partner]) * noise.normal(cells.shape)[first]
        log_odds = old - old[partner] + jnp.sign(partner - cells) * step
        new = jnp.logaddexp(old, old[partner]) + jax.nn.log_sigmoid(log_odds)

        both = _shapes(jnp.stack([new, old]), log_size)
        gain = shapes * (new - old) + self._total(lambda counts: _rising_gain(both, counts))
        accepted = gain + gain[partner] + noise.exponential(cells.shape)[first] > 0
        moved = jnp.where(accepted & (partner != cells), new, old)
        return shared._replace(log_center=blocks.log_softmax(moved))

    def size(self, noise: Noise, shared: Center) -> Center:
        logs = _propose(noise, shared.log_size)
        shapes = _shapes(shared.log_center, logs[:, None])
        totals = self.blocks.sum(shapes)

        def gain(counts: Cells) -> Array:
            cells = self.blocks.sum(_rising_gain(shapes, counts))
            return cells - _rising_gain(totals, self.blocks.sum(counts))

        new, old = jax.nn.log_sigmoid(-logs) + _FST_SHAPE * jax.nn.log_sigmoid(logs)
        accepted = self._total(gain).sum() + new - old + noise.exponential() > 0
        return shared._replace(log_size=jnp.where(accepted, logs[0], logs[1]))

    def concentration(self, noise: Noise, shared: Center) -> Center:
        logs = _propose(noise, shared.log_concentration)
        shapes = jnp.exp(logs[:, None]) * self.center_shapes
        cells = self.blocks.sum(shapes * shared.log_center - log_gamma_function(shapes))
        new, old = cells + log_gamma_function(self.blocks.sum(shapes))
        gain = jnp.sum(new - old) - (logs[0] ** 2 - logs[1] ** 2) / 2
        accepted = gain + noise.exponential() > 0
        return shared._replace(log_concentration=jnp.where(accepted, logs[0], logs[1]))

    def _total(self, term: Callable[[Cells], Array]) -> Array:
        return sum_first(self.span, len(self.counts), lambda slot: term(self.counts[slot]))


def _propose(noise: Noise, old: Float[Array, ""]) -> Float[Array, "2"]:
    """A new value and the old. The step has a random length, to suit few columns or thousands."""
    return jnp.stack([old + 3.0 * 0.02 ** noise.uniform() * noise.normal(), old])


def _rising_gain(shapes: Float[Array, "2 size"], counts: Float[Array, " size"]) -> Array:
    """log Gamma(shape + count) / Gamma(shape) at the first shapes, less that at the second."""
    new, old = log_beta(shapes, jnp.maximum(counts, 1.0))
    return jnp.where(counts > 0, old - new, 0.0)
