import numpy as np
import pandas as pd
import pytest
from scipy.special import comb

import nlpmix_jax as nm


def adjusted_rand_index(first, second):
    table = pd.crosstab(first, second).to_numpy()
    both, rows, columns = (comb(part, 2).sum() for part in (table, table.sum(1), table.sum(0)))
    chance = rows * columns / comb(table.sum(), 2)
    return (both - chance) / ((rows + columns) / 2 - chance)


@pytest.mark.exhaustive
def test_the_papers_prior_recovers_the_diagnoses():
    y, diagnosis = nm.datasets.thyroid(labels=True)
    posterior = nm.sample(y, nm.families.HierarchicalNormal(), progress_bar=False)
    assert posterior.num_clusters_pmf().idxmax() == 3
    # FMG 6.3.1 report 0.88 with the MAP rule. One patient moves the index by about 0.015, and a
    # few have probabilities close to one half.
    for loss in ("map", "vi"):
        labels = posterior.partition(loss)
        assert labels.nunique() == 3
        assert adjusted_rand_index(labels, diagnosis) == pytest.approx(0.88, abs=0.035)
    assert posterior.relabel().non_permutation_rate < 0.01
    predicted = posterior.predict_proba(y).idxmax(axis=1)
    sure = posterior.uncertainty() < 0.2
    np.testing.assert_array_equal(predicted[sure], posterior.partition()[sure])
