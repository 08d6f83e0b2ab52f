"""Normal components that differ in a few factors, whose loadings and noise they share.

Given each row's factors, the clusters are those of a `HierarchicalNormal` with one column for each
factor. So splits, merges and collapsed moves work on the factors, at no cost for more columns.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families import hyperparameters
from nlpmix_jax.families.abilities import Members
from nlpmix_jax.families.base import Values, membership
from nlpmix_jax.families.declarations import computed
from nlpmix_jax.families.normals.floors import resolutions
from nlpmix_jax.families.normals.gaussian import (
    GaussianParams,
    GaussianRows,
    Moments,
    Units,
    observed_values,
)
from nlpmix_jax.families.normals.hierarchical_normal import (
    HierarchicalNormal,
    HierarchicalPrior,
    Root,
)
from nlpmix_jax.families.wide import factors
from nlpmix_jax.families.wide.cells import Cells, WideFamily
from nlpmix_jax.families.wide.factors import Basis
from nlpmix_jax.numerics import linalg
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.noise import Noise

# The prior variance of a cluster's mean in a column. FMG's is the squared range: (5 sd)^2.
_SQUARED_RANGE = 25.0
# The prior's scale for a cluster's variance in a factor.
_TYPICAL_VARIANCE = 0.01


class FactorPrior(NamedTuple):
    latent: HierarchicalNormal
    start: Basis
    noise_floor: Float[Array, " p"]


class FactorRows(NamedTuple):
    # Least-squares factors to start from. Completed rows hold drawn ones, and nothing else.
    latent: GaussianRows
    cells: Cells | None = None
    numbers: Int[Array, " n"] | None = None


class FactorShared(NamedTuple):
    basis: Basis
    root: Root


class FactorParams(NamedTuple):
    latent: GaussianParams
    loc: Float[Array, "slots p"]
    # A copy in each slot, since `log_likelihood` and `decode` see nothing shared.
    basis: Basis


class FactorNormal(WideFamily):
    """(y - loc) / scale = L z + e, with z ~ N(m, V) in each component and e ~ N(0, diag(psi)).

    All components share L and psi, so a covariance is of low rank plus a diagonal. Time and stored
    draws are linear in the number of columns. Missing cells are integrated out.

    Entries of L are N(0, 1) and of m N(0, 25 / q), psi ~ InverseGamma(1.5, 0.25), and V has the
    prior of a `HierarchicalNormal`'s covariance. Results hold each component's `loc`, `variance`
    and `loadings`. Its covariance is loadings @ loadings.T + diag(`noise_variance`).

    Args:
        num_factors: the length of z. By default, how many principal components vary more than any
            would among independent columns, from 3 to 10.
        loc: defaults to the column means.
        scale: defaults to the columns' standard deviations.
        directions: a (columns, factors) matrix, by default the principal axes. Chains start from
            it, and `loadings` are rotated towards it. It has no part in the model.
        resolution: as in `HierarchicalNormal`. A column's noise is at least that of rounding to it.
        factor_resolution: `HierarchicalNormal`'s floor for V; by default sqrt(rows) / 1000. On
            columns that are mostly one value, V falls to about its square over the cluster's size.
        dense: also report `covariance` and `precision_rate` as `HierarchicalNormal` does, in
            memory that grows with the square of the number of columns.
    """

    prior: FactorPrior
    is_conjugate = False
    can_split = can_reseat = True

    def __init__(
        self,
        num_factors: int | None = None,
        *,
        loc: Any = None,
        scale: Any = None,
        directions: Any = None,
        resolution: Any = None,
        factor_resolution: float | None = None,
        dense: bool = False,
    ) -> None:
        if not isinstance(dense, bool):
            raise TypeError(f"dense must be True or False; got {dense!r}.")
        self.num_factors = None if num_factors is None else check_count("num_factors", num_factors)
        self.loc, self.scale, self.directions, self.dense = loc, scale, directions, dense
        self.resolution, self.factor_resolution = resolution, factor_resolution

    @computed
    def parameter_dims(self) -> Mapping[str, tuple[str, ...]]:
        dims = {"loc": ("column",), "variance": ("column",), "loadings": ("column", "factor")}
        return dims | ({"covariance": ("column", "other_column")} if self.dense else {})

    @computed
    def shared_dims(self) -> Mapping[str, tuple[str, ...]]:
        dense = {"precision_rate": ("column", "other_column")} if self.dense else {}
        return {"noise_variance": ("column",), **dense}

    def coords(self) -> dict[str, list[Any]]:
        labels: dict[str, list[Any]] = {
            "column": list(self.columns),
            "factor": list(range(self.directions.shape[1])),
        }
        return labels | ({"other_column": list(self.columns)} if self.dense else {})

    def bind(self, frame: pd.DataFrame) -> Self:
        values = observed_values(frame, needs_spread=self.scale is None)
        size = values.shape[1]
        loc = np.nanmean(values, axis=0) if self.loc is None else self.loc
        loc = hyperparameters.per_column("loc", loc, size)
        scale = np.nanstd(values, axis=0, ddof=1) if self.scale is None else self.scale
        scale = hyperparameters.positive_per_column("scale", scale, size)
        units = Units(loc, scale)
        directions = self._directions(np.nan_to_num(units.standardize(values)).T, scale)
        axes = (directions / scale[:, None]).T
        # Loadings start at the size that their prior gives them.
        start = axes * np.sqrt(size) / np.linalg.norm(axes, axis=1, keepdims=True)
        least = self.factor_resolution
        least = np.sqrt(len(values)) / 1000 if least is None else least
        least = hyperparameters.number_above("factor_resolution", least)
        step = resolutions(values, self.resolution)
        floor = (step / scale) ** 2 / 12
        basis = Basis._make((start, np.maximum(0.5, 1.01 * floor)))
        return self.replace(
            num_factors=len(axes),
            loc=loc,
            scale=scale,
            directions=directions,
            resolution=step,
            factor_resolution=least,
            units=units,
            columns=tuple(frame.columns),
            prior=FactorPrior(_latent_family(len(axes), least), basis, floor),
        )

    def _directions(
        self, values: Float[np.ndarray, "p n"], scale: Float[np.ndarray, " p"]
    ) -> Float[np.ndarray, "p q"]:
        size, count = len(values), self.num_factors
        if count is not None and count > size:
            raise ValueError(f"num_factors must be at most the {size} columns; got {count}.")
        if self.directions is None:
            return factors.principal_axes(values, count) * scale[:, None]
        given = hyperparameters.finite_array("directions", self.directions)
        if given.ndim != 2 or not given.size or given.shape != (size, count or given.shape[1]):
            raise ValueError(
                f"directions must be {size} columns by {count or 'the'} factors; got {given.shape}."
            )
        if np.linalg.matrix_rank(given / scale[:, None]) < given.shape[1]:
            raise ValueError("directions must be linearly independent.")
        return given

    def encode(self, frame: pd.DataFrame) -> FactorRows:
        cells = self.cells(frame)
        scores = np.linalg.pinv(self.prior.start.loadings.T) @ cells.values
        return FactorRows._make(
            (GaussianRows._make((scores, None, None)), cells, np.arange(len(frame), dtype=np.int32))
        )

    def decode(self, params: FactorParams) -> Values:
        (basis, noise), spread = params.basis, self.units.spread
        arrays = basis.__array_namespace__()
        root = arrays.linalg.inv(params.latent.whitener)
        # Any rotation gives the same covariance. The nearest to the start makes draws comparable.
        left, _, right = arrays.linalg.svd(_times(root.mT, _times(basis, self.prior.start[0].T)))
        loadings = _times(basis.mT, _times(root, _times(left, right)))
        loadings *= spread[:, None]
        noise = noise * spread**2
        values = {
            "loc": self.units.center + params.loc * spread,
            "variance": noise + arrays.einsum("...pq,...pq->...p", loadings, loadings),
            "loadings": loadings,
        }
        return values | ({"covariance": _covariance(loadings, noise)} if self.dense else {})

    def restore(self, values: Values) -> FactorParams:
        spread, loadings = self.units.spread, values["loadings"]
        arrays, zeros = loadings.__array_namespace__(), 0.0 * loadings[..., 0, :]
        latent = GaussianParams(zeros, zeros[..., None] + arrays.eye(zeros.shape[-1]))
        basis = Basis(loadings.mT / spread, _noise_variance(values) / spread**2)
        return FactorParams(latent, self.units.standardize(values["loc"]), basis)

    def decode_shared(self, shared: FactorShared) -> Values:
        spread = self.units.spread
        noise = shared.basis.noise * spread**2
        if not self.dense:
            return {"noise_variance": noise}
        # As in `HierarchicalNormal`, this is c0 times the covariance of a typical cluster.
        root = shared.root / np.sqrt(self.prior.latent.prior.concentration)
        typical = _covariance(_times(shared.basis.loadings.mT, root) * spread[:, None], noise)
        typical *= 2.0 + len(spread) / 2
        return {"noise_variance": noise, "precision_rate": typical}

    def distribution(self, values: Values) -> dist.Distribution:
        parts = values["loc"], values["loadings"], _noise_variance(values)
        return dist.LowRankMultivariateNormal(*map(jnp.asarray, parts), validate_args=False)

    def shared_prior(self, name: str) -> dist.Distribution:
        raise TypeError(
            "FactorNormal runs in nlpmix_jax.sample, but not inside a NumPyro model. There, use "
            "Normal(covariance='diagonal') or write the factors into the model."
        )

    def initial_shared(self) -> FactorShared:
        start = jax.tree.map(jnp.asarray, self.prior.start)
        return FactorShared(start, self.prior.latent.initial_shared())

    def log_likelihood(self, params: FactorParams, rows: FactorRows) -> Float[Array, "slots n"]:
        assert rows.cells is not None
        roots = linalg.invert_lower(params.latent.whitener)
        own = Basis(linalg.dot(roots.mT, params.basis.loadings), params.basis.noise)
        return jax.vmap(factors.log_density, (0, 0, None))(params.loc, own, rows.cells)

    def complete(
        self, noise: Noise, params: FactorParams, rows: FactorRows, labels: Int[Array, " n"]
    ) -> FactorRows:
        assert rows.cells is not None
        basis, latent = take(params.basis, 0), params.latent
        gained, loc = factors.information(basis, rows.cells), latent.loc[labels]
        precisions = linalg.gram(latent.whitener)
        if rows.cells.missing is None:
            root = linalg.whitener(precisions + gained)[labels]
        else:
            root = linalg.whitener(precisions[labels] + gained)
        pull = linalg.dot(basis.loadings / basis.noise, rows.cells.values).T
        pull = linalg.apply(root, pull - linalg.apply(gained, loc))
        drawn = loc + linalg.apply(root.mT, pull + noise.normal(loc.shape))
        return FactorRows(GaussianRows(drawn.T))

    def update_collapsed(
        self, noise: Noise, shared: FactorShared, params: FactorParams, total: Callable[..., Any]
    ) -> tuple[FactorShared, FactorParams]:
        """Redraw the basis given factors that are drawn for this step only."""

        def term(rows: Any, labels: Int[Array, " n"]) -> tuple[factors.Regression, Array]:
            # A chunk's first row number gives it a stream of its own.
            stream = noise.fork(rows.numbers[0])
            # Padding must not take the last slot, whose draw from the prior may have overflowed.
            drawn = self.complete(stream, params, rows, jnp.maximum(labels, 0)).latent.values
            members = membership(labels, len(params.loc))
            sums = factors.regression(shared.basis, rows.cells, drawn, members.sum(axis=0))
            return sums, members.sum(axis=1)

        sums, sizes = total(term)
        basis = factors.redraw(noise, shared.basis, sums, self.prior.noise_floor)
        return self._change_axes(noise, basis, shared.root, params.latent, sizes > 0)

    def _change_axes(
        self,
        noise: Noise,
        basis: Basis,
        root: Root,
        latent: GaussianParams,
        filled: Bool[Array, " slots"],
    ) -> tuple[FactorShared, FactorParams]:
        """Move to L A and inv(A) z, a ridge of the likelihood along which Gibbs steps are slow."""
        prior, means = self.prior.latent.prior, jnp.where(filled[:, None], latent.loc, 0.0)
        # Both priors treat every direction alike, so one entry stands for each matrix.
        inner = prior.loc_precision[0, 0] * linalg.dot(means.T, means)
        inner += 2.0 * prior.hyper_rate[0, 0] * linalg.gram(root.T)
        power = len(basis.noise) - filled.sum() - 2.0 * prior.hyper_concentration
        outer = linalg.dot(basis.loadings, basis.loadings.T)
        room = jnp.maximum(jnp.log(linalg.diagonal(root) / prior.floor), 0.0)
        change = factors.change_of_axes(noise, outer, inner, power, room)
        inverse = linalg.invert_lower(change)
        basis = basis._replace(loadings=linalg.dot(change.T, basis.loadings))
        shared = FactorShared(basis, linalg.product(inverse, root))
        moved = linalg.apply(inverse, latent.loc), linalg.product(latent.whitener, change)
        return shared, _with_basis(GaussianParams(*moved), shared)

    # The rest is the latent family's, on the factors.
    def embed(self, rows: FactorRows) -> Float[Array, "q n"]:
        return rows.latent.values

    def summarize(self, rows: FactorRows, members: Float[Array, "slots n"]) -> Moments:
        return self.prior.latent.summarize(rows.latent, members)

    def summarize_overlapping(self, rows: FactorRows, members: Float[Array, "slots n"]) -> Moments:
        return self.prior.latent.summarize_overlapping(rows.latent, members)

    def merge(self, first: Moments, second: Moments) -> Moments:
        return self.prior.latent.merge(first, second)

    def update(
        self, noise: Noise, shared: FactorShared, params: FactorParams, stats: Moments
    ) -> FactorParams:
        latent = self.prior.latent.update(noise, shared.root, params.latent, stats)
        return _with_basis(latent, shared)

    def propose(self, noise: Noise, shared: FactorShared, stats: Moments) -> FactorParams:
        return _with_basis(self.prior.latent.propose(noise, shared.root, stats), shared)

    def estimate(self, noise: Noise, shared: FactorShared, stats: Moments) -> FactorParams:
        return _with_basis(self.prior.latent.estimate(noise, shared.root, stats), shared)

    def update_shared(
        self,
        noise: Noise,
        shared: FactorShared,
        params: FactorParams,
        stats: Moments,
        filled: Bool[Array, " slots"],
    ) -> FactorShared:
        root = self.prior.latent.update_shared(noise, shared.root, params.latent, stats, filled)
        return shared._replace(root=root)

    def log_guide(
        self,
        noise: Noise,
        shared: FactorShared,
        stats: Moments,
        rows: FactorRows,
        members: Members = None,
    ) -> Float[Array, "slots n"]:
        return self.prior.latent.log_guide(noise, shared.root, stats, rows.latent, members)

    def log_importance(
        self, shared: FactorShared, params: FactorParams, stats: Moments
    ) -> Float[Array, " slots"]:
        return self.prior.latent.log_importance(shared.root, params.latent, stats)


def _latent_family(size: int, resolution: float) -> HierarchicalNormal:
    """FMG's prior for the factors, with a g0 one higher to keep a spare factor off zero."""
    c0, g0, eye, zeros = 2.0 + size / 2, 1.0 + size / 2, np.eye(size), np.zeros(size)
    spread, rate = _SQUARED_RANGE / size, c0 * _TYPICAL_VARIANCE
    means = (zeros, spread * eye, eye / spread)
    floor = np.sqrt(c0) * resolution
    start = max(np.sqrt(rate), 1.01 * floor) * eye
    prior = (*means, *np.array([c0, g0]), g0 / rate * eye, zeros + floor, start)
    return HierarchicalNormal().replace(prior=HierarchicalPrior._make(prior))


def _with_basis(latent: GaussianParams, shared: FactorShared) -> FactorParams:
    slots = len(latent.loc)
    copies = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (slots, *leaf.shape)), shared.basis)
    return FactorParams(latent, linalg.dot(latent.loc, shared.basis.loadings), copies)


def _times(left: Any, right: Any) -> Any:
    """A matrix product that leaves NumPy arrays as they are."""
    return left @ right if isinstance(left, np.ndarray) else linalg.dot(left, right)


def _noise_variance(values: Values) -> Float[Array, "*batch p"]:
    return values["variance"] - (values["loadings"] ** 2).sum(axis=-1)


def _covariance(
    loadings: Float[Array, "*batch p q"], noise: Float[Array, "*batch p"]
) -> Float[Array, "*batch p p"]:
    return _times(loadings, loadings.mT) + noise[..., None] * np.eye(noise.shape[-1], dtype=bool)
