"""The wide families' models in NumPy and SciPy. `references.py` gives the protocol."""

import numpy as np
from scipy import stats

from tests.support.references import (
    Gaussian,
    HierarchicalNormal,
    Reference,
    normal_errors,
    reference,
    wishart,
)


@reference
class Diagonal(Reference):
    loc: np.ndarray
    g: float | np.ndarray
    df: float | np.ndarray
    scale: np.ndarray

    def draw(self, rng, shared, size):
        variance = self.scale / rng.chisquare(self.df, size + self.loc.shape)
        return {"variance": variance, "loc": rng.normal(self.loc, np.sqrt(self.g * variance))}

    def simulate(self, rng, values):
        return rng.normal(values["loc"], np.sqrt(values["variance"]))

    def log_likelihood(self, values, y):
        return np.nansum(stats.norm.logpdf(y, values["loc"], np.sqrt(values["variance"])), axis=1)

    def log_prior(self, values):
        spread = stats.invgamma.logpdf(values["variance"], self.df / 2, scale=self.scale / 2)
        deviation = np.sqrt(self.g * values["variance"])
        return np.sum(spread + stats.norm.logpdf(values["loc"], self.loc, deviation))

    def posterior(self, y, rows):
        y = y[rows]
        count = np.sum(~np.isnan(y), axis=0)
        g = 1 / (1 / self.g + count)
        loc = g * (self.loc / self.g + np.nansum(y, axis=0))
        scale = self.scale + np.nansum(y**2, axis=0) + self.loc**2 / self.g - loc**2 / g
        return Diagonal(loc, g, self.df + count, scale)


class Noise(np.ndarray):
    """Noise variances, with the shared values that results leave out as attributes."""


@reference
class Factor(Gaussian):
    loc: np.ndarray
    scale: np.ndarray
    directions: np.ndarray
    resolution: np.ndarray
    factor_resolution: float

    def draw_shared(self, rng, size):
        p, q = self.directions.shape
        law = stats.invgamma(1.5, scale=0.25 * self.scale**2)
        shared = law.isf(law.sf(self.resolution**2 / 12) * rng.uniform(size=(*size, p))).view(Noise)
        shared.loadings = self.scale[:, None] * rng.normal(size=(*size, p, q))
        c0, g0 = 2 + q / 2, 1 + q / 2
        floor = np.full(q, self.factor_resolution)
        latent = HierarchicalNormal(None, None, c0, g0, 100 * g0 / c0 * np.eye(q), floor)
        shared.rate = latent.draw_shared(rng, size)["precision_rate"]
        return {"noise_variance": shared}

    def draw(self, rng, shared, size):
        q, shared = self.directions.shape[1], shared["noise_variance"]
        mean = rng.normal(0, np.sqrt(25 / q), (*size, q, 1))
        covariance = np.linalg.inv(wishart(rng, q + 4, np.linalg.inv(2 * shared.rate), size))
        loadings = shared.loadings @ np.linalg.cholesky(covariance)
        target = self.directions / self.scale[:, None]
        target = target / np.linalg.norm(target, axis=0) / self.scale[:, None]
        left, _, right = np.linalg.svd(loadings.mT @ target)
        return {
            "loc": self.loc + (shared.loadings @ mean)[..., 0],
            "variance": np.asarray(shared) + np.sum(loadings**2, axis=-1),
            "loadings": loadings @ left @ right,
        }

    def covariance(self, values):
        loadings, eye = values["loadings"], np.eye(len(self.loc))
        return (1 - eye) * (loadings @ loadings.mT) + eye * values["variance"][..., None]

    def simulate(self, rng, values):
        return values["loc"] + normal_errors(rng, self.covariance(values))

    def log_likelihood(self, values, y):
        return super().log_likelihood(values | {"covariance": self.covariance(values)}, y)
