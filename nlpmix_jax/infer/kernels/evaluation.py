"""Running a user's model at chosen values, for all its component slots or for a single one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped
from numpyro.distributions import Distribution, biject_to
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.component_mixture import component_log_probs
from nlpmix_jax.distributions.wrappers import is_masked, mask_of, unwrap
from nlpmix_jax.infer.kernels.program import (
    Call,
    Layout,
    Message,
    RowSite,
    Site,
    components_of,
    mixing_weights,
    placeholder,
    split_by_site,
)
from nlpmix_jax.numerics.noise import Noise


class RowValues(NamedTuple):
    """What the rows are given. By default: the first slot, latents of 0, and the fitted data."""

    labels: Int[Array, " n"] | None = None
    # Unconstrained.
    latents: Float[Array, "n size"] | None = None
    # The number of new rows, and their observations.
    num_rows: int | None = None
    table: Float[Any, "n columns"] | None = None
    # With `noise`, what is left out of the density is drawn; if `simulates`, so is all the rest.
    noise: Noise | None = None
    simulates: bool = False


class Observation(NamedTuple):
    """One observed site, a row an observation."""

    values: Shaped[Array, "n columns"]
    is_seen: Bool[Array, "n columns"]
    in_support: Bool[Array, " n"]


class Evaluation(Messenger):
    """One run of a model with `width` slots, and what it found.

    `source(site, distribution, sample_shape)` gives each global or slot site's unconstrained value,
    or with `constrained` its value. A slot site's leads with the slot axis, of size 1 or `width`.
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
        rows: RowValues | None = None,
    ) -> None:
        super().__init__()
        self._layout, self._source, self._constrained = layout, source, constrained
        self._sites = {site.name: site for site in layout.shared + layout.slot}
        self._width = layout.width if width is None else width
        self._weights = jnp.full(self._width, 1 / self._width) if weights is None else weights
        self._rows, plan = rows or RowValues(), layout.rows
        self._row_sites = {site.name: site for site in plan.latent + plan.observed + plan.factors}
        self._counted = plan.counted if self._rows.num_rows is None else None
        self._plates = dict.fromkeys(layout.component_plates, self._width)
        if self._rows.num_rows is not None:
            self._plates |= dict.fromkeys(layout.row_plates, self._rows.num_rows)
        self._latents_used = self._columns_used = 0
        # Log densities with their Jacobians, and values. Those of slot sites lead with the slot.
        self.shared_terms: dict[str, Float[Array, ""]] = {}
        self.slot_terms: dict[str, Float[Array, " width"]] = {}
        self.row_terms: dict[str, Float[Array, " n"]] = {}
        self.values: dict[str, Array] = {}
        self.observations: dict[str, Observation] = {}
        # Which of the rows' latents are masked, for each such site.
        self.unused: list[Bool[Array, "n size"]] = []
        self._repelled: list[tuple[Any, Array]] = []
        call.run(self, layout.plain)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "plate" and msg["name"] in self._plates:
            size = self._plates[msg["name"]]
            msg["value"], msg["args"] = jnp.arange(size), (size, None)
        if msg["type"] != "sample":
            return
        name, fn, layout = msg["name"], msg["fn"], self._layout
        if name == layout.weights:
            msg["value"] = self._weights
        elif name in self._sites:
            msg["value"] = self._parameter(self._sites[name], fn, msg["kwargs"]["sample_shape"])
        elif name == layout.observed or name in self._row_sites:
            self._row_site(msg)
        elif name in layout.rows.predicted and self._rows.noise is not None:
            msg["value"] = self.values[name] = self._draw(msg)
        elif msg["value"] is None:
            msg["value"] = placeholder(msg)
        else:
            self.shared_terms[name] = jnp.sum(fn.log_prob(msg["value"]))

    def _parameter(self, site: Site, fn: Any, sample_shape: tuple[int, ...]) -> Array:
        if site.name in self._layout.repelled:
            value = self._latent(site, fn.base.expand((self._width,)), ())
            self._repelled.append((fn, value))
            return value
        return self._latent(site, fn, sample_shape)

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

    def _row_site(self, msg: Message) -> None:
        name, fn, plan, rows = msg["name"], msg["fn"], self._layout.rows, self._rows
        is_mixing = name == self._layout.observed
        site = self._row_sites.get(name) or plan.classes
        if is_mixing and site is plan.classes and site is not None:
            value = self._scatter(site, self._rows.labels, fn.shape(), int)
        elif msg["value"] is None:
            assert site is not None
            value = self._row_latent(site, msg)
        elif site in plan.factors:
            value = msg["value"]
        else:
            value = self._observe(site, msg)
        if is_mixing:
            self.mixture, self.mixed = unwrap(fn), value
            cells = math.prod(self.mixture.event_shape)
            self.is_counted = mask_of(fn, value.shape).reshape(-1, cells).all(axis=1)
        elif site not in plan.latent:
            assert site is not None
            self.row_terms[name] = self._gather(site.by_row(fn.log_prob(value)).sum(axis=1))
        if msg["value"] is None:
            if self._rows.noise is not None and self._counted is not None:
                assert site is not None and plan.mask is not None
                is_counted = jnp.frombuffer(plan.mask, bool)[:, None]
                held, drawn = site.by_row(value), site.by_row(self._draw(msg))
                value = site._replace(shape=value.shape).from_rows(
                    jnp.where(is_counted, held, drawn)
                )
            self.values[name] = value
        is_plain = all(each is None for each in (rows.labels, rows.num_rows, rows.noise))
        if is_mixing and plan.class_broadcasts and is_plain:
            value = jnp.zeros((1,) * value.ndim, value.dtype)
        msg["value"] = value

    def _row_latent(self, site: RowSite, msg: Message) -> Array:
        fn, base, given = msg["fn"], unwrap(msg["fn"]), self._rows.latents
        if self._rows.simulates:
            return self._draw(msg)
        start, self._latents_used = self._latents_used, self._latents_used + site.size
        given = None if given is None else given[:, start : self._latents_used]
        transform = biject_to(base.support)
        shape = transform.inverse_shape(fn.shape(msg["kwargs"]["sample_shape"]))
        free = self._scatter(site, given, shape, float)
        value = transform(free)
        term = transform.log_abs_det_jacobian(free, value)
        if site.name != self._layout.observed:
            term += base.log_prob(value)
        used = jnp.ones(free.shape, bool)
        if is_masked(fn) and site.name != self._layout.observed:
            # A masked value has no density. Nothing reads it, so any proper one will do.
            inner = tuple(range(term.ndim, free.ndim))
            is_used = mask_of(fn, value.shape).all(axis=tuple(range(term.ndim, value.ndim)))
            filler = -0.5 * jnp.sum(free**2 + math.log(2.0 * math.pi), axis=inner)
            term, used = jnp.where(is_used, term, filler), used & jnp.expand_dims(is_used, inner)
        self.unused.append(self._gather(site.by_row(~used)))
        self.row_terms[site.name] = self._gather(site.by_row(term).sum(axis=1))
        return value

    def _observe(self, site: RowSite | None, msg: Message) -> Array:
        """`site` is None for the mixture, all of whose batch axes are rows."""
        fn, base, value = msg["fn"], unwrap(msg["fn"]), jnp.asarray(msg["value"])
        is_flat = site is None
        site = site or RowSite(msg["name"], (1, *base.event_shape), (0,))

        def by_row(array: Array) -> Array:
            return array.reshape(-1, site.size) if is_flat else site.by_row(array)

        if self._rows.simulates:
            value = self._draw(msg)
        elif self._rows.table is not None:
            start, self._columns_used = self._columns_used, self._columns_used + site.size
            cells = self._rows.table[:, start : self._columns_used]
            # Some distributions index by their value, and so need the dtype that they were fit on.
            is_whole = base.support.is_discrete and (cells == cells.round()).all()
            value = site.from_rows(jnp.asarray(cells, value.dtype if is_whole else float))
        elif msg["name"] != self._layout.observed:
            value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, fn.shape()))
        is_seen = mask_of(fn, value.shape) if is_masked(fn) else jnp.ones(value.shape, bool)
        inside = jnp.expand_dims(base.support(value), range(-base.event_dim, 0)) | ~is_seen
        found = Observation(by_row(value), by_row(is_seen), by_row(inside).all(axis=1))
        self.observations[site.name] = Observation(*map(self._gather, found))
        if is_masked(fn) and msg["name"] == self._layout.observed:
            # A NaN in a row that is left out would still spoil the derivatives.
            return jnp.where(is_seen, value, jnp.nan_to_num(value, posinf=0, neginf=0))
        return value

    def _draw(self, msg: Message) -> Array:
        assert self._rows.noise is not None
        return jnp.asarray(msg["fn"].sample(self._rows.noise.key(), msg["kwargs"]["sample_shape"]))

    def _gather(self, array: Shaped[Array, "rows ..."]) -> Shaped[Array, "n ..."]:
        return array if self._counted is None else array[self._counted]

    def _scatter(
        self, site: RowSite, given: Array | None, shape: tuple[int, ...], dtype: type
    ) -> Array:
        zeros = jnp.zeros(shape, dtype)
        if given is None:
            return zeros
        given = given.reshape(len(given), -1).astype(zeros.dtype)
        if self._counted is not None:
            given = site.by_row(zeros).at[self._counted].set(given)
        return site.from_rows(given)

    @property
    def mixing_weights(self) -> Float[Array, "*rows width"]:
        return jnp.asarray(mixing_weights(self.mixture))

    @property
    def table(self) -> Float[Array, "n columns"]:
        """The observations, one to a row, with NaN where they are masked."""
        parts = [jnp.where(seen, values, jnp.nan) for values, seen, _ in self.observations.values()]
        return jnp.hstack(parts or [jnp.zeros((self.log_likelihood().shape[1], 0))])

    def log_likelihood(self) -> Float[Array, "#width n"]:
        """The log density of each row and its latents under each slot, or under its own class."""
        total = sum(self.row_terms.values(), jnp.zeros(1))[None]
        if self._layout.rows.classes is not None:
            return total
        each = component_log_probs(components_of(self.mixture), self.mixed)
        return total + self._gather(each.reshape(-1, self._width)).T

    def log_repulsion(self) -> Float[Array, ""]:
        """What the repulsive sites add to `slot_terms`. The run must have all the slots."""
        return sum((fn.log_repulsion(value) for fn, value in self._repelled), jnp.zeros(()))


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
