"""References, as in references.py, for the families that have no sufficient statistics."""

from typing import Any

import numpy as np
from scipy import special, stats

from tests.support.references import reference


@reference
class NegativeBinomial:
    exposure: Any
    loc: np.ndarray
    scale: float

    def draw_shared(self, rng, size):
        return {"shared_dispersion": rng.lognormal(2.5, 2.0, size + self.loc.shape)}

    def draw(self, rng, shared, size):
        mean = rng.lognormal(self.loc, self.scale, size + self.loc.shape)
        return {"mean": mean, "dispersion": shared["shared_dispersion"] + 0 * mean}

    def counts(self, values):
        size = values["dispersion"]
        return stats.nbinom(size, size / (size + self.exposure * values["mean"]))

    def simulate(self, rng, values):
        return self.counts(values).rvs(random_state=rng)

    def log_likelihood(self, values, y):
        return np.nansum(self.counts(values).logpmf(y), axis=1)


@reference
class Ordinal:
    first: tuple
    sizes: tuple
    scale: float
    anchor: tuple

    def draw_shared(self, rng, size):
        shape = (*size, len(self.sizes), max(self.sizes) - 2)
        return {"cutpoint_gaps": rng.lognormal(0.25, 0.85, shape)}

    def draw(self, rng, shared, size):
        loc = rng.normal(0.0, self.scale, (*size, len(self.sizes)))
        rising = np.insert(shared["cutpoint_gaps"], 0, 0.0, axis=-1).cumsum(axis=-1)
        zero = rising[..., range(len(self.sizes)), self.anchor]
        values = {"loc": loc, "cutpoints": rising - zero[..., None] + 0 * loc[..., None]}
        means = [each @ np.arange(each.shape[-1]) for each in self.probabilities(values)]
        return values | {"mean": np.stack(means, axis=-1) + self.first}

    def probabilities(self, values):
        for item, size in enumerate(self.sizes):
            below = values["cutpoints"][..., item, : size - 1] - values["loc"][..., item, None]
            yield np.diff(special.expit(below), prepend=0.0, append=1.0)

    def simulate(self, rng, values):
        drawn = [rng.multinomial(1, each).argmax(axis=-1) for each in self.probabilities(values)]
        return np.stack(drawn, axis=-1) + self.first

    def log_likelihood(self, values, y):
        items = zip(self.probabilities(values), (y - self.first).T, strict=True)
        logs = [[0.0 if np.isnan(k) else np.log(p[int(k)]) for k in own] for p, own in items]
        return np.sum(logs, axis=0)
