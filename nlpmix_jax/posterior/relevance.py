"""Which variables drive the clustering: AD section 10's Kullback-Leibler projection.

In one draw, each row has the parameters of its cluster. A variable's divergence is how far those
laws are from the closest single law of the same family: what is lost if the clusters must agree
on it. It is near 0 for a variable that does not tell the clusters apart.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse
from scipy.special import rel_entr, roots_legendre, stdtrit

from nlpmix_jax.families import Binomial, Family, Multinomial, Poisson, Product, StudentT
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.counts.tallies import DirichletFamily, TallyRows
from nlpmix_jax.families.normals.gaussian import GaussianFamily
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.limits import spaced

_MOST_DRAWS = 1000
_NODES = 64
_MOST_ITERATIONS = 200

ByCluster = Float[np.ndarray, "clusters variables"]


class _Projection(NamedTuple):
    names: list[str]
    # How much of each variable each row holds: trials, exposure, alleles, or 1. 0 if missing.
    amounts: Float[np.ndarray, "n variables"]
    # From the clusters' parameters and summed amounts, the divergence summed over the rows.
    divergence: Callable[[Values, ByCluster], Float[np.ndarray, " variables"]]


def variable_relevance(posterior: Fit) -> pd.DataFrame:
    """The posterior of each column's or locus's divergence, in nats a row, largest first.

    The columns are `mean`, `sd`, and `lower` and `upper` for a central 95% interval, over at most
    1,000 of the draws whose allocations are stored. A Normal or t column is taken on its own, so
    a difference only in correlation does not count.
    """
    if posterior.family is None:
        raise TypeError(
            "variable_relevance needs a posterior fitted with one of nlpmix_jax.families, since "
            "a hand-written model does not say which parameters belong to which column."
        )
    projection = _project(posterior.family, posterior.data)
    components, (chains, kept, n) = posterior.components, posterior.allocations.shape
    divergences = []
    for chain, draw in zip(*np.divmod(spaced(chains * kept, _MOST_DRAWS), kept), strict=True):
        labels = posterior.allocations[chain, draw].astype(np.int64)
        amounts = sparse.coo_array((np.ones(n), (labels, np.arange(n)))) @ projection.amounts
        slots = components.starts[chain, draw * posterior.allocation_stride] + np.arange(
            len(amounts)
        )
        values = {name: each[slots].astype(float) for name, each in components.parameters.items()}
        divergences.append(np.maximum(projection.divergence(values, amounts), 0.0) / n)
    lower, upper = np.quantile(divergences, [0.025, 0.975], axis=0)
    moments = {"mean": np.mean(divergences, axis=0), "sd": np.std(divergences, axis=0)}
    index = pd.Index(projection.names, name="variable")
    table = pd.DataFrame(moments | {"lower": lower, "upper": upper}, index)
    return table.sort_values("mean", ascending=False, kind="stable")


def _pool(values: np.ndarray, amounts: ByCluster) -> Float[np.ndarray, " variables"]:
    """The mean over the rows. Where no row holds a variable, the mean over the clusters."""
    return np.average(values, axis=0, weights=amounts + ~amounts.any(axis=0))


def _from_pooled(means: ByCluster, amounts: ByCluster) -> Float[np.ndarray, " variables"]:
    """sum(amount * mean * log(mean / pooled)): the closest common mean is the pooled one."""
    return rel_entr(amounts * means, amounts * _pool(means, amounts)).sum(axis=0)


@functools.singledispatch
def _project(family: Family, data: pd.DataFrame) -> _Projection:
    raise TypeError(
        f"variable_relevance has no projection for {type(family).__name__}. It takes the families "
        "of nlpmix_jax.families and their subclasses."
    )


@_project.register(Binomial)
def _binomial(family: Binomial, data: pd.DataFrame) -> _Projection:
    def divergence(values: Values, trials: ByCluster) -> np.ndarray:
        success = values["probability"]
        return _from_pooled(success, trials) + _from_pooled(1.0 - success, trials)

    rows = family.encode(data)
    return _Projection(
        list(family.columns), np.asarray(rows.successes + rows.failures).T, divergence
    )


@_project.register(Poisson)
def _poisson(family: Poisson, data: pd.DataFrame) -> _Projection:
    def divergence(values: Values, exposure: ByCluster) -> np.ndarray:
        return _from_pooled(values["rate"], exposure)

    return _Projection(list(family.columns), np.asarray(family.encode(data).exposure).T, divergence)


@_project.register(DirichletFamily)
def _dirichlet(family: DirichletFamily, data: pd.DataFrame) -> _Projection:
    layout = family.layout

    def divergence(values: Values, totals: ByCluster) -> np.ndarray:
        return layout.host_sum(_from_pooled(values["probability"], totals[:, layout.index]))

    names = family.block_names if isinstance(family, Multinomial) else list(family.columns)
    tallies = np.asarray(TallyRows._make(family.encode(data)).tallies, float)
    return _Projection(names, layout.host_sum(tallies.T), divergence)


@_project.register(GaussianFamily)
def _normal(family: GaussianFamily, data: pd.DataFrame) -> _Projection:
    def divergence(values: Values, sizes: ByCluster) -> np.ndarray:
        # The closest Normal has the mixture's mean and variance.
        loc, variance = values["loc"], np.diagonal(values["covariance"], axis1=1, axis2=2)
        pooled = _pool(variance + (loc - _pool(loc, sizes)) ** 2, sizes)
        return 0.5 * np.sum(sizes * np.log(pooled / variance), axis=0)

    return _Projection(list(family.columns), data.notna().to_numpy(float), divergence)


@_project.register(StudentT)
def _student(family: StudentT, data: pd.DataFrame) -> _Projection:
    nodes, masses = roots_legendre(_NODES)

    def divergence(values: Values, sizes: ByCluster) -> np.ndarray:
        # The closest t has no closed form, so EM fits it to quadrature points of the clusters.
        df = family.tail_df or values["tail_df"][0]
        errors = stdtrit(df, (nodes + 1) / 2)[:, None, None]
        variance = np.diagonal(values["covariance"], axis1=1, axis2=2)
        points = values["loc"] + np.sqrt(variance) * errors
        shares, loc = masses[:, None, None] / 2 * sizes, _pool(values["loc"], sizes)
        pooled = _pool(variance + (values["loc"] - loc) ** 2, sizes)
        for _ in range(_MOST_ITERATIONS):
            weights, before = shares / (df + (points - loc) ** 2 / pooled), (loc, pooled)
            loc = np.average(points, (0, 1), weights)
            pooled = np.average((points - loc) ** 2, (0, 1), weights)
            if np.max((loc - before[0]) ** 2 / pooled + np.log(pooled / before[1]) ** 2) < 1e-8:
                break
        tails = np.log1p((points - loc) ** 2 / (df * pooled)) - np.log1p(errors**2 / df)
        return 0.5 * np.sum(shares * (np.log(pooled / variance) + (df + 1) * tails), axis=(0, 1))

    return _Projection(list(family.columns), data.notna().to_numpy(float), divergence)


@_project.register(Product)
def _product(family: Product, data: pd.DataFrame) -> _Projection:
    parts = {group: _project(part, data[list(part.columns)]) for group, part in family.parts()}
    cuts = np.cumsum([len(part.names) for part in parts.values()])[:-1]

    def divergence(values: Values, amounts: ByCluster) -> np.ndarray:
        pieces = zip(parts.items(), np.split(amounts, cuts, axis=1), strict=True)
        return np.concatenate(
            [part.divergence(family.select(group, values), own) for (group, part), own in pieces]
        )

    names = [name for part in parts.values() for name in part.names]
    return _Projection(names, np.hstack([part.amounts for part in parts.values()]), divergence)
