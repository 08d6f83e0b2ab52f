import numpy as np
import pytest

from nlpmix_jax.posterior.partitions.label_matching import match_labels
from tests.support.chains import assert_means
from tests.support.posteriors import group_means, normal_posterior


def test_permuted_labels_are_undone():
    posterior = normal_posterior()
    found, plain = posterior.relabel(), normal_posterior(permute=False).relabel()
    assert (found.num_clusters, found.non_permutation_rate, found.method) == (2, 0, "clustering")
    assert_means(found.draws["loc"].reshape(-1, 2, 2), group_means(posterior), largest_error=0.025)
    assert found.draws["covariance"].shape == (2, 60, 2, 2, 2)
    assert (found.draws["sizes"] == [40, 20]).all()
    for name, value in found.draws.items():
        np.testing.assert_array_equal(value, plain.draws[name])


def test_clusters_of_equal_size_are_numbered_as_in_the_partition():
    posterior = normal_posterior([[0], [20], [40], [60]], [10] * 4)
    centers = posterior.data.groupby(posterior.partition()).mean()
    locs = posterior.relabel().draws["loc"].reshape(-1, 4, 1)
    assert_means(locs, centers.to_numpy(), largest_error=0.035)
    assert posterior.partition("map").equals(posterior.partition())


def test_noise_and_units_do_not_hide_the_clusters():
    rng = np.random.default_rng(0)
    truth = np.argsort(rng.random((300, 3)))
    points = rng.normal(size=(300, 3, 20))
    points[..., 0] += 12 * truth
    names, is_permutation = match_labels(points * np.logspace(-6, 6, 20) + 1e3)
    assert is_permutation.all()
    assert len(set(zip(truth.ravel(), names.ravel(), strict=True))) == 3


def test_a_few_draws_that_are_no_permutation_are_dropped():
    posterior = normal_posterior()
    for start in posterior.components.starts[:, 7]:
        locs = posterior.components.parameters["loc"]
        locs[start : start + 2] = posterior.data.iloc[:40].mean().to_numpy()
    found = posterior.relabel()
    assert (found.method, found.non_permutation_rate) == ("clustering", pytest.approx(2 / 120))
    assert found.draws["loc"].shape[:2] == (2, 59)


def test_overlapping_clusters_fall_back_on_assignment():
    found = normal_posterior([[0], [0], [0]], [10] * 3).relabel()
    assert found.method == "assignment"
    assert found.non_permutation_rate > 0.1
    assert found.draws["loc"].shape == (2, 60, 3, 1)
    assert (found.draws["sizes"].sum(axis=-1) == 30).all()


def test_chains_are_pooled_if_one_has_few_such_draws():
    posterior = normal_posterior()
    posterior.draws["num_clusters"][1, 5:] = 1
    found = posterior.relabel()
    assert found.draws["weights"].shape == (1, 65, 2)
    assert found.probability == pytest.approx(65 / 120)
    with pytest.raises(ValueError, match="No draw has 5 clusters"):
        posterior.relabel(5)


@pytest.mark.parametrize(
    ("peaks", "spoil"),
    [
        ((0, 8), lambda locs: locs % 24),
        ((0.3, 8), lambda locs: locs % 24),
        ((0, 8, 16), lambda locs: locs % 24),
        ((8, 16), lambda locs: locs * np.random.default_rng(0).choice([-1, 1], locs.shape)),
    ],
    ids=["midnight", "seldom wraps", "three peaks", "either sign"],
)
def test_far_values_that_mean_the_same_stay_in_one_cluster(peaks, spoil):
    sizes = (40, 30, 20)[: len(peaks)]
    posterior = normal_posterior(np.c_[list(peaks)], sizes, draws=200)
    expected = posterior.relabel().draws["loc"][:, ::2]
    locs = posterior.components.parameters["loc"]
    locs[:] = spoil(locs)
    found = posterior.relabel()
    assert (found.method, found.non_permutation_rate) == ("allocations", 0)
    np.testing.assert_allclose(*np.cos(np.array([found.draws["loc"], expected]) * np.pi / 12))
    assert posterior.partition("map").equals(posterior.partition())
