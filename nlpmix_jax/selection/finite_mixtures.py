"""One family on one data set, and the densities of its mixtures with any number of components.

Compiled code works on `slots` components, of which the first k count, so one program serves
every k. On the host, draws hold exactly k components, in float64.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float, Int, PyTree
from scipy.special import gammaln

from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.base import Family, Params, Rows, Stats, membership
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.repulsion import (
    Repulsion,
    bind_repulsion,
    default_concentration,
)
from nlpmix_jax.infer.inputs import check_family
from nlpmix_jax.numerics.host import double_precision
from nlpmix_jax.programs.cached import cached

# How many draws one call evaluates, and how many densities it holds at a time.
_CALL_SIZE = 256
_WORKING_SIZE = 2**16


class _Default(str):
    """A default that can be told from the same word, given."""


DEFAULT_REPULSION: str = _Default("mom")


def choose_repulsion(repulsion: Any, families: list[Any]) -> Any:
    """What was asked for. The default is MOM, or the local prior if no family can repel."""
    if repulsion is not DEFAULT_REPULSION:
        return repulsion
    repels = any(type(check_family(each)).repeller is not Family.repeller for each in families)
    return "mom" if repels else None


class Point(NamedTuple):
    """The parameters of a mixture, or many of them along leading axes."""

    log_weights: Float[Any, "*batch k"]
    params: Params


@dataclasses.dataclass(frozen=True, eq=False)
class Mixtures:
    """Mixtures of up to `slots` components of a bound family, with Dirichlet weights."""

    frame: pd.DataFrame
    family: Any
    repulsion: Repulsion | None
    concentration: float
    slots: int

    @classmethod
    def of(
        cls, frame: pd.DataFrame, family: Any, repulsion: Any, concentration: Any, slots: int
    ) -> "Mixtures":
        """Check the arguments, and set what was omitted by FSR 2.3."""
        check_family(family).conjugate_laws()
        if concentration is None:
            concentration = default_concentration(family, frame)
        concentration = hyperparameters.number_above("concentration", concentration)
        if repulsion is None:
            bound, penalty = family.bind_local(frame), None
        else:
            bound, penalty = bind_repulsion(family, frame, repulsion, slots)
        mixtures = cls(frame, bound, penalty, concentration, slots)
        # A wrong `component_posterior` is refused here, before any chain runs.
        _ = mixtures.conjugates
        return mixtures

    @functools.cached_property
    def conjugates(self) -> Laws:
        return self.family.conjugate_laws().for_rows(self.rows)

    @functools.cached_property
    def rows(self) -> Rows:
        return jax.tree.map(np.ascontiguousarray, self.family.encode(self.frame))

    @functools.cached_property
    def log_jacobian(self) -> float:
        """The log Jacobian that takes a likelihood to the data's own units."""
        return float(self.family.log_jacobian(self.frame).sum())

    @functools.cached_property
    def embedding(self) -> Float[np.ndarray, "n features"]:
        with double_precision():
            return np.ascontiguousarray(np.asarray(_embed(*on_device((self.family, self.rows)))).T)

    def summarize(self, labels: Int[np.ndarray, "count n"], k: int) -> Stats:
        """The stats of each labelling, with missing cells read as central values."""
        with double_precision():
            data = on_device((self.family, self.rows))
            each = [_summarize(self.slots, *data, own) for own in labels]
        return jax.tree.map(lambda *leaves: np.stack(leaves)[:, :k], *jax.device_get(each))

    @functools.cached_property
    def _no_stats(self) -> Stats:
        return self.summarize(np.full((1, len(self.frame)), -1, np.int32), self.slots)

    def natural_prior(self, k: int) -> Float[np.ndarray, "k features"]:
        """The local prior of k components."""
        stats = jax.tree.map(lambda leaf: leaf[0, :k], self._no_stats)
        return self.conjugates.natural(self.conjugates.posterior(stats))

    def log_prior(self, point: Point) -> Float[np.ndarray, "*batch"]:
        """The local prior density of the weights and the components."""
        k = point.log_weights.shape[-1]
        features = self.conjugates.features(point.params)
        components = self.conjugates.log_density(features, self.natural_prior(k)).sum(axis=-1)
        weights = (self.concentration - 1) * point.log_weights.sum(axis=-1)
        return components + weights + self.log_dirichlet_constant(k)

    def log_dirichlet_constant(self, k: int) -> float:
        return gammaln(k * self.concentration) - k * gammaln(self.concentration)

    def log_densities(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """log p(y, point) under the local prior and in the data's units, and FSR's log omega."""
        log_likelihood, log_omega = self._map(_likelihood_and_omega, point)
        return log_likelihood + self.log_jacobian + self.log_prior(point), log_omega

    def log_empty(self, point: Point) -> Float[np.ndarray, "*batch"]:
        """The log probability that a given component has no rows: a term of FSR (3.4)."""
        return self._map(_log_empty, point)

    def pad(self, point: Point) -> Point:
        """Fill the spare slots with copies of the last component, of weight 0."""
        *batch, k = point.log_weights.shape
        index = np.minimum(np.arange(self.slots), k - 1)
        log_weights, params = jax.tree.map(lambda leaf: leaf.take(index, len(batch)), point)
        return Point(np.where(np.arange(self.slots) < k, log_weights, -np.inf), params)

    def _map(self, function: Callable[..., PyTree], point: Point) -> Any:
        *batch, k = point.log_weights.shape
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), self.pad(point))
        count, pieces = len(flat.log_weights), []
        with double_precision():
            data = on_device((self.family, self.repulsion, self.rows))
            for start in range(0, count, _CALL_SIZE):
                index = np.minimum(np.arange(start, start + _CALL_SIZE), count - 1)
                piece = jax.tree.map(lambda leaf: leaf[index], flat)  # noqa: B023
                pieces.append(_map_draws(function, *data, piece, np.int32(k)))
        return jax.tree.map(
            lambda *leaves: np.concatenate(leaves)[:count].reshape(batch), *jax.device_get(pieces)
        )


def on_device(tree: PyTree) -> PyTree:
    """Copies in the current precision. JAX can confuse the two precisions of one NumPy array."""

    def convert(leaf: Any) -> np.ndarray:
        return np.array(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))

    return jax.device_put(jax.tree.map(convert, tree))


def scaled_densities(
    family: Family, rows: Rows, point: Point
) -> tuple[Float[Array, "slots n"], Float[Array, " n"], Float[Array, " n"]]:
    """Weight times density over its largest value in the row, their sum, and that value's log."""
    logits = point.log_weights[:, None] + family.log_likelihood(point.params, rows)
    # Written out slot by slot, since XLA reduces a leading axis slowly on a CPU.
    peak = lax.stop_gradient(functools.reduce(jnp.maximum, logits))
    scaled = jnp.exp(logits - peak)
    return scaled, functools.reduce(jnp.add, scaled), peak


def _likelihood_and_omega(
    family: Family, repulsion: Repulsion | None, rows: Rows, point: Point, k: Array
) -> tuple[Array, Array]:
    _, total, peak = scaled_densities(family, rows, point)
    present = jnp.arange(point.log_weights.size) < k
    log_omega = 0.0 if repulsion is None else repulsion.log_weight(family, point.params, present)
    return sum_of_logs(total) + peak.sum(), jnp.asarray(log_omega)


def sum_of_logs(totals: Float[Array, " n"]) -> Float[Array, ""]:
    """For totals between 1 and the number of slots. A float64 log costs many multiplications."""
    groups = jnp.pad(totals, (0, -totals.size % 8), constant_values=1.0).reshape(8, -1)
    return jnp.log(functools.reduce(jnp.multiply, groups)).sum()


def _log_empty(
    family: Family, repulsion: Repulsion | None, rows: Rows, point: Point, k: Array
) -> Array:
    logits = point.log_weights[:, None] + family.log_likelihood(point.params, rows)
    # 1 - responsibility would round to 0 for a row that plainly belongs to its component.
    others = jnp.where(np.eye(len(logits), dtype=bool)[..., None], -jnp.inf, logits)
    each = jnp.sum(jax.nn.logsumexp(others, axis=1) - jax.nn.logsumexp(logits, axis=0), axis=1)
    return jax.nn.logsumexp(each, where=jnp.arange(len(logits)) < k) - jnp.log(k.astype(float))


@cached(num_static=1)
def _map_draws(
    function: Callable[..., PyTree],
    family: Family,
    repulsion: Repulsion | None,
    rows: Rows,
    points: Point,
    k: Array,
) -> PyTree:
    size = points.log_weights.shape[1] * jax.tree.leaves(rows)[0].shape[-1]
    batch = min(_CALL_SIZE, 1 << max((_WORKING_SIZE // size).bit_length() - 1, 0))
    return lax.map(
        lambda point: function(family, repulsion, rows, point, k), points, batch_size=batch
    )


@cached()
def _embed(family: Family, rows: Rows) -> Float[Array, "features n"]:
    return family.embed(rows)


@cached(num_static=1)
def _summarize(slots: int, family: Family, rows: Rows, labels: Int[Array, " n"]) -> Stats:
    return family.summarize(rows, membership(labels, slots))
