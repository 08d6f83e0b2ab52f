"""`mode`: the most probable mixture with k components, or the most likely one."""

import dataclasses
import itertools
import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import softmax

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families import Family, Normal
from nlpmix_jax.families.table import match_columns
from nlpmix_jax.infer import inputs, placement
from nlpmix_jax.numerics.batching import take
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.machine import current_device
from nlpmix_jax.posterior import densities
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.diagnostics import ConvergenceWarning
from nlpmix_jax.posterior.fit import Fit
from nlpmix_jax.selection.em import maximize
from nlpmix_jax.selection.finite_mixtures import DEFAULT_REPULSION, Mixtures, choose_repulsion

# The squared gradient, in units of the complete data's standard errors, that counts as 0.
_STATIONARY = 1e-6


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mode:
    """A fitted mixture, in the data's own units. Components are in order of falling weight.

    Attributes:
        weights: one for each component.
        parameters: the family's parameters by name, each with the component as its first axis.
        responsibilities: P(component | row), with the data's index.
        log_likelihood: of the data at these parameters.
        log_posterior: that plus the log prior density of the weights and the parameters, where a
            covariance is measured as itself and not as a precision. None for the MLE.
        converged: whether the gradient vanishes here.
        family: the family, with the hyperparameters that were used.
        device: where it was found, such as "cpu".
        data: the fitted rows. None in a pickle from a release that did not keep them.
    """

    weights: Float[np.ndarray, " k"]
    parameters: dict[str, np.ndarray]
    responsibilities: pd.DataFrame
    log_likelihood: float
    log_posterior: float | None
    converged: bool
    family: Family
    device: str | None = None
    data: pd.DataFrame | None = None

    @property
    def labels(self) -> pd.Series:
        """Each row's most probable component, from 0."""
        chosen = self.responsibilities.to_numpy().argmax(axis=1)
        return pd.Series(chosen, self.responsibilities.index, name="component")

    def log_density(self, x: Any, **row_settings: Any) -> pd.Series:
        """The log density of each row of `x` under this mixture.

        Args:
            x: new rows. Columns are matched by name, or by position if they have no names.
            row_settings: what the new rows bring, such as `total_count` or `exposure`.
        """
        return densities.log_density(self._one_draw()[0], x, 1, row_settings)

    def predict_proba(self, x: Any, **row_settings: Any) -> pd.DataFrame:
        """The probability of each component for each row of `x`, as in `responsibilities`."""
        fit, places = self._one_draw()
        frame, parts = match_columns(x, list(fit.data.columns)), []
        for rows, settings in densities.row_blocks(frame, row_settings):
            terms = densities.LogTerms(fit, places)(fit, rows, settings)
            if (is_impossible := np.isneginf(terms).all(axis=0)).any():
                raise ValueError(
                    f"Row {rows.index[is_impossible.argmax()]} of x has density 0 in every "
                    "component. Check that it lies in the model's support."
                )
            parts.append(softmax(terms, axis=0).T)
        return pd.DataFrame(np.concatenate(parts), frame.index, self.responsibilities.columns)

    def _one_draw(self) -> tuple[Fit, Int[np.ndarray, " k"]]:
        """This mixture as a posterior of one draw, and each component's place in it."""
        labels, k = self.labels.to_numpy(), len(self.weights)
        sizes = np.bincount(labels, minlength=k)
        # A draw has its filled components first.
        order = np.argsort(sizes == 0, kind="stable")
        places, counts = np.argsort(order), np.full((1, 1), k)
        fit = Fit(
            draws={"num_clusters": np.full((1, 1), np.count_nonzero(sizes))},
            components=Components(counts, *take((self.weights, sizes, self.parameters), order)),
            allocations=places[labels][None, None],
            allocation_stride=1,
            data=pd.DataFrame(columns=list(self.family.columns))
            if self.data is None
            else self.data,
            family=self.family,
        )
        return fit, places

    def __repr__(self) -> str:
        dims, coords = self.family.parameter_dims, self.family.coords()
        vectors = {
            f"{name}[{label}]": column
            for name, value in self.parameters.items()
            if value.ndim == 2
            for label, column in zip(
                coords.get(dims[name][0], itertools.count()), value.T, strict=False
            )
        }
        scalars = {name: value for name, value in self.parameters.items() if value.ndim == 1}
        table = pd.DataFrame(vectors or scalars, range(len(self.weights)))
        table.insert(0, "weight", self.weights, allow_duplicates=True)
        title = "Maximum likelihood fit" if self.log_posterior is None else "Posterior mode"
        body = table.rename_axis("component").to_string(float_format="{:.4g}".format, max_cols=9)
        return f"{title}, with log likelihood {self.log_likelihood:.2f}\n{body}"


def mode(
    y: Any,
    family: Family | None = None,
    *,
    k: int,
    repulsion: str | None = DEFAULT_REPULSION,
    concentration: float | None = None,
    mle: bool = False,
    num_restarts: int = 32,
    seed: int | jax.Array = 0,
) -> Mode:
    """Find the posterior mode of a mixture with `k` components, by EM from many starts.

    Args:
        y: a list, array, Series or DataFrame, a row an observation.
        family: `Normal` by default, or `Categorical` if every column is a `category`.
        k: the number of components.
        repulsion: "mom", "emom" or "hellinger"; None for the local prior, which is the default
            for a family that takes no repulsion.
        concentration: of the Dirichlet prior on the weights (FSR's q), at least 1.
        mle: ignore every prior and maximise the likelihood. Fits in which a component has
            collapsed are discarded.
        num_restarts: how many starting points to try.
        seed: an int or a JAX key.

    Raises:
        ValueError, TypeError: bad input, or no restart gave a usable fit.
    """
    k, num_restarts = check_count("k", k), check_count("num_restarts", num_restarts)
    if not isinstance(mle, bool | np.bool_):
        raise TypeError(f"mle must be True or False; got {mle!r}.")
    rng = np.random.default_rng(inputs.seed_sequence(seed))
    frame = inputs.read_data(y, drop_constants=family is None)
    family = inputs.default_family(frame, Normal) if family is None else family
    with usual_settings(), placement.running_on(placement.choose_device(frame.shape, num_restarts)):
        repulsion = None if mle else choose_repulsion(repulsion, [family])
        mixtures = Mixtures.of(frame, family, repulsion, concentration, k)
        return find_mode(rng, mixtures, k, mle, num_restarts)


def find_mode(
    rng: np.random.Generator, mixtures: Mixtures, k: int, mle: bool, num_restarts: int
) -> Mode:
    """`mode`, for checked arguments."""
    if not mle and (mixtures.concentration < 1 or not mixtures.conjugates.has_mode()):
        raise ValueError(
            "The posterior density is unbounded, so it has no mode. Make concentration, and every "
            "Beta, Dirichlet or Gamma shape of the family, at least 1, or pass mle=True."
        )
    fit = maximize(rng, mixtures, k, prior=not mle, num_restarts=num_restarts, finish=True)
    if fit is None:
        raise ValueError(
            f"Every fit with k = {k} was degenerate: a component collapsed onto a few rows, tied "
            "values or a line. Use a smaller k, a shared covariance, more restarts, or a prior."
        )
    converged = bool(fit.slope < _STATIONARY)
    if not converged:
        message = f"The fit with k = {k} did not converge. Try a smaller k or another seed."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    order = np.argsort(-fit.point.log_weights, kind="stable")
    point = take(fit.point, order)
    log_likelihood, log_posterior = float(fit.value) + mixtures.log_jacobian, None
    if not mle:
        log_joint, log_omega = mixtures.log_densities(take(point, np.newaxis))
        log_likelihood = float(log_joint[0] - mixtures.log_prior(point))
        log_posterior = float(log_joint[0] + log_omega[0] + mixtures.conjugates.log_units(k))
    columns = pd.RangeIndex(k, name="component")
    return Mode(
        weights=np.exp(point.log_weights),
        parameters=mixtures.family.decode(point.params),
        responsibilities=pd.DataFrame(fit.responsibilities[order].T, mixtures.frame.index, columns),
        log_likelihood=log_likelihood,
        log_posterior=log_posterior,
        converged=converged,
        family=mixtures.family,
        device=placement.describe(current_device()),
        data=mixtures.frame,
    )
