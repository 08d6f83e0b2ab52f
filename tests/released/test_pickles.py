"""What the releases pickled and saved, in tests/support/released_runs.py, opens and works."""

import gc
import json

import jax
import numpy as np
import pytest
from scipy import stats

import nlpmix_jax as nm
from tests.support.released_pickles import FOLDER, opened
from tests.support.released_runs import answers

Y = nm.datasets.galaxy().to_numpy().ravel()
pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")


releases = pytest.mark.parametrize("release", ["", "second/"], ids=["first", "second"])
SECOND_RUNS = [
    f"second/{model}{weights}"
    for model in ("built_in", "hand_written")
    for weights in ("", "_process", "_repulsive")
]
CONTINUED_IN_CI = ("built_in", "second/hand_written_process")


@pytest.fixture(scope="module", autouse=True)
def forget_unpickled_keys():
    """JAX 0.10 caches an unpickled key's type, which `jax.random.poisson` then does not know."""
    yield
    jax.clear_caches()
    gc.collect()


def normal_terms(weights, parameters):
    """Weight times density, as (row, component)."""
    scales = np.sqrt(parameters["covariance"][:, 0, 0])
    return weights * stats.norm.pdf(Y[:, None], parameters["loc"][:, 0], scales)


@releases
def test_a_posterior_answers_and_saves(release, tmp_path):
    posterior = opened(f"{release}posterior")
    parts = posterior.components
    np.testing.assert_array_equal(parts.counts, posterior.draws["num_components"])
    np.testing.assert_allclose(np.bincount(parts.owners, parts.weights), 1.0)
    expected = normal_terms(parts.weights, parts.parameters).sum(axis=1) / parts.counts.size
    np.testing.assert_allclose(posterior.density(Y)["density"], expected, rtol=1e-4)
    assert posterior.summary().clusters["size"].sum() == len(Y)
    assert posterior.prior_num_components_pmf()[1] == pytest.approx(np.exp(-3.0), rel=1e-4)
    assert posterior.to_arviz().posterior["num_clusters"].shape == (3, 10)
    posterior.save(tmp_path / "run.nc")
    assert str(nm.load(tmp_path / "run.nc")) == str(posterior)


@pytest.mark.parametrize(
    "name",
    ["process", "repulsive"]
    + [pytest.param(name, marks=pytest.mark.exhaustive) for name in ("default", "product")],
)
def test_a_pickled_and_a_saved_posterior_give_the_answers_that_they_gave(name):
    expected = json.loads((FOLDER / "second" / "answers.json").read_text())[name]
    for posterior in (opened(f"second/{name}"), nm.load(FOLDER / "second" / f"{name}-saved.nc")):
        for question, found in answers(posterior).items():
            np.testing.assert_allclose(
                found, expected[question], rtol=1e-4, atol=1e-7, err_msg=question
            )


@releases
def test_a_mode_is_whole(release):
    mode = opened(f"{release}mode")
    terms = normal_terms(mode.weights, mode.parameters)
    assert mode.log_likelihood == pytest.approx(np.log(terms.sum(axis=1)).sum(), rel=1e-5)
    np.testing.assert_array_equal(mode.labels, terms.argmax(axis=1))
    assert "Posterior mode" in repr(mode)
    assert mode.family.bind(nm.datasets.galaxy()).settings().keys() == mode.family.settings().keys()


@releases
def test_a_selection_shows_its_table(release):
    selection = opened(f"{release}selection")
    assert sorted(selection.table["k"]) == [1, 2, 2]
    assert selection.best["prob"] == selection.table["prob"].max()
    assert "under the MOM prior" in repr(selection)


@pytest.mark.slow
@releases
def test_a_selection_finds_the_released_mode(release):
    selection, released = opened(f"{release}selection"), opened(f"{release}mode")
    (label,) = {each for each in selection.table["model"] if released.family.covariance in each}
    found = selection.mode(k=2, model=label)
    assert found.log_posterior == pytest.approx(released.log_posterior, abs=1e-3)


@pytest.mark.exhaustive
@releases
def test_a_selection_samples(release):
    posterior = opened(f"{release}selection").posterior(k=2, num_samples=10, progress_bar=False)
    assert (posterior.draws["num_components"] == 2).all()


@pytest.mark.parametrize("name", ["built_in", "hand_written", *SECOND_RUNS])
def test_an_mcmc_gives_its_posterior(name):
    mcmc = opened(name)
    posterior, draws = nm.Posterior.from_mcmc(mcmc), jax.device_get(mcmc.get_samples())
    np.testing.assert_array_equal(posterior.draws["num_clusters"][0], draws["num_clusters"])
    if "built_in" in name:
        loc, scale = draws["y_loc"][..., 0], np.sqrt(draws["y_covariance"][..., 0, 0])
    else:
        loc = draws["loc"].reshape(draws["weights"].shape)
        scale = np.reshape(draws.get("scale", 2.0), (-1, 1))
    terms = draws["weights"] * stats.norm.pdf(Y[:, None, None], loc, scale)
    np.testing.assert_allclose(posterior.density(Y)["density"], terms.sum(2).mean(1), rtol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=pytest.mark.slow if name in CONTINUED_IN_CI else pytest.mark.exhaustive
        )
        for name in ["built_in", "hand_written", *SECOND_RUNS]
    ],
)
def test_an_mcmc_continues_from_its_last_state(name):
    mcmc = opened(name)
    before = np.asarray(mcmc.get_samples()["weights"])
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, Y)
    after = np.asarray(mcmc.get_samples()["weights"])
    assert after.shape == before.shape and not np.array_equal(after, before)
    assert np.isfinite(nm.Posterior.from_mcmc(mcmc).draws["data_log_likelihood"]).all()
