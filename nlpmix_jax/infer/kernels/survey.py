"""Reading a model's sites, and refusing a structure that the kernels would sample wrongly."""

import functools
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.component_mixture import ComponentMixture
from nlpmix_jax.distributions.weights import MixingWeights
from nlpmix_jax.infer.kernels.family_mixture import FamilyMixture
from nlpmix_jax.infer.kernels.program import (
    Call,
    Message,
    build_weights,
    free_shape,
    placeholder,
    unwrap,
)
from nlpmix_jax.infer.results import RESERVED_NAMES
from nlpmix_jax.samplers.weights_prior import Recipe, find_sites

ONE_WEIGHTS = (
    "a model needs exactly one latent weights site (StaticMFM, DynamicMFM or NormIFPP), outside "
    "any plate"
)
ONE_MIXTURE = (
    "a model needs exactly one observed mixture (MixtureSameFamily, ComponentMixture or "
    "nlpmix_jax.mixture)"
)
MIXING_ONLY = "the weights must be used, unchanged, as the mixture's weights and for nothing else"
IID_SLOTS = "component slots must be independent and identically distributed given the global sites"
IN_PLATE = "component parameters must be drawn in a plate of size max_components"
NO_MASKS = "masks, scales and subsampling are not supported; pass only the rows to be fitted"
CONTINUOUS = "latent sites other than the weights must have a continuous density"
SEPARATE = "a hyperparameter of the weights must feed nothing else; give each use its own site"


def refuse(site: str, problem: str, rule: str) -> NoReturn:
    """Raise the error for a model that cannot be sampled exactly."""
    raise ValueError(f"Site {site!r} {problem}. Rule: {rule}.")


class Found(NamedTuple):
    """What a first run shows of one sample site."""

    # Its arrays are tracers of a finished trace, so read only its types, shapes and Python values.
    fn: Any
    is_latent: bool
    frames: tuple[Any, ...]
    # Of the unconstrained value if latent, else of the value.
    shape: tuple[int, ...]
    batch_rank: int
    # The family's name for a site that `nlpmix_jax.mixture` declared.
    parameter: str | None


class Survey(Messenger):
    """The sites of a model that has one weights site and one observed mixture."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        self.sites: dict[str, Found] = {}
        # The plates of each deterministic site.
        self.deterministic: dict[str, tuple[Any, ...]] = {}
        self.weights = self.observed = ""
        try:
            jax.eval_shape(lambda: call.run(self))
        except (AssertionError, TypeError, ValueError) as error:
            # NumPyro's own complaint about such a plate names no site.
            if self.weights and "Rule: " not in str(error) and self._latent_plates():
                self.plates_of_full_size()
            raise
        if not self.weights:
            raise ValueError(
                f"None of the sites {list(self.sites)} is weights. Rule: {ONE_WEIGHTS}."
            )
        if not self.observed:
            raise ValueError(
                f"None of the sites {list(self.sites)} is an observed mixture. Rule: {ONE_MIXTURE}."
            )

    @property
    def max_components(self) -> int:
        return self.sites[self.weights].fn.max_components

    def latent(self) -> dict[str, Found]:
        """The latent sites, but for the weights."""
        return {n: site for n, site in self.sites.items() if site.is_latent and n != self.weights}

    def plates_of_full_size(self) -> list[str]:
        """The plates of latent sites that could be the component plate."""
        plates, cap = self._latent_plates(), self.max_components
        if not plates:
            refuse(self.observed, "has no parameter that is drawn in a plate", IN_PLATE)
        fitting = [frame.name for _, frame in plates if frame.size == cap]
        if not fitting:
            name, frame = plates[0]
            problem = f"is in the plate {frame.name!r} of size {frame.size}"
            refuse(name, f"{problem}, but the weights have {cap} slots", IN_PLATE)
        return list(dict.fromkeys(fitting))

    def _latent_plates(self) -> list[tuple[str, Any]]:
        return [(name, frame) for name, site in self.latent().items() for frame in site.frames]

    def process_message(self, msg: Message) -> None:
        kind, name = msg["type"], str(msg.get("name", msg["type"]))
        if kind in ("mutable", "control_flow"):
            refuse(name, f"is a {kind} site", "sites must be plain sample or deterministic sites")
        if kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            refuse(name, "is a plate that subsamples", NO_MASKS)
        if kind in ("sample", "deterministic"):
            if name in RESERVED_NAMES:
                refuse(name, "has a reserved name", f"the results use the names {RESERVED_NAMES}")
            if name in self.sites or name in self.deterministic:
                refuse(name, "appears twice", "each site needs its own name")
        if kind == "deterministic":
            self.deterministic[name] = tuple(msg["cond_indep_stack"])
        if kind == "sample":
            self._sample(name, msg)

    def _sample(self, name: str, msg: Message) -> None:
        fn, is_latent, frames = unwrap(msg["fn"]), msg["value"] is None, msg["cond_indep_stack"]
        parameter = msg["infer"].get("mixture_parameter")
        shape: tuple[int, ...] = ()
        if msg["scale"] is not None:
            refuse(name, "is scaled", NO_MASKS)
        # ImproperUniform(...).mask(False) is how NumPyro spells a flat prior.
        if isinstance(fn, dist.MaskedDistribution) and not (
            is_latent and isinstance(unwrap(fn.base_dist), dist.ImproperUniform)
        ):
            refuse(name, "is masked", NO_MASKS)
        if isinstance(fn, MixingWeights):
            if self.weights:
                refuse(name, f"is a second weights site, after {self.weights!r}", ONE_WEIGHTS)
            if not is_latent or msg["fn"].shape(msg["kwargs"]["sample_shape"]) != fn.event_shape:
                refuse(name, "is batched" if is_latent else "is observed", ONE_WEIGHTS)
            self.weights = name
        elif not is_latent:
            shape = jnp.shape(jnp.asarray(msg["value"]))
            if isinstance(fn, dist.MixtureSameFamily | ComponentMixture | FamilyMixture):
                self._observe(name, msg["fn"], shape)
            elif isinstance(fn, dist.MixtureGeneral):
                refuse(name, "is a MixtureGeneral, whose components differ in kind", IID_SLOTS)
        elif parameter is None:
            shape = self._continuous_shape(name, msg)
        rank = len(msg["fn"].batch_shape)
        self.sites[name] = Found(fn, is_latent, tuple(frames), shape, rank, parameter)
        if is_latent:
            msg["value"] = placeholder(msg)

    def _observe(self, name: str, fn: dist.Distribution, shape: tuple[int, ...]) -> None:
        if self.observed:
            refuse(name, f"is a second observed mixture, after {self.observed!r}", ONE_MIXTURE)
        wanted = fn.shape()
        fits = len(wanted) <= len(shape) and shape[len(shape) - fn.event_dim :] == fn.event_shape
        if not fits or any(
            a not in (1, b) for a, b in zip(wanted[::-1], shape[::-1], strict=False)
        ):
            problem = f"has observations of shape {shape}, but its distribution has shape {wanted}"
            refuse(name, problem, "each observation must be counted once, without broadcasting")
        if 0 in shape:
            refuse(name, "has no observations", ONE_MIXTURE)
        self.observed = name

    def _continuous_shape(self, name: str, msg: Message) -> tuple[int, ...]:
        fn = unwrap(msg["fn"])
        is_mixture = isinstance(fn, dist.MixtureSameFamily | ComponentMixture | FamilyMixture)
        if is_mixture and (fn.support.is_discrete or isinstance(fn, FamilyMixture)):
            refuse(name, "is a mixture with no obs", ONE_MIXTURE)
        if isinstance(fn, dist.Delta):
            refuse(name, "is a point mass (use numpyro.deterministic)", CONTINUOUS)
        if fn.support.is_discrete:
            refuse(name, "is discrete (the kernel draws the allocations itself)", CONTINUOUS)
        try:
            return free_shape(msg)
        except NotImplementedError:
            refuse(name, f"has the support {fn.support}, which biject_to lacks", CONTINUOUS)


def weights_recipe(call: Call, weights: str, hyperparameters: tuple[str, ...]) -> Recipe:
    """The weights prior of a model. No two recipes share compiled code."""
    build = functools.partial(build_weights, call, weights, hyperparameters)
    return Recipe(build, build, find_sites(build, None))


def ancestors(parents: dict[str, frozenset[str]], weights: str) -> tuple[str, ...]:
    """The latent sites that the weights depend on, in the model's order."""
    found = set(parents[weights])
    for name in reversed(parents):
        if name in found:
            found |= parents[name]
    return tuple(name for name in parents if name in found)
