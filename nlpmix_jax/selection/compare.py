"""`select`: the posterior probability of each number of components, and of each family."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import softmax
from tqdm.auto import tqdm

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families import Family
from nlpmix_jax.infer import inputs, placement
from nlpmix_jax.numerics.contexts import in_this_context, usual_settings
from nlpmix_jax.numerics.machine import usable_cores
from nlpmix_jax.posterior.diagnostics import ConvergenceWarning
from nlpmix_jax.selection import em, evidence
from nlpmix_jax.selection.candidates import (
    Candidate,
    log_model_prior,
    read_candidates,
    read_counts,
    read_families,
)
from nlpmix_jax.selection.criteria import criteria
from nlpmix_jax.selection.estimators import Estimate
from nlpmix_jax.selection.evidence import EvidencePlan
from nlpmix_jax.selection.finite_mixtures import DEFAULT_REPULSION, choose_repulsion
from nlpmix_jax.selection.ranking import Selection

_RESTARTS_PER_COMPONENT = 4
_MAX_THREADS = 8

# A piece of work: whether it is an MLE, the candidate's place, and k.
Task = tuple[bool, int, int]


def select(
    y: Any,
    family: Family | Sequence[Family] | None = None,
    *,
    k: Iterable[int] = range(1, 7),
    repulsion: str | None = DEFAULT_REPULSION,
    concentration: float | Sequence[float] | None = None,
    method: str | None = None,
    model_prior: Any = None,
    num_chains: int = 16,
    num_warmup: int = 256,
    num_samples: int = 512,
    seed: int | jax.Array = 0,
    progress_bar: bool = True,
) -> Selection:
    """Compare mixtures by their evidence under a non-local prior (FSR).

    Args:
        y: a list, array, Series or DataFrame, a row an observation.
        family: one family or a list to compare. By default `Normal` with a shared and with
            separate covariances, or `Categorical` if every column is a `category`.
        k: the numbers of components to compare.
        repulsion: "mom", "emom" or "hellinger". None gives the local prior, with FSR's g^L, and
            is the default if no family takes a repulsion.
        concentration: of the Dirichlet prior on the weights (FSR's q): one number, or one for
            each family. By default FSR's, which depends on the family.
        method: how the local evidence is estimated: "bridge" (the default), "chib" or "ecp".
        model_prior: a NumPyro distribution of k, or a dict from k or from (model, k) to a weight.
            The weight of a k is split among its models. By default all models are equally likely.
        num_chains: chains for each model, at least 4. Standard errors come from their spread.
        num_warmup: about how many sweeps each chain discards; at least 64 are.
        num_samples: about how many sweeps each chain then runs.
        seed: an int or a JAX key.
        progress_bar: whether to show one.

    Raises:
        ValueError, TypeError: bad input, before any sweep is compiled.
        FloatingPointError: a chain failed numerically.
    """
    counts, entropy = read_counts(k), inputs.seed_sequence(seed)
    plan = EvidencePlan(
        "bridge" if method is None else method,
        check_count("num_chains", num_chains, 4),
        check_count("num_warmup", num_warmup, 0),
        check_count("num_samples", num_samples),
    )
    evidence.check_plan(plan, counts[-1])
    frame = inputs.read_data(y, drop_constants=family is None)
    device = placement.choose_device(frame.shape, plan.num_chains)
    with usual_settings(), placement.running_on(device):
        families = read_families(frame, family)
        repulsion = choose_repulsion(repulsion, families)
        candidates = read_candidates(frame, families, counts, repulsion, concentration)
        for candidate in candidates:
            evidence.check_feasible(plan, candidate.mixtures)
        log_prior = log_model_prior(
            model_prior, [(c.label, j) for c in candidates for j in c.counts]
        )

    def work(task: Task) -> Any:
        is_mle, place, k = task
        rng = np.random.default_rng(np.random.SeedSequence(entropy.entropy, spawn_key=task))
        mixtures = candidates[place].mixtures
        if is_mle:
            return em.maximize(
                rng,
                mixtures,
                k,
                prior=False,
                num_restarts=_RESTARTS_PER_COMPONENT * k,
                finish=False,
            )
        return evidence.estimate(rng, mixtures, k, plan)

    # sBIC and ECP need every smaller number of components too.
    tasks = [
        (is_mle, place, k)
        for k in range(counts[-1], 0, -1)
        for place, candidate in enumerate(candidates)
        for is_mle in (False, True)
        if is_mle or plan.method == "ecp" or k in candidate.counts
    ]
    with placement.running_on(device):
        results = _run(work, tasks, progress_bar)
    table = pd.concat(
        [_rows(candidate, place, plan, results) for place, candidate in enumerate(candidates)],
        ignore_index=True,
    )
    table.insert(2, "prob", softmax(table["log_evidence"] + log_prior))
    table.insert(6, "prob_local", softmax(table["log_evidence_local"] + log_prior))
    score = table["log_evidence"].to_numpy() + log_prior
    _warn_of_doubts(table, score, plan)
    table = table.iloc[np.argsort(-score, kind="stable")].reset_index(drop=True)
    models = {each.label: each.mixtures for each in candidates}
    return Selection(table, models, repulsion, plan.method, placement.describe(device))


def _run(work: Callable[[Task], Any], tasks: list[Task], progress_bar: bool) -> dict[Task, Any]:
    """Threads keep every core busy, which one small compiled program does not."""
    pool = ThreadPoolExecutor(min(usable_cores(), _MAX_THREADS))
    try:
        futures = {pool.submit(in_this_context(work), task): task for task in tasks}
        done = tqdm(as_completed(futures), "selecting", len(tasks), disable=not progress_bar)
        return {futures[future]: future.result() for future in done}
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@usual_settings()
def _rows(
    candidate: Candidate, place: int, plan: EvidencePlan, results: dict[Task, Any]
) -> pd.DataFrame:
    label, mixtures, counts = candidate
    fits = [results[True, place, k] for k in range(1, counts[-1] + 1)]
    rows = []
    for k in counts:
        local, total = results[False, place, k]
        if plan.method == "ecp":
            below = sum((results[False, place, j].local for j in range(1, k)), Estimate(0.0))
            local, total = local + below, total + below
        notes = [total.note, f"local: {local.note}" if local.note not in total.note else ""]
        notes.append("every MLE was degenerate" if fits[k - 1] is None else "")
        rows.append(
            {
                "model": label,
                "k": k,
                "log_evidence": total.value,
                "log_evidence_se": total.se,
                "reliable": not total.note,
                "log_evidence_local": local.value,
                "log_evidence_local_se": local.se,
                "reliable_local": not local.note,
                "note": "; ".join(filter(None, notes)),
            }
        )
    table = pd.DataFrame(rows).join(criteria(mixtures, fits), on="k")
    return table[[*table.columns.drop("note"), "note"]]


def _warn_of_doubts(table: pd.DataFrame, score: np.ndarray, plan: EvidencePlan) -> None:
    """Warn of doubtful estimates, except a bridge estimate that is far too low to matter."""
    error = 4 * table["log_evidence_se"].to_numpy()
    matters = score + error + 10.0 > np.max(score - error) if plan.method == "bridge" else True
    doubted = table[~table["reliable"] & matters]
    if len(doubted):
        models = "; ".join(f"{row.model} with k = {row.k}" for row in doubted.itertuples())
        advice = (
            "Raise num_warmup and num_samples, or num_chains if few chains found the best mode"
            if plan.method == "bridge"
            else "Use the default method"
        )
        warnings.warn(
            f"The evidence cannot be trusted for {models}. The table's `note` says why. {advice}.",
            ConvergenceWarning,
            stacklevel=3,
        )
