"""A weights distribution together with the priors on its hyperparameters."""

from __future__ import annotations

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to

from nlpmix_jax.distributions.shifted import masked_log_prob
from nlpmix_jax.distributions.weights import MixingWeights, NormIFPP
from nlpmix_jax.numerics.tracing import depends_on
from nlpmix_jax.programs.cached import cached
from nlpmix_jax.programs.captured import forget_stale_constants
from nlpmix_jax.programs.contents import digest_of
from nlpmix_jax.programs.fingerprints import attributes_of, fingerprint, is_library
from nlpmix_jax.programs.ordering import ordered, restored

Weights = MixingWeights | Callable[[], MixingWeights]
# The name and unconstrained shape of each hyperparameter, in the order they are drawn.
Sites = tuple[tuple[str, tuple[int, ...]], ...]
# NumPyro has one stack of handlers for all threads, and a run traces its programs on several.
_HANDLERS = threading.RLock()


class Realized(NamedTuple):
    """The weights prior at one value of its hyperparameters."""

    weights: MixingWeights
    log_pmf: Float[Array, " max_components"]
    # The hyperprior's density on the unconstrained scale, Jacobian included.
    log_hyperprior: Float[Array, ""]
    hyperparameters: dict[str, Array]

    def concentration(self, count: Int[Array, "*shape"] | int) -> Float[Array, "..."]:
        """FMG's gamma_K at K = `count`, for weights that are known to be Dirichlet."""
        concentration = self.weights.dirichlet_concentration(count)
        assert concentration is not None
        return concentration


class Outline(NamedTuple):
    """What the host needs to know of the prior on K."""

    log_pmf: Float[Array, " max_components"]
    # The prior mass cut off by the cap (up to ten times the cap), over the mass at the cap.
    cut_off_odds: Float[Array, ""]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A function from a context to weights. Equal fingerprints share compiled code."""

    build: Callable[[PyTree], MixingWeights] = dataclasses.field(compare=False)
    fingerprint: Any
    sites: Sites = ()

    @property
    def size(self) -> int:
        """The length of the hyperparameter vector."""
        return sum(math.prod(shape) for _, shape in self.sites)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightsPrior:
    """Hyperparameters are held as one unconstrained vector, which `realize` turns into weights."""

    context: PyTree
    # The prior on K, stored when no hyperparameter changes it.
    log_pmf: Float[Array | np.ndarray, "*models max_components"] | None
    recipe: Recipe = dataclasses.field(metadata={"static": True})
    max_components: int = dataclasses.field(metadata={"static": True})
    is_fixed: bool = dataclasses.field(metadata={"static": True})
    is_dirichlet: bool = dataclasses.field(metadata={"static": True})
    has_jump_law: bool = dataclasses.field(metadata={"static": True})
    is_mfm: bool = dataclasses.field(default=True, metadata={"static": True})
    # The largest cluster for which the jumps are accurate, if they have a limit.
    max_cluster_size: int | None = dataclasses.field(default=None, metadata={"static": True})
    is_process: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def size(self) -> int:
        """The length of the hyperparameter vector."""
        return self.recipe.size

    def realize(self, position: Float[Array, " size"]) -> Realized:
        weights, log_hyperprior, values = run_recipe(self.recipe, self.context, position)
        log_pmf = weights.num_components_log_pmf() if self.log_pmf is None else self.log_pmf
        return Realized(weights, jnp.asarray(log_pmf), log_hyperprior, values)

    def outline(self, position: Float[np.ndarray, " size"] | None = None) -> Outline:
        """The prior on K at `position`, by default where chains start."""
        position = np.zeros(self.size) if position is None else position
        return jax.device_get(_outline(self.recipe, self.context, position))


def weights_prior(weights: Weights) -> WeightsPrior:
    """Check a weights distribution, or a function that returns one, and prepare it for sweeps."""
    if isinstance(weights, MixingWeights):
        if _has_undeclared_attributes(weights):
            return weights_prior(lambda: weights)
        recipe, context = Recipe(_identity, "distribution"), ordered(weights)
        if fingerprint(jax.tree.structure(context)) is None:
            recipe = _identified(recipe, context)
        return from_recipe(recipe, context)
    if isinstance(weights, Distribution | type) or not callable(weights):
        raise TypeError(
            "weights must be a StaticMFM, DynamicMFM, NormIFPP or DirichletProcess, or a function "
            f"of no arguments that returns one; got {weights!r}."
        )
    recipe = Recipe(lambda _: weights(), None)
    recipe = dataclasses.replace(recipe, sites=find_sites(recipe.build, None))
    return from_recipe(_identified(recipe, None, weights), None)


def behaviour(weights: MixingWeights) -> list[PyTree]:
    """Values that depend on all that a sweep reads of these weights, wherever they keep it."""
    jumps, prior, points = weights.jump_law(), weights.num_components, jnp.arange(1, 4)[:, None]
    values = [jax.tree.leaves(ordered(weights)), weights.num_components_log_pmf()]
    values.append(weights.dirichlet_concentration(points))
    if isinstance(prior, Distribution):
        values.append(masked_log_prob(prior, points + weights.max_components))
    if jumps is not None:
        values.append(jumps.log_laplace(points - 2.0))
    return values


def _identified(recipe: Recipe, context: PyTree, code: Any = None) -> Recipe:
    """The user's code may read values that have since changed, so it goes by its trace."""
    structures = []

    def read(context: PyTree, position: Float[Array, " size"]) -> PyTree:
        weights, *rest = run_recipe(recipe, context, position)
        _refuse_batch(weights)
        structures.append(jax.tree.structure(ordered(weights)))
        return behaviour(weights), rest

    forget_stale_constants((code, restored(context)))
    traced = jax.jit(read).trace(context, np.zeros(recipe.size))
    name = (digest_of(traced) or object(), *structures, jax.tree.structure(traced.out_info))
    return dataclasses.replace(recipe, fingerprint=name)


def _has_undeclared_attributes(value: Any) -> bool:
    """Whether a distribution of the user's would lose an attribute on its way through `jit`."""
    if not isinstance(value, Distribution):
        return False
    fields = attributes_of(value)
    lost = fields.keys() - vars(jax.tree.map(lambda leaf: leaf, value)).keys()
    is_users = not is_library(type(value).__module__)
    return (is_users and bool(lost)) or any(map(_has_undeclared_attributes, fields.values()))


def _refuse_batch(weights: MixingWeights) -> None:
    if weights.batch_shape:
        raise ValueError(
            f"The weights have batch shape {weights.batch_shape}; their parameters must be "
            "single numbers. To compare several priors, sample once with each."
        )


def from_recipe(recipe: Recipe, context: PyTree) -> WeightsPrior:
    """The `WeightsPrior` of a recipe whose sites are known."""
    abstract = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), _dtype(leaf)), context
    )
    leaves, structure = jax.tree.flatten(abstract)
    *facts, varies = _inspect(recipe, tuple(leaves), structure, jnp.result_type(float))
    prior = WeightsPrior(context, None, recipe, *facts)
    if varies:
        return prior
    log_pmf = prior.outline().log_pmf
    if not np.isfinite(log_pmf).any():
        raise ValueError(
            f"The prior on num_components has no mass at or below max_components={len(log_pmf)}. "
            "Raise max_components."
        )
    return dataclasses.replace(prior, log_pmf=log_pmf)


def find_sites(build: Callable[[PyTree], Any], context: PyTree) -> Sites:
    """The hyperparameters that `build` draws. They must be latent and continuous."""
    sites = []

    def fill(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample":
            return None
        support = site["fn"].support
        if site["is_observed"] or support.is_discrete:
            raise ValueError(
                f"Site {site['name']!r} in the weights function is "
                f"{'observed' if site['is_observed'] else 'discrete'}; hyperparameters of the "
                "weights must be latent and continuous."
            )
        transform = biject_to(support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"]))
        sites.append((site["name"], tuple(shape)))
        return transform(jnp.zeros(shape))

    def trace() -> None:
        with _HANDLERS, handlers.block(), handlers.substitute(substitute_fn=fill):
            build(context)

    jax.eval_shape(trace)
    return tuple(sites)


def _identity(weights: PyTree) -> MixingWeights:
    return restored(weights)


def _dtype(leaf: Any) -> np.dtype:
    return jnp.result_type(leaf)


def run_recipe(
    recipe: Recipe, context: PyTree, position: Float[Array, " size"]
) -> tuple[MixingWeights, Float[Array, ""], dict[str, Array]]:
    """The weights at `position`, the log hyperprior there, and the value of each site."""
    pieces, start = {}, 0
    for name, shape in recipe.sites:
        pieces[name] = position[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    terms = [jnp.zeros(())]

    def fill(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample":
            return None
        free, transform = pieces[site["name"]], biject_to(site["fn"].support)
        value = transform(free)
        terms.append(jnp.sum(site["fn"].log_prob(value)))
        terms.append(jnp.sum(transform.log_abs_det_jacobian(free, value)))
        return value

    with (
        _HANDLERS,
        handlers.block(),
        handlers.trace() as trace,
        handlers.substitute(substitute_fn=fill),
    ):
        weights = recipe.build(context)
    if not isinstance(weights, MixingWeights):
        raise TypeError(
            "The weights function must return a StaticMFM, DynamicMFM, NormIFPP or "
            "DirichletProcess (the distribution, not a draw from it); it returned "
            f"{type(weights).__name__}."
        )
    shown = ("sample", "deterministic")
    values = {name: site["value"] for name, site in trace.items() if site["type"] in shown}
    return weights, functools.reduce(jnp.add, terms), values


@functools.lru_cache(maxsize=64)
def _inspect(
    recipe: Recipe, leaves: tuple[Any, ...], structure: Any, dtype: np.dtype
) -> tuple[Any, ...]:
    """The static fields of a `WeightsPrior`, and whether hyperparameters change the prior on K."""
    facts = []

    def look(context: PyTree) -> None:
        position = jnp.zeros(recipe.size)
        weights = run_recipe(recipe, context, position)[0]
        _refuse_batch(weights)
        varies = depends_on(
            lambda at: run_recipe(recipe, context, at)[0].num_components_log_pmf(), position
        )
        facts.append(
            (
                weights.max_components,
                isinstance(weights.num_components, int),
                weights.dirichlet_concentration(1) is not None,
                weights.jump_law() is not None,
                not isinstance(weights, NormIFPP),
                getattr(weights.jump_law(), "max_cluster_size", None),
                weights.is_process,
                any(jax.tree.leaves(varies)),
            )
        )

    jax.eval_shape(look, jax.tree.unflatten(structure, leaves))
    return facts[0]


@cached(num_static=1)
def _outline(recipe: Recipe, context: PyTree, position: Float[Array, " size"]) -> Outline:
    weights = run_recipe(recipe, context, position)[0]
    prior, cap = weights.num_components, weights.max_components
    if not isinstance(prior, Distribution):
        return Outline(weights.num_components_log_pmf(), jnp.zeros(()))
    raw = masked_log_prob(prior, jnp.arange(1, 10 * cap + 1))
    return Outline(jax.nn.log_softmax(raw[:cap]), jnp.nansum(jnp.exp(raw[cap:] - raw[cap - 1])))
