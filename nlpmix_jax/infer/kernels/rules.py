"""What a model must keep to if the kernels are to sample it exactly, and how to mend it."""

from typing import NamedTuple, NoReturn


class Rule(NamedTuple):
    """A test runs a model that follows each `rewrite`."""

    text: str
    rewrite: str

    def __str__(self) -> str:
        return f"Rule: {self.text}. Rewrite: {self.rewrite}."


def refuse(site: str, problem: str, rule: Rule) -> NoReturn:
    """Raise the error for a model that cannot be sampled exactly."""
    raise ValueError(f"Site {site!r} {problem}. {rule}")


def is_refusal(error: Exception) -> bool:
    """Whether this comes from a rule, and is not the model's own error."""
    return "Rule: " in str(error)


ONE_WEIGHTS = Rule(
    "a model needs exactly one latent weights site (StaticMFM, DynamicMFM, NormIFPP or "
    "DirichletProcess), outside any plate",
    "draw the weights once; StaticMFM(k, concentration) takes the place of a Dirichlet",
)
ONE_MIXTURE = Rule(
    "exactly one site mixes by the weights (a Categorical class, MixtureSameFamily, "
    "ComponentMixture or nlpmix_jax.mixture), and something observed must depend on it",
    "draw z from Categorical(weights) in the rows' plate, index the parameters of every outcome by "
    "z, and pass the data as obs",
)
MIXING_ONLY = Rule(
    "the weights must be used, unchanged, as the mixture's weights and for nothing else",
    "pass them straight to the mixture, and make them more or less even by their concentration",
)
LABELS = Rule(
    "known labels must be fixed data, numbered 0, 1, ... with no gap, and have no other mask",
    "pass the codes of pandas.factorize as obs, and obs_mask=codes >= 0",
)
COVARIATES = Rule(
    "a row's logits must be the log weights plus its covariates times each slot's own slopes, "
    "which have a fixed Normal prior and feed nothing else",
    "draw b from a Normal in the component plate, and use Categorical(logits=jnp.log(weights) + "
    "x @ b.T)",
)
IID_SLOTS = Rule(
    "component slots must be independent and identically distributed given the global sites",
    "give all the slots one prior, and let a row read only its own. Order the clusters afterwards "
    "with relabel(), or keep them apart with MOMNormal(weights, ...)",
)
NO_SLOT_FACTOR = Rule(
    "empty slots are drawn from the slots' prior, so no factor or observation may add to it",
    "draw the site from one distribution that includes the factor. Leave out a reparameteriser "
    "that adds one, such as CircularReparam: VonMises needs none. For a factor that orders or "
    "separates the slots, use relabel() afterwards, or MOMNormal(weights, ...)",
)
IN_PLATE = Rule(
    "component parameters must be drawn in a plate of size max_components, outside the rows' plate",
    "draw them under numpyro.plate('component', max_components)",
)
OWN_ROW = Rule(
    "a site that reads classes or row latents must be in the rows' plate, and read its own row's",
    "lay repeated measurements out as (visits, rows), in an inner plate under handlers.mask",
)
UNSCALED = Rule(
    "row weights, other scales and subsampling are not supported",
    "pass all the rows, unscaled. Where the weights are whole counts, repeat each row that many "
    "times, with np.repeat",
)
MASKS = Rule(
    "a mask must be fixed data, and must hide all that depends on a latent value that it hides",
    "mask the observed sites only. For a flat prior on a global site, use ImproperUniform",
)
CONTINUOUS = Rule(
    "latent sites other than the weights and the class must have a continuous density",
    "sum a discrete site out, as a mixture with fixed weights does. For a point mass, use "
    "numpyro.deterministic",
)
SEPARATE = Rule(
    "a hyperparameter of the weights must be global, and feed nothing else",
    "give each use its own site",
)
PROPER = Rule(
    "component priors must be proper, since empty slots are drawn from them",
    "use a wide prior that can be sampled, such as a Normal",
)
VALID_DATA = Rule(
    "observations and covariates must be finite, and observations in the components' support",
    "correct the row, or hide it with handlers.mask or obs_mask",
)
FIXED_DATA = Rule(
    "observations must be fixed data, and each be counted once, without broadcasting",
    "pass them unchanged, in the shape of their distribution, and shift or scale that instead",
)
PLAIN_SITES = Rule(
    "sites must be plain sample or deterministic sites, each with a name of its own",
    "rename the site. In place of numpyro's scan, compute with jax.lax.scan and observe in a plate",
)
REPULSION = Rule(
    "a repulsive site must have a point for each component, and needs the Telescoping or "
    "Conditional kernel",
    "draw it outside any plate, with the weights themselves as its k",
)
BESIDE_FAMILY = Rule(
    "beside nlpmix_jax.mixture, a model may only draw the weights and their hyperpriors",
    "write the components' priors by hand, or set the family's through its arguments",
)
