"""Subclasses written for the second release (commit b2813b0). They pass with it, and stay as is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import gammaln
from scipy import special

import nlpmix_jax as nm

pytestmark = pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning")

SHORT = {"num_chains": 2, "num_warmup": 100, "num_samples": 100, "progress_bar": False}
GROUPS = np.arange(60) % 2
WAITS = np.random.default_rng(0).exponential(np.where(GROUPS, 20.0, 0.05)[:, None], (60, 3))
COUNTS = np.random.default_rng(0).poisson(np.where(GROUPS, 30.0, 2.0)[:, None], (60, 2))
CALLED = set()


def noted(method):
    @functools.wraps(method)
    def call(*args, **kwargs):
        CALLED.add(method.__name__)
        return method(*args, **kwargs)

    return call


@pytest.fixture(autouse=True)
def forget_calls():
    CALLED.clear()


class Waiting(nm.families.Family):
    """Exponential columns with Gamma(1, 1) rates, through the members that the release added."""

    parameter_dims = {"rate": ("column",)}  # noqa: RUF012
    is_discrete, can_reseat, most_attempts = False, True, 2

    def __init__(self, rate=None):
        self.rate = rate

    def bind(self, frame):
        family = self.or_else(rate=1.0)
        return family.replace(columns=tuple(frame.columns), prior=np.float64(family.rate))

    def encode(self, frame):
        return {"seen": np.ones(frame.shape).T, "time": frame.to_numpy(float).T}

    def log_likelihood(self, params, rows):
        return jnp.log(params["rate"]) @ rows["seen"] - params["rate"] @ rows["time"]

    def summarize(self, rows, members):
        return {name: members @ value.T for name, value in rows.items()}

    def update(self, noise, shared, params, stats):
        draws = jax.random.gamma(noise.key(), 1.0 + stats["seen"])
        return {"rate": draws / (self.prior + stats["time"])}

    def log_marginal(self, shared, stats):
        shape, rate = 1.0 + stats["seen"], self.prior + stats["time"]
        return jnp.sum(gammaln(shape) - shape * jnp.log(rate) + jnp.log(self.prior), axis=-1)

    def distribution(self, values):
        return dist.Exponential(values["rate"]).to_event(1)

    @noted
    def log_guide(self, noise, shared, stats, rows, members=None):
        own = 0.0 if members is None else members[:, None]
        shape = 1.0 + jnp.maximum(stats["seen"][..., None] - own * rows["seen"], 0.0)
        rate = self.prior + jnp.maximum(stats["time"][..., None] - own * rows["time"], 0.0)
        return jnp.sum(jnp.log(shape / rate) - (shape + 1) * jnp.log1p(rows["time"] / rate), axis=1)

    @noted
    def log_importance(self, shared, params, stats):
        return self.log_marginal(shared, stats)

    @noted
    def summarize_overlapping(self, rows, members):
        return self.summarize(rows, members)

    @noted
    def loosen_shared(self, shared):
        return shared

    @noted
    def decode_rows(self, draws):
        return super().decode_rows(draws)

    @noted
    def component_posterior(self, name, values, stats):
        return dist.Gamma(1.0 + stats["seen"], self.rate + stats["time"]).to_event(1)

    @noted
    def bind_local(self, frame):
        return self.bind(frame)

    def model_label(self):
        return "waiting times"


class Rates(nm.families.Poisson):
    """A built-in family with a prior of its own, and one method of its model written again."""

    laws_type = nm.families.Poisson.laws_type

    def __init__(self):
        super().__init__(concentration=2.0, rate=0.25)

    @noted
    def log_likelihood(self, params, rows):
        return super().log_likelihood(params, rows)

    @noted
    def projection(self, frame):
        return super().projection(frame)


class OwnGamma(nm.JumpLaw):
    max_cluster_size = 1000

    def __init__(self, shape):
        self.shape = shape

    @property
    def batch_shape(self):
        return jnp.shape(self.shape)

    def log_laplace(self, log_u):
        return -self.shape * jax.nn.softplus(log_u)

    def log_scaled_cumulant(self, size, log_u):
        ratio = gammaln(size + self.shape) - gammaln(self.shape) - gammaln(size)
        return ratio + self.log_laplace(log_u) - size * jax.nn.softplus(-log_u)

    @noted
    def sample_log_tilted(self, noise, size, log_u):
        return jax.random.loggamma(noise.key(), size + self.shape) - jax.nn.softplus(log_u)

    def log_density(self, log_jump):
        return self.shape * log_jump - jnp.exp(log_jump) - gammaln(self.shape)


def assert_finds_the_groups(posterior):
    labels = np.asarray(posterior.partition())
    np.testing.assert_array_equal(labels != labels[0], GROUPS)


def log_evidence(selection):
    return selection.table.set_index("k")["log_evidence"][1]


@pytest.mark.slow
def test_a_family_gets_the_moves_that_it_declares():
    posterior = nm.sample(WAITS, Waiting(), max_components=12, **SHORT)
    assert_finds_the_groups(posterior)
    for move in ("split_merge", "regrow", "reseat"):
        assert any(name.startswith(move) for name in posterior.sample_stats), move
    assert posterior.predictive(5).shape == (5, 3)
    assert {"log_guide", "log_importance", "summarize_overlapping", "decode_rows"} <= CALLED
    assert "loosen_shared" in CALLED


@pytest.mark.exhaustive
def test_a_family_has_the_evidence_of_its_component_posterior():
    selection = nm.select(WAITS, Waiting(), k=[1, 2], repulsion=None, progress_bar=False)
    exact = np.sum(special.gammaln(61) - 61 * np.log(1 + WAITS.sum(axis=0)))
    assert log_evidence(selection) == pytest.approx(exact, rel=1e-5)
    assert selection.best["k"] == 2 and selection.best["model"] == "waiting times"
    assert {"component_posterior", "bind_local"} <= CALLED


def test_a_subclass_of_a_built_in_family_keeps_its_abilities():
    family = Rates()
    assert family.is_conjugate and family.can_split and family.proposes_exactly
    assert family.is_discrete and Waiting().can_reseat and not Waiting().reads_other_clusters


@pytest.mark.exhaustive
def test_a_subclass_of_a_built_in_family_selects():
    own, parent = (
        nm.select(COUNTS, family, k=[1], repulsion=None, progress_bar=False)
        for family in (Rates(), nm.families.Poisson(2.0, 0.25))
    )
    assert log_evidence(own) == pytest.approx(log_evidence(parent), rel=1e-6)


def test_a_jump_distribution_induces_the_prior_of_its_built_in_twin():
    own, twin = (
        nm.NormIFPP(nm.Shifted(dist.Poisson(2.0)), jumps, 12).num_clusters_pmf(20)
        for jumps in (OwnGamma(0.7), dist.Gamma(0.7))
    )
    np.testing.assert_allclose(own, twin, rtol=1e-4, atol=1e-10)


@pytest.mark.slow
def test_a_subclass_of_a_built_in_family_samples_under_a_jump_distribution():
    weights = nm.NormIFPP(nm.Shifted(dist.Poisson(2.0)), OwnGamma(0.7), 12)
    posterior = nm.sample(COUNTS, Rates(), weights=weights, **SHORT)
    assert_finds_the_groups(posterior)
    assert len(posterior.variable_relevance()) == 2
    assert {"log_likelihood", "projection", "sample_log_tilted"} <= CALLED
