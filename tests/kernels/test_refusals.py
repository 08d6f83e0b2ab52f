"""Models that the kernels cannot sample exactly are refused, by site and rule."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample

import nlpmix_jax as nm

CAP = 4
Y = np.array([0.3, -1.2, 2.5, 0.9, 1.1])
IID = "independent and identically distributed"
MIXING = "used, unchanged, as the mixture's weights"


def weights(name="w", concentration=1.0, **options):
    return sample(name, nm.StaticMFM(dist.DiscreteUniform(1, CAP), concentration, CAP), **options)


def slots(name="loc", loc=0.0, size=CAP):
    with plate("component", size):
        return sample(name, dist.Normal(loc, 10.0))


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


def latent(name, law, size):
    def model():
        with plate("obs" if size == len(Y) else "component", size):
            value = sample(name, law)
        observe(weights(), slots() + (value[:, None] if size == len(Y) else value))

    return model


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
    "no mixture": (lambda: (weights(), slots()), "None of the sites.*one observed mixture"),
    "two mixtures": (two_mixtures, "'z' is a second observed mixture"),
    "general mixture": (general_mixture, f"'y' is a MixtureGeneral.*{IID}"),
    "weights in likelihood": (weights_in_likelihood, f"'y' has parameters.*{MIXING}"),
    "weights in prior": (weights_in_prior, f"'loc' has parameters.*{MIXING}"),
    "weights unused": (lambda: (weights(), observe(np.ones(CAP) / CAP, slots())), f"'y'.*{MIXING}"),
    "tempered weights": (tempered_weights, f"'y' mixes by a function.*{MIXING}"),
    "floored weights": (floored_weights, f"'y' mixes by a function.*{MIXING}"),
    "shared hyperparameter": (shared_hyperparameter, "'alpha' feeds both.*'loc'.*nothing else"),
    "factor": (factor_on_slots, f"'apart' ties the slots.*{IID}"),
    "factor in plate": (factor_in_plate, f"'tilt' is an observation or a factor.*{IID}"),
    "global after slots": (global_after_slots, f"'shift' ties the slots.*{IID}"),
    "ordered vector": (ordered_vector, f"'loc' is outside the component plate.*{IID}"),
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
    "discrete": (latent("flag", dist.Bernoulli(0.5), CAP), "'flag' is discrete.*continuous"),
    "improper": (latent("flat", FLAT, CAP), "'flat' has a prior that cannot be sampled.*proper"),
    "per row": (
        latent("error", dist.Normal(), len(Y)),
        "'error' is in a plate of the observations",
    ),
    "mask": (under(handlers.mask(mask=Y > 0)), "'y' is masked.*not supported"),
    "scale": (under(handlers.scale(scale=2.0)), "'y' is scaled.*not supported"),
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
    with pytest.raises(ValueError, match=message):
        nm.Telescoping(model).init(jax.random.key(0), 0)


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
