"""`sample` as a scikit-learn estimator. Importing the package does not import this module."""

import numbers
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families import Family
from nlpmix_jax.families.containers import has_names
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer import choices, inputs
from nlpmix_jax.infer.sample import sample
from nlpmix_jax.posterior.diagnostics import problem
from nlpmix_jax.posterior.partitions.cluster_draws import ClusterDraws
from nlpmix_jax.samplers.weights_prior import Weights

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "nlpmix_jax.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["BayesianMixture"]


class BayesianMixture(DensityMixin, BaseEstimator):
    """A mixture with an unknown number of components, fitted by MCMC.

    It stands where `sklearn.mixture.BayesianGaussianMixture` does. `X` may have missing cells, and
    a DataFrame may have categories. Arguments not listed here are those of `nlpmix_jax.sample`.

    Args:
        n_components: the most components allowed, which `sample` calls `max_components`.
        target_ess: draw until the run has this effective sample size and passes its checks.
        random_state: an int, a `numpy.random.RandomState`, or None for NumPy's global one.
        verbose: whether to show a progress bar.

    Attributes:
        posterior_: the whole `Posterior`. The clusters are those of its `partition()`.
        labels_: `predict` of the fitted rows, which may differ from that partition at its borders.
        weights_: each cluster's posterior mean weight, scaled to sum to 1.
        converged_: whether the run reached `target_ess` and passed its checks.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if they are all strings.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        family: Family | None = None,
        weights: Weights | None = None,
        repulsion: str | None = None,
        target_ess: float | None = 400,
        num_chains: int = 4,
        num_warmup: int = 1000,
        num_samples: int | None = None,
        thinning: int = 1,
        random_state: int | np.random.RandomState | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_components, self.family, self.weights = n_components, family, weights
        self.repulsion, self.target_ess, self.num_chains = repulsion, target_ess, num_chains
        self.num_warmup, self.num_samples, self.thinning = num_warmup, num_samples, thinning
        self.random_state, self.verbose = random_state, verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.repulsion is None
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "labels_")

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw from the posterior. `y` is ignored."""
        # A fit that fails must not leave the last one's answers beside its own columns.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        X = self._validate(X, reset=True, ensure_min_samples=2)
        if self.n_components is not None:
            check_count("n_components", self.n_components)
            if self.weights is not None:
                raise ValueError(
                    "n_components caps the default weights only. With your own weights, pass "
                    "max_components to their constructor."
                )
        frame = as_frame(X)
        if self.family is not None:
            _refuse_row_settings(self.family, frame)
        self.posterior_ = sample(
            X,
            self.family,
            self.weights,
            repulsion=self.repulsion,
            num_chains=self.num_chains,
            num_warmup=self.num_warmup,
            num_samples=self.num_samples,
            target_ess=self.target_ess,
            thinning=self.thinning,
            max_components=self.n_components,
            seed=self._seed(),
            progress_bar=bool(self.verbose),
        )
        self._columns, self._is_table = frame.columns, has_names(X)
        # The constant columns, which `sample` sets aside.
        self._constants = frame.drop(columns=self.posterior_.data.columns).max().to_dict()
        self.converged_ = problem(self.posterior_, choices.check_target(self.target_ess)) is None
        clusters = ClusterDraws(self.posterior_)
        self._positions = clusters.positions
        self._masses = clusters.shares * clusters.components.weights[clusters.positions]
        self.weights_ = self._masses.sum(axis=1) / self._masses.sum()
        self.labels_ = self.posterior_.predict_proba(frame).to_numpy().argmax(axis=1)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> Int[np.ndarray, " rows"]:
        """`fit(X).predict(X)`."""
        return self.fit(X).labels_

    def predict(self, X: Any) -> Int[np.ndarray, " rows"]:
        """Each row's most probable cluster."""
        return self.predict_proba(X).argmax(axis=1)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "rows clusters"]:
        """The probability of each cluster for a new row that joins one."""
        rows = self._new_rows(X)
        return self.posterior_.predict_proba(rows).to_numpy(copy=True)

    def score_samples(self, X: Any) -> Float[np.ndarray, " rows"]:
        """The log of each row's posterior predictive density."""
        rows = self._new_rows(X)
        return self.posterior_.log_density(rows).to_numpy(copy=True)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1) -> tuple[Any, Int[np.ndarray, " rows"]]:
        """Rows from the posterior predictive, and for each a cluster drawn from `predict_proba`.

        The rows are an array, or a DataFrame if the fitted ones were a table.
        """
        check_is_fitted(self)
        rng = np.random.default_rng(self._seed())
        count, seed = check_count("n_samples", n_samples), int(rng.integers(2**31))
        rows = self.posterior_.predictive(count, seed=seed)
        labels = rng.multinomial(1, self.posterior_.predict_proba(rows).to_numpy()).argmax(axis=1)
        rows = rows.assign(**self._constants)[self._columns]
        return rows if self._is_table else rows.to_numpy(copy=True), labels

    @property
    def means_(self) -> Float[np.ndarray, "clusters p"]:
        """Each cluster's posterior mean, for a Normal or t family."""
        locs = self._parameters()["loc"]
        means = self._masses @ locs / self._masses.sum(axis=1, keepdims=True)
        table = pd.DataFrame(means, columns=self.posterior_.data.columns)
        return table.assign(**self._constants)[self._columns].to_numpy(np.float64, copy=True)

    @property
    def covariances_(self) -> Float[np.ndarray, "clusters p p"]:
        """The covariance of a new row of each cluster. A `StudentT` counts as its scale matrix."""
        values, kept = self._parameters(), self._columns.get_indexer(self.posterior_.data.columns)
        result = np.zeros((len(self._masses), len(self._columns), len(self._columns)))
        for masses, matrix in zip(self._masses, result, strict=True):
            own = {name: value[masses > 0] for name, value in values.items()}
            matrix[np.ix_(kept, kept)] = _pooled(masses[masses > 0] / masses.sum(), own)
        return result

    def _parameters(self) -> dict[str, np.ndarray]:
        """Those of the components that make up the clusters."""
        check_is_fitted(self)
        values = self.posterior_.components.parameters
        if "loc" not in values or not {"covariance", "variance"} & set(values):
            raise AttributeError(
                f"A {type(self.posterior_.family).__name__} mixture has no means_ or covariances_. "
                "Its parameters are in posterior_.summary().clusters."
            )
        return {name: value[self._positions] for name, value in values.items()}

    def _validate(self, X: Any, reset: bool, **checks: Any) -> Any:
        # A table keeps its dtypes, which choose the family. `sample` checks its cells.
        checks |= {"skip_check_array": has_names(X), "ensure_all_finite": "allow-nan"}
        if has_names(X) and not hasattr(X, "columns"):
            X = as_frame(X, "X")
        return validate_data(self, X, reset=reset, **checks)

    def _new_rows(self, X: Any) -> pd.DataFrame:
        check_is_fitted(self)
        return as_frame(self._validate(X, reset=False), "X").set_axis(self._columns, axis=1)

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return check_count("random_state", self.random_state, 0)
        return int(check_random_state(self.random_state).randint(2**31 - 1))


def _refuse_row_settings(family: Family, frame: pd.DataFrame) -> None:
    """scikit-learn splits and scores X alone, so a row cannot bring anything else."""
    bound = inputs.check_family(family).bind(frame)
    try:
        bound.encode(frame.iloc[:1])
    except ValueError as error:
        # The whole table raises first if the fault is in its cells.
        bound.encode(frame)
        raise ValueError(
            "BayesianMixture cannot take trials or exposure that differ by row, since new rows "
            "could not bring theirs. Use nlpmix_jax.sample."
        ) from error


def _pooled(shares: Float[np.ndarray, " m"], values: dict[str, Any]) -> Float[np.ndarray, "p p"]:
    """The covariance of a mixture: that within its components plus that between them."""
    if "covariance" in values:
        within = np.tensordot(shares, values["covariance"], 1)
    else:
        loadings = values.get("loadings", np.zeros((*values["loc"].shape, 0)))
        within = np.tensordot(shares[:, None, None] * loadings, loadings, ((0, 2), (0, 2)))
        np.fill_diagonal(within, shares @ values["variance"])
    gaps = values["loc"] - shares @ values["loc"]
    return within + gaps.T * shares @ gaps
