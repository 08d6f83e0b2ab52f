"""`Posterior.from_draws`, and slices of stacked models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.samplers import conditional, marginal, prepare, telescoping

WEIGHTS = nm.StaticMFM(nm.Shifted(dist.Poisson(1.0)), 1.0, max_components=8)
FAMILY = nm.families.Normal(g=1e4, df=6.0, scale=6.0)
# The second has its own name and index, and an offset that float32 cannot hold.
TABLES = [
    pd.DataFrame({name: offset + np.random.default_rng(0).normal(30.0 * (np.arange(60) % count))})
    for name, offset, count in [("a", 0.0, 2), ("other", 1e9, 3)]
]
TABLES[1].index = [f"row {at}" for at in range(60)]


def stack(models):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *models)


def pick(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


def run(stacked, sampler=telescoping, **options):
    """Draws as (data set, chain, draw)."""

    def chain(key, model):
        def step(state, key):
            return sampler.step(key, state, model, **options)

        keys = jax.random.split(key, 1001)
        draws = jax.lax.scan(step, sampler.init(keys[0], model, init_clusters=8), keys[1:])[1]
        return pick(draws, slice(400, None))

    keys = jax.random.split(jax.random.key(0), (len(stacked.packed), 2))
    return jax.device_get(jax.jit(jax.vmap(jax.vmap(chain, (0, None))))(keys, stacked))


@pytest.fixture(scope="module")
def study():
    stacked = stack([prepare(table, FAMILY, WEIGHTS) for table in TABLES])
    return run(stacked), stacked


def without_splits(draws, model):
    with pytest.warns(nm.ConvergenceWarning, match="split_merge=True"):
        return nm.Posterior.from_draws(draws, model)


def assert_fit_is_reproduced(posterior):
    """The decoded weights and parameters give the log likelihood that the sweeps computed."""
    pointwise = posterior.to_arviz(log_likelihood=True).log_likelihood
    (terms,) = pointwise.data_vars.values()
    np.testing.assert_allclose(
        terms.sum(axis=-1), posterior.draws["data_log_likelihood"], atol=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1])
def test_each_slice_of_a_study_has_its_own_posterior(study, index, tmp_path):
    table, count = TABLES[index], index + 2
    posterior = without_splits(*pick(study, index))
    pd.testing.assert_frame_equal(posterior.data, table)
    assert posterior.partition().tolist() == (np.arange(60) % count).tolist()
    locs = posterior.summary().clusters[f"loc[{table.columns[0]}]"]
    np.testing.assert_allclose(locs, table.groupby(np.arange(60) % count).mean().squeeze(), 0, 0.1)
    assert_fit_is_reproduced(posterior)
    prior = stats.poisson.pmf(np.arange(8), 1.0) / stats.poisson.cdf(7, 1.0)
    np.testing.assert_allclose(posterior.prior_num_components_pmf()[:8], prior, rtol=1e-4)
    posterior.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        nm.load(tmp_path / "fit.nc").density(table), posterior.density(table)
    )


@pytest.mark.slow
def test_one_chain_needs_no_axis_and_a_local_family_needs_no_pickle(study):
    class Local(nm.families.Normal):
        pass

    draws, model = pick(study[0], (0, 1)), prepare(TABLES[0], Local(**FAMILY.settings()), WEIGHTS)
    posterior = without_splits(draws, model)
    np.testing.assert_array_equal(posterior.allocations, draws.labels[None])
    with pytest.raises(ValueError, match="lost its table"):
        nm.Posterior.from_draws(draws, pick(stack([model]), 0))


@pytest.mark.slow
def test_draws_that_cannot_be_the_models_are_refused(study):
    (draws, stacked), (own, model) = study, pick(study, 0)
    cases = [
        (own, stacked, ValueError, "stack of models"),
        (draws, model, ValueError, "leading axes"),
        (own, prepare(TABLES[0][:50], FAMILY, WEIGHTS), ValueError, "60 rows"),
        ((None, own), model, TypeError, "second result"),
        (own, TABLES[0], TypeError, "prepare"),
        (own._replace(status=own.status + 1), model, FloatingPointError, "Sampling failed"),
    ]
    for *arguments, error, message in cases:
        with pytest.raises(error, match=message):
            nm.Posterior.from_draws(*arguments)


def test_a_slice_of_a_product_decodes_in_its_own_units():
    tables = [each.assign(kind=list("pq") * 30) for each in TABLES]
    models = [prepare(table, nm.families.Product(), WEIGHTS) for table in tables]
    whole, sliced = models[1].family, pick(stack(models), 1).family
    values = {"normal_loc": np.array([[1e9 + 0.5]]), "normal_covariance": np.ones((1, 1, 1))}
    values["normal_tail_df"] = np.array([5.0])
    params = whole.restore(values | {"categorical_probability": np.array([[0.25, 0.75]])})
    np.testing.assert_equal(sliced.decode(params), whole.decode(params))
    assert sliced.coords() == whole.coords()


def test_a_table_too_large_to_carry_still_stacks_and_decodes():
    long = TABLES[1].set_axis([str(at) * 2000 for at in range(60)])
    model = pick(stack([prepare(table, FAMILY, WEIGHTS) for table in (TABLES[0], long)]), 1)
    assert model.family.columns == ("other",)


def learned():
    return nm.DynamicMFM(nm.Shifted(dist.Poisson(1.0)), numpyro.sample("a", dist.Gamma(2, 2)), 8)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("error:These draws were made", "error:The cap")
@pytest.mark.parametrize(
    ("sampler", "family", "weights", "repulsion"),
    [
        (telescoping, nm.families.HierarchicalNormal(), learned, None),
        (conditional, FAMILY, nm.DirichletProcess(0.3, max_components=16), None),
        (marginal, FAMILY, WEIGHTS, None),
        (telescoping, FAMILY, WEIGHTS, "mom"),
    ],
)
def test_every_sampler_gives_a_posterior(sampler, family, weights, repulsion):
    stacked = stack([prepare(TABLES[0], family, weights, repulsion=repulsion)])
    posterior = nm.Posterior.from_draws(
        *pick((run(stacked, sampler, split_merge=True), stacked), 0)
    )
    assert posterior.partition().nunique() == 2 and "split_merge" in posterior.summary().moves.index
    assert posterior.prior_num_clusters_pmf().sum() == pytest.approx(1, abs=1e-3)
    assert_fit_is_reproduced(posterior)


@pytest.mark.exhaustive
def test_a_cap_that_binds_is_named():
    weights = nm.StaticMFM(nm.Shifted(dist.Poisson(1.0)), 1.0, max_components=2)
    stacked = stack([prepare(TABLES[1], FAMILY, weights)])
    with pytest.warns(UserWarning, match="max_components=2 binds"):
        without_splits(*pick((run(stacked), stacked), 0))
