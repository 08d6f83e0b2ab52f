import io
import types

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpyro.infer import MCMC

import nlpmix_jax as nm
from nlpmix_jax.posterior import plots
from tests.support.posteriors import normal_posterior

# Matplotlib would fail on this name if it read it as a formula.
NAME = r"$\bad{$"


@pytest.fixture(scope="module")
def posterior():
    return normal_posterior(columns=[NAME, "b"], weights=nm.StaticMFM(3, 1.0))


def drawn(plot, *arguments):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


def test_counts_against_their_priors(posterior):
    ax = drawn(plots.num_components, posterior)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([0, 2 / 3, 1 / 3])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0, 0, 1])
    assert not drawn(plots.num_clusters, normal_posterior()).lines


def test_trace(posterior):
    ax = drawn(plots.trace, posterior, "num_components")
    paths = [line.get_ydata().round() for line in ax.lines]
    np.testing.assert_array_equal(paths, posterior.draws["num_components"])
    with pytest.raises(ValueError, match="name must be one of"):
        plots.trace(posterior, "shared_covariance")


def test_the_density_curve_is_the_marginal(posterior):
    x, y = drawn(plots.density, posterior, "b").lines[0].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1, abs=0.01)
    assert x[y.argmax()] == pytest.approx(-5, abs=0.5)
    with pytest.raises(ValueError, match="of the columns"):
        plots.density(posterior, "c")


def test_clusters_have_their_points_and_ellipses(posterior):
    ax = drawn(plots.clusters, posterior)
    assert [len(points.get_offsets()) for points in ax.collections] == [40, 20]
    outline = ax.lines[1].get_ydata()
    center = posterior.summary().clusters.loc[1, "loc[b]"]
    assert (outline.min() + outline.max()) / 2 == pytest.approx(center, abs=0.01)
    assert np.ptp(outline) == pytest.approx(2 * 2.448, rel=0.1)


def test_heat_map_and_profiles(posterior):
    image = drawn(plots.coclustering, posterior).images[0].get_array()
    assert (image[:40, :40].min(), image[:40, 40:].max()) == (1, 0)
    ax = drawn(plots.profiles, posterior)
    assert ax.lines[1].get_ydata()[1] < 0 < ax.lines[3].get_ydata()[1]


def test_model_probabilities():
    table = {
        "k": [2, 2, 1],
        "model": [NAME, "b", "b"],
        "prob": [0.7, 0.2, 0.1],
        "prob_local": 1 / 3,
    }
    ax = drawn(plots.model_probabilities, types.SimpleNamespace(table=pd.DataFrame(table)))
    bars = sorted((round(bar.get_center()[0]), bar.get_height()) for bar in ax.patches)
    assert bars == [(1, 0.1), (2, 0.2), (2, 0.7)]
    assert len({bar.get_x() for bar in ax.patches}) == 3


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"model_probabilities"}))
def test_another_result_is_told_how_to_get_a_posterior(name):
    others = {
        r"mode\.labels": nm.Mode(*[None] * 7),
        r"selection\.posterior\(\)": nm.Selection(None, {}, None, "bridge"),
        "from_mcmc": MCMC(nm.Telescoping(print), num_warmup=1, num_samples=1),
        r"nlpmix_jax\.sample": np.zeros(3),
    }
    if name == "clusters":
        del others[r"mode\.labels"]
    for advice, other in others.items():
        with pytest.raises(TypeError, match=f"takes a Posterior.*{advice}"):
            getattr(plots, name)(other)


def test_a_posterior_has_no_model_probabilities(posterior):
    with pytest.raises(TypeError, match=r"select returns.*plots\.num_clusters"):
        plots.model_probabilities(posterior)
