"""A joint-distribution test (Geweke 2004) that needs only a sampler's `start` and `sweep`.

Many data sets are simulated from the prior, and a chain is run on each. If the sampler is right,
a data set with a late draw has the same distribution as a data set with the parameters that
made it. The two are compared on the ranks of many functions of both.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from nlpmix_jax.distributions.weights import StaticMFM
from nlpmix_jax.families import Product
from nlpmix_jax.families.generic.generic_updates import Generic
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers import check
from nlpmix_jax.samplers.model import assemble, rounded
from nlpmix_jax.samplers.weights_prior import weights_prior
from tests.support.chains import assert_means
from tests.support.references import ROWS

SLOTS = 4
# Small enough that a third of the empty components are dormant.
CONCENTRATION = 0.35
NUM_CHAINS, NUM_WARMUP, NUM_SAMPLES = 2048, 40, 40
NUM_REFERENCE = 65536
CHUNK_SIZE = ROWS + 1


def simulate(case, rng, count):
    """`count` draws of everything, from the reference alone."""
    num_components = rng.integers(1, SLOTS + 1, count)
    jumps = rng.gamma(CONCENTRATION, size=(count, SLOTS))
    jumps *= np.arange(SLOTS) < num_components[:, None]
    weights = jumps / jumps.sum(axis=1, keepdims=True)
    labels = rng.multinomial(1, weights[:, None], (count, ROWS)).argmax(axis=-1)
    shared = case.reference.draw_shared(rng, (count, 1))
    values = case.reference.draw(rng, shared, (count, SLOTS))
    each = np.arange(count)[:, None]
    values = {name: value[each, labels] for name, value in values.items()}
    filled = (labels[..., None] == np.arange(SLOTS)).any(axis=1)
    return {
        "y": case.reference.simulate(rng, values),
        "num_components": num_components,
        "labels": labels,
        "weight": weights[each, labels][:, 0] / (weights * filled).sum(axis=1),
        "shared": {name: value[:, 0] for name, value in shared.items()},
        "values": {name: value[:, :2] for name, value in values.items()},
    }


def encode(case, family, y):
    """The rows of many data sets, with the data set first."""
    settings = {name: np.tile(value, (len(y), 1)) for name, value in case.row_settings.items()}
    rows = family.encode(case.frame(y), **settings)
    return jax.tree.map(lambda x: np.moveaxis(x.reshape(*x.shape[:-1], -1, ROWS), -2, 0), rows)


def holding(family, rows):
    """The family and rows, with a data set's own cells in any table that `bind` would have made."""
    if isinstance(family, Product):
        parts, rows = zip(*map(holding, family.prior, rows), strict=True)
        return family.replace(prior=parts), rows
    if not isinstance(family.prior, Generic):
        return family, rows
    codes = jnp.where(rows.is_seen, jnp.arange(ROWS), ROWS)
    generic = dataclasses.replace(family.prior, table=rows.cells)
    return family.replace(prior=generic), rows._replace(codes=codes)


@functools.partial(jax.jit, static_argnums=0)
def run(sampler, model, words, rows):
    """Final states, and draws that hold the components of the first two rows and their fit."""

    def chain(words, rows):
        family, rows = holding(model.family, rows)
        # Padding repeats the last row.
        padded = jax.tree.map(lambda leaf: leaf[..., np.minimum(range(ROWS + 1), ROWS - 1)], rows)
        noise, own = Noise(words), model.replace(family=family, rows=padded)

        def sweep(state, index):
            state, draw = sampler.sweep(noise.fork(index), state, own)
            pair = jax.tree.map(lambda leaf: leaf[draw.labels[:2]], draw.params)
            fit = own.family.log_likelihood(pair, rows)
            return state, (draw._replace(params=pair, labels=draw.labels[:ROWS]), fit)

        state = sampler.start(noise.fork(), own, 2, SLOTS)
        state, draws = jax.lax.scan(sweep, state, jnp.arange(NUM_WARMUP + NUM_SAMPLES))
        return state, jax.tree.map(lambda leaf: leaf[NUM_WARMUP:], draws)

    return jax.vmap(chain)(words, rows)


@functools.cache
def weights():
    return weights_prior(StaticMFM(dist.DiscreteUniform(1, SLOTS), CONCENTRATION, SLOTS))


def statistics(num_components, labels, weight, shared, values, fit):
    """(..., statistic) arrays: events, and real numbers to be ranked."""
    batch = num_components.shape
    clusters = (labels[..., None] == np.arange(SLOTS)).any(axis=-2).sum(axis=-1)
    cuts = np.arange(1, SLOTS)
    together = labels[..., 1:] == labels[..., :1]
    events = [num_components[..., None] <= cuts, clusters[..., None] <= cuts[:2], together]
    events.append(weight[..., None] < [0.3, 0.7])
    # Row 0's component, and how well the first two rows' components fit the first four rows.
    first = [np.take(values[name], 0, axis=len(batch)) for name in sorted(values)]
    numbers = [*first, *(shared[name] for name in sorted(shared)), fit[..., :4]]
    return np.concatenate(events, -1), np.concatenate([x.reshape(*batch, -1) for x in numbers], -1)


def rank_moments(numbers, reference):
    """Each number's rank among the reference draws, and its squared distance from the middle."""
    grid = np.linspace(0.0, 1.0, 33)[1:-1]
    knots = np.quantile(reference, grid, axis=0).T
    ranks = np.stack([np.interp(numbers[..., j], at, grid) for j, at in enumerate(knots)], axis=-1)
    return np.concatenate([ranks, (2 * ranks - 1) ** 2], axis=-1)


def compare(case, sampler, family=None):
    """Each chain's means, and the means they should have with their standard errors."""
    rng = np.random.default_rng(0)
    bound, frame, _, _ = case.example()
    family = bound if family is None else family.bind(frame)
    rows = encode(case, family, simulate(case, rng, NUM_CHAINS)["y"])
    words = rng.integers(2**32, size=(NUM_CHAINS, 2), dtype=np.uint32)
    model = rounded(assemble(frame, family, weights()), ROWS + 1, CHUNK_SIZE)
    state, (draws, fit) = jax.device_get(run(sampler, model, words, rows))
    check(state)
    # Row 0's weight is taken among the filled components, since a draw omits dormant ones.
    jumps = np.where(draws.sizes > 0, np.exp(draws.log_jumps.astype(float)), 0.0)
    own = np.take_along_axis(jumps, draws.labels[..., :1], axis=-1)[..., 0]
    events, numbers = statistics(
        draws.num_components,
        draws.labels,
        own / jumps.sum(axis=-1),
        family.decode_shared(draws.shared),
        family.decode(draws.params),
        fit,
    )

    truth = simulate(case, rng, NUM_REFERENCE)
    rows, params = encode(case, family, truth.pop("y")), family.restore(truth["values"])
    fit = jax.jit(jax.vmap(family.log_likelihood))(params, rows)
    true_events, true_numbers = statistics(**truth, fit=np.asarray(fit))
    found = np.concatenate([events, rank_moments(numbers, true_numbers)], axis=-1)
    wanted = np.concatenate([true_events, rank_moments(true_numbers, true_numbers)], axis=-1)
    return found.mean(axis=1), wanted.mean(axis=0), wanted.std(axis=0) / np.sqrt(NUM_REFERENCE)


def assert_joint(case, sampler, family=None):
    """The sampler, with `family` in place of the case's own if given, has the reference's joint."""
    found, wanted, error = compare(case, sampler, family)
    assert_means(found, wanted, expected_error=error, largest_error=0.012)
