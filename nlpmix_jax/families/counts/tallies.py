"""What `Categorical` and `Multinomial` share: a Dirichlet prior on each block of cells."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Num
from numpyro.distributions import Distribution

from nlpmix_jax.distributions.blockwise import BlockDirichlet
from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Shared, Values
from nlpmix_jax.families.counts import counting
from nlpmix_jax.families.counts.centers import Cells, CenteredFamily, CenterPrior, left_out_terms
from nlpmix_jax.families.counts.count_laws import DirichletLaws, DirichletParams
from nlpmix_jax.families.projection import ByCluster, ByVariable, Projection, from_pooled
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.blocks import Blocks
from nlpmix_jax.numerics.deviance import gamma_remainder
from nlpmix_jax.numerics.draws import log_gamma
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.special import log_beta

# The stats: how often each cell was seen.
Counts = Float[Array, "slots cells"]


class DirichletPrior(NamedTuple):
    concentration: Float[Array, " cells"]


class TallyRows(NamedTuple):
    # All 0 in a missing block.
    tallies: Num[Array, "cells n"]
    # The log multinomial coefficients, which `log_marginal` leaves out.
    log_constant: Float[Array, " n"]
    # Each row's largest possible log density. Present only if the counts are large.
    log_peak: Float[Array, " n"] | None = None


class DirichletFamily(CenteredFamily):
    """Subclasses set `layout` and `prior` in `bind`, and encode rows as `TallyRows`."""

    static_fields = ("layout",)
    laws_type = DirichletLaws
    needs_table = True
    layout: Blocks
    prior: DirichletPrior

    @property
    def block_names(self) -> list[str]:
        """What to call each block."""
        return list(self.columns)

    def decode(self, params: DirichletParams) -> Values:
        logs = params.log_probability
        return {"probability": logs.__array_namespace__().exp(logs)}

    def restore(self, values: Values) -> DirichletParams:
        return DirichletParams(counting.safe_log(values["probability"]))

    def component_prior(self, name: str, values: Values) -> Distribution:
        return BlockDirichlet(self._given_values(values).prior.concentration, self.layout)

    def _blocks(self) -> Blocks:
        return self.layout

    def _fixed_prior(self, shapes: Cells) -> DirichletPrior:
        return DirichletPrior(shapes)

    def projection(self, frame: pd.DataFrame) -> Projection:
        layout = self.layout

        def divergence(values: Values, totals: ByCluster) -> ByVariable:
            return layout.host_sum(from_pooled(values["probability"], totals[:, layout.index]))

        return Projection(self.block_names, self.block_totals(frame), divergence)

    def block_totals(self, frame: pd.DataFrame) -> Float[np.ndarray, "n blocks"]:
        """How many counts each row has in each block."""
        return self.layout.host_sum(np.asarray(self.encode(frame).tallies, float).T)

    def embed(self, rows: TallyRows) -> Float[Array, "cells n"]:
        # Square roots of proportions give the Hellinger distance. A missing block is uniform.
        totals, uniform = self._totals(rows), 1.0 / self.layout.sizes[self.layout.index, None]
        return jnp.sqrt(jnp.where(totals > 0, rows.tallies / jnp.maximum(totals, 1.0), uniform))

    def log_likelihood(self, params: DirichletParams, rows: TallyRows) -> Float[Array, "slots n"]:
        logs = params.log_probability
        if rows.log_peak is None:
            return rows.log_constant + counting.linear_terms(logs, rows.tallies)
        return rows.log_peak - counting.shortfall(logs, rows.tallies, self._totals(rows))

    def summarize(self, rows: TallyRows, members: Float[Array, "slots n"]) -> Counts:
        return linalg.dot(members, rows.tallies.T.astype(members.dtype))

    def estimate(self, noise: Noise, shared: Shared, stats: Counts) -> DirichletParams:
        shapes = self._given(shared).prior.concentration + stats
        return DirichletParams(self.layout.log_softmax(jnp.log(shapes)))

    def log_guide(
        self, noise: Noise, shared: Shared, stats: Counts, rows: TallyRows, members: Members = None
    ) -> Float[Array, "slots n"]:
        outside = super().log_guide(noise, shared, stats, rows)
        if members is None:
            return outside
        prior, layout = self._given(shared).prior.concentration, self.layout
        if isinstance(self.prior, CenterPrior) and isinstance(rows, TallyRows):
            # Over many blocks of several counts each, the shortcut below would hold a row in place.
            totals = layout.sum(prior), layout.sum(stats), layout.sum(rows.tallies.T).T
            inside = left_out_terms(prior, stats, rows.tallies) - left_out_terms(*totals)
            return outside + members * (rows.log_constant + inside - outside)
        # Leave one out: take a count from every cell and block, as a row reads only its own cells.
        cells = prior + jnp.maximum(stats - 1.0, 0.0)
        blocks = self.layout.sum(prior) + jnp.maximum(self.layout.sum(stats) - 1.0, 0.0)
        without = DirichletParams(jnp.log(cells / blocks[:, self.layout.index]))
        return outside + members * (self.log_likelihood(without, rows) - outside)

    def update(self, noise: Noise, shared: Shared, params: Any, stats: Counts) -> DirichletParams:
        draws = log_gamma(noise, self._given(shared).prior.concentration + stats)
        return DirichletParams(self.layout.log_softmax(draws))

    def log_marginal(self, shared: Shared, stats: Counts) -> Float[Array, " slots"]:
        # A chain of Beta integrals: each cell against the ones before it in its block.
        prior = self._given(shared).prior.concentration
        shapes = self.layout.stack(counting.with_prior(stats, prior), 1.0)
        links = log_beta(shapes[..., 1:], jnp.cumsum(shapes, axis=-1)[..., :-1])
        counted = (self.layout.table[:, 1:] >= 0) & (self.layout.sum(stats) > 0)[..., None]
        return jnp.where(counted, links[:-1] - links[-1], 0.0).sum(axis=(-2, -1))

    def log_split_ratio(
        self, shared: Shared, params: Any, trio: Float[Array, "3 cells"], others: Counts
    ) -> Float[Array, ""]:
        shapes = counting.with_prior(trio, self._given(shared).prior.concentration)
        totals = self.layout.sum(shapes)
        gain = counting.log_evidence_gain(shapes, totals[:, self.layout.index])
        return gain - counting.split_contrast(gamma_remainder(totals))

    def _totals(self, rows: TallyRows) -> Float[Array, "cells n"]:
        return self.layout.sum(rows.tallies.T).T[self.layout.index]


def block_layout(sizes: list[int]) -> Blocks:
    """Blocks of these sizes, end to end."""
    return Blocks(tuple(np.repeat(np.arange(len(sizes)), sizes).tolist()))
