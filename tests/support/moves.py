"""A sampler whose rows move by one move alone, so that no other step can hide a fault in it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import nlpmix_jax as nm
from nlpmix_jax.samplers.allocation import count_labels
from nlpmix_jax.samplers.moves.regrow import regrow
from nlpmix_jax.samplers.moves.reseat import reseat
from nlpmix_jax.samplers.moves.split_merge import split_merge
from nlpmix_jax.samplers.rows import row_numbers, summarize
from nlpmix_jax.samplers.sweep import report
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support.enumeration import exact_posterior

ROWS = [-2.0, -1.6, -0.9, 0.1, 0.4, 1.9, 2.6]
PRIOR = {"loc": 0.2, "g": 6.0, "df": 4.0, "scale": 0.8}
CAP, CONCENTRATION = 6, 0.7
MOVES = {"split_merge": split_merge, "regrow": regrow, "reseat": reseat}
# The moves that keep the number of clusters, and the number that they are tested at.
FIXED_CLUSTERS = {"reseat": 3}


@dataclasses.dataclass(frozen=True)
class Alone(TelescopingSampler):
    split_merge: bool = True
    move: str = "split_merge"

    def moves(self, model):
        return {self.move: MOVES[self.move]}

    def start(self, noise, model, init_clusters, slots):
        state = super().start(noise, model, init_clusters, slots)
        if self.move not in FIXED_CLUSTERS:
            return state
        clusters, rows = FIXED_CLUSTERS[self.move], row_numbers(model)
        labels = jnp.where(rows < model.num_rows, rows % clusters, -1)
        return state._replace(
            labels=labels,
            sizes=count_labels(np.arange(len(ROWS)) % clusters, slots),
            stats=summarize(model, model.rows, labels, slots),
            mixing=state.mixing._replace(num_components=jnp.int32(clusters)),
            num_live=jnp.int32(clusters),
        )

    def reallocate(self, noise, state, model, log_jumps, pace):
        log_jumps = jnp.where(jnp.arange(log_jumps.size) < state.num_live, log_jumps, -jnp.inf)
        return state, report(state, model, log_jumps, jnp.zeros(()))


def tiny_case(move):
    """The data, family and weights of `nm.sample`, and the posterior that the move must keep."""
    weights = nm.StaticMFM(dist.DiscreteUniform(1, CAP), CONCENTRATION, CAP)
    pmf, clusters = np.full(CAP, 1 / CAP), FIXED_CLUSTERS.get(move)
    result = exact_posterior(ROWS, pmf, CONCENTRATION, **PRIOR, clusters=clusters)
    return (ROWS, nm.families.Normal(**PRIOR), weights), result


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
