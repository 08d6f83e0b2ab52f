"""Far rows, empty rows, rows by name, and predictive draws of large counts."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import special, stats

import nlpmix_jax as nm
from nlpmix_jax.posterior.components import Components
from tests.support.posteriors import normal_posterior


def test_log_density_is_finite_and_ordered_far_from_the_data():
    posterior = normal_posterior()
    x = pd.DataFrame({"a": [0.0, 100.0, 1000.0], "b": [5.0, 100.0, 1000.0]}, list("uvw"))
    parts, found = posterior.components, posterior.log_density(x)
    scales = np.sqrt(np.diagonal(parts.parameters["covariance"], axis1=1, axis2=2))
    terms = stats.norm.logpdf(x.to_numpy()[:, None], parts.parameters["loc"], scales).sum(axis=-1)
    expected = special.logsumexp(terms, axis=1, b=parts.weights / parts.counts.size)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert found["u"] > found["v"] > found["w"] > -np.inf
    assert np.exp(found["u"]) == pytest.approx(posterior.density(x)["density"]["u"])


def test_fields_are_matched_by_name():
    posterior = normal_posterior()
    records = posterior.data[["b", "a"]].to_records(index=False)
    assert_frame_equal(posterior.predict_proba(records), posterior.predict_proba(posterior.data))
    assert_frame_equal(
        posterior.predict_proba({"b": 5.0, "a": 0.0}), posterior.predict_proba([[0.0, 5.0]])
    )


@pytest.mark.stack
def test_a_row_with_nothing_observed_counts_for_nothing_in_loo():
    whole, holed = normal_posterior(draws=200), normal_posterior(draws=200)
    holed.data.iloc[7] = np.nan

    def pointwise(result):
        return np.array(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)

    expected, result = pointwise(whole.loo()), holed.loo()
    expected[7] = 0.0
    np.testing.assert_allclose(pointwise(result), expected, atol=1e-9)
    assert np.isfinite(result.pareto_k).all() and result.pareto_k[7] < 0.5


@pytest.mark.parametrize(
    ("family", "row", "parameters", "variance"),
    [
        (nm.families.Poisson(), [1e8], {"rate": [1e8]}, 1e8),
        (nm.families.Poisson(), [1e14], {"rate": [1e14]}, 1e14),
        (nm.families.Binomial(4 * 10**8), [1e8], {"probability": [0.25]}, 0.75e8),
        (nm.families.Multinomial(), [1e8, 3e8], {"probability": [0.25, 0.75]}, 0.75e8),
    ],
)
def test_large_counts_are_predicted_with_their_own_spread(family, row, parameters, variance):
    data, one = pd.DataFrame([row] * 2).rename(columns=str), np.ones((1, 1), int)
    parameters = {name: np.array([value]) for name, value in parameters.items()}
    posterior = nm.Posterior(
        draws={"num_clusters": one, "num_components": one},
        components=Components(one, np.ones(1), np.array([2]), parameters),
        allocations=np.zeros((1, 1, 2), np.uint8),
        allocation_stride=1,
        data=data,
        family=family.bind(data),
    )
    errors = (posterior.predictive(40000)["0"].to_numpy(float) - row[0]) / np.sqrt(variance)
    assert errors.mean() == pytest.approx(0.0, abs=0.02)
    assert errors.std() == pytest.approx(1.0, abs=0.015)
