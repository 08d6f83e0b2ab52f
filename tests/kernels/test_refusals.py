"""Models that the kernels cannot sample exactly are refused, by site, rule and rewrite."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.infer.reparam import CircularReparam

import nlpmix_jax as nm
from nlpmix_jax.infer.kernels import rules
from tests.support.kernels import run

CAP = 4
Y = np.array([0.3, -1.2, 2.5, 0.9, 1.1])
IID = "independent and identically distributed"
ONE_LAW = "one distribution that includes the factor"
MIXING = "used, unchanged, as the mixture's weights"


def weights(name="w", concentration=1.0, **options):
    return sample(name, nm.StaticMFM(dist.DiscreteUniform(1, CAP), concentration, CAP), **options)


def slots(name="loc", loc=0.0, size=CAP, law=None):
    with plate("component", size):
        return sample(name, law or dist.Normal(loc, 10.0))


def observe(w, loc, name="y", obs=Y, **options):
    law = dist.MixtureSameFamily(dist.Categorical(w), dist.Normal(loc, 1.0))
    with plate("obs", len(obs)):
        sample(name, law, obs=obs, **options)


def two_mixtures():
    w, loc = weights(), slots()
    observe(w, loc)
    observe(w, loc, "z")


def weights_in_likelihood():
    w = weights()
    observe(w, slots() + w)


def weights_in_prior():
    w = weights()
    observe(w, slots(loc=w.max()))


def tempered_weights():
    w = weights() ** 2
    observe(w / w.sum(), slots())


def floored_weights():
    observe(weights() + 1e-12, slots())


def shared_hyperparameter():
    alpha = sample("alpha", dist.Gamma(2.0))
    observe(weights(concentration=alpha), slots(loc=alpha))


def factor_on_slots():
    loc = slots()
    numpyro.factor("apart", -jnp.sum(1 / jnp.diff(loc) ** 2))
    observe(weights(), loc)


def factor_in_plate():
    with plate("component", CAP):
        loc = sample("loc", dist.Normal())
        numpyro.factor("tilt", loc)
    observe(weights(), loc)


def ridge():
    loc = slots()
    numpyro.factor("ridge", -jnp.sum(loc**2))
    observe(weights(), loc)


def angles():
    law = dist.VonMises(slots(law=dist.VonMises(0.0, 0.1)), 2.0)
    sample("y", nm.ComponentMixture(weights(), law), obs=Y)


def ordered_vector():
    base = dist.Normal(jnp.zeros(CAP), 1.0).to_event(1)
    loc = sample("loc", dist.TransformedDistribution(base, dist.transforms.OrderedTransform()))
    observe(weights(), loc + slots("shift"))


def own_index():
    with plate("component", CAP) as index:
        loc = sample("loc", dist.Normal())
    observe(weights(), loc + index)


def tie_at_large_values():
    loc = slots()
    observe(weights(), loc + (loc.max() > 500))


def global_after_slots():
    loc = slots()
    observe(weights(), loc + sample("shift", dist.Normal(loc.mean())))


def in_slots(name, law):
    return lambda: observe(weights(), slots() + slots(name, law=law))


def classed(likelihood, mask=True):
    """A model whose rows have a class and a latent, and then `likelihood(loc, z, error)`."""

    def model():
        w, loc = weights(), slots()
        with plate("obs", len(Y)):
            z = sample("z", dist.Categorical(w))
            error = sample("error", dist.Normal().mask(mask))
            sample("y", dist.Normal(likelihood(loc, z, error)), obs=Y)

    return model


def long_format():
    w, loc = weights(), slots()
    with plate("subject", 2):
        z = sample("z", dist.Categorical(w))
    with plate("visit", len(Y)):
        sample("y", dist.Normal(loc[z[np.array([0, 0, 0, 1, 1])]]), obs=Y)


def masked_class_with_seen_row():
    w, loc = weights(), slots()
    with plate("obs", len(Y)):
        sample("y", dist.Normal(loc[sample("z", dist.Categorical(w).mask(Y > 0))]), obs=Y)


def repelled(k):
    def model():
        w = weights()
        observe(w, sample("loc", nm.MOMNormal(k(w), 0.0, 9.0))[:, 0])

    return model


def shifted_observations():
    observe(weights(), slots(), obs=Y - sample("shift", dist.Normal()))


def under(handler):
    def model():
        w, loc = weights(), slots()
        with handler:
            observe(w, loc)

    return model


def subsampled():
    law = nm.ComponentMixture(weights(), dist.Normal(slots()))
    with plate("obs", len(Y), subsample_size=2) as rows:
        sample("y", law, obs=jnp.asarray(Y)[rows])


def counts(obs, law):
    return lambda: sample(
        "y", nm.ComponentMixture(weights(), law(jax.nn.sigmoid(slots()))), obs=obs
    )


def general_mixture():
    w, loc = weights(), slots()
    parts = [dist.Normal(loc[slot]) for slot in range(CAP)]
    sample("y", dist.MixtureGeneral(dist.Categorical(w), parts), obs=Y)


def extra_site_beside_family():
    sample("other", dist.Normal())
    nm.mixture("y", weights(), nm.families.Normal(), obs=Y)


def factor_beside_family():
    w = weights()
    numpyro.factor("even", -jnp.sum(w**2))
    nm.mixture("y", w, nm.families.Normal(), obs=Y)


def conditioned_family():
    with handlers.condition(data={"y_loc": np.zeros((CAP, 1))}):
        nm.mixture("y", weights(), nm.families.Normal(), obs=Y)


WITH_NAN = np.array([0.0, 1.0, np.nan, 2.0, 3.0])
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
REFUSED = {
    "no weights": (
        lambda: observe(sample("w", dist.Dirichlet(np.ones(CAP))), slots()),
        "None of the sites.*exactly one latent weights",
    ),
    "two weights": (lambda: (weights("v"), observe(weights(), slots())), "'w' is a second weights"),
    "observed weights": (lambda: observe(weights(obs=np.eye(CAP)[0]), slots()), "'w' is observed"),
    "no mixture": (lambda: (weights(), slots()), "None of the sites.*exactly one site mixes"),
    "two mixtures": (two_mixtures, "'z' is a second observed mixture"),
    "general mixture": (general_mixture, f"'y' is a MixtureGeneral.*{IID}"),
    "weights in likelihood": (weights_in_likelihood, f"'y' has parameters.*{MIXING}"),
    "weights in prior": (weights_in_prior, f"'loc' has parameters.*{MIXING}"),
    "weights unused": (lambda: (weights(), observe(np.ones(CAP) / CAP, slots())), f"'y'.*{MIXING}"),
    "tempered weights": (tempered_weights, f"'y' mixes by a function.*{MIXING}"),
    "floored weights": (floored_weights, f"'y' mixes by a function.*{MIXING}"),
    "shared hyperparameter": (shared_hyperparameter, "'alpha' feeds both.*'loc'.*nothing else"),
    "factor": (factor_on_slots, "'apart' adds to the prior of 'loc'.*MOMNormal"),
    "factor in plate": (factor_in_plate, f"'tilt' is an observation or a factor.*{ONE_LAW}"),
    "factor on all slots alike": (ridge, f"'ridge' adds to the prior of 'loc'.*{ONE_LAW}"),
    "circular": (
        handlers.reparam(angles, {"loc": CircularReparam()}),
        "Leave out.*CircularReparam",
    ),
    "global after slots": (global_after_slots, f"'shift' ties the slots.*{IID}"),
    "ordered vector": (ordered_vector, "'loc' is outside the component plate.*plate of size"),
    "sorted": (lambda: observe(weights(), jnp.sort(slots())), f"'y'.*reads other slots.*{IID}"),
    "tie at large values": (tie_at_large_values, f"'y'.*reads other slots.*{IID}"),
    "own index": (own_index, f"'y' has a likelihood that varies with the slot's index.*{IID}"),
    "prior varies slightly": (
        lambda: observe(weights(), slots(loc=1e-3 * np.arange(CAP))),
        f"'loc' has a prior that varies.*{IID}",
    ),
    "prior reads other slots": (
        lambda: observe(weights(), slots(loc=slots("centre").mean())),
        f"'loc' has a prior in which one slot reads other.*{IID}",
    ),
    "plate too large": (
        lambda: observe(weights(), slots(size=7)),
        "'loc' is in the plate 'component' of size 7.*max_components",
    ),
    "no plate": (
        lambda: observe(weights(), sample("loc", dist.Normal().expand([CAP]))),
        "'y' has no parameter.*plate of size max_components",
    ),
    "discrete": (in_slots("flag", dist.Bernoulli(0.5)), "'flag' is discrete.*continuous"),
    "improper": (in_slots("flat", FLAT), "'flat' has a prior that cannot be sampled.*proper"),
    "class as a number": (
        classed(lambda loc, z, e: loc[z] + z + e),
        "varies with the slot's index",
    ),
    "another row's class": (classed(lambda loc, z, e: loc[z[::-1]] + e), "'y' reads another row's"),
    "one row reads one other": (
        classed(lambda loc, z, e: loc[z] + e.at[1].add(1e-3 * e[3])),
        "'y' reads another row's",
    ),
    "long format": (long_format, "'y' does not have a part for each row of 'z'"),
    "masked latent is read": (classed(lambda loc, z, e: loc[z] + e, Y > 0), "'error'.*still read"),
    "masked class is read": (
        masked_class_with_seen_row,
        "'y' has a density, but 'z' a mask.*row 1",
    ),
    "masked slots": (in_slots("flat", dist.Normal().mask(False)), "'flat' is masked"),
    "fixed k": (repelled(lambda w: CAP), "'loc' has a fixed k.*weights themselves"),
    "other weights": (repelled(lambda w: w[::-1]), "'loc' does not take 'w' itself"),
    "computed observations": (shifted_observations, "'y' has observations computed from"),
    "scale": (
        under(handlers.scale(scale=2.0)),
        "'y' is scaled.*row weights.*not supported.*repeat",
    ),
    "subsample": (subsampled, "'obs' is a plate that subsamples"),
    "broadcast rows": (lambda: observe(weights(), slots(), obs=Y[:, None]), "'y'.*counted once"),
    "NaN": (lambda: observe(weights(), slots(), obs=WITH_NAN), "'y' has NaN or inf in row 2"),
    "NaN covariate": (
        lambda: observe(weights(), slots() * WITH_NAN[:, None]),
        "'y' has a NaN likelihood in row 2",
    ),
    "negative count": (
        counts(np.array([1, -2]), dist.Poisson),
        "'y'.*outside the support in row 1",
    ),
    "too many successes": (
        counts(np.array([9, 2]), lambda chance: dist.Binomial(5, chance)),
        "'y'.*outside the support in row 0",
    ),
    "reserved name": (lambda: observe(weights("num_clusters"), slots()), "reserved name"),
    "family and site": (extra_site_beside_family, "'other' is not a hyperparameter"),
    "family and factor": (factor_beside_family, "'even' is not a hyperparameter"),
    "family conditioned": (conditioned_family, "'y_loc' is conditioned on"),
    "family and reversed weights": (
        lambda: nm.mixture("y", weights()[::-1], nm.families.Normal(), obs=Y),
        f"'y' does not mix by 'w'.*{MIXING}",
    ),
    "family without obs": (
        lambda: nm.mixture("y", weights(), nm.families.Poisson(1, 1), num_observations=3),
        "'y' is a mixture with no obs",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusal(name):
    model, message = REFUSED[name]
    with pytest.raises(ValueError, match=message) as caught:
        nm.Telescoping(model).init(jax.random.key(0), 0)
    assert any(str(caught.value).endswith(str(rule)) for rule in REWRITES)


def fixed_count():
    observe(sample("w", nm.StaticMFM(CAP, 0.5)), slots())


def two_outcomes():
    w, loc, other = weights(), slots(), slots("other")
    with plate("obs", len(Y)):
        z = sample("z", dist.Categorical(w))
        sample("y", dist.Normal(loc[z]), obs=Y)
        sample("x", dist.Normal(other[z]), obs=-Y)


def wide_format():
    w, loc, table = weights(), slots(), np.append(Y, np.nan).reshape(2, 3).T
    with plate("subject", 2):
        z = sample("z", dist.Categorical(w))
        with plate("visit", 3), handlers.mask(mask=~np.isnan(table)):
            sample("y", dist.Normal(loc[z]), obs=table)


def repeated_rows():
    observe(weights(), slots(), obs=np.repeat(Y, np.arange(1, 6)))


def masked_outcome_and_flat_prior():
    w, loc, shift = weights(), slots(), sample("shift", FLAT)
    with plate("obs", len(Y)):
        z, error = sample("z", dist.Categorical(w)), sample("error", dist.Normal())
        with handlers.mask(mask=Y > 0):
            sample("y", dist.Normal(loc[z] + error + shift), obs=Y)


def summed_out():
    w, loc = weights(), slots()
    with plate("obs", len(Y)):
        centre = numpyro.deterministic("centre", loc[sample("z", dist.Categorical(w))])
        law = dist.Normal(centre[:, None], np.array([1.0, 5.0]))
        sample("y", dist.MixtureSameFamily(dist.Categorical(np.array([0.9, 0.1])), law), obs=Y)


def own_hyperparameters():
    alpha, centre = sample("alpha", dist.Gamma(2.0)), sample("centre", dist.Gamma(2.0))
    observe(weights(concentration=alpha), slots(loc=centre))


def scanned():
    drift = sample("drift", dist.Normal())
    path = jax.lax.scan(lambda at, _: (0.5 * at + drift, at), jnp.zeros(()), length=len(Y))[1]
    observe(weights(), slots() + path[:, None])


def hidden_row():
    observe(weights(), slots(), obs=WITH_NAN, obs_mask=~np.isnan(WITH_NAN))


def plain():
    observe(weights(concentration=4.0), slots())


def shifted_law():
    observe(weights(), slots() + sample("shift", dist.Normal()))


def known_rows():
    w, loc, b = weights(), slots(), slots("b")
    with plate("obs", len(Y)):
        codes, by_row = np.array([1, -1, -1, 0, 1]), jnp.log(w) + np.arange(5.0)[:, None] * b
        z = sample("z", dist.Categorical(logits=by_row), obs=codes, obs_mask=codes >= 0)
        sample("y", dist.Normal(loc[z]), obs=Y)


REPELLED = repelled(lambda w: w)
REWRITES = {
    rules.ONE_WEIGHTS: fixed_count,
    rules.ONE_MIXTURE: two_outcomes,
    rules.MIXING_ONLY: plain,
    rules.LABELS: known_rows,
    rules.COVARIATES: known_rows,
    rules.IID_SLOTS: REPELLED,
    rules.IN_PLATE: plain,
    rules.OWN_ROW: wide_format,
    rules.UNSCALED: repeated_rows,
    rules.NO_SLOT_FACTOR: angles,
    rules.MASKS: masked_outcome_and_flat_prior,
    rules.CONTINUOUS: summed_out,
    rules.SEPARATE: own_hyperparameters,
    rules.PROPER: plain,
    rules.VALID_DATA: hidden_row,
    rules.FIXED_DATA: shifted_law,
    rules.PLAIN_SITES: scanned,
    rules.REPULSION: REPELLED,
    rules.BESIDE_FAMILY: shifted_law,
}
REWRITTEN = list(dict.fromkeys(REWRITES.values()))


def test_every_rule_has_a_rewrite():
    assert set(REWRITES) == {rule for rule in vars(rules).values() if isinstance(rule, rules.Rule)}


@pytest.mark.parametrize("model", REWRITTEN)
@pytest.mark.stack
def test_a_rewrite_is_accepted(model):
    state = jax.eval_shape(lambda key: nm.Telescoping(model).init(key, 0), jax.random.key(0))
    assert len(state.z["loc"]) == CAP


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::nlpmix_jax.ConvergenceWarning", "ignore:The cap")
@pytest.mark.parametrize("model", REWRITTEN)
def test_a_rewrite_runs(model):
    mcmc = run(nm.Telescoping(model), num_chains=1, num_warmup=50, num_samples=200)
    fits = nm.Posterior.from_mcmc(mcmc).draws["data_log_likelihood"]
    assert np.isfinite(fits).all() and len(np.unique(fits)) > 100


def test_kernel_that_does_not_suit_the_weights():
    def model():
        observe(sample("w", nm.DynamicMFM(dist.DiscreteUniform(1, CAP), 1.0, CAP)), slots())

    with pytest.raises(ValueError, match="use the telescoping sampler"):
        nm.Conditional(model).init(jax.random.key(0), 0)


def test_the_marginal_kernel_takes_no_repulsion():
    def model():
        nm.mixture("y", weights(), nm.families.Normal(), repulsion="mom", obs=Y)

    with pytest.raises(ValueError, match=r"'y' has a repulsion.*Telescoping"):
        nm.Marginal(model).init(jax.random.key(0), 0)
    with pytest.raises(ValueError, match=r"'loc' has a repulsion.*Telescoping"):
        nm.Marginal(REPELLED).init(jax.random.key(0), 0)


def test_bad_arguments():
    kernel = nm.Telescoping(lambda y: observe(weights(), slots(), obs=y))
    with pytest.raises(ValueError, match="takes no init_params"):
        kernel.init(jax.random.key(0), 0, {"loc": np.zeros(CAP)}, (Y,))
    with pytest.raises(TypeError, match="arguments are traced"):
        jax.eval_shape(lambda y: kernel.init(jax.random.key(0), 0, None, (y,)), Y)
    with pytest.raises(TypeError, match="must be a NumPyro model"):
        nm.Telescoping(Y)
    with pytest.raises(ValueError, match="init_clusters"):
        nm.Telescoping(slots, init_clusters=0)
    with pytest.raises(TypeError, match="init_strategy must be"):
        nm.Telescoping(slots, init_strategy="median")
