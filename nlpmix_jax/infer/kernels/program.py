"""Running a user's model at chosen values, for all its component slots or for a single one."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, PyTree
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.component_mixture import ComponentMixture, component_log_probs
from nlpmix_jax.distributions.weights import MixingWeights

Message = dict[str, Any]
# What a model raises when its shapes or dtypes do not suit the way it is run.
MISFITS = (AssertionError, IndexError, TypeError, ValueError)


class Call(NamedTuple):
    """A model and its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def run(self, handler: Messenger) -> None:
        """Run it under `handler` alone, which sees each site after the model's own handlers."""
        with handlers.block(), handler:
            self.model(*self.args, **self.kwargs)


class Site(NamedTuple):
    """A continuous latent site."""

    name: str
    # Of its unconstrained value, without the slot axis.
    shape: tuple[int, ...]
    # Where the slot axis goes, or None for a global site.
    axis: int | None = None


@dataclasses.dataclass(frozen=True)
class Layout:
    """The part that each site plays in a hand-written model."""

    weights: str
    observed: str
    max_components: int
    # The global sites that the weights do not depend on, and the sites in the component plate.
    shared: tuple[Site, ...]
    slot: tuple[Site, ...] = ()
    component_plates: tuple[str, ...] = ()
    row_plates: tuple[str, ...] = ()
    # The global sites that the likelihood reads.
    in_likelihood: tuple[str, ...] = ()
    # How many slots the model is run with to evaluate one: 1, unless it hard-codes their number.
    width: int = 1


class Evaluation(Messenger):
    """One run of a model with `width` slots, and what it found.

    `source(site, distribution, sample_shape)` gives each latent site's unconstrained value, or
    with `constrained` its value. A slot site's leads with the slot axis, of size 1 or `width`.
    """

    def __init__(
        self,
        call: Call,
        layout: Layout,
        source: Callable[[Site, Distribution, tuple[int, ...]], Array],
        *,
        width: int | None = None,
        weights: Float[Array, " width"] | None = None,
        constrained: bool = False,
        num_rows: int | None = None,
    ) -> None:
        super().__init__()
        self._layout, self._source, self._constrained = layout, source, constrained
        self._sites = {site.name: site for site in layout.shared + layout.slot}
        self._width = layout.width if width is None else width
        self._weights = jnp.full(self._width, 1 / self._width) if weights is None else weights
        self._plates = dict.fromkeys(layout.component_plates, self._width)
        self._plates |= {} if num_rows is None else dict.fromkeys(layout.row_plates, num_rows)
        # Log densities with their Jacobians, and values. Those of slot sites lead with the slot.
        self.shared_terms: dict[str, Float[Array, ""]] = {}
        self.slot_terms: dict[str, Float[Array, " width"]] = {}
        self.values: dict[str, Array] = {}
        call.run(self)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "plate" and msg["name"] in self._plates:
            size = self._plates[msg["name"]]
            msg["value"], msg["args"] = jnp.arange(size), (size, None)
        if msg["type"] != "sample":
            return
        name, fn = msg["name"], msg["fn"]
        if name == self._layout.weights:
            self.weights_prior, msg["value"] = fn, self._weights
        elif name == self._layout.observed:
            self.mixture, self.observed = unwrap(fn), jnp.asarray(msg["value"])
        elif name in self._sites:
            msg["value"] = self._latent(self._sites[name], fn, msg["kwargs"]["sample_shape"])
        elif msg["value"] is None:
            msg["value"] = placeholder(msg)
        else:
            self.shared_terms[name] = jnp.sum(fn.log_prob(msg["value"]))

    def _latent(self, site: Site, fn: Distribution, sample_shape: tuple[int, ...]) -> Array:
        value, axis = self._source(site, fn, sample_shape), site.axis
        if axis is not None:
            # A prior built from arrays of the full size keeps that size however narrow the plate.
            value = jnp.broadcast_to(value, (fn.batch_shape[axis], *value.shape[1:]))
            value = jnp.moveaxis(value, 0, axis)
        terms = []
        if not self._constrained:
            free, transform = value, biject_to(fn.support)
            value = transform(free)
            terms = [fn.log_prob(value), transform.log_abs_det_jacobian(free, value)]
        if axis is None:
            self.shared_terms[site.name] = sum(map(jnp.sum, terms), jnp.zeros(()))
            self.values[site.name] = value
            return value
        each = (jnp.moveaxis(term, axis, 0)[: self._width] for term in terms)
        self.slot_terms[site.name] = sum(
            (term.reshape(self._width, -1).sum(axis=1) for term in each), jnp.zeros(self._width)
        )
        self.values[site.name] = jnp.moveaxis(value, axis, 0)[: self._width]
        return jnp.moveaxis(self.values[site.name], 0, axis)

    @property
    def components(self) -> Distribution:
        if isinstance(self.mixture, ComponentMixture):
            return self.mixture.components
        return self.mixture.component_distribution

    @property
    def mixing_weights(self) -> Float[Array, "*rows width"]:
        if isinstance(self.mixture, ComponentMixture):
            return self.mixture.weights
        return self.mixture.mixing_distribution.probs

    @property
    def table(self) -> Float[Array, "n columns"]:
        """The observations, one to a row."""
        return self.observed.reshape(-1, math.prod(self.mixture.event_shape))

    def log_likelihood(self, observed: Array | None = None) -> Float[Array, "width n"]:
        """The log density of each observation under each slot."""
        observed = self.observed if observed is None else observed
        return component_log_probs(self.components, observed).reshape(-1, self._width).T


def unwrap(fn: Any) -> Any:
    """The distribution inside any `expand` and `to_event`."""
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn


def free_shape(msg: Message) -> tuple[int, ...]:
    """The shape of a sample site's unconstrained value."""
    fn = msg["fn"]
    return tuple(biject_to(fn.support).inverse_shape(fn.shape(msg["kwargs"]["sample_shape"])))


def placeholder(msg: Message) -> Array:
    """Some value in the support of a latent site whose value does not matter."""
    fn = msg["fn"]
    shape = fn.shape(msg["kwargs"]["sample_shape"])
    if isinstance(unwrap(fn), MixingWeights):
        return jnp.full(shape, 1 / shape[-1])
    if "mixture_parameter" in msg["infer"]:
        return jnp.ones(shape)
    return biject_to(fn.support)(jnp.zeros(free_shape(msg)))


def size_of(sites: tuple[Site, ...]) -> int:
    """How many unconstrained numbers these sites have, in one slot."""
    return sum(math.prod(site.shape) for site in sites)


def split_by_site(sites: tuple[Site, ...], vector: Float[Array, "*lead size"]) -> dict[str, Array]:
    """Each site's part of a vector of unconstrained numbers."""
    pieces, start = {}, 0
    for site in sites:
        stop = start + math.prod(site.shape)
        pieces[site.name] = vector[..., start:stop].reshape(vector.shape[:-1] + site.shape)
        start = stop
    return pieces


def evaluate(
    call: Call,
    layout: Layout,
    shared: Float[Array, " shared"],
    slots: Float[Array, "#width size"],
    **options: Any,
) -> Evaluation:
    """The model at these unconstrained values."""
    free = split_by_site(layout.shared, shared) | split_by_site(layout.slot, slots)
    return Evaluation(call, layout, lambda site, *_: free[site.name], **options)


class _Reached(Exception):
    """Ends a run at the weights site."""


class _UpToWeights(Messenger):
    """Lets only the weights' hyperparameters through to the handlers outside."""

    def __init__(self, weights: str, hyperparameters: tuple[str, ...]) -> None:
        super().__init__()
        self.weights, self.hyperparameters = weights, hyperparameters

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "sample":
            if msg["name"] == self.weights:
                raise _Reached(msg["fn"])
            if msg["name"] in self.hyperparameters:
                return
            if msg["value"] is None:
                msg["value"] = placeholder(msg)
        msg["stop"] = True


def build_weights(
    call: Call, weights: str, hyperparameters: tuple[str, ...], context: PyTree = None
) -> MixingWeights:
    """The part of a model that draws the weights' hyperparameters, as a weights function."""
    try:
        with _UpToWeights(weights, hyperparameters):
            call.model(*call.args, **call.kwargs)
    except _Reached as reached:
        return reached.args[0]
    raise ValueError(f"The model no longer has the site {weights!r}. Its sites must not change.")
