"""log p(y | k) under the local and the non-local prior (FSR 3.1 and 3.2)."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy.special import gammaln

from nlpmix_jax.numerics.batching import take
from nlpmix_jax.selection import estimators, importance
from nlpmix_jax.selection.chains import SEGMENT, Draws, last, run_chains
from nlpmix_jax.selection.estimators import Estimate
from nlpmix_jax.selection.finite_mixtures import Mixtures, Point
from nlpmix_jax.selection.importance import Anchors
from nlpmix_jax.selection.restarts import starting_points

METHODS = ("bridge", "ecp", "chib")
# The permuted density costs k 2^k, so beyond this it takes minutes.
MAX_COMPONENTS = 12
_WIDENINGS = (0.0, 0.5, 1.0, 2.0, 3.0, 4.0)
_MAX_RHAT = 1.3
_ANCHORS = 256
_MAX_GIGABYTES = 4


class EvidencePlan(NamedTuple):
    method: str
    num_chains: int
    num_warmup: int
    num_samples: int

    @property
    def thinning(self) -> int:
        """Neighbouring draws add little to a bridge, but ECP and Chib depend on rare ones."""
        return min(max(self.num_samples // 64, 1), 8 if self.method == "bridge" else 2)


class EvidenceEstimate(NamedTuple):
    """With ECP, `local` and `total` still lack the local evidence of k - 1 components."""

    local: Estimate
    total: Estimate


class Run(NamedTuple):
    draws: Draws
    # Each chain's state before `_regroup` restarted it, and the last warm-up draws.
    pilot: Draws
    before: Point
    log_joint: Float[np.ndarray, "chains draws"]
    log_omega: Float[np.ndarray, "chains draws"]
    doubt: str | None


def check_plan(plan: EvidencePlan, largest: int) -> None:
    """Refuse an unknown method, and more components than any can handle."""
    if not isinstance(plan.method, str) or plan.method not in METHODS:
        raise ValueError(f"method must be 'bridge', 'ecp', 'chib' or None; got {plan.method!r}.")
    if largest > MAX_COMPONENTS:
        raise ValueError(
            f"k can be at most {MAX_COMPONENTS}, since the cost doubles with each component; got "
            f"{largest}. For more, nlpmix_jax.sample(y, repulsion=...) gives P(K | y) in one run."
        )


def check_feasible(plan: EvidencePlan, mixtures: Mixtures) -> None:
    """Refuse a family that the method cannot take, and a run that would fill the memory."""
    if plan.method == "chib" and not mixtures.conjugates.is_exact:
        raise ValueError(
            "Chib's method needs conjugate conditionals, and a learned tail_df has none. Fix "
            "tail_df, or use the default method."
        )
    # Each draw is held as params, stats and features, for itself and for a proposal.
    numbers = 10 * mixtures.slots * (sum(mixtures.conjugates.num_parameters()) + 3)
    gigabytes = 8e-9 * numbers * plan.num_chains * (plan.num_samples / plan.thinning + 4 * SEGMENT)
    if gigabytes > _MAX_GIGABYTES:
        raise ValueError(
            f"The draws of one model would take about {gigabytes:.0f} GB. Lower num_chains, "
            "num_samples or the largest k."
        )


def estimate(
    rng: np.random.Generator, mixtures: Mixtures, k: int, plan: EvidencePlan
) -> EvidenceEstimate:
    """The evidence for k components. The non-local posterior is sampled only where it must be."""
    if k == 1 and not mixtures.conjugates.has_latent_values(mixtures.rows):
        exact = _one_component(rng, mixtures)
        return EvidenceEstimate(exact, exact)
    run = _sample(rng, mixtures, starting_points(rng, mixtures, k, plan.num_chains), False, plan)
    if plan.method == "bridge" or k == 1:
        local = _bridge(rng, mixtures, run, False)
    else:
        local = _chib(mixtures, run) if plan.method == "chib" else _ecp(mixtures, run)
    local = local.doubt(run.doubt)
    if mixtures.repulsion is None or k == 1:
        return EvidenceEstimate(local, local)
    if estimators.has_light_tail(run.log_omega):
        total = local + estimators.log_mean(run.log_omega, "uneven penalty weights")
    else:
        repelled = _sample(rng, mixtures, last(run.draws), True, plan)
        if plan.method == "bridge":
            total = _bridge(rng, mixtures, repelled, True)
        else:
            total = local + estimators.bridge(repelled.log_omega, run.log_omega)
        total = total.doubt(repelled.doubt)
    variance = float(np.asarray(mixtures.repulsion.log_normalizers_se)[k]) ** 2
    return EvidenceEstimate(local, total + Estimate(0.0, other_variance=variance))


def _one_component(rng: np.random.Generator, mixtures: Mixtures) -> Estimate:
    """Bayes' rule at any point, since the posterior is conjugate."""
    conjugates = mixtures.conjugates
    hyper = conjugates.posterior(
        mixtures.summarize(np.zeros((1, len(mixtures.frame)), np.int32), 1)
    )
    point = Point(np.zeros((1, 1)), conjugates.sample(rng, hyper))
    log_posterior = conjugates.log_density(
        conjugates.features(point.params), conjugates.natural(hyper)
    ).sum()
    return Estimate(float(mixtures.log_densities(point)[0][0] - log_posterior))


def _sample(
    rng: np.random.Generator, mixtures: Mixtures, start: Point, repel: bool, plan: EvidencePlan
) -> Run:
    # Chains under repulsion start from the local posterior, so half the warm-up is enough.
    stride = max(round(plan.num_warmup / (4 * SEGMENT) / (1 + repel)), 1)
    pilot = run_chains(rng, mixtures, start, repel, 3 * SEGMENT, stride)
    pilot = take(pilot, np.s_[:, -SEGMENT:])
    warm = run_chains(rng, mixtures, _regroup(rng, mixtures, pilot, repel), repel, SEGMENT, stride)
    thinning = plan.thinning
    draws = run_chains(rng, mixtures, last(warm), repel, plan.num_samples // thinning, thinning)
    log_joint, log_omega = mixtures.log_densities(draws.point)
    return Run(
        draws, take(pilot, np.s_[:, -1]), warm.point, log_joint, log_omega, _doubt(pilot, draws)
    )


def _doubt(pilot: Draws, draws: Draws) -> str | None:
    heights = draws.log_likelihood
    spread = np.sqrt(heights.var(axis=1, ddof=1).mean()) + 1e-6 * np.abs(heights).mean()
    if np.hypot(spread, heights.mean(axis=1).std(ddof=1)) > _MAX_RHAT * spread:
        return "chains disagree"
    # If hardly any start led to this mode, there may well be a better one that none found.
    found = np.sum(pilot.log_likelihood.max(axis=1) > heights.mean() - 2 * spread)
    return "few chains found the best mode" if found < 2 else None


def _regroup(rng: np.random.Generator, mixtures: Mixtures, pilot: Draws, repel: bool) -> Point:
    """Restart each chain in one of the modes that any chain found, chosen by its mass.

    Gibbs chains rarely change mode, and those left in minor ones would bias every estimator.
    """
    num_chains, count = pilot.log_likelihood.shape
    anchors = Anchors.of(mixtures, _flatten(take(pilot, np.s_[:, :: count // 4])), 1.0, repel)
    size = len(anchors.natural)
    # Every restart chooses among draws near all the chains, or near 32 of them if there are more.
    index = rng.permuted(np.tile(np.arange(size), (num_chains, 1)), axis=1)[:, :128]
    points = anchors.sample(rng, mixtures.conjugates, index)
    log_joint, log_omega = mixtures.log_densities(points)
    features = importance.features(mixtures.conjugates, _flatten(points))
    log_density = importance.log_density(mixtures.conjugates, features, anchors.natural).reshape(
        index.shape
    )
    scores = log_joint + repel * log_omega - log_density + rng.gumbel(size=index.shape)
    return take(points, (np.arange(num_chains), np.nanargmax(scores, axis=1)))


def _bridge(rng: np.random.Generator, mixtures: Mixtures, run: Run, repel: bool) -> Estimate:
    """Bridge each chain to a density built from other chains: its own draws would bias it."""
    conjugates, (num_chains, num_draws, k) = mixtures.conjugates, run.draws.sizes.shape
    donors = (num_chains - 1) // 2
    budget = _ANCHORS >> max(k - 6, 0) // 2
    each = min(max(budget // donors, 1), num_draws)
    picks = np.linspace(0, num_draws - 1, each).astype(int)
    sources = _flatten(take(run.draws, np.s_[:, picks]))
    # Chain c uses the anchors of the next few chains, so no two chains use each other's.
    index = (np.arange(1, num_chains + 1)[:, None] * each + np.arange(donors * each)) % (
        num_chains * each
    )
    # All use the pilot runs' too, which cover the minor modes that `_regroup` left with no chain.
    pilot = np.tile(num_chains * each + np.arange(num_chains), (num_chains, 1))
    index = np.hstack([index, pilot])
    sources = jax.tree.map(lambda *leaves: np.concatenate(leaves), sources, run.pilot)
    at_draws = importance.features(conjugates, run.draws.point)
    anchors = _best_anchors(
        mixtures, sources, index, importance.features(conjugates, run.before), repel
    )
    chosen = index[
        np.arange(num_chains)[:, None],
        rng.integers(index.shape[1], size=(num_chains, num_draws)),
    ]
    proposals = anchors.sample(rng, conjugates, chosen)
    log_joint, log_omega = mixtures.log_densities(proposals)
    both = np.concatenate([at_draws, importance.features(conjugates, proposals)], axis=1)
    log_ratios = np.hstack([run.log_joint + repel * run.log_omega, log_joint + repel * log_omega])
    log_ratios -= [
        importance.log_density(conjugates, x, anchors.natural[own])
        for x, own in zip(both, index, strict=True)
    ]
    return estimators.bridge(log_ratios[:, :num_draws], log_ratios[:, num_draws:])


def _best_anchors(
    mixtures: Mixtures, sources: Draws, index: np.ndarray, held_out: np.ndarray, repel: bool
) -> Anchors:
    """Widen the anchors for as long as that raises their density at some warm-up draws."""
    best, best_score = None, -np.inf
    for widening in _WIDENINGS:
        anchors = Anchors.of(mixtures, sources, widening, repel)
        score = np.median(
            [
                importance.log_density(mixtures.conjugates, points[-1::-4], anchors.natural[own])
                for points, own in zip(held_out, index, strict=True)
            ]
        )
        if best is not None and score < best_score:
            break
        best, best_score = anchors, score
    assert best is not None
    return best


def _chib(mixtures: Mixtures, run: Run) -> Estimate:
    """FSR (3.2) and (3.3), at the warm-up draw of highest density."""
    conjugates, candidates = mixtures.conjugates, _flatten(run.before)
    log_joint = mixtures.log_densities(candidates)[0]
    best = np.argmax(log_joint)
    features = importance.features(conjugates, take(candidates, np.array([best])))
    terms = [
        importance.log_permuted_densities(
            conjugates, features, Anchors.of(mixtures, chain).natural
        )[0]
        for chain in (take(run.draws, index) for index in range(len(run.log_joint)))
    ]
    ordinate = estimators.log_mean(np.stack(terms), "few draws near the mode")
    return Estimate(float(log_joint[best])) + -ordinate


def _ecp(mixtures: Mixtures, run: Run) -> Estimate:
    """The log Bayes factor of k components against k - 1, by FSR's Proposition 1."""
    n, q, k = len(mixtures.frame), mixtures.concentration, run.draws.sizes.shape[-1]
    log_prior = gammaln(k * q) - gammaln(k * q - q) + gammaln(n + k * q - q) - gammaln(n + k * q)
    empty = estimators.log_mean(mixtures.log_empty(run.draws.point), "components too rarely empty")
    return Estimate(float(log_prior)) + -empty


def _flatten(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)
