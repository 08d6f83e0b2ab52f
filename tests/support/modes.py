"""A `Mode` of chosen parameters, whose middle component is the most probable for no row."""

import numpy as np
import pandas as pd
from scipy import special, stats

import nlpmix_jax as nm

FAITHFUL = nm.datasets.faithful()
WEIGHTS = np.array([0.5, 0.3, 0.2])
LOCS = np.array([[4.3, 80.0], [9.0, 20.0], [2.0, 54.0]])
COVARIANCES = np.array([[[0.2, 1.0], [1.0, 36.0]], np.eye(2), [[0.1, 0.4], [0.4, 30.0]]])


def normal_terms(rows):
    """The log of weight times density, as (row, component)."""
    parts = map(stats.multivariate_normal, LOCS, COVARIANCES)
    return np.log(WEIGHTS) + np.column_stack([part.logpdf(rows) for part in parts])


def normal_mode():
    columns = pd.RangeIndex(3, name="component")
    shares = pd.DataFrame(special.softmax(normal_terms(FAITHFUL), axis=1), columns=columns)
    parameters = {"loc": LOCS, "covariance": COVARIANCES}
    family = nm.families.Normal().bind(FAITHFUL)
    return nm.Mode(WEIGHTS, parameters, shares, 0.0, None, True, family, data=FAITHFUL)
