"""A column of many categories costs rows plus levels, and too many are refused."""

import jax
import numpy as np
import pandas as pd
import pytest

import nlpmix_jax as nm
from nlpmix_jax.families.counts import categorical
from nlpmix_jax.numerics.noise import Noise


def table(rows, levels):
    rng = np.random.default_rng(0)
    codes = {
        "town": (rng.integers(-1, levels, size=rows), levels),
        "size": (np.arange(rows) % 3, 3),
    }
    return pd.DataFrame(
        {name: pd.Categorical.from_codes(own, range(count)) for name, (own, count) in codes.items()}
    )


@jax.jit
def answers(family, rows, members):
    stats = family.summarize(rows, members)
    noise = Noise.from_key(jax.random.key(0))
    fits = family.log_likelihood(family.estimate(noise, (), stats), rows)
    return stats, fits, family.log_guide(noise, (), stats, rows, members), family.embed(rows)


def test_codes_give_what_indicators_give(monkeypatch):
    frame, members = table(40, 9), np.random.default_rng(1).dirichlet(np.ones(3), 40).T
    family = nm.families.Categorical().bind(frame)
    indicators = family.encode(frame)
    monkeypatch.setattr(categorical, "_MOST_INDICATORS", 8)
    codes = family.encode(frame)
    assert codes.codes.shape == (2, 40) and frame["town"].isna().any()
    for found, expected in zip(
        *(answers(family, x, members) for x in (codes, indicators)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_array_equal(family.projection(frame).amounts, frame.notna())


def test_ten_times_the_levels_take_little_more_work_and_memory():
    def cost(levels):
        frame = table(4096, levels)
        family = nm.families.Categorical().bind(frame)
        rows = family.encode(frame)
        work = answers.lower(family, rows, np.ones((8, 4096), np.float32)).cost_analysis()
        return np.array([work["flops"], work["bytes accessed"], rows.codes.nbytes])

    assert (cost(10_000) < 3 * cost(1_000)).all()


def test_too_many_levels_are_refused_until_the_rare_ones_are_merged():
    frame = table(200_000, 100_000)
    with pytest.raises(ValueError, match=r"'town' has 100,000 categories.*10,000.*Merge the rare"):
        nm.sample(frame)
    merged = frame.assign(
        town=pd.Categorical(frame["town"].cat.codes.clip(0, 9_999), range(10_000))
    )
    family = nm.families.Categorical().bind(merged)
    assert family.num_categories.tolist() == [10_000, 3]
    assert family.encode(merged).codes.shape == (2, 200_000)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")
def test_groups_are_found_among_many_levels():
    rng, group = np.random.default_rng(0), np.arange(300) % 2
    codes = {name: 300 * group + rng.integers(3, size=300) for name in "abc"}
    frame = pd.DataFrame({name: pd.Categorical(own, range(600)) for name, own in codes.items()})
    options = {"num_chains": 2, "num_warmup": 200, "num_samples": 100, "progress_bar": False}
    posterior = nm.sample(frame, nm.families.Categorical(0.01), **options)
    labels = posterior.partition().to_numpy()
    np.testing.assert_array_equal(labels != labels[0], group)
    assert (posterior.predict_proba(frame).to_numpy().argmax(axis=1) == labels).all()


@pytest.mark.parametrize("levels", [3, pytest.param(600, marks=pytest.mark.exhaustive)])
def test_a_mode_has_each_levels_frequency_however_the_rows_are_held(levels):
    codes = np.r_[np.arange(levels), np.zeros(levels, int)]
    fit = nm.mode(pd.Series(codes, dtype="category"), k=1, mle=True, num_restarts=1)
    np.testing.assert_allclose(
        fit.parameters["probability"][0], np.bincount(codes) / codes.size, rtol=1e-4
    )
