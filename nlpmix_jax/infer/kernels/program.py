"""A user's model, the part that each of its sites plays, and ways to read a site."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, PyTree, Shaped
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.component_mixture import ComponentMixture
from nlpmix_jax.distributions.weights import MixingWeights
from nlpmix_jax.distributions.wrappers import unwrap

Message = dict[str, Any]
# What a model raises when its shapes or dtypes do not suit the way it is run.
MISFITS = (AssertionError, IndexError, TypeError, ValueError)


class Call(NamedTuple):
    """A model and its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def run(self, handler: Messenger, plain: "Plain | None" = None) -> None:
        """Run it under `handler` alone, which sees each site after the model's own handlers."""
        with handlers.block(), handler, _AsPlain(plain or Plain()):
            self.model(*self.args, **self.kwargs)


class Site(NamedTuple):
    """A continuous latent site."""

    name: str
    # Of its unconstrained value, without the slot axis.
    shape: tuple[int, ...]
    # Where the slot axis goes, or None for a global site.
    axis: int | None = None


class Plain(NamedTuple):
    """What to take out of a model, to leave one that knows nothing of its rows' classes."""

    # The class site that has an `obs_mask`, and the sites that give each row its own weights.
    labelled: str | None = None
    slopes: tuple[Site, ...] = ()


class _AsPlain(Messenger):
    """Holds the slopes at 0, and joins the two sites of an `obs_mask` into one latent class."""

    def __init__(self, plain: Plain) -> None:
        super().__init__()
        self.plain, self.classes = plain, None

    def process_message(self, msg: Message) -> None:
        if msg["type"] != "sample":
            return
        name, fn, labelled = msg["name"], msg["fn"], self.plain.labelled
        if any(site.name == name for site in self.plain.slopes):
            msg.update(value=jnp.zeros(fn.shape(msg["kwargs"]["sample_shape"])), stop=True)
        elif labelled is not None and name == f"{labelled}_observed":
            msg.update(name=f"{labelled}_unobserved", value=None, is_observed=False)
            msg["fn"] = unwrap(fn).expand(fn.batch_shape)
        elif labelled is not None and name == f"{labelled}_unobserved":
            msg.update(value=self.classes, stop=True)

    def postprocess_message(self, msg: Message) -> None:
        if self.plain.labelled and msg.get("name") == f"{self.plain.labelled}_unobserved":
            self.classes = msg["value"]


class RowSite(NamedTuple):
    """A site with a part for each row."""

    name: str
    # Of its unconstrained value if it is latent and continuous, else of its value.
    shape: tuple[int, ...]
    # Those that run over the rows.
    axes: tuple[int, ...]

    @property
    def size(self) -> int:
        """How many numbers it has in one row."""
        return math.prod(size for axis, size in enumerate(self.shape) if axis not in self.axes)

    def by_row(self, array: Shaped[Array, "..."]) -> Shaped[Array, "n size"]:
        """Its value or its log density, as a matrix."""
        moved = jnp.moveaxis(array, self.axes, range(len(self.axes)))
        return moved.reshape(math.prod(moved.shape[: len(self.axes)]), -1)

    def from_rows(self, matrix: Shaped[Array, "n size"]) -> Shaped[Array, "..."]:
        """The inverse of `by_row`. The rows may differ in number if they have one axis."""
        lead = [self.shape[axis] for axis in self.axes[1:]]
        inner = [size for axis, size in enumerate(self.shape) if axis not in self.axes]
        return jnp.moveaxis(matrix.reshape(-1, *lead, *inner), range(len(self.axes)), self.axes)


@dataclasses.dataclass(frozen=True)
class RowPlan:
    """What a row holds beyond one observed mixture."""

    classes: RowSite | None = None
    latent: tuple[RowSite, ...] = ()
    observed: tuple[RowSite, ...] = ()
    factors: tuple[RowSite, ...] = ()
    # Latent sites that no density reads. They are left out, and drawn when a draw is reported.
    predicted: tuple[str, ...] = ()
    # A byte for each row, 0 where the mixing site is masked. Those rows are left out too.
    mask: bytes | None = None
    # Whether a row's latents are Normal given all else.
    is_gaussian: bool = False
    # Whether one class of shape (1,) can stand for all the rows', as under NumPyro's enumeration.
    # What the model computes from a slot alone is then computed once, and not for each row.
    class_broadcasts: bool = dataclasses.field(default=False, compare=False)

    @property
    def latent_size(self) -> int:
        return sum(site.size for site in self.latent)

    @property
    def counted(self) -> Int[np.ndarray, " n"] | None:
        return None if self.mask is None else np.flatnonzero(np.frombuffer(self.mask, bool))


@dataclasses.dataclass(frozen=True)
class Layout:
    """The part that each site plays in a hand-written model."""

    weights: str
    # The site that mixes by the weights, which may also be latent.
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
    rows: RowPlan = RowPlan()
    # The slot sites that have a repulsive prior.
    repelled: tuple[str, ...] = ()
    # Whether splits and merges are those of `hard_edges.py`. A state is valid either way.
    has_edges: bool = dataclasses.field(default=False, compare=False)
    plain: Plain = Plain()  # noqa: RUF009


def mixing_weights(fn: Distribution) -> Float[Array, "*rows slots"] | None:
    """The probabilities that a mixture or a class gives to the slots."""
    if isinstance(fn, ComponentMixture):
        return fn.weights
    fn = unwrap(fn.mixing_distribution) if isinstance(fn, dist.MixtureSameFamily) else fn
    return fn.probs if isinstance(fn, dist.CategoricalProbs | dist.CategoricalLogits) else None


def components_of(mixture: Any) -> Distribution:
    if isinstance(mixture, ComponentMixture):
        return mixture.components
    return mixture.component_distribution


def free_shape(msg: Message) -> tuple[int, ...] | None:
    """The shape of a sample site's unconstrained value, or None if it has no such form."""
    fn = msg["fn"]
    if fn.support.is_discrete or isinstance(unwrap(fn), dist.Delta):
        return None
    try:
        return tuple(biject_to(fn.support).inverse_shape(fn.shape(msg["kwargs"]["sample_shape"])))
    except NotImplementedError:
        return None


def placeholder(msg: Message) -> Array:
    """Some value in the support of a latent site whose value does not matter."""
    fn = msg["fn"]
    shape = fn.shape(msg["kwargs"]["sample_shape"])
    if isinstance(unwrap(fn), MixingWeights):
        return jnp.full(shape, 1 / shape[-1])
    if "mixture_parameter" in msg["infer"]:
        return jnp.ones(shape)
    if (free := free_shape(msg)) is None:
        return jnp.zeros(shape, int if fn.support.is_discrete else float)
    return biject_to(fn.support)(jnp.zeros(free))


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
