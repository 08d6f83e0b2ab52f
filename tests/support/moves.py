"""A sampler whose rows move by one move alone, so that no other step can hide a fault in it."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import nlpmix_jax as nm
from nlpmix_jax.samplers.allocation import count_labels
from nlpmix_jax.samplers.moves.anchors import Anchors
from nlpmix_jax.samplers.moves.split_merge import SplitMerge
from nlpmix_jax.samplers.rows import join_shards, row_numbers, summarize
from nlpmix_jax.samplers.sampler import MOVES
from nlpmix_jax.samplers.sweep import Sweep, report
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.enumeration import exact_posterior, partitions

ROWS = [-2.0, -1.6, -0.9, 0.1, 0.4, 1.9, 2.6]
PRIOR = {"loc": 0.2, "g": 6.0, "df": 4.0, "scale": 0.8}
CAP, CONCENTRATION = 6, 0.7
# Several attempts at once, and some from isolated rows, as on larger data.
AS_ON_MANY_ROWS = (SplitMerge(Anchors(many_rows=0), rows_per_attempt=2), *MOVES[1:])
# The moves that keep the number of clusters, and the number that they are tested at.
FIXED_CLUSTERS = {"reseat": 3}


def hold_labels(sweep, noise, state, log_jumps):
    """In place of `Sweep.reallocate`."""
    log_jumps = jnp.where(jnp.arange(log_jumps.size) < state.num_live, log_jumps, -jnp.inf)
    return state, report(state, sweep.model, log_jumps, jnp.zeros(()))


class _OneMove(Sweep):
    reallocate = hold_labels

    @property
    def suited_moves(self):
        return self.moves

    def start(self, noise, init_clusters, slots):
        state, model = super().start(noise, init_clusters, slots), self.model
        if (clusters := FIXED_CLUSTERS.get(self.moves[0].name)) is None:
            return state
        rows = row_numbers(model)
        labels = jnp.where(rows < model.num_rows, rows % clusters, -1)
        if model.known is not None:
            labels = jnp.where(model.known.holds(rows), model.known.slot_of(rows), labels)
        return state._replace(
            labels=labels,
            sizes=count_labels(join_shards(model, labels), slots),
            stats=summarize(model, model.rows, labels, slots),
            mixing=state.mixing._replace(num_components=jnp.int32(clusters)),
            num_live=jnp.int32(clusters),
        )


@dataclasses.dataclass(frozen=True)
class Alone(TelescopingSampler):
    split_merge: bool = True
    move: str = "split_merge"

    def bind(self, model):
        move = next(each for each in self.moves if each.name == self.move)
        return _OneMove(model, super().bind(model).weights, (move,))


def tiny_case(move, factor=None):
    """The data, family and weights of `nm.sample`, and the posterior that the move must keep."""
    weights = nm.StaticMFM(dist.DiscreteUniform(1, CAP), CONCENTRATION, CAP)
    pmf, clusters = np.full(CAP, 1 / CAP), FIXED_CLUSTERS.get(move)
    result = exact_posterior(ROWS, pmf, CONCENTRATION, **PRIOR, clusters=clusters, factor=factor)
    return (ROWS, nm.families.Normal(**PRIOR), weights), result


def posterior_of_marginals(log_marginal, clusters):
    """Of ROWS under the weights of `tiny_case`, from the log marginal of a list of row numbers."""
    of_rows = functools.cache(lambda rows: log_marginal(list(rows)))
    labels, counts = partitions(len(ROWS)), np.arange(1, CAP + 1)
    labels = labels if clusters is None else labels[labels.max(axis=1) + 1 == clusters]
    joint = np.zeros((len(labels), CAP))
    for row, own in zip(joint, labels, strict=True):
        sizes = np.bincount(own)
        row[:] = special.perm(counts, len(sizes)) / special.poch(counts * CONCENTRATION, len(own))
        row *= special.poch(CONCENTRATION, sizes).prod()
        row *= np.exp(sum(of_rows(tuple(np.flatnonzero(own == j))) for j in set(own)))
    each = joint.sum(axis=1) / joint.sum()
    return {
        "clusters_pmf": np.bincount(labels.max(axis=1), each),
        "components_pmf": joint.sum(axis=0) / joint.sum(),
        "coclustering": np.tensordot(each, labels[:, :, None] == labels[:, None, :], 1),
    }


def hand_written(prior_on_weights):
    """`Normal(**PRIOR)` as a model with a class site."""

    def model(y):
        weights = numpyro.sample("weights", prior_on_weights)
        with numpyro.plate("component", prior_on_weights.max_components):
            prior = dist.InverseGamma(PRIOR["df"] / 2, PRIOR["scale"] / 2)
            scale = jnp.sqrt(numpyro.sample("variance", prior))
            loc = numpyro.sample("loc", dist.Normal(PRIOR["loc"], PRIOR["g"] ** 0.5 * scale))
        with numpyro.plate("row", len(y)):
            z = numpyro.sample("z", dist.Categorical(weights))
            numpyro.sample("y", dist.Normal(loc[z], scale[z]), obs=y)

    return model
