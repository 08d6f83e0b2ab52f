"""The advice of a posterior's errors leads to the answer that was wanted."""

import numpy as np
import pytest

from nlpmix_jax.posterior import limits
from tests.support.advice import Advice, follow
from tests.support.posteriors import normal_posterior

GROUPS = np.repeat([0, 1], [40, 20])


@pytest.fixture
def posterior():
    return normal_posterior(draws=200)


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(limits, "physical_memory", lambda fallback: 160_000)


@pytest.mark.stack
@pytest.mark.usefixtures("small_machine")
def test_a_log_likelihood_too_large_to_hold(posterior):
    def totals(**options):
        return posterior.to_arviz(True, **options).log_likelihood["y"].sum("observation")

    fits = posterior.draws["data_log_likelihood"]
    follow(
        Advice(totals, r"Raise thinning=, or use lpml", [lambda: totals(thinning=5)], fits[:, ::5])
    )
    terms = posterior.to_arviz(True, thinning=5).log_likelihood["y"].to_numpy()
    expected = -np.log(np.exp(-terms).mean(axis=(0, 1))).sum()
    assert posterior.lpml(thinning=5) == pytest.approx(expected)
    assert posterior.lpml() < fits.mean()


@pytest.mark.stack
@pytest.mark.usefixtures("small_machine")
def test_simulations_too_large_to_hold(posterior):
    def replicates(**options):
        return posterior.to_arviz(posterior_predictive=True, **options).posterior_predictive["y"]

    with pytest.raises(ValueError, match="Raise thinning="):
        replicates()
    with pytest.raises(ValueError, match="a smaller num_rows"):
        posterior.predictive(1000)
    # Two thirds of the rows are about -5, and the others about 5.
    for rows in (replicates(thinning=20).sel(column="b"), posterior.predictive(60)["b"]):
        assert float(np.abs(rows).mean()) == pytest.approx(5.0, abs=4 / np.sqrt(60))


@pytest.mark.usefixtures("small_machine")
def test_a_coclustering_matrix_too_large_to_hold(posterior):
    part = [lambda: posterior.coclustering(rows=[0, 1, 59])]
    follow(Advice(posterior.coclustering, "Pass rows=", part, [[1, 1, 0], [1, 1, 0], [0, 0, 1]]))
    np.testing.assert_array_equal(posterior.partition(), GROUPS)
    assert (posterior.uncertainty() == 0).all()


def test_no_stored_draw_has_the_modal_count(posterior):
    posterior.draws["num_clusters"][:, ::2] = [[3], [4]]
    denser = normal_posterior(stride=1)
    followed = [lambda: posterior.partition("vi"), lambda: denser.partition("map")]
    follow(
        Advice(lambda: posterior.partition("map"), "Use loss='vi', or take more", followed, GROUPS)
    )
