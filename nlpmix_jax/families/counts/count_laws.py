"""The Dirichlet, Beta and Gamma posteriors of the families for counts and categories."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import gammaln

from nlpmix_jax.families.base import Params, Rows, Stats
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.numerics.blocks import Blocks
from nlpmix_jax.numerics.host import log_gamma_draws

# (..., cells), after broadcasting.
Cells = Float[Any, "*#shape"]
# A step towards a mode on the boundary stops this far short of it, so that logs stay finite.
_SMALLEST_FACTOR = 1e-3
_LOG_FLOOR = -200.0


class BinomialParams(NamedTuple):
    log_success: Float[Array, "slots p"]
    log_failure: Float[Array, "slots p"]


class PoissonParams(NamedTuple):
    log_rate: Float[Array, "slots p"]


class DirichletParams(NamedTuple):
    log_probability: Float[Array, "slots cells"]


class DirichletLaws(Laws):
    """The hyperparameters are the concentration of every cell."""

    @property
    def layout(self) -> Blocks:
        return self.family.layout

    def cells(self, tree: Any) -> Cells:
        """The params, stats or prior as one array."""
        return tree[0] if isinstance(tree, tuple) else tree

    def params(self, logs: Cells) -> Params:
        return DirichletParams(logs)

    def posterior(
        self, stats: Stats, share: Float[ArrayLike, "*batch k"] = 1.0, near: Params = None
    ) -> Cells:
        prior, counts, layout = self.cells(self.family.prior), self.cells(stats), self.layout
        before, seen = layout.host_sum(prior), layout.host_sum(counts)
        factor = (before + np.asarray(share)[..., None] * seen) / (before + seen)
        return (prior + counts) * factor[..., layout.index]

    def natural(self, hyper: Cells) -> Float[np.ndarray, "*batch k features"]:
        constant = gammaln(self.layout.host_sum(hyper)).sum(axis=-1) - gammaln(hyper).sum(axis=-1)
        return np.concatenate([constant[..., None], hyper - 1.0], axis=-1)

    def features(self, params: Params) -> Float[Array, "*batch k features"]:
        logs = self.cells(params)
        arrays = logs.__array_namespace__()
        return arrays.concatenate([arrays.ones_like(logs[..., :1]), logs], axis=-1)

    def sample(self, rng: np.random.Generator, hyper: Cells) -> Params:
        logs, layout = log_gamma_draws(rng, hyper), self.layout
        peaks = np.where(layout.table < 0, -np.inf, logs[..., layout.table]).max(axis=-1)
        logs = logs - peaks[..., layout.index]
        return self.params(logs - np.log(layout.host_sum(np.exp(logs)))[..., layout.index])

    def num_parameters(self) -> tuple[int, int]:
        return int(np.sum(self.layout.sizes - 1)), 0

    def has_mode(self) -> bool:
        return bool(self.cells(self.family.prior).min() >= 1)

    def information(
        self, params: Params, rows: Rows, responsibilities: Float[Array, "slots n"], pull: Array
    ) -> Cells:
        counts = self.cells(self.family.summarize(rows, responsibilities))
        totals = self.layout.sum(counts + pull * (self.cells(self.family.prior) - 1.0))
        return totals[..., self.layout.index] + 1e-9

    def move(self, params: Params, step: Params, information: Cells) -> Params:
        logs = move_on_simplex(self.cells(params), self.cells(step), information, self.layout)
        return self.params(logs)


class BetaLaws(DirichletLaws):
    """Each Binomial column is a block of two cells."""

    @property
    def layout(self) -> Blocks:
        return Blocks(tuple(range(len(self.family.prior.concentration1))) * 2)

    def cells(self, tree: Any) -> Cells:
        return tree[0].__array_namespace__().concatenate(list(tree), axis=-1)

    def params(self, logs: Cells) -> Params:
        p = logs.shape[-1] // 2
        return BinomialParams(logs[..., :p], logs[..., p:])


class GammaLaws(Laws):
    """The hyperparameters are the shape and the rate of every Poisson column."""

    def posterior(
        self, stats: Stats, share: Float[ArrayLike, "*batch k"] = 1.0, near: Params = None
    ) -> tuple[Cells, Cells]:
        prior = self.family.prior
        rate = prior.rate + np.asarray(share)[..., None] * stats.exposure
        return (prior.concentration + stats.events) * rate / (prior.rate + stats.exposure), rate

    def natural(self, hyper: tuple[Cells, Cells]) -> Float[np.ndarray, "*batch k features"]:
        shape, rate = hyper
        constant = np.sum(shape * np.log(rate) - gammaln(shape), axis=-1, keepdims=True)
        return np.concatenate([constant, shape - 1.0, -rate], axis=-1)

    def features(self, params: Params) -> Float[Array, "*batch k features"]:
        logs = params.log_rate
        arrays = logs.__array_namespace__()
        return arrays.concatenate([arrays.ones_like(logs[..., :1]), logs, arrays.exp(logs)], -1)

    def sample(self, rng: np.random.Generator, hyper: tuple[Cells, Cells]) -> Params:
        return PoissonParams(log_gamma_draws(rng, hyper[0]) - np.log(hyper[1]))

    def num_parameters(self) -> tuple[int, int]:
        return len(self.family.prior.rate), 0

    def has_mode(self) -> bool:
        return bool(self.family.prior.concentration.min() >= 1)

    def information(
        self, params: Params, rows: Rows, responsibilities: Float[Array, "slots n"], pull: Array
    ) -> Cells:
        exposure = self.family.summarize(rows, responsibilities).exposure
        return exposure + pull * self.family.prior.rate + 1e-9

    def move(self, params: Params, step: Params, information: Cells) -> Params:
        change = step.log_rate * jnp.exp(-params.log_rate / 2) / jnp.sqrt(information)
        return PoissonParams(_scaled(params.log_rate, change))


def move_on_simplex(logs: Cells, step: Cells, information: Cells, layout: Blocks) -> Cells:
    """`Laws.move` for the logs of probabilities that sum to 1 in each block."""
    roots = jnp.exp(logs / 2)
    change = step / roots - layout.sum(roots * step)[..., layout.index]
    return layout.log_softmax(_scaled(logs, change / jnp.sqrt(information)))


def _scaled(logs: Cells, change: Cells) -> Cells:
    return jnp.maximum(logs + jnp.log(jnp.maximum(1.0 + change, _SMALLEST_FACTOR)), _LOG_FLOOR)
