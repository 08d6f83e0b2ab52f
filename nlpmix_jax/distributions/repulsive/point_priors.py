"""The base distributions of FSR 2.2, in the form that `sequential.extend` takes."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import betaln

from nlpmix_jax.distributions.repulsive import penalties
from nlpmix_jax.distributions.repulsive.penalties import Profile
from nlpmix_jax.distributions.repulsive.sequential import Particles
from nlpmix_jax.numerics.host import log_gamma_draws

_TINY = 1e-30


def _squared_distances(new: Particles, old: Particles) -> Float[np.ndarray, "particles new old"]:
    squared = new @ old.mT
    squared *= -2.0
    squared += np.einsum("nid,nid->ni", new, new)[:, :, None]
    squared += np.einsum("njd,njd->nj", old, old)[:, None, :]
    return np.maximum(squared, _TINY, out=squared)


@dataclass(frozen=True)
class NormalPoints:
    """Standard Normal points in `p` dimensions."""

    p: int
    profile: Profile

    def stretch(
        self, points: Particles, kernels: np.ndarray, factor: float
    ) -> tuple[Particles, np.ndarray]:
        return factor * points, factor**2 * kernels

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], power: float
    ) -> tuple[Particles, np.ndarray]:
        points = rng.standard_normal((*shape, self.p)) / np.sqrt(power)
        return points, -0.5 * np.einsum("nid,nid->ni", points, points)

    def log_mass(self, power: np.ndarray) -> np.ndarray:
        return -0.5 * self.p * np.log(power)

    def log_penalty(self, new: Particles, old: Particles) -> np.ndarray:
        return self.profile(_squared_distances(new, old))


@dataclass(frozen=True)
class BetaPoints:
    """Independent Beta columns, whose distances are measured in units of `unit`.

    A point holds the centred probabilities, then their logits, to which the kernel refers.
    """

    first: Float[np.ndarray, " p"]
    second: Float[np.ndarray, " p"]
    profile: Profile
    unit: float = 1.0

    @property
    def p(self) -> int:
        return len(self.first)

    def stretch(
        self, points: Particles, kernels: np.ndarray, factor: float
    ) -> tuple[Particles, np.ndarray]:
        centre = np.log(self.first / self.second)
        return self._from_logits(centre + factor * (points[..., self.p :] - centre))

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], power: float
    ) -> tuple[Particles, np.ndarray]:
        first, second = (
            log_gamma_draws(rng, np.broadcast_to(power * each, (*shape, self.p)))
            for each in (self.first, self.second)
        )
        return self._from_logits(first - second)

    def _from_logits(self, logits: np.ndarray) -> tuple[Particles, np.ndarray]:
        log_success = np.minimum(logits, 0.0) - np.log1p(np.exp(-np.abs(logits)))
        kernels = log_success @ (self.first + self.second) - logits @ self.second
        mean = self.first / (self.first + self.second)
        return np.concatenate([(np.exp(log_success) - mean) / self.unit, logits], -1), kernels

    def log_mass(self, power: np.ndarray) -> np.ndarray:
        return betaln(power[:, None] * self.first, power[:, None] * self.second).sum(axis=1)

    def log_penalty(self, new: Particles, old: Particles) -> np.ndarray:
        return self.profile(_squared_distances(new[..., : self.p], old[..., : self.p]))


@dataclass(frozen=True)
class NormalWishartPoints:
    """Sigma ~ IW(df, I) and mu ~ N(0, Sigma), under the Hellinger penalty (2.5).

    A point holds log det(Sigma) / 4, then mu, then Sigma.
    """

    p: int
    df: float

    def stretch(
        self, points: Particles, kernels: np.ndarray, factor: float
    ) -> tuple[Particles, np.ndarray]:
        moved = points.copy()
        moved[..., 1 : self.p + 1] *= factor
        return moved, factor**2 * kernels

    def draw(
        self, rng: np.random.Generator, shape: tuple[int, int], power: float
    ) -> tuple[Particles, np.ndarray]:
        p = self.p
        squares = np.maximum(rng.chisquare(self.df - p + 1 + np.arange(p), (*shape, p)), _TINY)
        whitener = np.tril(rng.standard_normal((*shape, p, p)), -1)
        factor = np.linalg.inv(whitener + np.sqrt(squares)[..., None] * np.eye(p))
        standard = rng.standard_normal((*shape, p)) / np.sqrt(power)
        parts = [
            -0.25 * np.log(squares).sum(axis=-1, keepdims=True),
            np.einsum("niab,nib->nia", factor, standard),
            (factor @ factor.mT).reshape(*shape, p * p),
        ]
        return np.concatenate(parts, axis=-1), -0.5 * np.sum(standard**2, axis=-1)

    def log_mass(self, power: np.ndarray) -> np.ndarray:
        return -0.5 * self.p * np.log(power)

    def log_penalty(self, new: Particles, old: Particles) -> np.ndarray:
        p = self.p
        # The matrices are many and small, so eliminate by hand with their axes in front.
        left = np.ascontiguousarray(np.moveaxis(new, -1, 0))[..., :, None]
        right = np.ascontiguousarray(np.moveaxis(old, -1, 0))[..., None, :]
        log_overlap = left[0] + right[0]
        gap = left[1 : p + 1] - right[1 : p + 1]
        mean = 0.5 * (left[p + 1 :] + right[p + 1 :]).reshape(p, p, *log_overlap.shape)
        for index in range(p):
            # Rounding must not take a pivot below 0 when a covariance is nearly singular.
            pivot = np.maximum(mean[index, index], _TINY)
            log_overlap -= 0.5 * np.log(pivot) + gap[index] ** 2 / (8.0 * pivot)
            for row in range(index + 1, p):
                ratio = mean[index, row] / pivot
                gap[row] -= ratio * gap[index]
                mean[row, row:] -= ratio * mean[index, row:]
        return penalties.hellinger(np.maximum(-8.0 * log_overlap, _TINY))
