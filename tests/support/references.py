"""Each family's model written out again in NumPy and SciPy, sharing no code with the package.

A reference has `draw_shared(rng, size)`, `draw(rng, shared, size)` and `simulate(rng, values)`,
all over leading axes, and `log_likelihood(values, y)` for one component and the (ROWS, p) data.
A conjugate one also has `log_prior(values)` and `posterior(y, rows)`, another reference.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import stats

ROWS = 5
reference = dataclasses.dataclass(frozen=True)


class Reference:
    def draw_shared(self, rng, size):
        return {}


def wishart(rng, df, scale, size):
    """Wishart draws whose scale may differ from draw to draw."""
    p = scale.shape[-1]
    white = stats.wishart(df, np.eye(p)).rvs(int(np.prod(size)), rng).reshape(*size, p, p)
    root = np.linalg.cholesky(scale)
    return root @ white @ root.mT


def bartlett(rng, df, p):
    """Roots of standard Wishart draws whose df may differ from draw to draw."""
    white = np.tril(rng.normal(size=(*df.shape, p, p)), -1)
    return white + np.eye(p) * np.sqrt(rng.chisquare(df[..., None] - np.arange(p)))[..., None]


def normal_errors(rng, covariance):
    root = np.linalg.cholesky(covariance)
    return (root @ rng.normal(size=(*root.shape[:-1], 1)))[..., 0]


def observed_parts(values, y):
    for row in y:
        seen = ~np.isnan(row)
        yield row[seen], values["loc"][seen], values["covariance"][np.ix_(seen, seen)]


class Gaussian(Reference):
    def simulate(self, rng, values):
        return values["loc"] + normal_errors(rng, values["covariance"])

    def log_likelihood(self, values, y):
        parts = observed_parts(values, y)
        return [stats.multivariate_normal.logpdf(*part) if part[0].size else 0.0 for part in parts]


@reference
class Normal(Gaussian):
    covariance: str
    loc: np.ndarray
    g: float
    df: float
    scale: np.ndarray

    def _covariances(self, rng, size):
        return np.linalg.inv(wishart(rng, self.df, np.linalg.inv(self.scale), size))

    def draw_shared(self, rng, size):
        is_shared = self.covariance == "shared"
        return {"shared_covariance": self._covariances(rng, size)} if is_shared else {}

    def draw(self, rng, shared, size):
        if self.covariance == "shared":
            covariance = np.broadcast_to(shared["shared_covariance"], size + self.scale.shape)
        else:
            covariance = self._covariances(rng, size)
        return {"covariance": covariance, "loc": self.loc + normal_errors(rng, self.g * covariance)}

    def log_prior(self, values):
        total = stats.multivariate_normal.logpdf(
            values["loc"], self.loc, self.g * values["covariance"]
        )
        if self.covariance == "shared":
            return total
        return total + stats.invwishart.logpdf(values["covariance"], self.df, self.scale)

    def posterior(self, y, rows):
        y = y[rows]
        g = 1 / (1 / self.g + len(y))
        loc = g * (self.loc / self.g + y.sum(axis=0))
        scale = self.scale + y.T @ y + np.outer(self.loc, self.loc) / self.g
        return Normal(self.covariance, loc, g, self.df + len(y), scale - np.outer(loc, loc) / g)


@reference
class StudentT(Normal):
    tail_df: float | None
    tail_df_prior: tuple[float, float]

    def draw_shared(self, rng, size):
        shared = super().draw_shared(rng, size)
        if self.tail_df is None:
            shape, rate = self.tail_df_prior
            shared["shared_tail_df"] = 1 + rng.gamma(shape, 1 / rate, size)
        return shared

    def draw(self, rng, shared, size):
        values = super().draw(rng, shared, size)
        if self.tail_df is None:
            values["tail_df"] = np.broadcast_to(shared["shared_tail_df"], size)
        return values

    def simulate(self, rng, values):
        df = np.broadcast_to(values.get("tail_df", self.tail_df), values["loc"].shape[:-1])
        stretch = np.sqrt(df / rng.chisquare(df))[..., None]
        return values["loc"] + stretch * normal_errors(rng, values["covariance"])

    def log_likelihood(self, values, y):
        df, parts = float(values.get("tail_df", self.tail_df)), observed_parts(values, y)
        return [stats.multivariate_t.logpdf(*part, df) if part[0].size else 0.0 for part in parts]


@reference
class HierarchicalNormal(Gaussian):
    loc: np.ndarray
    loc_covariance: np.ndarray
    concentration: float
    hyper_concentration: float
    hyper_rate: np.ndarray
    resolution: np.ndarray

    def free_rates(self, rng, count):
        """Draws of C0 with no floor, and which of them clear it."""
        scale = np.linalg.inv(2 * self.hyper_rate)
        rates = wishart(rng, 2 * self.hyper_concentration, scale, (count,))
        pivots = np.diagonal(np.linalg.cholesky(rates), axis1=1, axis2=2) ** 2
        return rates, (pivots >= self.concentration * self.resolution**2).all(axis=1)

    def draw_shared(self, rng, size):
        count = int(np.prod(size))
        rates, allowed = self.free_rates(rng, 6 * count + 200)
        return {"precision_rate": rates[allowed][:count].reshape(size + rates.shape[1:])}

    def draw(self, rng, shared, size):
        scale = np.linalg.inv(2 * shared["precision_rate"])
        return {
            "covariance": np.linalg.inv(wishart(rng, 2 * self.concentration, scale, size)),
            "loc": rng.multivariate_normal(self.loc, self.loc_covariance, size),
        }


def typical_covariances(rng, size, variance, resolution):
    """Diagonal matrices of Gamma variances that clear the floor."""
    law = stats.gamma(0.2, scale=np.divide(variance, 0.2))
    tails = law.sf(np.square(resolution)) * rng.uniform(size=(*size, len(variance)))
    return law.isf(tails)[..., None] * np.eye(len(variance))


@reference
class AdaptiveNormal(Gaussian):
    loc: np.ndarray
    loc_covariance: np.ndarray
    variance: np.ndarray
    excess_df: tuple[float, float]
    resolution: np.ndarray

    def draw_shared(self, rng, size):
        typical = typical_covariances(rng, size, self.variance, self.resolution)
        df = np.asarray(len(self.loc) + 1 + stats.loguniform(*self.excess_df).rvs(size, rng))
        return {"covariance_df": df, "precision_rate": df[..., None, None] / 2 * typical}

    def draw(self, rng, shared, size):
        p, df = len(self.loc), np.broadcast_to(shared["covariance_df"], size)
        root = np.linalg.cholesky(np.linalg.inv(2 * shared["precision_rate"])) @ bartlett(
            rng, df, p
        )
        return {
            "covariance": np.linalg.inv(root @ root.mT),
            "loc": rng.multivariate_normal(self.loc, self.loc_covariance, size),
        }


@reference
class AdaptiveT(AdaptiveNormal):
    tail_df_prior: tuple[float, float]
    lkj_concentration: tuple[float, float]
    outer_covariance: Any = None

    def draw_shared(self, rng, size):
        p, count = len(self.loc), int(np.prod(size))
        # The floor truncates the joint prior of eta and S. A Wishart's correlations are LKJ.
        eta = stats.loguniform(*self.lkj_concentration).rvs(40 * count + 200, rng)
        white = bartlett(rng, 2 * eta + p - 1, p)
        variances = rng.gamma(0.2, self.variance / 0.2, (len(eta), p))
        root = white * (np.sqrt(variances) / np.linalg.norm(white, axis=-1))[..., None]
        clears = (np.diagonal(root, 0, 1, 2) >= self.resolution).all(axis=1)
        eta, root = (x[clears][:count].reshape(size + x.shape[1:]) for x in (eta, root))
        df = np.asarray(p + 1 + stats.loguniform(*self.excess_df).rvs(size, rng))
        tail = np.asarray(2 + rng.gamma(self.tail_df_prior[0], 1 / self.tail_df_prior[1], size))
        rate = (df / 2 * tail / (tail - 2))[..., None, None] * (root @ root.mT)
        return {
            "shared_tail_df": tail,
            "lkj_concentration": eta,
            "covariance_df": df,
            "precision_rate": rate,
        }

    def draw(self, rng, shared, size):
        values = super().draw(rng, shared, size)
        if self.outer_covariance is not None:
            outer = rng.normal(self.loc, np.sqrt(self.outer_covariance), values["loc"].shape)
            values["loc"] = np.where(rng.random((*size, 1)) < 0.05, outer, values["loc"])
        return values | {"tail_df": np.broadcast_to(shared["shared_tail_df"], size)}

    def simulate(self, rng, values):
        df = np.broadcast_to(values["tail_df"], values["loc"].shape[:-1])
        stretch = np.sqrt((df - 2) / rng.chisquare(df))[..., None]
        return values["loc"] + stretch * normal_errors(rng, values["covariance"])

    def log_likelihood(self, values, y):
        df = float(values["tail_df"])
        return [
            stats.multivariate_t.logpdf(x, loc, covariance * (df - 2) / df, df) if x.size else 0.0
            for x, loc, covariance in observed_parts(values, y)
        ]


@reference
class ScaledNormal(Gaussian):
    loc: np.ndarray
    g: float
    df: float
    variance: np.ndarray
    resolution: np.ndarray

    def draw_shared(self, rng, size):
        typical = typical_covariances(rng, size, self.variance, self.resolution)
        return {"precision_rate": self.df / 2 * typical}

    def draw(self, rng, shared, size):
        scale = np.linalg.inv(2 * shared["precision_rate"])
        covariance = np.linalg.inv(wishart(rng, self.df, scale, size))
        return {"covariance": covariance, "loc": self.loc + normal_errors(rng, self.g * covariance)}


@reference
class Binomial(Reference):
    trials: Any
    successes: np.ndarray
    failures: np.ndarray

    def draw(self, rng, shared, size):
        return {"probability": rng.beta(self.successes, self.failures, size + self.failures.shape)}

    def simulate(self, rng, values):
        return rng.binomial(self.trials, values["probability"])

    def log_likelihood(self, values, y):
        return np.nansum(stats.binom.logpmf(y, self.trials, values["probability"]), axis=1)

    def log_prior(self, values):
        return stats.beta.logpdf(values["probability"], self.successes, self.failures).sum()

    def posterior(self, y, rows):
        successes, failures = np.nansum(y[rows], 0), np.nansum((self.trials - y)[rows], 0)
        return Binomial(self.trials, self.successes + successes, self.failures + failures)


@reference
class Poisson(Reference):
    concentration: np.ndarray
    rate: np.ndarray
    exposure: Any

    def draw(self, rng, shared, size):
        return {"rate": rng.gamma(self.concentration, 1 / self.rate, size + self.rate.shape)}

    def simulate(self, rng, values):
        return rng.poisson(self.exposure * values["rate"])

    def log_likelihood(self, values, y):
        return np.nansum(stats.poisson.logpmf(y, self.exposure * values["rate"]), axis=1)

    def log_prior(self, values):
        return stats.gamma.logpdf(values["rate"], self.concentration, scale=1 / self.rate).sum()

    def posterior(self, y, rows):
        events, exposure = np.nansum(y[rows], 0), (~np.isnan(y) * self.exposure)[rows].sum(0)
        return Poisson(self.concentration + events, self.rate + exposure, self.exposure)


@reference
class Multinomial(Reference):
    concentration: np.ndarray
    blocks: list[list[int]]
    totals: Any

    def tallies(self, y):
        return np.nan_to_num(y)

    def draw(self, rng, shared, size):
        probability = np.empty(size + self.concentration.shape)
        for cells in self.blocks:
            probability[..., cells] = rng.dirichlet(self.concentration[cells], size)
        return {"probability": probability}

    def simulate(self, rng, values):
        y = np.empty_like(values["probability"])
        for cells in self.blocks:
            y[..., cells] = rng.multinomial(self.totals, values["probability"][..., cells])
        return y

    def log_likelihood(self, values, y):
        y, probability = self.tallies(y), values["probability"]
        return sum(
            stats.multinomial.logpmf(y[:, cells], y[:, cells].sum(axis=1), probability[cells])
            for cells in self.blocks
        )

    def log_prior(self, values):
        return sum(
            stats.dirichlet.logpdf(values["probability"][cells], self.concentration[cells])
            for cells in self.blocks
        )

    def posterior(self, y, rows):
        concentration = self.concentration + self.tallies(y)[rows].sum(axis=0)
        return dataclasses.replace(self, concentration=concentration)


class Categorical(Multinomial):
    """Codes start at 1."""

    def tallies(self, y):
        hits = [y[:, [j]] == 1 + np.arange(len(cells)) for j, cells in enumerate(self.blocks)]
        return np.hstack(hits).astype(float)

    def simulate(self, rng, values):
        hits = super().simulate(rng, values)
        return np.stack([1 + hits[..., cells].argmax(axis=-1) for cells in self.blocks], axis=-1)


@reference
class Product(Reference):
    # By name, a reference and its columns.
    groups: dict[str, tuple[Reference, list[int]]]

    def _each(self, values):
        for group, (part, columns) in self.groups.items():
            pairs = (key.split("_", 1) for key in values)
            own = {name: values[f"{group}_{name}"] for owner, name in pairs if owner == group}
            yield group, part, columns, own

    def draw_shared(self, rng, size):
        drawn = {group: part.draw_shared(rng, size) for group, (part, _) in self.groups.items()}
        return {f"{group}_{name}": own[name] for group, own in drawn.items() for name in own}

    def draw(self, rng, shared, size):
        drawn = {group: part.draw(rng, own, size) for group, part, _, own in self._each(shared)}
        return {f"{group}_{name}": own[name] for group, own in drawn.items() for name in own}

    def simulate(self, rng, values):
        y = np.concatenate([part.simulate(rng, own) for _, part, _, own in self._each(values)], -1)
        return y[..., np.argsort(np.concatenate([columns for _, columns in self.groups.values()]))]

    def log_likelihood(self, values, y):
        terms = [part.log_likelihood(own, y[:, at]) for _, part, at, own in self._each(values)]
        return np.sum(terms, axis=0)

    def log_prior(self, values):
        return sum(part.log_prior(own) for _, part, _, own in self._each(values))

    def posterior(self, y, rows):
        groups = self.groups.items()
        return Product({name: (part.posterior(y[:, at], rows), at) for name, (part, at) in groups})
