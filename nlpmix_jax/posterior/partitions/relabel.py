"""Draws of each cluster's parameters, with label switching undone (FMG 6.3 and D.3.2)."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.posterior.axes import Axes
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.known.cluster_names import names_of
from nlpmix_jax.posterior.limits import spaced
from nlpmix_jax.posterior.partitions.assessment import given_labels
from nlpmix_jax.posterior.partitions.label_matching import (
    Features,
    Names,
    count_votes,
    match_labels,
    match_rows,
)
from nlpmix_jax.posterior.partitions.partition_draws import Labels
from nlpmix_jax.posterior.to_arviz import bundle, draws_dataset

# Dropping more draws than this would bias the clusters apart.
_MOST_DROPPED = 0.1


@dataclasses.dataclass(frozen=True)
class Relabeled:
    """The draws that have `num_clusters` clusters, each cluster under one label throughout.

    Attributes:
        draws: (chain, draw, cluster, ...) arrays of `weights`, `sizes` and each parameter. Chains
            are thinned to one length, or pooled into one if that would lose over half the draws.
        probability: the share of all draws that have `num_clusters` clusters.
        non_permutation_rate: the share of those in which two clusters had the same nearest centre.
            A large one says that the clusters are not well told apart.
        method: "clustering" if those draws were dropped, as in FMG; "assignment" if they were
            over a tenth, and were given their best one-to-one labelling instead; "allocations" if
            the parameters gave one set of rows several names, as an angle does that wraps around.
            The draws whose allocations are stored were then labelled by their rows.
    """

    num_clusters: int
    probability: float
    non_permutation_rate: float
    method: str
    draws: dict[str, np.ndarray] = dataclasses.field(repr=False)
    axes: Axes = dataclasses.field(repr=False)

    def to_arviz(self, *, for_plots: bool = False) -> Any:
        """The draws with a `cluster` dimension. `for_plots` is as in `Posterior.to_arviz`."""
        dataset = draws_dataset(self.draws, self.axes)
        dataset.attrs.update(non_permutation_rate=self.non_permutation_rate, method=self.method)
        return bundle({"posterior": dataset}, for_plots)


@dataclasses.dataclass(frozen=True)
class _Identified:
    draws: Int[np.ndarray, " draws"]
    names: Names
    non_permutation_rate: float
    method: str


def relabel(posterior: Fit, num_clusters: int | None) -> Relabeled:
    """Identify the clusters in the draws that have `num_clusters`, by default the mode."""
    found, components = _identify(posterior, num_clusters), posterior.components
    counts, k = posterior.draws["num_clusters"], found.names.shape[1]
    positions = components.starts.ravel()[found.draws, None] + np.argsort(found.names)
    chains = [positions[found.draws // counts.shape[1] == chain] for chain in range(len(counts))]
    length = min(map(len, chains))
    if 2 * length * len(chains) >= len(positions):
        positions = np.stack([chain[spaced(len(chain), length)] for chain in chains])
    else:
        positions = positions[None]
    # A hand-written model may have parameters of these names.
    own = {"weights": components.weights, "sizes": components.sizes}
    values = {"cluster_" * (name in components.parameters) + name: own[name] for name in own}
    values |= components.parameters
    dims = {
        name: ("cluster", *posterior.axes.names(name, value.shape[1:]))
        for name, value in values.items()
    }
    coords = dict(posterior.axes.coords)
    if posterior.labels is not None:
        coords["cluster"] = list(names_of(posterior.labels, k))
    return Relabeled(
        num_clusters=k,
        probability=float(np.mean(counts == k)),
        non_permutation_rate=found.non_permutation_rate,
        method=found.method,
        draws={name: value[positions] for name, value in values.items()},
        axes=Axes(dims, coords),
    )


def map_partition(posterior: Fit) -> Labels:
    """FMG's rule: each row goes to the identified cluster that it is in most often."""
    found = _identify(posterior, None)
    votes = _votes(posterior, found.draws, found.names)
    if not votes.any():
        raise ValueError(
            "None of the stored allocations has the modal number of clusters. Use loss='vi', or "
            "take more draws."
        )
    return votes.argmax(axis=1)


def _identify(posterior: Fit, k: int | None) -> _Identified:
    counts = posterior.draws["num_clusters"].ravel()
    k = int(np.bincount(counts).argmax()) if k is None else k
    check_count("num_clusters", k)
    draws = np.flatnonzero(counts == k)
    if draws.size == 0:
        raise ValueError(f"No draw has {k} clusters; they have {np.unique(counts).tolist()}.")
    components = posterior._components_at_hand()
    positions = components.starts.ravel()[draws, None] + np.arange(k)
    # Known clusters have their names already.
    known = 0 if posterior.labels is None else len(posterior.labels.cat.categories)
    names, is_permutation = np.tile(np.arange(k), (draws.size, 1)), np.ones(draws.size, bool)
    if known < k:
        rest, is_permutation = match_labels(_points(posterior, components, positions[:, known:]))
        names[:, known:] = known + rest
    rate, method = float(np.mean(~is_permutation)), "assignment"
    stored, labels = _stored(posterior, draws)
    if not known and (renamed := match_rows(labels, names[stored])) is not None:
        draws, positions = draws[stored], positions[stored]
        (names, is_permutation), method = renamed, "allocations"
        rate = float(np.mean(~is_permutation))
    elif rate <= _MOST_DROPPED:
        draws, names, positions = (part[is_permutation] for part in (draws, names, positions))
        method = "clustering"
    sizes = np.bincount(names.ravel(), components.sizes[positions].ravel())
    return _Identified(
        draws, _numbering(posterior, draws, names, sizes, known)[names], rate, method
    )


def _points(
    posterior: Fit, components: Components, positions: Int[np.ndarray, "draws k"]
) -> Features:
    """The parameters of each cluster as one vector, with a covariance as its log variances."""
    features = []
    for name, value in components.parameters.items():
        if (coding := posterior.coding) is not None and name in (
            coding.intercept,
            coding.coefficient,
        ):
            continue
        if posterior.axes.is_matrix(name):
            value = np.diagonal(value, axis1=-2, axis2=-1)
            value = np.log(value) if (value > 0).all() else value
        features.append(value[positions].reshape(*positions.shape, -1))
    return np.concatenate(features, axis=-1, dtype=np.float64)


def _stored(
    posterior: Fit, draws: Int[np.ndarray, " draws"]
) -> tuple[Int[np.ndarray, " stored"], list[Labels]]:
    """The places in `draws` of those whose allocations are stored, and the allocations."""
    chains, steps = np.divmod(draws, posterior.draws["num_clusters"].shape[1])
    places, skipped = np.divmod(steps, posterior.allocation_stride)
    stored = np.flatnonzero((skipped == 0) & (places < posterior.allocations.shape[1]))
    return stored, [posterior.allocations[chains[at], places[at]] for at in stored]


def _votes(
    posterior: Fit, draws: Int[np.ndarray, " draws"], names: Names
) -> Int[np.ndarray, "n k"]:
    """How often each row is in each named cluster, among the draws whose allocations are stored."""
    stored, labels = _stored(posterior, draws)
    return count_votes(labels, names[stored], posterior.allocations.shape[2])


def _numbering(
    posterior: Fit, draws: Int[np.ndarray, " draws"], names: Names, sizes: np.ndarray, known: int
) -> Int[np.ndarray, " k"]:
    """Number the clusters as `partition()` does its own, and any others after them, by size."""
    from scipy.optimize import linear_sum_assignment

    labels, votes = given_labels(posterior, None)[0], _votes(posterior, draws, names)
    overlap = np.stack([np.bincount(labels, column) for column in votes.T])
    clusters, partners = linear_sum_assignment(overlap, maximize=True)
    rank = np.full(len(sizes), np.inf)
    if overlap.any():
        rank[clusters] = partners
    rank[:known] = np.arange(-known, 0)
    return np.argsort(np.lexsort((-sizes, rank)))
