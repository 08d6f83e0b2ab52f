"""Each answer, for each family, on components of known parameters."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax import families
from nlpmix_jax.posterior import plots
from nlpmix_jax.posterior.components import Components

TRIALS = np.array([10, 12, 9, 11, 10, 8])
COUNTS = pd.DataFrame({"a": [1, 2, 0, 1, 9, 8], "b": [9, 8, 9, 9, 1, 2]})
PETS = pd.DataFrame({"pet": ["cat"] * 4 + ["dog"] * 2})
SHARES = np.array([[0.1, 0.9], [0.8, 0.2]])
ROUND = {"covariance": np.stack([np.eye(2), 2 * np.eye(2)]), "loc": 10 * SHARES}
CELLS = COUNTS.to_numpy()[:, None]


def each_component(law, **settings):
    pairs = zip(ROUND["loc"], ROUND["covariance"], strict=True)
    return np.column_stack([law(*pair, **settings).pdf(COUNTS) for pair in pairs])


# The family, its data, two components' parameters, and each row's density under each.
CASES = {
    "hierarchical": (
        families.HierarchicalNormal(),
        COUNTS,
        ROUND,
        each_component(stats.multivariate_normal),
    ),
    "student": (
        families.StudentT(),
        COUNTS,
        ROUND | {"tail_df": np.array([5.0, 5.0])},
        each_component(stats.multivariate_t, df=5),
    ),
    "adaptive_t": (
        families.AdaptiveT(placeholders={}),
        COUNTS,
        ROUND | {"covariance": ROUND["covariance"] * 5 / 3, "tail_df": np.array([5.0, 5.0])},
        each_component(stats.multivariate_t, df=5),
    ),
    "binomial": (
        families.Binomial(TRIALS),
        COUNTS,
        {"probability": SHARES},
        stats.binom.pmf(CELLS, TRIALS[:, None, None], SHARES).prod(axis=-1),
    ),
    "poisson": (
        families.Poisson(exposure=TRIALS),
        COUNTS,
        {"rate": SHARES},
        stats.poisson.pmf(CELLS, TRIALS[:, None, None] * SHARES).prod(axis=-1),
    ),
    "categorical": (
        families.Categorical(),
        PETS,
        {"probability": SHARES[::-1]},
        SHARES[::-1].T[[0, 0, 0, 0, 1, 1]],
    ),
    "multinomial": (
        families.Multinomial(),
        COUNTS,
        {"probability": SHARES},
        stats.multinomial.pmf(CELLS, CELLS.sum(axis=-1), SHARES),
    ),
    "product": (
        families.Product([(families.Normal(), ["a", "b"]), (families.Categorical(), ["pet"])]),
        COUNTS.join(PETS),
        {f"normal_{name}": ROUND[name] for name in ROUND}
        | {"categorical_probability": SHARES[::-1]},
        each_component(stats.multivariate_normal) * SHARES[::-1].T[[0, 0, 0, 0, 1, 1]],
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_saved_posterior_answers(case, tmp_path):
    family, data, parameters, densities = CASES[case]
    weights, labels, counts = np.array([0.6, 0.4]), np.array([0, 0, 0, 0, 1, 1]), np.full((1, 4), 2)
    order = [0, 1, 1, 0] * 2
    values = {name: value[order] for name, value in parameters.items()}
    nm.Posterior(
        draws={"num_clusters": counts, "num_components": counts},
        components=Components(counts, weights[order], np.array([4, 2])[order], values),
        allocations=np.array([[labels, 1 - labels] * 2], np.uint8),
        allocation_stride=1,
        data=data,
        family=family.bind(data),
    ).save(tmp_path / "run.nc")
    posterior, mixture = nm.load(tmp_path / "run.nc"), densities @ weights

    np.testing.assert_allclose(posterior.density(data)["density"], mixture)
    np.testing.assert_allclose(
        posterior.predict_proba(data), densities * weights / mixture[:, None]
    )
    assert posterior.lpml() == pytest.approx(np.log(mixture).sum())
    for name, value in parameters.items():
        np.testing.assert_array_equal(posterior.relabel().draws[name][0, 1], value)
    assert posterior.summary().clusters["size"].tolist() == [4, 2]
    assert plots.profiles(posterior, ax=Figure().subplots()).has_data()
    # Simulated rows are rows that the model could have been given.
    settings = {"binomial": {"total_count": 20}, "poisson": {"exposure": 2.0}}.get(case, {})
    rows = posterior.predictive(**settings)
    assert (posterior.density(rows, **settings)["density"] > 0).all()
    if settings:
        assert len(posterior.predictive(1, **settings)) == 1
    if case in ("binomial", "poisson"):
        for count in (1, 3):
            with pytest.raises(ValueError, match=f"{next(iter(settings))}="):
                posterior.predictive(count)
