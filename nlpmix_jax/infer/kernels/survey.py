"""A first reading of a model: its sites, its weights, and the site that mixes by them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.weights import MixingWeights
from nlpmix_jax.distributions.wrappers import is_masked, unwrap
from nlpmix_jax.infer.kernels import rules
from nlpmix_jax.infer.kernels.family_mixture import FamilyMixture
from nlpmix_jax.infer.kernels.program import (
    Call,
    Message,
    Plain,
    build_weights,
    free_shape,
    mixing_weights,
    placeholder,
)
from nlpmix_jax.infer.kernels.rules import refuse
from nlpmix_jax.infer.results import RESERVED_NAMES
from nlpmix_jax.samplers.weights_prior import Recipe, find_sites


class Found(NamedTuple):
    """What a first run shows of one sample site."""

    # Its arrays are tracers of a finished trace, so read only its types, shapes and Python values.
    fn: Any
    is_latent: bool
    frames: tuple[Any, ...]
    # Of the unconstrained value if it `is_free`, else of the value broadcast with its batch shape.
    shape: tuple[int, ...]
    batch_rank: int
    # Whether it is latent, with a continuous density and an unconstrained form.
    is_free: bool
    is_masked: bool
    # The family's name for a site that `nlpmix_jax.mixture` declared.
    parameter: str | None


class Survey(Messenger):
    """The sites of a model that has one weights site, and one site `mixing` by them."""

    def __init__(self, call: Call, plain: Plain | None = None) -> None:
        super().__init__()
        self.plain = plain or Plain()
        self.sites: dict[str, Found] = {}
        # The plates of each deterministic site.
        self.deterministic: dict[str, tuple[Any, ...]] = {}
        self.weights = self.mixing = ""
        self._probs: dict[str, Array] = {}
        self._misshapen: dict[str, str] = {}

        def run(marker: Array) -> dict[str, Array]:
            self._marker = marker
            call.run(self, plain)
            return self._probs

        try:
            reads = eval_provenance(run, marker=jax.ShapeDtypeStruct((), jnp.result_type(float)))
        except (AssertionError, TypeError, ValueError) as error:
            # NumPyro's own complaint about such a plate names no site.
            if self.weights and not rules.is_refusal(error) and self._latent_plates():
                self.plates_of_full_size()
            raise
        if not self.weights:
            raise ValueError(
                f"None of the sites {list(self.sites)} is weights. {rules.ONE_WEIGHTS}"
            )
        self.mixing = self._choose([name for name in self.sites if name in reads], reads)
        if self.mixing in self._misshapen:
            refuse(self.mixing, self._misshapen[self.mixing], rules.FIXED_DATA)
        if 0 in self.sites[self.mixing].shape:
            refuse(self.mixing, "has no observations", rules.ONE_MIXTURE)

    def _choose(self, candidates: list[str], reads: dict[str, frozenset[str]]) -> str:
        weighted = [name for name in candidates if reads[name]]
        observed = [name for name in weighted if not self.sites[name].is_latent]
        if len(observed) > 1:
            problem = f"is a second observed mixture, after {observed[0]!r}"
            refuse(observed[1], problem, rules.ONE_MIXTURE)
        if not candidates:
            raise ValueError(f"None of the sites {list(self.sites)} mixes. {rules.ONE_MIXTURE}")
        if not weighted:
            refuse(candidates[-1], f"does not mix by {self.weights!r}", rules.MIXING_ONLY)
        return (observed or weighted)[0]

    @property
    def max_components(self) -> int:
        return self.sites[self.weights].fn.max_components

    def latent(self) -> dict[str, Found]:
        """The latent sites, but for the weights."""
        return {n: site for n, site in self.sites.items() if site.is_latent and n != self.weights}

    def has_plate_of_full_size(self) -> bool:
        return any(frame.size == self.max_components for _, frame in self._latent_plates())

    def plates_of_full_size(self) -> list[str]:
        """The plates of latent sites that could be the component plate."""
        plates, cap = self._latent_plates(), self.max_components
        if not plates:
            refuse(self.mixing, "has no parameter that is drawn in a plate", rules.IN_PLATE)
        fitting = [frame.name for _, frame in plates if frame.size == cap]
        if not fitting:
            name, frame = plates[0]
            problem = f"is in the plate {frame.name!r} of size {frame.size}"
            refuse(name, f"{problem}, but the weights have {cap} slots", rules.IN_PLATE)
        return list(dict.fromkeys(fitting))

    def _latent_plates(self) -> list[tuple[str, Any]]:
        rows = {frame.name for frame in self.sites[self.mixing].frames} if self.mixing else set()
        found = [(name, frame) for name, site in self.latent().items() for frame in site.frames]
        return [(name, frame) for name, frame in found if frame.name not in rows]

    def process_message(self, msg: Message) -> None:
        kind, name = msg["type"], str(msg.get("name", msg["type"]))
        if kind in ("mutable", "control_flow"):
            refuse(name, f"is a {kind} site", rules.PLAIN_SITES)
        if kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            refuse(name, "is a plate that subsamples", rules.UNSCALED)
        if kind in ("sample", "deterministic"):
            if name in RESERVED_NAMES:
                refuse(name, "has a reserved name, which the results use", rules.PLAIN_SITES)
            if name in self.sites or name in self.deterministic:
                refuse(name, "appears twice", rules.PLAIN_SITES)
        if kind == "deterministic":
            self.deterministic[name] = tuple(msg["cond_indep_stack"])
        if kind == "sample":
            self._sample(name, msg)

    def _sample(self, name: str, msg: Message) -> None:
        outer, fn, is_latent = msg["fn"], unwrap(msg["fn"]), msg["value"] is None
        parameter = msg["infer"].get("mixture_parameter")
        shape = outer.shape(msg["kwargs"]["sample_shape"])
        if msg["scale"] is not None:
            refuse(name, "is scaled", rules.UNSCALED)
        if isinstance(fn, dist.MixtureGeneral) and not is_latent:
            probs = fn.mixing_distribution.probs
            if self.weights and probs.shape[-1] == self.max_components:
                refuse(name, "is a MixtureGeneral, whose components differ", rules.IID_SLOTS)
        probs = fn.weights if isinstance(fn, FamilyMixture) else mixing_weights(fn)
        is_class = isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits)
        if probs is not None and (is_latent or not is_class):
            self._probs[name] = jnp.asarray(probs)
        free = None
        if isinstance(fn, MixingWeights):
            if self.weights:
                refuse(name, f"is a second weights site, after {self.weights!r}", rules.ONE_WEIGHTS)
            if not is_latent or shape != fn.event_shape:
                refuse(name, "is batched" if is_latent else "is observed", rules.ONE_WEIGHTS)
            self.weights = name
        elif not is_latent:
            shape = self._observed_shape(name, outer, jnp.shape(jnp.asarray(msg["value"])))
        elif parameter is None:
            free = free_shape(msg)
        # ImproperUniform(...).mask(False) is how NumPyro spells a flat prior.
        masked = is_masked(outer) and not isinstance(fn, dist.ImproperUniform)
        facts = (len(shape) - outer.event_dim, free is not None, masked, parameter)
        frames = tuple(msg["cond_indep_stack"])
        self.sites[name] = Found(fn, is_latent, frames, shape if free is None else free, *facts)
        if is_latent:
            msg["value"] = placeholder(msg) + (self._marker if name == self.weights else 0)

    def _observed_shape(self, name: str, fn: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
        wanted = fn.shape()
        fits = len(wanted) <= len(shape) and shape[len(shape) - fn.event_dim :] == fn.event_shape
        pairs = list(zip(wanted[::-1], shape[::-1], strict=False))
        problem = f"has observations of shape {shape}, but its distribution has shape {wanted}"
        if any(1 not in pair and pair[0] != pair[1] for pair in pairs):
            refuse(name, problem, rules.FIXED_DATA)
        if not fits or any(a not in (1, b) for a, b in pairs):
            self._misshapen[name] = problem
        return jnp.broadcast_shapes(wanted, shape)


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
