"""The wide families from data to answers."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.families import FactorNormal, Normal
from nlpmix_jax.families.normals.floors import floored_variance
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.posterior import plots
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from tests.support import joint
from tests.support.family_cases import CASES

TRUTH = np.repeat([0, 1], [50, 30])
pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")


def groups(columns, pull):
    """Two groups, with one factor of this strength within each."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(80, columns)) + pull * rng.normal(size=(80, 1))
    return y + 1.5 * TRUTH[:, None] * rng.choice([-1, 1], columns)


@pytest.mark.parametrize("name", ["diagonal", "factor"])
def test_a_saved_posterior_of_known_components_answers(name, tmp_path):
    family, frame, _, values = CASES[name].example()
    reference, weights, counts = CASES[name].reference, np.array([0.6, 0.4]), np.full((1, 4), 2)
    order, labels = [0, 1, 1, 0] * 2, np.array([0, 0, 0, 1, 1])
    parameters = {key: value[order] for key, value in values.items()}
    nm.Posterior(
        draws={"num_clusters": counts, "num_components": counts},
        components=Components(counts, weights[order], np.array([3, 2])[order], parameters),
        allocations=np.array([[labels, 1 - labels] * 2], np.uint8),
        allocation_stride=1,
        data=frame,
        family=family,
    ).save(tmp_path / "run.nc")
    posterior = pickle.loads(pickle.dumps(nm.load(tmp_path / "run.nc")))

    each = [{key: value[slot] for key, value in values.items()} for slot in (0, 1)]
    wanted = weights @ np.exp([reference.log_likelihood(own, frame.to_numpy()) for own in each])
    np.testing.assert_allclose(posterior.density(frame)["density"], wanted, rtol=1e-6)
    for key, value in values.items():
        np.testing.assert_array_equal(posterior.relabel().draws[key][0, 1], value[:2])
    shown = [f"{key}[{column}]" for key in ("loc", "variance") for column in frame.columns]
    assert list(posterior.summary().clusters.columns) == ["size", "weight", *shown]
    assert (posterior.variable_relevance()["mean"] > 0).all()
    assert plots.profiles(posterior, ax=Figure().subplots()).get_ylabel() == "loc, standardised"
    assert plots.density(posterior, ax=Figure().subplots()).get_ylabel() == "density"

    covariance = (
        np.diag(each[0]["variance"]) if name == "diagonal" else reference.covariance(each[0])
    )
    gaps = plots.clusters(posterior, ax=Figure().subplots()).lines[0].get_xydata()
    gaps = gaps - each[0]["loc"][:2]
    np.testing.assert_allclose(
        np.sum(gaps @ np.linalg.inv(covariance[:2, :2]) * gaps, axis=1), -2 * np.log(0.05)
    )
    rows = posterior.predictive(4000)
    mean = weights @ values["loc"][:2]
    variance = weights @ (values["variance"][:2] + (values["loc"][:2] - mean) ** 2)
    assert (abs(rows.mean() - mean) < 4.5 * np.sqrt(variance / 4000)).all()


@pytest.mark.exhaustive
def test_a_default_run_on_wide_data_with_gaps(tmp_path):
    y = groups(24, 1.0)
    y[np.random.default_rng(1).random(y.shape) < 0.05] = np.nan
    options = {"num_chains": 2, "num_warmup": 300, "progress_bar": False}
    nm.sample(y, num_samples=50, checkpoint=tmp_path / "run.nc", **options)
    nm.sample(y, num_samples=200, checkpoint=tmp_path / "run.nc", **options)
    posterior = nm.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(posterior.partition(), TRUTH)
    assert "default family is FactorNormal(dense=True)" in repr(posterior)
    assert "default family" in posterior._repr_html_()
    draws = posterior.relabel().draws
    assert posterior.draws["precision_rate"].shape == (2, 200, 24, 24)
    assert draws["loc"].shape[2:] == (2, 24) and draws["covariance"].shape[2:] == (2, 24, 24)
    # With 50 rows, a covariance of 1 has a standard error of 0.2 even when averaged over pairs.
    assert draws["covariance"][:, :, 0][..., ~np.eye(24, dtype=bool)].mean() == pytest.approx(
        1, abs=0.8
    )
    assert posterior.to_arviz()["posterior"]["noise_variance"].shape == (2, 200, 24)


@pytest.mark.exhaustive
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(("family", "pull"), [(Normal("diagonal"), 0.0), (FactorNormal(), 1.0)])
def test_groups_are_found_in_more_columns_than_rows(family, pull, bits):
    with jax.enable_x64(bits == 64):
        posterior = nm.sample(
            groups(300, pull), family, num_warmup=300, num_samples=200, progress_bar=False
        )
    np.testing.assert_array_equal(posterior.partition(), TRUTH)


@pytest.mark.exhaustive
def test_rows_in_padded_chunks_keep_the_joint_distribution(monkeypatch):
    """Each chunk must draw its factors from a stream of its own, and padding must not count."""
    monkeypatch.setattr(joint, "CHUNK_SIZE", 2)
    joint.assert_joint(CASES["factor"], TelescopingSampler(split_merge=True))


@pytest.mark.parametrize("family", [Normal("diagonal"), FactorNormal(3)])
def test_no_array_of_a_sweep_is_square_in_the_columns(family):
    model = nm.samplers.prepare(groups(211, 0.0), family, nm.StaticMFM(3, 1.0))
    step = nm.samplers.telescoping

    def sweep(key):
        return step.step(key, step.init(key, model), model, split_merge=True)

    program = str(jax.make_jaxpr(sweep)(jax.random.key(0)))
    assert "[211,80]" in program and "211,211" not in program and str(211**2) not in program


@pytest.mark.parametrize(("true", "count"), [(0, 3), (5, 5), (14, 10)])
def test_the_number_of_factors_follows_the_data(true, count):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(400, true)) @ rng.normal(size=(true, 200))
    assert FactorNormal().bind(pd.DataFrame(y + rng.normal(size=y.shape))).num_factors == count


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"num_factors": 0}, "num_factors must be at least 1"),
        ({"num_factors": 4}, "at most the 3 columns"),
        ({"scale": -1}, "scale must be positive"),
        ({"num_factors": 1, "directions": np.eye(3)}, "3 columns by 1 factors"),
        ({"directions": np.ones((3, 2))}, "linearly independent"),
        ({"dense": "yes"}, "True or False"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.sample(groups(3, 0.0), FactorNormal(**settings))


def test_factors_are_refused_where_they_cannot_go():
    y = groups(3, 0.0)
    with pytest.raises(TypeError, match="not inside a NumPyro model"):
        nm.mixture("y", np.ones(2) / 2, FactorNormal(), obs=y)
    with pytest.raises(TypeError, match="FactorNormal has none"):
        nm.select(y, FactorNormal())
    with pytest.raises(ValueError, match="Repulsion needs"):
        nm.sample(y, FactorNormal(), repulsion="mom")


def test_a_noise_variance_far_below_its_floor_is_drawn_exactly():
    shape, rate, floor = np.array([[900.0, 900.0, 2.0], [5.0, 890.0, 1.0], [0.01, 1.0, 0.7]])

    def chain(key):
        def step(variance, key):
            return floored_variance(Noise.from_key(key), shape, rate, floor, variance), None

        return jax.lax.scan(step, floor + 5.0, jax.random.split(key, 40))[0]

    draws = np.asarray(jax.vmap(chain)(jax.random.split(jax.random.key(0), 4000)), float)
    for column, a, b, least in zip(draws.T, shape, rate, floor, strict=True):
        law = stats.gamma(a, scale=1 / b)
        tails = np.exp(law.logcdf(1 / column) - law.logcdf(1 / least))
        assert stats.kstest(tails, "uniform").pvalue > 1e-4


@pytest.mark.exhaustive
@pytest.mark.parametrize("is_rounded", [False, True])
def test_columns_that_are_mostly_zero_leave_the_factors_regular(is_rounded):
    rng = np.random.default_rng(0)
    truth = rng.integers(4, size=1000)
    y = np.maximum(4 * rng.normal(size=(4, 40))[truth] + 2 * rng.normal(size=(1000, 40)) - 3, 0)
    y = y[:, np.round(y).any(axis=0)]
    posterior = nm.sample(y.round() if is_rounded else y, FactorNormal(), num_samples=500)
    assert np.isfinite(posterior.draws["data_log_likelihood"]).all()
    table = pd.crosstab(posterior.partition(), truth)
    assert table.max(axis=1).sum() > 0.95 * len(y)
