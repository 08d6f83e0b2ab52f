"""`AdaptiveT`, beyond the tests that every family shares."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nlpmix_jax as nm
from benchmarks.workloads import eight_clusters
from nlpmix_jax.distributions.diagonal_gamma import GammaLKJ
from nlpmix_jax.families import AdaptiveT
from nlpmix_jax.families.normals import tails
from nlpmix_jax.families.normals.gaussian_laws import StudentParams
from nlpmix_jax.infer import effort
from nlpmix_jax.samplers.schedule import Schedule
from tests.support.accelerator import on
from tests.support.chains import assert_exact_posterior, run_chains
from tests.support.family_cases import CASES
from tests.support.joint import assert_joint
from tests.support.moves import FIXED_CLUSTERS, ROWS, Alone, posterior_of_marginals, tiny_case

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
quietly = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])


class FixedShape(AdaptiveT):
    """With what they share held at its start, the clusters are independent."""

    can_split = can_reseat = True

    def update_shared(self, noise, shared, params, stats, filled):
        return shared

    def update_collapsed(self, noise, shared, params, total):
        return shared, params


@pytest.mark.parametrize(
    ("move", "length"),
    [
        pytest.param("split_merge", 4000, marks=exhaustive),
        pytest.param("regrow", 15_000, marks=exhaustive),
        pytest.param("reseat", 8000, marks=slow),
    ],
)
def test_a_move_alone_is_exact(move, length):
    # The outer prior holds most of the posterior of the furthest means.
    family = FixedShape(loc=0.0, loc_covariance=0.3, outer_covariance=6.0, variance=0.4)
    model = nm.samplers.prepare(ROWS, family, tiny_case(move)[0][2])
    shared = model.family.initial_shared()
    df, tail_df = float(shared.df), float(shared.tail_df)
    locs, variances = np.linspace(-12, 12, 801)[:, None], np.geomspace(5e-3, 200, 200)
    prior = np.dot(stats.norm.pdf(locs, 0, np.sqrt([0.3, 6.0])), [0.95, 0.05])[:, None]
    prior = prior * variances * stats.invgamma.pdf(variances, df / 2, scale=df * 0.4 / 2)
    fits = stats.t.pdf(np.array(ROWS)[:, None, None], tail_df, locs, np.sqrt(variances))
    result = posterior_of_marginals(
        lambda rows: np.log(np.sum(fits[rows].prod(axis=0) * prior) / prior.sum()),
        FIXED_CLUSTERS.get(move),
    )
    draws = run_chains(Alone(move=move), model, num_samples=length)
    assert 0 < draws.moves[move].accepted.sum() < draws.moves[move].tried.sum()
    assert_exact_posterior(result, draws.num_clusters, draws.num_components, draws.labels)


@exhaustive
@pytest.mark.parametrize("move", ["split_merge", "regrow"])
def test_a_move_alone_keeps_the_joint_in_several_columns(move):
    assert_joint(CASES["adaptive_t_outer_missing"], Alone(move=move))


@pytest.mark.parametrize("device", ["cpu", "accelerator"])
def test_the_gain_of_other_tails_is_scipys_on_many_columns(device):
    rng = np.random.default_rng(0)
    y, locs, labels = rng.normal(size=(9, 7)), rng.normal(size=(3, 7)), np.arange(9) % 3 - 1
    whiteners = np.tril(rng.normal(size=(3, 7, 7)), -1) / 3 + np.eye(7)
    params = StudentParams(*map(jnp.asarray, (locs, whiteners, np.full(3, 4.0))))
    rows = AdaptiveT().bind(pd.DataFrame(y).rename(columns=str)).encode(pd.DataFrame(y))
    rows = rows._replace(values=jnp.asarray(y.T))
    with on(device):
        found = tails.log_gains(
            params, jnp.asarray(4.0), jnp.array([9.0]), lambda term: term(rows, jnp.asarray(labels))
        )
    shapes = np.linalg.inv(whiteners.mT @ whiteners)
    laws = [[stats.multivariate_t(locs[k], shapes[k], df) for k in (0, 1)] for df in (9, 4)]
    new, old = (sum(own[k].logpdf(y[labels == k]).sum() for k in (0, 1)) for own in laws)
    np.testing.assert_allclose(found, new - old, rtol=1e-4)


def test_the_density_of_the_typical_matrix():
    # With these shapes it is a Wishart, whose correlations are LKJ((df - p + 1) / 2).
    df, scales = 6.0, np.array([2.0, 0.5, 1.0])
    wishart = stats.wishart(df, np.diag(scales))
    matrices = wishart.rvs(4, 0)
    found = jax.jit(GammaLKJ(df / 2, jnp.asarray(0.5 / scales), (df - 2) / 2).log_prob)(matrices)
    np.testing.assert_allclose(found, [wishart.logpdf(each) for each in matrices], rtol=1e-4)


@exhaustive
def test_the_numpyro_distributions_draw_from_the_model():
    case, count = CASES["adaptive_t_outer_missing"], 20_000
    family = case.family.replace(resolution=0.0).bind(case.example()[1])

    def draw(key):
        keys, values = iter(jax.random.split(key, 8)), {}
        for name in family.shared_dims:
            values[name] = family.shared_prior_given(name, values).sample(next(keys))
        values["loc"] = family.component_prior("loc", values).sample(next(keys))
        return values

    found = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count))
    reference = type(case.reference)(**vars(case.reference) | {"resolution": np.zeros(2)})
    rng = np.random.default_rng(0)
    wanted = reference.draw_shared(rng, (count,))
    wanted["loc"] = reference.draw(rng, wanted | {"precision_rate": np.eye(2)}, (count,))["loc"]
    for name, values in found.items():
        pair = (np.reshape(each, (count, -1)).T for each in (values, wanted[name]))
        assert min(result.pvalue for result in map(stats.ks_2samp, *pair)) > 1e-5, name


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lkj_concentration": (5, 2)}, "two rising numbers"),
        ({"lkj_concentration": (0.1, 2)}, "at least 0.5"),
        ({"tail_df_prior": (2, 0)}, "tail_df_prior"),
        ({"outer_covariance": -1.0}, "outer_covariance"),
        ({"placeholders": {"c": 0}}, r"placeholders names \['c'\]"),
        ({"placeholders": [0]}, "must be a dict"),
        ({"placeholders": {"a": "none"}}, "placeholders must be"),
        ({"spread_ties": "c"}, r"spread_ties names \['c'\]"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdaptiveT(**settings).bind(FRAME)


def groups(errors):
    """Three groups in a triangle, 8 scales apart."""
    return errors + np.array([[0, 0], [8, 0], [4, 7]])[np.arange(len(errors)) % 3]


@quietly
@pytest.mark.parametrize(
    "rows", [pytest.param(300, marks=slow), pytest.param(30_000, marks=exhaustive)]
)
def test_heavy_tails_get_no_halos(rows):
    y = groups(stats.multivariate_t(np.zeros(2), df=3).rvs(rows, 0))
    draws = nm.sample(y, num_samples=500, progress_bar=False).draws
    assert [np.bincount(chain).argmax() for chain in draws["num_clusters"]] == [3] * 4
    low, high = np.quantile(draws["shared_tail_df"], [0.001, 0.999])
    assert low < 3 < high
    # The prior's median is 19.
    assert np.median(draws["shared_tail_df"]) < 5


@exhaustive
@quietly
def test_pruning_keeps_close_groups_so_the_moves_are_soon_cut(monkeypatch):
    seen, revise = {}, effort.revise

    def watch(efforts, trace, *sizes):
        seen[trace.shape[-1]] = efforts, trace[0, :, -1]
        return revise(efforts, trace, *sizes)

    monkeypatch.setattr(effort, "revise", watch)
    nm.sample(eight_clusters(4000, 8), num_samples=10, progress_bar=False)
    efforts, counts = seen[500]
    assert counts.tolist() == [8] * 4
    assert efforts[:2].max() <= 4


@pytest.mark.parametrize(
    ("sweep", "holds_tails", "holds_shapes"),
    [(0, True, True), (100, True, False), (300, False, True), (500, False, False)],
)
def test_pruning_holds_the_tails_and_the_shapes_in_turn(sweep, holds_tails, holds_shapes):
    family = AdaptiveT().bind(FRAME)
    start = family.initial_shared()
    learned = start._replace(df=start.df + 200, tail_df=start.tail_df + 50)
    held = Schedule().stage(jnp.int32(sweep), jnp.int32(1000)).held(family, learned)
    assert held.tail_df == pytest.approx(2.1 if holds_tails else learned.tail_df)
    assert held.df == pytest.approx(start.df if holds_shapes else learned.df)


@slow
@quietly
def test_it_learns_light_tails_and_how_much_correlation_is_shared():
    def learned(correlation):
        errors = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).rvs(300, 1)
        posterior = nm.sample(groups(errors), num_samples=1000, progress_bar=False)
        assert posterior.num_clusters_pmf().idxmax() == 3
        return {name: np.median(values) for name, values in posterior.draws.items()}

    none, strong = learned(0.0), learned(0.95)
    assert min(none["shared_tail_df"], strong["shared_tail_df"]) > 12
    assert min(none["covariance_df"], strong["covariance_df"]) > 20
    assert strong["lkj_concentration"] < 2 < 10 < none["lkj_concentration"]
