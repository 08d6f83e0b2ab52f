"""Groups that show in the rows themselves, but that every chain could miss alike."""

import os
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nlpmix_jax.families import Binomial, Family
from nlpmix_jax.families.counts.centers import CenteredFamily
from nlpmix_jax.families.table import holds_numbers, numeric_values
from nlpmix_jax.infer.default_family import saved_fields
from nlpmix_jax.posterior.diagnostics import ConvergenceWarning
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.samplers.model import Model, largest_count
from nlpmix_jax.samplers.pure import INIT_CLUSTERS
from nlpmix_jax.samplers.start import MANY_CLUSTERS

# A tree search is fast on this many rows and principal axes.
_MOST_ROWS, _MOST_AXES = 8192, 6
_NEIGHBOURS = 5
# A tight group's nearest other is this many times its root mean square radius away.
_LEAST_GAP = 4.0
# On fewer blocks of cells, a fixed prior charges little for a cluster.
_MANY_BLOCKS = 50
_MOST_RESIDUALS = (1000, 2000)
# The largest singular value of unit noise has a standard deviation of about 1 / 4.
_NOISE_MARGIN = 1.5


def count_tight_groups(frame: pd.DataFrame, family: Family) -> int:
    """How many tight groups the rows form, far from each other, if they are many; otherwise 0."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    fewest = MANY_CLUSTERS * (_NEIGHBOURS + 1)
    if family.is_discrete or len(frame) <= fewest:
        return 0
    rows = frame.iloc[_some(len(frame), _MOST_ROWS)]
    numbers = [name for name in rows.columns if holds_numbers(rows[name])]
    if not numbers:
        return 0
    values = numeric_values(rows[numbers])
    # Ties would each pass for a group.
    values = pd.DataFrame(values).dropna().drop_duplicates().to_numpy()
    if len(values) <= fewest:
        return 0
    points = _standardized(values - values.mean(axis=0))
    if points.shape[1] > _MOST_AXES:
        sketch = np.random.default_rng(0).normal(size=(points.shape[1], _MOST_AXES))
        points = points @ np.linalg.qr(points.T @ (points @ sketch))[0]
    near = KDTree(points).query(points, _NEIGHBOURS + 1)[1]
    edges = (np.arange(len(points)).repeat(_NEIGHBOURS + 1), near.ravel())
    count, labels = csgraph.connected_components(coo_array((np.ones(near.size), edges)), False)
    if count <= MANY_CLUSTERS:
        return 0
    sizes, centers = np.bincount(labels), pd.DataFrame(points).groupby(labels).mean().to_numpy()
    offsets = points - centers[labels]
    if not (offsets.std(axis=0) > 1e-9).all():
        # The groups are the levels of a column.
        return 0
    offsets, centers = (each / offsets.std(axis=0) for each in (offsets, centers))
    radii = np.sqrt(np.bincount(labels, (offsets**2).sum(axis=1)) / sizes)
    is_tight = KDTree(centers).query(centers, 2)[0][:, 1] > _LEAST_GAP * radii
    is_most = 2 * sizes[is_tight].sum() > len(points)
    return int(is_tight.sum()) if is_most and is_tight.sum() > MANY_CLUSTERS else 0


def first_clusters(
    asked: int, groups: int, model: Model, checkpoint: str | os.PathLike[str] | None
) -> int:
    """How many clusters a chain starts from.

    Splits cannot get from few to hundreds. Long clusters come to cover whole lines of groups, and
    cutting a line in two gains nothing.
    """
    cap = largest_count(model.weights)
    if asked != INIT_CLUSTERS or not 0 < groups <= cap:
        return min(asked, cap)
    saved = saved_fields(checkpoint)
    if saved is not None and saved.get("settings.init_clusters", asked) == asked:
        return asked
    # The spare ones are for stray rows.
    return min(groups + groups // 8, cap)


def warn_about_hidden_groups(posterior: Fit, groups: int, model: Model) -> None:
    """Warn if the clusters are far fewer than the tight `groups`, or hold groups of their own."""
    if model.weights.is_fixed:
        return
    found, family = int(posterior.num_clusters_pmf().idxmax()), posterior.family
    if found < 0.9 * groups:
        enough = groups + groups // 3
        warnings.warn(
            f"The rows form about {groups} tight groups, far apart, but the chains have {found} "
            f"clusters. To find them, raise max_components to {enough} or more and leave "
            "init_clusters at its default. If that was done, the family's prior joins them.",
            ConvergenceWarning,
            stacklevel=3,
        )
    is_fixed = isinstance(family, CenteredFamily) and not family.hierarchical
    if is_fixed and model.repulsion is None and _has_structure_within(posterior):
        warnings.warn(
            "The columns are still correlated within the clusters, which may hide groups: on "
            f"many columns, {type(family).__name__}'s fixed prior joins groups that differ a "
            "little in each. Pass hierarchical=True to the family, or to allele_counts.",
            stacklevel=3,
        )


def _has_structure_within(posterior: Fit) -> bool:
    """Whether one draw's residuals have a larger singular value than they have once shuffled.

    Each block of cells is shuffled as one, within clusters, which keeps all but their dependence.
    """
    family, frame = posterior.family, posterior.data
    assert isinstance(family, CenteredFamily)
    owners = np.arange(frame.shape[1]) if isinstance(family, Binomial) else family._blocks().index
    if owners.max() + 1 < _MANY_BLOCKS or posterior.allocations.shape[1] == 0:
        return False
    rows, cells = map(_some, (len(frame), len(owners)), _MOST_RESIDUALS)
    encoded, owners = family.encode_fitted(frame), owners[cells]
    if isinstance(family, Binomial):
        counts, totals = encoded.successes[:, rows], (encoded[0] + encoded[1])[:, rows]
    elif hasattr(encoded, "tallies"):
        counts = np.asarray(encoded.tallies[:, rows], float)
        totals = family._blocks().host_sum(counts.T).T[family._blocks().index]
    else:
        return False
    labels, rng = posterior.allocations[0, -1, rows], np.random.default_rng(0)
    real, shuffled = np.zeros((2, len(rows), len(cells)))
    for cluster in np.unique(labels):
        own = np.flatnonzero(labels == cluster)
        seen, trials = (each[np.ix_(cells, own)].T for each in (counts, totals))
        expected = trials * seen.sum(axis=0) / np.maximum(trials.sum(axis=0), 1)
        real[own] = (seen - expected) / np.sqrt(np.maximum(trials, 1))
        orders = rng.random((len(own), owners.max() + 1)).argsort(axis=0)[:, owners]
        shuffled[own] = np.take_along_axis(real[own], orders, axis=0)
    found, by_chance = (np.linalg.norm(_standardized(each), 2) for each in (real, shuffled))
    return bool(found > by_chance + _NOISE_MARGIN)


def _some(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _standardized(values: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p"]:
    spread = values.std(axis=0)
    return values / np.where(spread > 0, spread, 1.0)
