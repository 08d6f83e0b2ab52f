"""Which variables drive the clustering: AD section 10's Kullback-Leibler projection.

In one draw, each row has the parameters of its cluster. A variable's divergence is how far those
distributions are from the closest single one of the same family: what is lost if the clusters must
agree on it. It is near 0 for a variable that does not tell the clusters apart.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.posterior.limits import spaced

_MOST_DRAWS = 1000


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
    projection = posterior.family.projection(posterior.data)
    components, (chains, stored, n) = posterior.components, posterior.allocations.shape
    divergences = []
    for chain, draw in zip(*np.divmod(spaced(chains * stored, _MOST_DRAWS), stored), strict=True):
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
