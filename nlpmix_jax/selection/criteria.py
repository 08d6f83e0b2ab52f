"""Information criteria, on the scale of the log likelihood as in FSR's tables: larger is better."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from nlpmix_jax.selection.em import Iterate
from nlpmix_jax.selection.finite_mixtures import Mixtures

COLUMNS = ("log_likelihood", "num_parameters", "aic", "bic", "icl", "sbic")


def criteria(mixtures: Mixtures, fits: list[Iterate | None]) -> pd.DataFrame:
    """A row for each k, from the MLEs of k = 1, 2, ... A missing fit gives NaN."""
    n, k = len(mixtures.frame), np.arange(1, len(fits) + 1)
    own, shared = mixtures.conjugates.num_parameters()
    size = k * (own + 1) - 1 + shared
    top = np.array([np.nan if fit is None else fit.value + mixtures.log_jacobian for fit in fits])
    certainty = [0.0 if f is None else np.log(f.responsibilities.max(axis=0)).sum() for f in fits]
    bic = top - size / 2 * np.log(n)
    # FSR section 4's bound on the learning coefficient of k components when j are true.
    coefficients = (size + (k[:, None] - k) * (own + 1) / 2) / 2
    columns = (top, size, top - size, bic, bic + certainty, singular_bic(top, coefficients, n))
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), index=k)


def singular_bic(
    log_likelihood: Float[np.ndarray, " models"],
    coefficients: Float[np.ndarray, "models models"],
    n: int,
) -> Float[np.ndarray, " models"]:
    """Drton and Plummer's (2017) sBIC for nested models, with multiplicities of 1.

    L_k = exp(sbic_k) is the positive root of sum over j <= k of (L_k - L_kj) L_j = 0, where
    L_kj is the maximum likelihood of model k over n ** coefficients[k, j].
    """
    result = np.full(len(log_likelihood), np.nan)
    for k in np.flatnonzero(np.isfinite(log_likelihood)):
        bounds, smaller = log_likelihood[k] - coefficients[k] * np.log(n), np.isfinite(result)
        if not smaller.any():
            result[k] = bounds[k]
            continue
        # L_k^2 + b L_k - c = 0, solved in logs by whichever form does not cancel.
        below = np.logaddexp.reduce(result[smaller])
        log_c = np.logaddexp.reduce((result + bounds)[smaller])
        with np.errstate(divide="ignore"):
            log_b = max(below, bounds[k]) + np.log(-np.expm1(-abs(below - bounds[k])))
        log_sum = np.logaddexp(log_b, np.logaddexp(2 * log_b, np.log(4.0) + log_c) / 2)
        result[k] = log_sum - np.log(2.0) if bounds[k] > below else np.log(2.0) + log_c - log_sum
    return result
