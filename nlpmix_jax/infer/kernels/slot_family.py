"""A hand-written model as a `Family`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution

from nlpmix_jax.families.base import Family
from nlpmix_jax.families.generic.joint_density import unconstrain
from nlpmix_jax.families.repeller import Mask, Repeller
from nlpmix_jax.infer.kernels import rules
from nlpmix_jax.infer.kernels.evaluation import Evaluation, RowValues, evaluate
from nlpmix_jax.infer.kernels.program import Call, Layout, Site, size_of, split_by_site
from nlpmix_jax.infer.kernels.updates import hard_edges, row_latents
from nlpmix_jax.infer.kernels.updates.slot_repeller import SlotRepeller
from nlpmix_jax.numerics import newton
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.linalg import dot
from nlpmix_jax.numerics.noise import Noise

SlotVectors = Float[Array, "slots size"]
Vector = Float[Array, " size"]
Members = Bool[Array, "slots n"]
# The least variance on either side of a column's mean, as a share of the whole.
# A binary column has none.
_LEAST_WITHIN = 0.05


class Metric(NamedTuple):
    """What `hamiltonian.py` learns in warm-up. The inverse mass matrix is root' root."""

    root: Float[Array, "moved moved"]
    step: Float[Array, ""]


class Adaptation(NamedTuple):
    """What the gradient-based moves learn in warm-up. It shapes proposals, never the target."""

    # The params of each row's cluster, and the row's influence function on them.
    cluster_params: Float[Array, "n size"]
    influences: Float[Array, "n size"]
    # How widely the priors of the global sites and of a slot range.
    spreads: Float[Array, " shared"]
    slot_spreads: Vector
    # How well the slots, the global sites and `newton_moves.move_together` move, on average.
    scores: Float[Array, "3"]


class Globals(NamedTuple):
    """What a chain carries beside the sampler's state."""

    # The unconstrained global sites, and the slice widths of theirs and of a slot's values.
    position: Float[Array, " shared"]
    widths: Float[Array, " shared"]
    slot_widths: Vector
    # None if the model has no second derivatives, or too many.
    adaptation: Adaptation | None = None
    # In the coordinates of `row_latents.py`, with their slice widths.
    latents: Float[Array, "n latents"] | None = None
    latent_widths: Float[Array, " latents"] | None = None
    # Only where the global sites are many. Released pickles hold None in this place.
    metric: Metric | None = None


class SlotFamily(Family):
    """The components of a hand-written model, given the `Globals`, which are the `prior`.

    Params are unconstrained vectors, rows are row numbers, and stats say which rows a slot holds.
    `update` only redraws the empty slots; `updates/` moves the filled ones and the global sites.
    """

    static_fields = ("call", "layout")
    # An attempt to split or merge runs the model on all the rows, many times over.
    most_attempts = 2

    def __init__(self, call: Call, layout: Layout, given: Globals) -> None:
        self.call, self.layout, self.prior = call, layout, given

    def given(self, **fields: Any) -> "SlotFamily":
        """The family at other `Globals`."""
        return SlotFamily(self.call, self.layout, self.prior._replace(**fields))

    def evaluate(self, slot: Vector, latents: Array | None = None) -> Evaluation:
        rows = RowValues(latents=latents)
        return evaluate(self.call, self.layout, self.prior.position, slot[None], rows=rows)

    def evaluate_all(self, params: SlotVectors, weights: Array, **rows: Any) -> Evaluation:
        options = {"width": len(params), "weights": weights, "rows": RowValues(**rows)}
        return evaluate(self.call, self.layout, self.prior.position, params, **options)

    def place(self, slot: Vector) -> row_latents.Placed:
        """Each row's latents and log likelihood, were it in this slot."""

        def fit(latents: Array | None) -> Float[Array, " n"]:
            return self.evaluate(slot, latents).log_likelihood()[0]

        return row_latents.place(fit, self.prior.latents, self.layout.rows.is_gaussian)

    def log_density(self, slot: Vector, members: Bool[Array, " n"] | None) -> Float[Array, ""]:
        """A slot's log prior, plus the log likelihood of its `members` if they are given."""
        total = sum((term[0] for term in self.evaluate(slot).slot_terms.values()), jnp.zeros(()))
        if members is None:
            return total
        return total + jnp.sum(jnp.where(members, self.place(slot).fits, 0.0))

    def log_repulsion(self, params: SlotVectors, present: Mask) -> Float[Array, ""]:
        if not self.layout.repelled:
            return jnp.zeros(())
        return self.evaluate_all(params, present / present.sum()).log_repulsion()

    def repeller(self, kind: str) -> Repeller:
        return SlotRepeller(self, kind)

    def embed(self, rows: Int[Array, " n"]) -> Float[Array, "features n"]:
        table = self.evaluate(jnp.zeros(size_of(self.layout.slot))).table
        table = table.astype(jnp.result_type(float))
        table = jnp.nan_to_num((table - jnp.nanmean(table, 0)) / jnp.nanstd(table, 0))
        # Each column is scaled by its spread on either side of its mean. A bimodal column then
        # outweighs many unimodal ones in k-means.
        halves = jnp.stack([table > 0, table <= 0])
        means = jnp.nan_to_num(jnp.mean(table * halves, axis=1, where=halves, keepdims=True))
        within = jnp.mean((table - jnp.where(halves[0], means[0], means[1])) ** 2, axis=0)
        return (table / jnp.sqrt(jnp.maximum(within, _LEAST_WITHIN)))[rows].T

    def log_likelihood(
        self, params: SlotVectors, rows: Int[Array, " asked"]
    ) -> Float[Array, "slots n"]:
        # There is one chunk, so outside `log_guide` the `rows` are all the rows, in order.
        return jax.vmap(lambda slot: self.place(slot).fits)(params)

    def summarize(self, rows: Int[Array, " n"], members: Float[Array, "slots n"]) -> Array:
        if self.prior.adaptation is None:
            return members.sum(axis=1)
        return (
            jnp.zeros((len(members), len(self.prior.adaptation.influences)), bool)
            .at[:, rows]
            .max(members > 0)
        )

    def summarize_overlapping(self, rows: Array, members: Float[Array, "slots n"]) -> Array:
        return self.summarize(rows, members)

    def summarize_labels(self, rows: Array, labels: Int[Array, " n"], slots: int) -> Array:
        members = labels == jnp.arange(slots)[:, None]
        return members.sum(axis=1, dtype=float) if self.prior.adaptation is None else members

    def update(self, noise: Noise, shared: Any, params: SlotVectors, stats: Array) -> SlotVectors:
        is_filled = stats.reshape(len(stats), -1).any(axis=1)
        return tree_where(is_filled, params, self.draw(noise, len(stats)))

    def draw(self, noise: Noise, count: int) -> SlotVectors:
        """Independent draws from the prior of a slot."""
        shared = split_by_site(self.layout.shared, self.prior.position)

        def one(index: Array) -> Vector:
            stream, drawn = noise.fork(index), []

            def source(site: Site, fn: Distribution, sample_shape: tuple[int, ...]) -> Array:
                if site.axis is None:
                    return shared[site.name]
                try:
                    free = unconstrain(fn, fn.sample(stream.key()))
                except NotImplementedError:
                    rules.refuse(site.name, "has a prior that cannot be sampled", rules.PROPER)
                drawn.append(jnp.moveaxis(free, site.axis, 0)[:1])
                return drawn[-1]

            Evaluation(self.call, self.layout, source)
            return jnp.concatenate([free.ravel() for free in drawn])

        return jax.vmap(one)(jnp.arange(count))

    @property
    def can_split(self) -> bool:
        return self.prior.adaptation is not None

    def estimate(self, noise: Noise | None, shared: Any, stats: Members) -> SlotVectors:
        """A step of Fisher scoring from the rows' `cluster_params`, without running the model."""
        if self.prior.adaptation is None:
            return jnp.zeros((len(stats), size_of(self.layout.slot)))
        members, known = stats.astype(jnp.result_type(float)), self.prior.adaptation
        sums = dot(members, jnp.hstack([known.cluster_params, known.influences]))
        params, influences = jnp.split(sums, 2, axis=1)
        sizes = members.sum(axis=1, keepdims=True)
        if self.layout.has_edges:
            # Derivatives do not see an edge, so the step would cross it.
            influences = jnp.zeros_like(influences)
        # A step from a few rows is noisy, so it is shrunk towards 0.
        return params / jnp.maximum(sizes, 1.0) + influences / (sizes + 1.0)

    def log_guide(
        self,
        noise: Noise,
        shared: Any,
        stats: Members,
        rows: Int[Array, " block"],
        members: Any = None,
    ) -> Float[Array, "slots block"]:
        if self.layout.has_edges:
            points = self.embed(jnp.arange(stats.shape[1]))
            return hard_edges.log_guide(points, stats, points[:, rows])
        return super().log_guide(noise, shared, stats, rows)[:, rows]

    def approximate(self, stats: Members) -> newton.Approximation:
        """A Normal approximation to each slot's conditional, free of the present params."""

        def one(start: Vector, members: Array) -> newton.Approximation:
            spreads = self.prior.adaptation.slot_spreads
            if self.layout.has_edges:
                spreads = jnp.clip(self.prior.slot_widths, spreads / 16, spreads / 4)
                return self.fit_to_edges(start, members, spreads)
            return newton.fit(lambda slot: self.log_density(slot, members), start, spreads)

        return jax.vmap(one)(self.estimate(None, (), stats), stats)

    def fit_to_edges(
        self, start: Vector, members: Bool[Array, " n"], spreads: Vector
    ) -> newton.Approximation:
        """A Normal approximation to one slot's conditional, found without derivatives."""

        def score(slot: Vector) -> tuple[Array, Array]:
            fits = self.place(slot).fits
            is_held = jnp.isfinite(fits)
            total = self.log_density(slot, None) + jnp.sum(fits, where=members & is_held)
            return jnp.sum(members & ~is_held, dtype=fits.dtype), total

        return hard_edges.fit(score, start, spreads)

    def propose(self, noise: Noise, shared: Any, stats: Members) -> SlotVectors:
        if self.prior.adaptation is None:
            return self.estimate(noise, shared, stats)
        proposal = self.approximate(stats)
        params = proposal.draw(noise.normal(proposal.centre.shape))
        # Only under repulsion does a merge keep the slot that it empties.
        return self.update(noise, shared, params, stats) if self.layout.repelled else params

    def log_excess(self, params: SlotVectors, stats: Members) -> Float[Array, " slots"]:
        """Each slot's log likelihood and prior, less the log density of `propose`."""
        density = jax.vmap(self.log_density)(params, stats)
        # Far out, an overflow can give +inf, as it does in NumPyro's InverseGamma.
        density = jnp.where(jnp.isfinite(density), density, -jnp.inf)
        excess = density - self.approximate(stats).log_prob(params)
        # A NaN proposal is left as it is: it rejects the move in both directions.
        return jnp.where(stats.any(axis=1), excess, 0.0)

    def log_importance(self, shared: Any, params: SlotVectors, stats: Members) -> Array:
        # Under repulsion the move draws its own params, and asks the repeller for their excess.
        return jnp.zeros(len(stats)) if self.layout.repelled else self.log_excess(params, stats)
