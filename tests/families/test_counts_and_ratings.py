"""`NegativeBinomial` and `Ordinal` as users meet them. The shared tests check their samplers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpyro.infer import Predictive
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.families import NegativeBinomial, Ordinal, Poisson, Product
from nlpmix_jax.families.counts.negative_binomial import Overdispersed
from nlpmix_jax.posterior.components import Components
from tests.support.family_cases import CASES
from tests.support.kernels import run

LEVELS = ["never", "sometimes", "often"]
TABLE = pd.DataFrame(
    {
        "visits": [0, 3, 1, np.nan, 25, 40],
        "stars": [1, 2, 1, 2, 5, np.nan],
        "returns": pd.Categorical(
            ["never", None, "never", "sometimes", "often", "often"], LEVELS, True
        ),
    }
)
WEEKS = np.array([1.0, 2.0, 1.0, 1.0, 3.0, 4.0])
MIXED = Product([(NegativeBinomial(WEEKS), ["visits"]), (Ordinal(), ["stars", "returns"])])


@pytest.mark.parametrize("dispersion", [0.01, 2.0, 1e3, 1e7])
def test_negative_binomial_densities_keep_their_digits(dispersion):
    counts, means = np.array([0, 1, 7, 300, 10**6]), np.array([0.3, 2.0, 5.0, 280.0, 1.001e6])
    found = Overdispersed(jnp.asarray(means), jnp.asarray(dispersion)).log_prob(counts + 0.0)
    exact = stats.nbinom.logpmf(counts, dispersion, dispersion / (dispersion + means))
    np.testing.assert_allclose(found, exact, atol=5e-3)


def test_categories_are_read_in_order():
    table = TABLE[["stars", "returns"]].assign(likes=[True, True, False, None, True, True])
    family = Ordinal().bind(table)
    assert family.categories == {
        "stars": [1, 2, 3, 4, 5],
        "returns": LEVELS,
        "likes": [False, True],
    }
    assert family.anchor.tolist() == [0, 0, 0]
    np.testing.assert_array_equal(family.restore_rows(table)[4], [5, 2, 1])


@pytest.mark.parametrize(
    ("family", "column", "error", "message"),
    [
        (Ordinal(), ["low", "high"], TypeError, "have no order"),
        (Ordinal(), pd.Categorical(["low", "high"]), TypeError, "have no order"),
        (Ordinal(), [1, 2.5], ValueError, "Row 1.*whole number"),
        (Ordinal(), [1, 99], ValueError, "2 to 32 distinct"),
        (Ordinal(), [1, 1e30], ValueError, "2 to 32 distinct"),
        (Ordinal(), [3, 3], ValueError, "2 to 32 distinct"),
        (Ordinal(), [np.nan, np.nan], ValueError, "2 to 32 distinct"),
        (Ordinal({"y": [1, 2]}), [1, 3], ValueError, "Row 1.*not one of"),
        (Ordinal({"x": [1, 2]}), [1, 2], ValueError, "which the data lack"),
        (Ordinal(anchor=1), [1, 2], ValueError, "anchor must be"),
        (Ordinal(scale=0), [1, 2], ValueError, "scale must be positive"),
        (NegativeBinomial(), [1, -2], ValueError, "Row 1.*whole number"),
        (NegativeBinomial(), [np.nan, np.nan], ValueError, "only missing"),
        (NegativeBinomial(0), [0, 2], ValueError, "Row 1.*exposure 0"),
    ],
)
def test_bad_input_is_named(family, column, error, message):
    with pytest.raises(error, match=message):
        family.bind(pd.DataFrame({"y": column}))


@pytest.mark.stack
def test_a_saved_product_of_both_answers(tmp_path):
    family, counts = MIXED.bind(TABLE), np.full((1, 4), 2)
    cutpoints = np.array([[0.0, 1.0, 1.5, 3.0]] * 2)
    values = {
        "negative_binomial_mean": np.array([[1.0], [9.0]]),
        "negative_binomial_dispersion": np.full((2, 1), 2.0),
        "ordinal_loc": np.array([[-1.0, -2.0], [4.0, 2.0]]),
        "ordinal_cutpoints": np.stack([cutpoints] * 2),
        "ordinal_mean": np.array([[1.5, 0.2], [4.6, 1.6]]),
    }
    order, labels = [0, 1] * 4, np.array([[[0, 0, 0, 0, 1, 1]] * 4], np.uint8)
    nm.Posterior(
        draws={"num_clusters": counts, "num_components": counts},
        components=Components(
            counts,
            np.full(8, 0.5),
            np.array([4, 2])[order],
            {k: v[order] for k, v in values.items()},
        ),
        allocations=labels,
        allocation_stride=1,
        data=TABLE,
        family=family,
    ).save(tmp_path / "run.nc")
    posterior = pickle.loads(pickle.dumps(nm.load(tmp_path / "run.nc")))

    row = TABLE.iloc[[5]]
    visits = stats.nbinom.pmf(40, 2, 2 / (2 + 4 * np.array([1.0, 9.0])))
    exact = np.mean(visits * stats.logistic.sf(1.0, [-2.0, 2.0]))
    assert posterior.density(row, exposure=4.0)["density"].item() == pytest.approx(exact)
    with pytest.raises(ValueError, match="exposure="):
        posterior.density(row)
    rows = posterior.predictive(200, exposure=2.0)
    assert list(rows["returns"].cat.categories) == LEVELS
    assert set(rows["stars"]) == {1, 2, 3, 4, 5}
    ax = nm.plots.profiles(posterior, "ordinal_loc", ax=Figure().subplots())
    assert ax.lines[1].get_ydata().tolist() == [-1.0, -2.0]


@pytest.mark.exhaustive
def test_both_run_in_a_numpyro_model():
    def model(y):
        nm.mixture("y", numpyro.sample("weights", nm.StaticMFM(3, 1.0)), MIXED, obs=y)

    mcmc = run(nm.Conditional(model), TABLE, num_chains=2, num_warmup=100, num_samples=500)
    samples = mcmc.get_samples()
    copies, shared = (samples[f"y_negative_binomial_{s}dispersion"] for s in ("", "shared_"))
    np.testing.assert_array_equal(copies[:, 0], shared)
    posterior = nm.Posterior.from_mcmc(mcmc)
    together = posterior.coclustering()
    assert np.asarray(together)[0, 2] > np.asarray(together)[0, 4]
    drawn = Predictive(model, num_samples=3)(jax.random.key(0), TABLE)
    assert drawn["y_ordinal_cutpoints"].shape == (3, 3, 2, 4)


@pytest.mark.exhaustive
def test_overdispersed_groups_are_not_split():
    means = np.repeat([[2.0, 20, 5, 40], [20, 3, 30, 10], [60, 60, 2, 2]], 200, axis=0)
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + means))
    fits = [
        nm.sample(y, each(), num_samples=500, progress_bar=False)
        for each in (NegativeBinomial, Poisson)
    ]
    assert fits[0].num_clusters_pmf().idxmax() == 3
    assert fits[1].num_clusters_pmf().idxmax() > 10
    draws = fits[0].draws["shared_dispersion"]
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - 2) < 4 * draws.std(axis=(0, 1)))


def test_profiles_show_expected_ratings():
    family, frame, _, values = CASES["ordinal"].example()
    counts = np.ones((1, 4), int)
    posterior = nm.Posterior(
        draws={"num_clusters": counts, "num_components": counts},
        components=Components(
            counts, np.ones(4), np.full(4, 5), {k: v[[0] * 4] for k, v in values.items()}
        ),
        allocations=np.zeros((1, 4, 5), np.uint8),
        allocation_stride=1,
        data=frame,
        family=family,
    )
    ax = nm.plots.profiles(posterior, ax=Figure().subplots())
    assert ax.get_ylabel() == "expected rating"
    np.testing.assert_allclose(ax.lines[1].get_ydata(), values["mean"][0])


def test_profiles_of_many_clusters_repeat_no_colour():
    frame, counts = pd.DataFrame({"stars": [1, 2, 3] * 4}), np.full((1, 4), 12)
    means = {"mean": np.tile(np.linspace(1, 3, 12), 4)[:, None]}
    posterior = nm.Posterior(
        draws={"num_clusters": counts, "num_components": counts},
        components=Components(counts, np.full(48, 1 / 12), np.ones(48, int), means),
        allocations=np.tile(np.arange(12, dtype=np.uint8), (1, 4, 1)),
        allocation_stride=1,
        data=frame,
    )
    lines, names = nm.plots.profiles(posterior, ax=Figure().subplots()).get_legend_handles_labels()
    assert names[-2:] == ["cluster 9", "2 smaller"]
    assert len({to_hex(line.get_color()) for line in lines}) == 11
