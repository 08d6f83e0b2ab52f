"""The models that `select` compares, and the prior over them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.distributions import Distribution

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families import Family, Normal, hyperparameters
from nlpmix_jax.infer import inputs
from nlpmix_jax.selection.finite_mixtures import Mixtures


class Candidate(NamedTuple):
    """A family, and the numbers of components for which it has a row in the table."""

    label: str
    mixtures: Mixtures
    counts: tuple[int, ...]


def read_counts(k: Any) -> tuple[int, ...]:
    """The numbers of components, in order."""
    if isinstance(k, str) or not isinstance(k, Iterable) or getattr(k, "ndim", 1) == 0:
        raise TypeError(f"k must list the numbers of components, as in range(1, 7); got {k!r}.")
    values = k.tolist() if hasattr(k, "tolist") else k
    counts = sorted(check_count("Each k", value) for value in values)
    if not counts or len(set(counts)) < len(counts):
        raise ValueError(f"k must list at least one number, and none twice; got {counts}.")
    return tuple(counts)


def read_families(frame: pd.DataFrame, family: Any) -> list[Family]:
    """The families to compare."""
    if family is None:
        both: Any = [Normal("shared"), Normal()]
        family = inputs.default_family(frame, lambda: both)
    given = list(family) if isinstance(family, list | tuple) else [family]
    if not given:
        raise ValueError("family is an empty list. Give at least one, or None for the default.")
    return [inputs.check_family(each) for each in given]


def read_candidates(
    frame: pd.DataFrame,
    given: list[Family],
    counts: tuple[int, ...],
    repulsion: Any,
    concentration: Any,
) -> list[Candidate]:
    """Bind each family. One component is one model, whether its covariance is shared or not."""
    if not isinstance(concentration, list | tuple):
        concentration = [concentration] * len(given)
    if len(concentration) != len(given):
        raise ValueError(
            f"concentration must be one number, or one for each of the {len(given)} families; got "
            f"{concentration}."
        )
    _check_comparable(given)
    candidates: list[Candidate] = []
    seen: Counter[str] = Counter()
    for each, q in zip(given, concentration, strict=True):
        mixtures, label = Mixtures.of(frame, each, repulsion, q, counts[-1]), each.model_label()
        seen[label] += 1
        repeats = any(_same_component(mixtures, other.mixtures) for other in candidates)
        own = tuple(k for k in counts if k > 1 or not repeats)
        if own:
            suffix = f" ({seen[label]})" if seen[label] > 1 else ""
            candidates.append(Candidate(label + suffix, mixtures, own))
    return candidates


def _check_comparable(families: list[Family]) -> None:
    for family in families:
        family.conjugate_laws()
    kinds = {type(family).__name__: family.is_discrete for family in families}
    if {True, False} <= set(kinds.values()):
        raise ValueError(
            "family mixes densities (Normal, StudentT) with probabilities of counts, and their "
            "evidences cannot be compared. Select within each kind."
        )
    if len(kinds) > 1 and (silent := [name for name, kind in kinds.items() if kind is None]):
        raise ValueError(
            f"Densities cannot be compared with probabilities, and {silent[0]} does not say which "
            "it gives. Set is_discrete = False or True in its class."
        )


def _same_component(first: Mixtures, second: Mixtures) -> bool:
    one, other = ((each.family.with_one_component(), each.rows) for each in (first, second))
    structures = set(map(jax.tree.structure, (one, other)))
    return len(structures) == 1 and jax.tree.all(jax.tree.map(np.array_equal, one, other))


def log_model_prior(prior: Any, models: list[tuple[str, int]]) -> Float[np.ndarray, " models"]:
    """Unnormalised. The weight given to a k is split among the models that have it."""
    if prior is None:
        return np.zeros(len(models))
    sharing = Counter(k for _, k in models)
    if isinstance(prior, Distribution):
        if not prior.support.is_discrete or prior.shape() != ():
            raise ValueError("As a distribution, model_prior must be of one whole number, k.")
        support = [k for k in sharing if prior.support(k)]
        logs = np.asarray(prior.log_prob(np.array(support, int)), np.float64)
        masses = np.exp(logs - logs.max(initial=-np.inf))
        prior = dict.fromkeys(sharing, 0.0) | dict(zip(support, masses, strict=True))
    if not isinstance(prior, Mapping | pd.Series):
        raise TypeError(
            "model_prior must be a NumPyro distribution of k, or a dict from k or from (model, k) "
            f"to a weight; got {type(prior).__name__}."
        )
    prior = dict(prior.items())
    if absent := [model for model in models if model not in prior and model[1] not in prior]:
        raise ValueError(f"model_prior has no weight for {absent}. Give one by k or by (model, k).")
    if unknown := [key for key in prior if isinstance(key, tuple) and key not in models]:
        raise ValueError(f"model_prior names {unknown}, but the models are {models}.")
    weights = np.array(
        [
            hyperparameters.finite_array("model_prior", prior[model])
            if model in prior
            else hyperparameters.finite_array("model_prior", prior[model[1]]) / sharing[model[1]]
            for model in models
        ]
    )
    if weights.ndim != 1 or (weights < 0).any() or not weights.any():
        raise ValueError("model_prior must give weights of 0 or more, and some model more than 0.")
    with np.errstate(divide="ignore"):
        return np.log(weights)
