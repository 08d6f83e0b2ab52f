"""The part of a posterior that some of its chains drew."""

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Int

from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.fit import Fit

AnyFit = TypeVar("AnyFit", bound=Fit)


def select_chains(posterior: AnyFit, chain: Any) -> AnyFit:
    """A posterior of these chains, numbered afresh. What is not yet assembled stays so."""
    total, draws = posterior.draws["num_clusters"].shape
    chains = _positions(chain, total)

    def each(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: values[chains] for name, values in arrays.items()}

    part = object.__new__(type(posterior))
    vars(part).update(vars(posterior))
    vars(part).pop("likelihood", None)
    whole, live = vars(part).pop("components", posterior._components), posterior._live_components
    part.draws, part.sample_stats = each(posterior.draws), each(posterior.sample_stats)
    part.allocations, part.attrs = posterior.allocations[chains], copy.copy(posterior.attrs)
    part.warmup = None if posterior.warmup is None else each(posterior.warmup)
    part._partitions = {}
    if callable(whole):
        part._components = functools.partial(_components_of, whole, chains)
        part._live_components = live and functools.partial(_components_of, live, chains)
    else:
        part._components, part._live_components = _components_of(whole, chains), None
    if posterior._likelihood is not None:
        part._likelihood = posterior._likelihood.of_draws(_flat_draws(chains, draws))
    return part


def _positions(chain: Any, total: int) -> Int[np.ndarray, " chains"]:
    given = chain if isinstance(chain, slice) else np.atleast_1d(chain)
    if isinstance(given, np.ndarray) and given.size == 0:
        given = given.astype(int)
    if isinstance(given, np.ndarray) and (given.ndim != 1 or given.dtype.kind not in "biu"):
        raise TypeError(
            f"chain must be a chain's number, a list of them, a slice or a mask; got {chain!r}."
        )
    try:
        chains = np.arange(total)[given]
    except IndexError:
        raise ValueError(f"chain={chain!r} does not fit the chains 0 to {total - 1}.") from None
    if chains.size == 0 or np.unique(chains).size < chains.size:
        raise ValueError(f"chain must name at least one chain, and none twice; got {chain!r}.")
    return chains


def _flat_draws(chains: Int[np.ndarray, " chains"], draws: int) -> Int[np.ndarray, " picked"]:
    return (chains[:, None] * draws + np.arange(draws)).ravel()


def _components_of(
    source: Components | Callable[[], Components], chains: Int[np.ndarray, " chains"]
) -> Components:
    whole = source() if callable(source) else source
    at = whole.positions(_flat_draws(chains, whole.counts.shape[1]))
    parameters = {name: values[at] for name, values in whole.parameters.items()}
    return Components(whole.counts[chains], whole.weights[at], whole.sizes[at], parameters)
