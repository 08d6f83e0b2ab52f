"""The distributions of any conjugate family, derived from its `component_posterior`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpyro.distributions import Distribution, biject_to

from nlpmix_jax.families.abilities import Augmentation
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.core import Core, Params, Rows, Stats, Values
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.host import double_precision
from nlpmix_jax.numerics.packing import BLOCK, Packing, blocks, in_blocks
from nlpmix_jax.numerics.tracing import is_traced

# Roughly the most arithmetic in one batched factorisation.
_WORK = 2**15
_CHECKED_ROWS = 8
# The most that one M-step moves an unconstrained coordinate.
_LONGEST_STEP = 3.0
# How far out, in those coordinates, the prior is probed for a pole.
_PROBES = np.array([8.0, 11.0, 14.0])


class DerivedLaws(Laws):
    """`natural` is a slot's stats as a vector, and `features` its decoded parameters as one.

    The family's methods may read any of its attributes, so compiled code takes this object whole.
    """

    def __init__(self, family: Any, rows: Rows = None) -> None:
        # A few rows, which give the shapes of the stats.
        self.family, self._rows = family, rows

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        return (), self

    @classmethod
    def tree_unflatten(cls, static: Any, children: tuple[Any, ...]) -> Laws:
        return static

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.family, self._rows)

    def for_rows(self, rows: Rows) -> Laws:
        """Check `component_posterior` against Bayes' rule on the first few rows."""
        family, name = self.family, type(self.family).__name__
        if jax.tree.leaves(family.initial_shared()):
            raise TypeError(
                f"The components of {name} share parameters, which component_posterior cannot "
                "describe. With that family, nlpmix_jax.sample gives P(K | y)."
            )
        checked = type(self)(family, jax.tree.map(lambda x: np.array(x[..., :_CHECKED_ROWS]), rows))
        with double_precision():
            gaps = jax.device_get(jax.jit(checked._gaps)(jax.random.key(0)))
        for method, gap in gaps.items():
            if not gap < 1e-5:
                raise ValueError(
                    f"{name}.component_posterior is not the posterior that its {method} implies: "
                    f"their log densities differ by a relative {gap:.2g} on the first rows."
                )
        return checked

    def has_latent_values(self, rows: Rows) -> bool:
        return type(self.family).complete is not Augmentation.complete

    def posterior(
        self, stats: Stats, share: Float[ArrayLike, "*batch k"] = 1.0, near: Params = None
    ) -> Float[np.ndarray, "*batch k natural"]:
        are_sums = type(self.family).merge is Core.merge
        return self._stats.pack(stats) * (np.asarray(share)[..., None] if are_sums else 1.0)

    def natural(self, hyper: Any) -> Float[np.ndarray, "*batch k natural"]:
        return hyper

    def features(self, params: Params) -> Float[Array, "*batch k features"]:
        with double_precision():
            return self._values.pack(self.family.decode(params))

    def log_density(
        self, features: Float[Any, "*batch k features"], natural: Float[Any, "*#batch k natural"]
    ) -> Float[Any, "*batch k"]:
        if is_traced(features):
            return jax.vmap(self._log_density)(features, natural)
        natural = np.broadcast_to(natural, (*features.shape[:-1], natural.shape[-1]))
        return in_blocks(self._log_densities, features, natural)

    def log_density_table(
        self,
        features: Float[np.ndarray, "k points features"],
        natural: Float[np.ndarray, "k natural posteriors"],
        extra: int,
    ) -> Float[np.ndarray, "k k points posteriors"]:
        posteriors = natural[:, extra:].mT.reshape(-1, natural.shape[1] - extra)
        columns = [
            in_blocks(functools.partial(self._table, block), features[..., extra:])
            for block in blocks(posteriors)
        ]
        table = np.concatenate(columns, axis=-1)[..., : len(posteriors)]
        table = table.reshape(*features.shape[:2], len(natural), -1).swapaxes(1, 2)
        return table + features[:, None, :, :extra] @ natural[:, :extra]

    def sample(self, rng: np.random.Generator, hyper: Any) -> Params:
        words = rng.integers(2**32, size=(*hyper.shape[:-1], 2), dtype=np.uint32)
        values = self._values.unpack(in_blocks(self._draws, words, hyper))
        with double_precision():
            return jax.device_get(self.family.restore(values))

    def num_parameters(self) -> tuple[int, int]:
        return int(self._free.edges[-1]), 0

    def has_mode(self) -> bool:
        """False if the prior density grows like a power towards an edge of its support."""

        def probe(free: Array) -> tuple[Array, Array]:
            values = self._constrain(free)
            return self._log_prob(values, self._no_stats), self._values.pack(values)

        def outwards(key: Array) -> tuple[Array, Array]:
            start = self._unconstrain(self._draw(key, self._no_stats))
            axes = jnp.concatenate([jnp.eye(start.size), -jnp.eye(start.size)])
            return jax.vmap(jax.vmap(probe))(start + _PROBES[:, None, None] * axes)

        with double_precision():
            heights, places = jax.device_get(jax.jit(outwards)(jax.random.key(0)))
        with np.errstate(invalid="ignore"):
            rises, steps = np.diff(heights, axis=0), abs(np.diff(places, axis=0)).sum(axis=-1)
        is_edge = steps[1] < steps[0] / 4
        return not np.any(is_edge & (rises[0] > 1e-3) & np.isclose(rises[0], rises[1], rtol=0.1))

    def information(
        self, params: Params, rows: Rows, responsibilities: Float[Array, "slots n"], pull: Array
    ) -> Float[Array, "slots free free"]:
        """The inverse root of each slot's curvature, which makes the M-step one of Newton's."""

        def root(values: Values, stats: Stats) -> Array:
            def objective(free: Array) -> Array:
                at = self._constrain(free)
                return self._log_prob(at, stats) - (1 - pull) * self._log_prob(at, self._no_stats)

            curvature = -jax.hessian(objective)(self._unconstrain(values))
            scales = jnp.abs(jnp.diag(curvature)) + 1e-9
            full = linalg.whitener(curvature + 1e-9 * jnp.diag(1.0 + scales)).T
            # Far from the maximum the curvature need not be positive.
            return jnp.where(jnp.isfinite(full).all(), full, jnp.diag(scales**-0.5))

        stats = self.family.summarize_overlapping(rows, responsibilities)
        return jax.vmap(root)(self.family.decode(params), stats)

    def move(self, params: Params, step: Params, information: PyTree) -> Params:
        def moved(values: Values, step: Params, root: Array) -> Values:
            # A constraint leaves fewer free coordinates than `step` has entries.
            change = root @ Packing(step).pack(step)[: len(root)]
            change = _LONGEST_STEP * jnp.tanh(change / _LONGEST_STEP)
            return self._constrain(self._unconstrain(values) + change)

        return self.family.restore(jax.vmap(moved)(self.family.decode(params), step, information))

    def _walk(self, stats: Stats, visit: Callable[[str, Distribution], ArrayLike]) -> Values:
        """The values that `visit` gives each parameter in turn, from its conditional."""
        values: Values = {}
        for name in self.family.parameter_dims:
            conditional = self.family.component_posterior(name, dict(values), stats)
            if (
                not isinstance(conditional, Distribution)
                or conditional.support is None
                or conditional.support.is_discrete
            ):
                raise TypeError(
                    f"{type(self.family).__name__}.component_posterior must return a continuous "
                    f"NumPyro distribution for {name!r}; got {type(conditional).__name__}."
                )
            values[name] = visit(name, conditional)
        return values

    def _draw(self, key: Array, stats: Stats) -> Values:
        keys = iter(jax.random.split(key, len(self.family.parameter_dims)))
        return self._walk(stats, lambda _, conditional: conditional.sample(next(keys)))

    def _log_prob(self, values: Values, stats: Stats) -> Float[Array, ""]:
        conditionals = self._conditionals_at(values, stats)
        return jnp.stack(
            [
                jnp.sum(conditional.log_prob(values[name]))
                for name, conditional in conditionals.items()
            ]
        ).sum()

    def _conditionals_at(self, values: Values, stats: Stats) -> dict[str, Distribution]:
        conditionals = {}

        def record(name: str, conditional: Distribution) -> Array:
            conditionals[name] = conditional
            return values[name]

        self._walk(stats, record)
        return conditionals

    def _free_values(self, values: Values) -> Values:
        conditionals = self._conditionals_at(values, self._no_stats)
        return {
            name: biject_to(conditional.support).inv(values[name])
            for name, conditional in conditionals.items()
        }

    def _unconstrain(self, values: Values) -> Float[Array, " free"]:
        return self._free.pack(self._free_values(values))

    def _constrain(self, free: Float[Array, " free"]) -> Values:
        parts = self._free.unpack(free)
        return self._walk(
            self._no_stats, lambda name, conditional: biject_to(conditional.support)(parts[name])
        )

    def _gaps(self, key: Array) -> dict[str, Array]:
        """How far `component_posterior` is from agreeing with each other method."""
        family, rows = self.family, jax.tree.map(jnp.asarray, self._rows)
        odd = np.arange(jax.tree.leaves(rows)[0].shape[-1]) % 2
        halves = family.summarize(rows, jnp.array([odd, 1 - odd], float))
        whole = family.summarize(rows, jnp.ones((1, odd.size)))
        trio = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), halves, whole)
        values = jax.vmap(self._draw, (0, None))(jax.random.split(key, 4), take(whole, 0))
        at_values = jax.vmap(self._log_prob, (0, None))
        # By Bayes' rule these are the log likelihoods less the log marginals.
        gains = jax.vmap(at_values, (None, 0))(values, trio) - at_values(values, self._no_stats)
        marginal = family.log_likelihood(family.restore(values), rows).sum(axis=1) - gains[2]
        gaps = {"log_likelihood": jnp.ptp(marginal)}
        if family.is_conjugate:
            both = gains[:, 0] + family.log_marginal(family.initial_shared(), trio)
            gaps["log_marginal"] = jnp.abs(both[0] + both[1] - both[2])
        return {name: gap / (1.0 + jnp.abs(gains).max()) for name, gap in gaps.items()}

    @functools.cached_property
    def _stats(self) -> Packing:
        members = np.zeros((1, jax.tree.leaves(self._rows)[0].shape[-1]))
        summarize = self.family.summarize
        return Packing(jax.eval_shape(lambda *x: take(summarize(*x), 0), self._rows, members))

    @property
    def _no_stats(self) -> Stats:
        return self._stats.unpack(jnp.zeros(self._stats.edges[-1]))

    @functools.cached_property
    def _values(self) -> Packing:
        return Packing(jax.eval_shape(lambda: self._draw(jax.random.key(0), self._no_stats)))

    @functools.cached_property
    def _free(self) -> Packing:
        vector = np.zeros(self._values.edges[-1])
        return Packing(jax.eval_shape(lambda x: self._free_values(self._values.unpack(x)), vector))

    def _log_density(self, features: Array, natural: Array) -> Float[Array, ""]:
        return self._log_prob(self._values.unpack(features), self._stats.unpack(natural))

    def _map(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """A few components at a time: NumPyro's factorisations can hang on a large batch."""
        width = int(np.clip(_WORK / self._values.edges[-1] ** 1.5, 1, BLOCK))
        return lax.map(lambda own: function(*own), arrays, batch_size=1 << width.bit_length() - 1)

    @functools.cached_property
    def _log_densities(self) -> Callable[..., Array]:
        return jax.jit(functools.partial(self._map, self._log_density))

    @functools.cached_property
    def _table(self) -> Callable[..., Array]:
        def column(features: Array, natural: Array) -> Array:
            return self._map(lambda own: self._log_density(own, natural), features)

        return jax.jit(
            lambda posteriors, features: lax.map(functools.partial(column, features), posteriors).T
        )

    @functools.cached_property
    def _draws(self) -> Callable[..., Array]:
        def one(words: Array, natural: Array) -> Array:
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
            return self._values.pack(self._draw(key, self._stats.unpack(natural)))

        return jax.jit(functools.partial(self._map, one))
