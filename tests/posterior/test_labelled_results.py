"""What a user does with known labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import nlpmix_jax as nm
from nlpmix_jax.posterior.known import cluster_names
from nlpmix_jax.posterior.known.row_tables import read_labels
from nlpmix_jax.posterior.partitions.partition_draws import PartitionDraws

GROUPS = np.repeat([0, 1, 2], [20, 30, 40])
Y = pd.DataFrame({"y": 10.0 * GROUPS + np.random.default_rng(0).normal(size=90)}, range(100, 190))
LABELS = pd.Series(None, Y.index, object)
LABELS.iloc[[0, 1, 20, 21]] = ["low", "low", "high", "high"]
SETTINGS = {"num_chains": 2, "num_warmup": 200, "num_samples": 300, "progress_bar": False}

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")


def fit(labels=LABELS, **options):
    weights, options = nm.StaticMFM(3, 1.0, 3), SETTINGS | {"split_merge": False} | options
    return nm.sample(Y, nm.families.Normal(scale=1.0, g=100.0), weights, labels=labels, **options)


@pytest.fixture(scope="module")
def posterior():
    return fit(LABELS[::-1], init_clusters=3)


def test_results_call_known_clusters_by_their_labels(posterior):
    names = np.array(["low", "high", "new 1"])
    for loss in ("vi", "binder", "map"):
        assert list(posterior.partition(loss)) == list(names[GROUPS])
    assert list(posterior.predict_proba([0.0, 10.0, 20.0]).idxmax(axis=1)) == list(names)
    assert posterior.summary().clusters["size"].to_dict() == {"high": 30, "low": 20, "new 1": 40}
    assert list(posterior.credible_ball().center) == list(names[GROUPS])
    assert posterior.by_cluster(GROUPS)["mean"].round(2).tolist() == [1, 0, 2]
    locs = posterior.relabel().to_arviz().posterior["loc"].sel(cluster=names)
    np.testing.assert_allclose(locs.mean(("chain", "draw", "column")), [0, 10, 20], atol=0.5)
    ax = nm.plots.clusters(posterior)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["high", "low", "new 1"]
    pyplot.close("all")


def test_a_labelled_row_is_scored_under_its_own_cluster(posterior):
    pointwise = posterior.to_arviz(log_likelihood=True).log_likelihood["y"].to_numpy()
    parts = posterior.components
    loc, variance = (
        parts.parameters[name].ravel()[parts.starts + 1] for name in ("loc", "covariance")
    )
    np.testing.assert_allclose(
        pointwise[..., 0], stats.norm.logpdf(Y.iat[0, 0], loc, variance**0.5)
    )


def test_labels_survive_saving_and_pickling(posterior, tmp_path):
    posterior.save(tmp_path / "run.nc")
    for copy in (nm.load(tmp_path / "run.nc"), pickle.loads(pickle.dumps(posterior))):
        pd.testing.assert_series_equal(copy.labels, posterior.labels)
        pd.testing.assert_series_equal(copy.sel(chain=0).partition(), posterior.partition())


def test_a_checkpoint_continues_only_with_its_labels(posterior, tmp_path):
    options = {"checkpoint": tmp_path / "run.nc", "init_clusters": 3}
    fit(num_samples=100, **options)
    for other in (None, LABELS.shift()):
        with pytest.raises(ValueError, match="differs in its labels"):
            fit(other, **options)
    np.testing.assert_array_equal(fit(**options).allocations, posterior.allocations)


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (LABELS[1:], {}, "one entry for each of the 90 rows; got 89"),
        (LABELS.reset_index(drop=True), {}, "index of labels does not match"),
        (np.zeros((90, 2)), {}, "one column"),
        (Y["y"], {}, "whole numbers"),
        (np.arange(90) % 4, {}, "4 different labels.*at most 3"),
        (LABELS, {"sampler": "marginal"}, "marginal sampler cannot be combined with known labels"),
        (LABELS, {"repulsion": "mom"}, "repulsion cannot be combined with known labels"),
    ],
)
def test_bad_labels_are_refused(labels, options, message):
    with pytest.raises(ValueError, match=message):
        fit(labels, **options)


def test_labels_of_any_kind_are_read():
    def read(labels):
        return read_labels(None, pd.RangeIndex(3), labels)

    assert read([None, np.nan, None]) is None
    assert list(read(pd.Categorical(["b", None, "a"], ["c", "b", "a"])).cat.codes) == [0, -1, 1]
    assert list(cluster_names.named(read([True, None, False]), np.arange(3))) == [
        True,
        "new 1",
        False,
    ]
    assert list(cluster_names.named(read([7.0, np.nan, 3.0]), np.arange(3))) == [7, 8, 3]
    assert cluster_names.named(read([7.0, np.nan, 3.0]), np.zeros(3, int)) is None
    with pytest.warns(UserWarning, match="label -1 names a cluster"):
        read([-1, 0, 1])


def test_an_estimate_never_joins_two_labels():
    labels = read_labels(None, pd.RangeIndex(5), ["a", "b", None, None, None])
    draws = PartitionDraws.of(np.array([[[0, 1, 0, 1, 2], [0, 1, 0, 1, 2], [0, 1, 1, 0, 0]]]))
    apart = cluster_names.keep_apart(labels, np.array([0, 0, 0, 0, 1]), draws)
    assert list(cluster_names.named(labels, apart)) == ["a", "b", "a", "b", "new 1"]
