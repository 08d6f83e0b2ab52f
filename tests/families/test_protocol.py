"""What every family must do, checked against its reference in tests/support/references.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from nlpmix_jax.families import Family
from nlpmix_jax.families.base import membership
from nlpmix_jax.numerics.noise import Noise
from tests.support.family_cases import CASES
from tests.support.references import ROWS

CONJUGATE = [name for name, case in CASES.items() if case.is_conjugate]
# Slots: two clusters, their union, no rows, and then each row alone.
GROUPS = [[0, 1], [2, 3, 4], [0, 1, 2, 3, 4], [], *([row] for row in range(ROWS))]
MEMBERS = np.array([np.isin(np.arange(ROWS), group) for group in GROUPS], np.float32)
DRAWS = 4000
FALSE_ALARM = 1e-4


def one(values, index):
    return {name: np.asarray(value[index], float) for name, value in values.items()}


def assert_trees_close(found, wanted, **tolerance):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, **tolerance), found, wanted)


def assert_same_distribution(found, wanted):
    """Two samples agree entry by entry, by a Bonferroni Kolmogorov-Smirnov test."""
    found, wanted = (np.reshape(each, (len(each), -1)).astype(float) for each in (found, wanted))
    smallest = stats.ks_2samp(found.round(3), wanted.round(3), method="asymp").pvalue.min()
    assert smallest > FALSE_ALARM / found.shape[1]


@pytest.mark.parametrize("name", CASES)
def test_log_likelihood_is_scipys(name):
    family, frame, _, values = CASES[name].example()
    found = jax.jit(type(family).log_likelihood)(
        family, family.restore(values), family.encode(frame)
    )
    reference = CASES[name].reference
    wanted = [reference.log_likelihood(one(values, slot), frame.to_numpy()) for slot in range(ROWS)]
    np.testing.assert_allclose(found + family.log_jacobian(frame), wanted, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_decode_undoes_restore_over_leading_axes_and_names_them(name):
    family, _, shared, _ = CASES[name].example()
    values = CASES[name].reference.draw(np.random.default_rng(1), shared, (2, 3))
    decoded = family.decode(family.restore(values))
    assert_trees_close(decoded, values, rtol=1e-9)
    assert all(isinstance(value, np.ndarray) for value in decoded.values())
    jax.eval_shape(lambda traced: family.decode(family.restore(traced)), values)

    def shapes(dims):
        return {key: tuple(len(family.coords()[axis]) for axis in dims[key]) for key in dims}

    assert shapes(family.parameter_dims) == {key: values[key].shape[2:] for key in values}
    assert shapes(family.shared_dims) == {key: np.shape(shared[key]) for key in shared}
    start = jax.eval_shape(lambda: family.decode_shared(family.initial_shared()))
    assert shapes(family.shared_dims) == {key: start[key].shape for key in start}


def as_saved(value):
    if isinstance(value, Family):
        return type(value)(**as_saved(value.settings()))
    if isinstance(value, dict):
        return {key: as_saved(item) for key, item in value.items()}
    if isinstance(value, list):
        return [as_saved(item) for item in value]
    assert value is None or isinstance(value, str | int | float | np.ndarray)
    return value


@pytest.mark.parametrize("name", CASES)
def test_settings_rebuild_the_family(name):
    family, frame, _, _ = CASES[name].example()
    rebuilt = as_saved(family).bind(frame)
    assert_trees_close((rebuilt, rebuilt.encode(frame)), (family, family.encode(frame)), rtol=1e-12)
    assert rebuilt.coords() == family.coords()
    assert CASES[name].family.prior is None


@pytest.mark.parametrize("name", CONJUGATE)
def test_update_and_marginal_obey_bayes_rule(name):
    family, frame, _, _ = CASES[name].example()
    reference, y, rng = CASES[name].reference, frame.to_numpy(), np.random.default_rng(2)

    @jax.jit
    def compute(family, rows):
        # The groups overlap, and one call may put a row in only one slot.
        summaries = jax.vmap(lambda members: family.summarize(rows, members[None]))(MEMBERS)
        shared, summaries = family.initial_shared(), jax.tree.map(lambda x: x[:, 0], summaries)

        def slots(*index):
            return jax.tree.map(lambda leaf: leaf[np.array(index)], summaries)

        noise = Noise(np.array([1, 2], np.uint32))
        return (
            shared,
            family.log_marginal(shared, summaries),
            family.log_split_ratio(shared, None, slots(0, 1, 2), slots(3)),
            family.log_predictive(shared, slots(0, 3), slots(6, 6)),
            family.update(noise, shared, None, slots(*[2, 3] * DRAWS)),
            (family.merge(slots(0, 3), slots(1, 2)), slots(2, 2), slots(3)),
        )

    shared, marginals, ratio, predictive, draws, (merged, whole, empty) = jax.device_get(
        compute(family, family.encode(frame))
    )
    assert_trees_close(merged, whole, rtol=1e-4, atol=1e-5)
    assert not any(leaf.any() for leaf in jax.tree.leaves(empty))
    shared = family.decode_shared(shared)

    def evidence(rows):
        # Bayes' rule gives the same number at any parameters only if the posterior is right.
        posterior, values = reference.posterior(y, rows), reference.draw(rng, shared, (3,))
        found = [
            reference.log_prior(at)
            + np.sum(np.take(reference.log_likelihood(at, y), np.array(rows, int)))
            - posterior.log_prior(at)
            for at in (one(values, index) for index in range(3))
        ]
        np.testing.assert_allclose(found, found[0], atol=1e-7)
        return found[0]

    # A family may leave out a factor for each row, so the single rows' errors are taken off.
    wanted = np.array([evidence(rows) for rows in GROUPS])
    errors = marginals - wanted
    np.testing.assert_allclose(errors, MEMBERS @ errors[-ROWS:], atol=2e-4)
    gain = evidence([0, 1, 2]) - wanted[0] - evidence([2])
    assert predictive[0] - predictive[1] == pytest.approx(gain, abs=2e-4)
    if not family.shared_dims:
        assert ratio == pytest.approx(wanted[0] + wanted[1] - wanted[2], abs=2e-4)

    # The full slot is drawn from the posterior, and the empty one from the prior.
    draws = family.decode(draws)
    for start, exact in enumerate([reference.posterior(y, GROUPS[2]), reference]):
        for key, value in exact.draw(rng, shared, (10 * DRAWS,)).items():
            assert_same_distribution(draws[key][start::2], value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["product_conjugate", "product_latent", "hierarchical_2", "negative_binomial", "ordinal"],
)
def test_numpyro_distributions_draw_from_the_model(name):
    case, rng = CASES[name], np.random.default_rng(3)
    family = case.example()[0]

    def draw(key):
        keys, values = iter(jax.random.split(key, 20)), {}
        for each in family.shared_dims:
            values[each] = family.shared_prior(each).sample(next(keys))
        for each in family.parameter_dims:
            values[each] = family.component_prior(each, values).sample(next(keys))
        by_row = jax.tree.map(lambda leaf: jnp.stack([leaf] * ROWS), values)
        return values, family.distribution(by_row).sample(next(keys))

    values, y = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), DRAWS)))
    shared = case.reference.draw_shared(rng, (10 * DRAWS,))
    wanted = case.reference.draw(rng, shared, (10 * DRAWS,))
    for key, value in (shared | wanted).items():
        assert_same_distribution(values[key], value)
    by_row = {key: np.stack([value] * ROWS, axis=1) for key, value in wanted.items()}
    assert_same_distribution(y, case.reference.simulate(rng, by_row))


@pytest.mark.parametrize("name", ["product_conjugate", "student_fixed_shared", "adaptive_t_3"])
def test_distribution_scores_rows_as_scipy_does(name):
    case = CASES[name]
    family, _, _, values = case.example()
    y = case.reference.simulate(np.random.default_rng(4), values).astype(float)
    found = jax.jit(lambda values, y: family.distribution(values).log_prob(y))(values, y)
    wanted = [case.reference.log_likelihood(one(values, row), y)[row] for row in range(ROWS)]
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_compiled_methods_agree_on_shapes(name):
    family, frame, _, _ = CASES[name].example()

    def run(family, rows):
        noise, labels = Noise(np.zeros(2, np.uint32)), jnp.array([0, 1, 0, 1, -1])
        shared, first = family.initial_shared(), family.summarize(rows, membership(labels, 3))
        params = family.estimate(noise, shared, first)
        stats = family.summarize(
            family.complete(noise, params, rows, labels), membership(labels, 3)
        )
        assert family.embed(rows).shape[1:] == (ROWS,)
        assert family.log_split_ratio(shared, params, stats, stats).shape == ()
        return (shared, params, first, params), (
            family.update_shared(noise, shared, params, stats, jnp.arange(3) < 2),
            family.update(noise, shared, params, stats),
            family.merge(stats, stats),
            family.propose(noise, shared, stats),
        )

    before, after = jax.eval_shape(run, family, family.encode(frame))
    jax.tree.map(lambda a, b: np.testing.assert_equal(a.shape, b.shape), before, after)


@pytest.mark.parametrize("name", ["hierarchical_2", "diagonal", "categorical"])
def test_a_guide_that_leaves_a_row_out_is_that_of_the_other_rows(name):
    family, frame, _, _ = CASES[name].example()

    @jax.jit
    def guides(rows):
        noise, shared = Noise(np.zeros(2, np.uint32)), family.initial_shared()
        whole, rest = (
            family.summarize(rows, (jnp.arange(ROWS) >= first)[None] + 0.0) for first in (0, 1)
        )
        left_out = family.log_guide(noise, shared, whole, rows, jnp.ones((1, ROWS)))
        return left_out[0, 0], family.log_guide(noise, shared, rest, rows)[0, 0]

    np.testing.assert_allclose(*guides(family.encode(frame)), atol=1e-3)
