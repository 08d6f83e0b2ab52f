"""The defaults of `sample`, and the checks that its arguments go together."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.distributions.fisher_snedecor import FisherSnedecor
from nlpmix_jax.distributions.shifted import Shifted
from nlpmix_jax.distributions.weights import DynamicMFM, StaticMFM
from nlpmix_jax.families import Family, Product
from nlpmix_jax.families.declarations import Withheld
from nlpmix_jax.families.repulsion import bind_repulsion, default_concentration
from nlpmix_jax.families.wide.cells import WideFamily
from nlpmix_jax.infer import effort, inputs
from nlpmix_jax.infer.results import RESERVED_NAMES
from nlpmix_jax.posterior.diagnostics import MANY_CHAINS
from nlpmix_jax.posterior.known.coding import AXIS, COEFFICIENT, INTERCEPT, Coding
from nlpmix_jax.posterior.limits import physical_memory
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.known import Design, KnownLabels
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.model import Model, assemble, largest_count, round_up
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.telescoping import TelescopingSampler
from nlpmix_jax.samplers.weights_prior import Recipe, Weights, WeightsPrior, weights_prior

_SAMPLERS = {
    "telescoping": TelescopingSampler,
    "conditional": ConditionalSampler,
    "marginal": MarginalSampler,
}
_TYPICAL_COMPONENTS = 5
# By default a chain of a wide family keeps about this many numbers for each component.
_WIDE_NUMBERS, _FEWEST_SAMPLES = 2e6, 200
_MOST_LENGTHS = 10
# The fewest draws that a run with a target is judged by, for a few chains and for many.
_FIRST_LENGTHS = (100, 24)


def choose_num_samples(num_rows: int, num_samples: int | None, family: Family | None = None) -> int:
    """The draws to keep from a chain. `family` is bound."""
    if num_samples is not None:
        return check_count("num_samples", num_samples)
    usual = effort.default_num_samples(num_rows)
    # Dense results keep the shapes that `HierarchicalNormal` gives them.
    if not isinstance(family, WideFamily) or "covariance" in family.parameter_dims:
        return usual
    room = int(round(_WIDE_NUMBERS / _numbers(family, family.parameter_dims), -2))
    return min(usual, max(room, _FEWEST_SAMPLES))


def check_target(target_ess: Any) -> float:
    """The ESS to stop at, or 0 for a run of fixed length."""
    if target_ess is None:
        return 0.0
    if not isinstance(target_ess, numbers.Real) or isinstance(target_ess, bool):
        raise TypeError(f"target_ess must be a number, such as 400, or None; got {target_ess!r}.")
    if not 0 < float(target_ess) < math.inf:
        raise ValueError(f"target_ess must be positive and finite; got {target_ess!r}.")
    return float(target_ess)


def most_samples(model: Model, num_chains: int, usual: int) -> int:
    """The default limit of a run with a target: ten times the usual length, if memory allows."""
    fitting = (
        times * usual
        for times in range(_MOST_LENGTHS, 0, -1)
        if _bytes_of(model, num_chains, times * usual) <= physical_memory() / 2
    )
    return next(fitting, usual)


def lengths(num_samples: int, num_chains: int, target_ess: float) -> list[int]:
    """The numbers of draws at which a run may stop. A higher limit keeps the earlier ones."""
    length = _FIRST_LENGTHS[num_chains >= MANY_CHAINS]
    length, earlier = max(length, math.ceil(target_ess / num_chains)), []
    while target_ess and length < num_samples:
        earlier.append(length)
        length += length // 4
    return [*earlier, num_samples]


def choose_model(
    frame: pd.DataFrame,
    family: Family,
    weights: Weights | None,
    repulsion: str | None,
    max_components: int | None,
    num_shards: int,
) -> tuple[Model, Weights]:
    """The model bound to the data, and its weights as a user would have written them."""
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


def with_known_rows(
    model: Model, labels: pd.Series | None, covariates: pd.DataFrame | None = None
) -> Model:
    """The model given these, as `row_tables.py` reads them."""
    limit = round_up(model.num_rows)
    known = None if labels is None else KnownLabels.of(labels.cat.codes.to_numpy(), limit)
    if covariates is None:
        return model.replace(known=known)
    family = model.family
    if taken := {INTERCEPT, COEFFICIENT, AXIS} & {*family.parameter_dims, *family.coords()}:
        raise ValueError(
            f"With covariates, the results use the name {taken.pop()!r}. Rename that parameter or "
            "axis of the family."
        )
    return model.replace(known=known, design=Design.of(Coding(covariates).standardized(), round_up))


def _count_prior() -> Shifted:
    # FMG's BNB(1, 4, 3), in NumPyro's order of arguments.
    return Shifted(dist.BetaNegativeBinomial(3.0, 4.0, 1.0, validate_args=False))


def _dynamic_weights(cap: int) -> DynamicMFM:
    return DynamicMFM(_count_prior(), numpyro.sample("alpha", FisherSnedecor(6.0, 3.0)), cap)


def prior_of(weights: Weights) -> WeightsPrior:
    """`weights_prior`, with nothing traced or compiled to learn what the default weights are."""
    if not (isinstance(weights, functools.partial) and weights.func is _dynamic_weights):
        return weights_prior(weights)
    (cap,) = weights.args
    # `_count_prior` has p(K) = 1440 / ((K + 2) ... (K + 6)).
    pmf = 1.0 / np.prod(np.arange(1.0, cap + 1)[:, None] + np.arange(2, 7), axis=1)
    return WeightsPrior(
        context=None,
        log_pmf=np.log(pmf / pmf.sum()).astype(jax.dtypes.canonicalize_dtype(float)),
        recipe=Recipe(lambda _: weights(), weights.args, (("alpha", ()),)),
        max_components=cap,
        is_fixed=False,
        is_dirichlet=True,
        has_jump_law=False,
    )


def choose_sampler(model: Model, name: str | None, split_merge: bool | None) -> tuple[str, Sampler]:
    """The sampler's name, and the sampler, checked against the model."""
    if name is not None and name not in tuple(_SAMPLERS):
        raise ValueError(f"sampler must be one of {tuple(_SAMPLERS)} or None; got {name!r}.")
    if split_merge and not _takes_split_merge(model.family):
        raise ValueError(f"split_merge=True, but {type(model.family).__name__} has no such move.")
    if split_merge is None:
        split_merge = _takes_split_merge(model.family)
    telescopes = model.weights.is_mfm if model.repulsion is None else model.weights.is_dirichlet
    name = name or ("telescoping" if telescopes else "conditional")
    # With few components there is nothing to save by leaving some out.
    skips = name != "marginal" and model.repulsion is None and model.weights.max_components > 12
    sampler = _SAMPLERS[name](bool(split_merge), skip_dormant=skips)
    sampler.check(model)
    return name, sampler


def _takes_split_merge(family: Family) -> bool:
    """A subclass whose splits are withheld has been warned, and runs and resumes without them."""
    if isinstance(family, Product):
        return all(_takes_split_merge(part) for _, part in family.parts())
    flags = (type(family).can_split, type(family).is_conjugate)
    return family.can_split or any(isinstance(flag, Withheld) for flag in flags)


def _check_names(prior: WeightsPrior, family: Family) -> None:
    """Hyperparameters must not hide another entry of `draws`."""
    for name, _ in prior.recipe.sites:
        if name in RESERVED_NAMES or name in family.shared_dims:
            raise ValueError(f"The results already use the name {name!r}. Rename that sample site.")


def _numbers(family: Family, dims: Mapping[str, tuple[str, ...]]) -> int:
    """How many numbers these parameters hold."""
    sizes = {name: len(labels) for name, labels in family.coords().items()}
    return sum(math.prod(sizes.get(name, 1) for name in axes) for axes in dims.values())


def bytes_needed(component: int, shared: int, rows: int, chains: int, samples: int) -> int:
    """Roughly a run's memory, if a component and what is shared hold this many numbers."""
    draw = 8 + shared + _TYPICAL_COMPONENTS * (2 + component)
    # Each number is held raw and then in float64; each label in a few copies of the state.
    return chains * (12 * samples * draw + 32 * rows)


def _bytes_of(model: Model, chains: int, samples: int) -> int:
    family = model.family
    component, shared = (_numbers(family, of) for of in (family.parameter_dims, family.shared_dims))
    return bytes_needed(component, shared, model.num_rows, chains, samples)


def check_size(model: Model, chains: int, warmup: int, samples: int, thinning: int) -> None:
    """Refuse a run that is too long to count or too large to hold."""
    if warmup + samples * thinning >= 2**30:
        raise ValueError("num_warmup + num_samples * thinning must be below 2**30.")
    needed, available = _bytes_of(model, chains, samples), physical_memory()
    if needed > available:
        raise ValueError(
            f"These draws would take about {needed / 2**30:,.0f} GB, and this machine has "
            f"{available / 2**30:,.0f} GB. Lower num_samples or num_chains; thinning keeps the run "
            "as long with fewer draws."
        )
