"""The defaults of `sample`, and the checks that its arguments go together."""

import functools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.distributions.fisher_snedecor import FisherSnedecor
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, StaticMFM
from nlpmix_jax.families import Family, HierarchicalNormal, Normal
from nlpmix_jax.families.repulsion import bind_repulsion, default_concentration
from nlpmix_jax.infer import effort, inputs
from nlpmix_jax.infer.results import RESERVED_NAMES
from nlpmix_jax.posterior.limits import physical_memory
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.model import Model, assemble, largest_count
from nlpmix_jax.samplers.repulsive import UNDER_REPULSION
from nlpmix_jax.samplers.state import Sampler
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights_prior import (
    Recipe,
    Weights,
    WeightsPrior,
    from_recipe,
    weights_prior,
)

_SAMPLERS = ("telescoping", "conditional", "marginal")
_TYPICAL_COMPONENTS = 5


def choose_num_samples(num_rows: int, num_samples: int | None) -> int:
    if num_samples is not None:
        return check_count("num_samples", num_samples)
    return effort.default_num_samples(num_rows)


def choose_model(
    frame: pd.DataFrame,
    family: Family | None,
    weights: Weights | None,
    repulsion: str | None,
    max_components: int | None,
    num_shards: int,
) -> tuple[Model, Weights]:
    """The model bound to the data, and its weights as a user would have written them."""
    if family is None:
        family = inputs.default_family(frame, HierarchicalNormal if repulsion is None else Normal)
    bound, penalty = inputs.check_family(family).bind(frame), None
    if weights is None:
        cap = (100 if repulsion is None else 30) if max_components is None else max_components
        cap = check_count("max_components", cap)
        weights = functools.partial(_dynamic_weights, cap)
        if repulsion is not None:
            weights = StaticMFM(_count_prior(), default_concentration(family, frame), cap)
    elif max_components is not None:
        raise ValueError(
            "max_components caps the default weights only. With your own weights, pass it to "
            "their constructor."
        )
    prior = prior_of(weights)
    _check_names(prior, bound)
    if repulsion is not None:
        bound, penalty = bind_repulsion(family, frame, repulsion, largest_count(prior))
    return assemble(frame, bound, prior, repulsion=penalty, num_shards=num_shards), weights


def _count_prior() -> Shifted:
    # FMG's BNB(1, 4, 3), in NumPyro's order of arguments.
    return Shifted(dist.BetaNegativeBinomial(3.0, 4.0, 1.0, validate_args=False))


def _dynamic_weights(cap: int) -> DynamicMFM:
    return DynamicMFM(_count_prior(), numpyro.sample("alpha", FisherSnedecor(6.0, 3.0)), cap)


def prior_of(weights: Weights) -> WeightsPrior:
    """`weights_prior`, without tracing the default weights to learn what they are."""
    if isinstance(weights, functools.partial) and weights.func is _dynamic_weights:
        return from_recipe(Recipe(lambda _: weights(), weights.args, (("alpha", ()),)), None)
    return weights_prior(weights)


def choose_sampler(model: Model, name: str | None, split_merge: bool | None) -> tuple[str, Sampler]:
    """The sampler's name, and the sampler, checked against the model."""
    if name is not None and name not in _SAMPLERS:
        raise ValueError(f"sampler must be one of {_SAMPLERS} or None; got {name!r}.")
    if split_merge and not model.family.can_split:
        raise ValueError(f"split_merge=True, but {type(model.family).__name__} has no such move.")
    if split_merge is None:
        split_merge = model.family.can_split
    split_merge = bool(split_merge)

    sampler: Sampler
    if name == "marginal":
        sampler = MarginalSampler(split_merge=split_merge)
    elif model.repulsion is not None:
        name = name or ("telescoping" if model.weights.is_dirichlet else "conditional")
        local = TelescopingSampler if name == "telescoping" else ConditionalSampler
        sampler = UNDER_REPULSION[local](split_merge)
    else:
        name = name or ("telescoping" if model.weights.is_mfm else "conditional")
        blocked = TelescopingSampler if name == "telescoping" else ConditionalSampler
        # With few components there is nothing to save by leaving some out.
        sampler = blocked(split_merge, skip_dormant=model.weights.max_components > 12)
    sampler.check(model)
    return name, sampler


def _check_names(prior: WeightsPrior, family: Family) -> None:
    """Hyperparameters must not hide another entry of `draws`."""
    for name, _ in prior.recipe.sites:
        if name in RESERVED_NAMES or name in family.shared_dims:
            raise ValueError(f"The results already use the name {name!r}. Rename that sample site.")


def check_size(model: Model, chains: int, warmup: int, samples: int, thinning: int) -> None:
    """Refuse a run that is too long to count or too large to hold."""
    if warmup + samples * thinning >= 2**30:
        raise ValueError("num_warmup + num_samples * thinning must be below 2**30.")
    family = model.family
    sizes = {name: len(labels) for name, labels in family.coords().items()}

    def numbers(dims: tuple[str, ...]) -> int:
        return int(np.prod([sizes.get(name, 1) for name in dims]))

    component = 2 + sum(map(numbers, family.parameter_dims.values()))
    draw = 8 + sum(map(numbers, family.shared_dims.values())) + _TYPICAL_COMPONENTS * component
    # Each number is held raw and then in float64; each label in a few copies of the state.
    needed = chains * (12 * samples * draw + 32 * model.num_rows)
    available = physical_memory()
    if needed > available:
        raise ValueError(
            f"These draws would take about {needed / 2**30:,.0f} GB, and this machine has "
            f"{available / 2**30:,.0f} GB. Lower num_samples or num_chains; thinning keeps the run "
            "as long with fewer draws."
        )
