"""Non-local evidences on tiny data, in NumPy, sharing no code with the package."""

import itertools

import numpy as np
from scipy import special, stats

from tests.support.exact import EXACT
from tests.support.references import typical_covariances

EVIDENCES = {case["name"]: case for case in EXACT["evidence"]}


def reference_evidence(case, kind, k, *, tail_df=None, together=False, size=200_000, seed=0):
    """log p(y | k) and its standard error, for a case laid out like those of `EVIDENCES`.

    It is E(likelihood * penalty) / E(penalty) over draws from the base law, so it needs no
    constant. That is reliable for a few rows and k <= 3. `tail_df` makes Normals Student-t: a
    number, or a function from (rng, size) to prior draws. `case["q"]` may likewise be a function
    of (rng, size, k), or give way to `case["jumps"]`, a function of (rng, shape). With `together`,
    it is log p(y, one cluster | k). A family with a "variance" and "resolution" learns its scale.
    """
    rng, y, spec = np.random.default_rng(seed), np.array(case["data"], float), case["family"]
    if spec["kind"] == "binomial":
        densities, penalty = _binomial(rng, y, spec, kind, (size, k))
    else:
        densities, penalty = _normal(rng, y, spec, kind, (size, k), tail_df)
    q = case["q"](rng, size, k)[:, None] if callable(case["q"]) else case["q"]
    log_jumps = np.log(rng.gamma(q + 1, size=(size, k))) - rng.exponential(size=(size, k)) / q
    if "jumps" in case:
        log_jumps = np.log(case["jumps"](rng, (size, k)))
    joint = special.softmax(log_jumps, axis=1)[..., None] * densities
    terms = (
        joint.prod(axis=2).sum(axis=1) if together else joint.sum(axis=1).prod(axis=1)
    ) * penalty
    error = stats.sem(terms / terms.mean() - penalty / penalty.mean())
    return np.log(terms.mean() / penalty.mean()), error


def _over_pairs(shape, penalty):
    total = np.ones(shape[0])
    for i, j in itertools.combinations(range(shape[1]), 2):
        total *= penalty(i, j)
    return total


def _binomial(rng, y, spec, kind, shape):
    law = stats.beta(spec["a"] * spec["g"], (1 - spec["a"]) * spec["g"])
    theta = law.rvs((*shape, y.shape[1]), rng)
    logs = np.log(theta) @ y.T + np.log1p(-theta) @ (spec["trials"] - y).T

    def penalty(i, j):
        squared = np.sum((theta[:, i] - theta[:, j]) ** 2, axis=-1)
        return squared if kind == "mom" else np.exp(-law.var() / squared)

    densities = np.exp(logs) * special.comb(spec["trials"], y).prod(axis=1)
    return densities, _over_pairs(shape, penalty)


def _normal(rng, y, spec, kind, shape, tail_df):
    p, g, (size, k) = y.shape[1], spec["g"], shape
    distinct = k if spec["covariance"] == "separate" else 1
    scale = np.eye(p) if "variance" in spec else spec["scale"]
    covariance = stats.invwishart(spec["df"], scale).rvs(size * distinct, rng)
    covariance = np.broadcast_to(covariance.reshape(size, distinct, p, p), (*shape, p, p))
    if "variance" in spec:
        typical = typical_covariances(rng, (size,), spec["variance"], spec["resolution"])
        root = np.linalg.cholesky(spec["df"] * typical)[:, None]
        covariance = root @ covariance @ root.mT
    precision, determinant = np.linalg.inv(covariance), np.linalg.det(covariance)
    pooled = precision.mean(axis=1)
    base = covariance if kind == "hellinger" else np.linalg.inv(pooled)[:, None]
    errors = np.linalg.cholesky(g * base) @ rng.normal(size=(*shape, p, 1))
    loc = spec["loc"] + errors[..., 0]

    def penalty(i, j):
        gap = loc[:, i] - loc[:, j]
        if kind != "hellinger":
            squared = np.einsum("sa,sab,sb->s", gap, pooled, gap) / g
            return squared if kind == "mom" else np.exp(-1 / squared)
        mean = (covariance[:, i] + covariance[:, j]) / 2
        squared = np.einsum("sa,sab,sb->s", gap, np.linalg.inv(mean), gap) / g
        ratio = (determinant[:, i] * determinant[:, j]) ** 0.25 / np.sqrt(np.linalg.det(mean))
        return 1 - ratio * np.exp(-squared / 8)

    gaps = y - loc[:, :, None]
    distance = np.sum(gaps @ precision * gaps, axis=-1)
    if tail_df is None:
        kernel = np.exp(-distance / 2) / (2 * np.pi) ** (p / 2)
    else:
        v = tail_df(rng, size)[:, None, None] if callable(tail_df) else tail_df
        constant = special.poch(v / 2, p / 2) / (v * np.pi) ** (p / 2)
        kernel = constant * (1 + distance / v) ** (-(v + p) / 2)
    return kernel / np.sqrt(determinant)[..., None], _over_pairs(shape, penalty)
