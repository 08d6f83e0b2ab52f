import tracemalloc

import numpy as np
import pandas as pd
import pytest

from nlpmix_jax.posterior import limits
from nlpmix_jax.posterior.partitions import search
from tests.support.posteriors import from_labels, normal_posterior


def together(labels):
    labels = np.asarray(labels)
    return labels[..., :, None] == labels[..., None, :]


def losses(labels, draws, loss):
    """The loss against each draw, from its definition in terms of pairs of rows."""
    own, drawn = together(labels), together(draws)
    if loss == "binder":
        return (own != drawn).mean(axis=(-2, -1))
    return np.log2(own.sum(-1) * drawn.sum(-1) / (own & drawn).sum(-1) ** 2).mean(axis=-1)


def all_partitions(n):
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return found


def noisy_draws(seed, n, draws, noise=0.3, clusters=3):
    rng = np.random.default_rng(seed)
    modes = rng.integers(clusters, size=(2, n))[(rng.random(draws) < 0.3).astype(int)]
    return np.where(
        rng.random((draws, n)) < noise, rng.integers(clusters + 1, size=modes.shape), modes
    )


@pytest.mark.parametrize("loss", ["vi", "binder"])
@pytest.mark.parametrize("exact", [True, False], ids=["exact", "local search"])
def test_partition_is_the_enumerated_optimum(loss, exact, monkeypatch):
    if not exact:
        monkeypatch.setattr(search, "_EXACT_ROWS", 0)
    for seed in range(12):
        draws = noisy_draws(seed, 7, 30, noise=0.05 * seed)
        least = min(losses(labels, draws, loss).mean() for labels in all_partitions(7))
        found = from_labels(draws[None]).partition(loss)
        assert losses(found, draws, loss).mean() == pytest.approx(least, abs=1e-12)


@pytest.mark.parametrize("loss", ["vi", "binder"])
@pytest.mark.parametrize("explored", [10, 50])
def test_no_draw_move_or_merge_beats_the_partition(loss, explored, monkeypatch):
    monkeypatch.setattr(search, "_EXPLORED_DRAWS", explored)
    draws = noisy_draws(0, 40, 50, noise=0.2, clusters=4)
    found = from_labels(draws[None]).partition(loss).to_numpy()
    names = range(found.max() + 2)
    rivals = [np.where(np.arange(40) == row, to, found) for row in range(40) for to in names]
    rivals += [np.where(found == first, second, found) for first in names for second in names]
    least = min(losses(labels, draws, loss).mean() for labels in [*rivals, *draws])
    assert losses(found, draws, loss).mean() <= least + 1e-12


def test_partition_ignores_labels_row_order_and_block_size(monkeypatch):
    rng = np.random.default_rng(1)
    draws, order = noisy_draws(2, 60, 80, noise=0.15), rng.permutation(60)
    expected = together(from_labels(draws[None]).partition())
    assert not expected.all()
    monkeypatch.setattr(limits, "BLOCK_CELLS", 100)
    renamed = np.stack([rng.permutation(4)[labels] for labels in draws])
    found = from_labels(renamed[None][..., order]).partition()
    np.testing.assert_array_equal(together(found), expected[np.ix_(order, order)])


def test_partition_is_a_series_on_the_index_numbered_by_size():
    posterior = normal_posterior(sizes=(20, 40), index=[f"r{row}" for row in range(60)])
    for loss in ("vi", "binder", "map"):
        labels = posterior.partition(loss)
        assert labels.index.equals(posterior.data.index)
        assert labels.tolist() == [1] * 20 + [0] * 40
        labels[:] = 7
        assert posterior.partition(loss).max() == 1
    with pytest.raises(ValueError, match="'vi', 'binder' or 'map'"):
        posterior.partition("ari")


def test_many_rows_need_little_memory_and_a_small_cluster_is_found():
    rng, n = np.random.default_rng(0), 100_000
    truth = np.repeat([0, 1, 2], [60_000, 39_997, 3])
    flips = (rng.random((2, 10, n)) < 0.02) & (truth < 2)
    posterior = from_labels(np.where(flips, 1 - truth, truth))
    tracemalloc.start()
    found = posterior.partition()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, truth)
    assert peak < 100e6


@pytest.mark.parametrize("loss", ["vi", "binder"])
def test_credible_ball_follows_its_definition(loss):
    draws = noisy_draws(3, 25, 100, noise=0.1)
    ball = from_labels(draws[None]).credible_ball(level=0.9, loss=loss)
    distances = losses(ball.center, draws, loss)
    assert ball.radius == pytest.approx(np.sort(distances)[89])
    assert ball.expected_loss == pytest.approx(distances.mean())
    assert losses(ball.center, ball.farthest, loss) == pytest.approx(ball.radius)
    inside = [len(set(labels)) for labels in draws[distances <= ball.radius + 1e-9]]
    assert (ball.coarsest.nunique(), ball.finest.nunique()) == (min(inside), max(inside))


def test_uncertainty_is_the_share_of_draws_that_place_a_row_elsewhere():
    draws = [[0, 0, 0, 1, 1, 1]] * 7 + [[1, 1, 0, 0, 0, 0]] * 2 + [[0, 0, 0, 1, 1, 2]]
    posterior = from_labels([draws])
    np.testing.assert_allclose(posterior.uncertainty(), [0, 0, 0.2, 0, 0, 0.1])
    given = pd.Series(list("aabbbb"))[::-1]
    np.testing.assert_allclose(posterior.uncertainty(given), [0, 0, 0.8, 0, 0, 0.1])
    with pytest.raises(ValueError, match="each of the 6"):
        posterior.uncertainty([0, 1])
    with pytest.raises(ValueError, match="level"):
        posterior.credible_ball(level=95)


def test_a_single_row():
    posterior = from_labels(np.zeros((2, 5, 1), int))
    assert posterior.partition().tolist() == [0]
    assert posterior.credible_ball().radius == 0
    assert posterior.coclustering().tolist() == [[1.0]]


def test_coclustering():
    draws = noisy_draws(0, 12, 40)
    posterior, expected = from_labels(draws.reshape(2, 20, 12)), together(draws).mean(axis=0)
    np.testing.assert_allclose(posterior.coclustering(), expected)
    np.testing.assert_allclose(posterior.coclustering([5, 2]), expected[np.ix_([5, 2], [5, 2])])
    with pytest.raises(ValueError, match="positions below 12"):
        posterior.coclustering([12])
    with pytest.raises(ValueError, match=r"GB.*rows="):
        from_labels(np.zeros((1, 1, 1_000_000), int)).coclustering()
