"""What was found and whether to trust it, as tables that print and show in a notebook."""

from __future__ import annotations

import contextlib
import dataclasses
import html
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from nlpmix_jax.families.product import Product
from nlpmix_jax.posterior.components import Components
from nlpmix_jax.posterior.diagnostics import (
    LARGEST_RHAT,
    SMALLEST_ESS,
    disagreement,
    drifting,
    has_enough_draws,
    mixing,
)
from nlpmix_jax.posterior.fit import PROCESS, Fit
from nlpmix_jax.posterior.partitions.cluster_draws import ClusterDraws

_SHOWN_ROWS = 24
# The entry of `attrs` that says which family `sample` chose, and why.
DEFAULT_NOTE = "default_family"


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A posterior at a glance.

    Attributes:
        num_clusters: its posterior pmf.
        clusters: a row for each cluster of the partition: its size, and the posterior medians of
            its weight and parameters. These pool all the components in it, so a `variance`, the
            diagonal of a covariance, includes that between them.
        diagnostics: mean, sd, R-hat and bulk ESS of each label-free quantity; the last two are NaN
            for a quantity that never changes. With 16 chains or more, R-hat is the nested one.
        problems: reasons to distrust the run, each with what to try.
        moves: a row for each move that the sampler tried: `acceptance_rate`, the accepted over the
            tried, and `tries_per_draw`.
        note: why the family was chosen, if it was not given, and which columns' ties it spread.
        remark: says so if `partition()` has fewer clusters than is most probable.
        map_clusters: then the table of `partition("map")`, if that has more; otherwise None.
    """

    title: str
    num_clusters: pd.Series
    clusters: pd.DataFrame
    diagnostics: pd.DataFrame
    problems: tuple[str, ...]
    moves: pd.DataFrame = dataclasses.field(default_factory=lambda: _moves({}))
    note: str = ""
    remark: str = ""
    map_clusters: pd.DataFrame | None = None
    _heading: str = "Clusters of partition()"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1 have no moves.
        vars(self).update({"moves": _moves({})} | state)

    def _tables(self) -> dict[str, pd.DataFrame]:
        pmf = self.num_clusters
        likely = pmf[(pmf >= 0.005) | (pmf == pmf.max())].nlargest(12).sort_index()
        formats = {"mean": _number, "sd": _number, "r_hat": "{:.2f}".format, "ess": "{:.0f}".format}
        diagnostics = {name: self.diagnostics[name].map(show) for name, show in formats.items()}
        tables = {
            "Number of clusters": likely.map("{:.2f}".format).to_frame().T,
            self._heading: self.clusters.T.map(_number),
        }
        if self.map_clusters is not None:
            tables['Clusters of partition("map")'] = self.map_clusters.T.map(_number)
        tables["Diagnostics"] = pd.DataFrame(diagnostics).replace("nan", "-")
        return tables if self.moves.empty else tables | {"Moves": self.moves.map(_number)}

    def _verdict(self) -> tuple[str, ...]:
        return self.problems or ("No sign of trouble in the chains.",)

    def __repr__(self) -> str:
        parts = ["\n".join([self.title, *textwrap.wrap(self.note, 88)])]
        for heading, table in self._tables().items():
            parts += [f"{heading}\n{table.to_string(max_rows=_SHOWN_ROWS, max_cols=12)}"]
            if self.remark and heading == self._heading:
                parts += [textwrap.fill(self.remark, 88)]
        return "\n\n".join([*parts, *(textwrap.fill(line, 88) for line in self._verdict())])

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        parts += [f"<p>{html.escape(self.note)}</p>"] if self.note else []
        for heading, table in self._tables().items():
            parts += [f"<p>{heading}</p>", table.to_html(max_rows=_SHOWN_ROWS, max_cols=12)]
            if self.remark and heading == self._heading:
                parts += [f"<p>{html.escape(self.remark)}</p>"]
        parts += [f"<p>{html.escape(line)}</p>" for line in self._verdict()]
        # MathJax reads text between two $ as a formula, unless an element separates them.
        body = "\n".join(parts).replace("$", "<span>$</span>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def summary_of(posterior: Fit, partition: Any = None) -> Summary:
    """The clusters, the diagnostics and a verdict."""
    (chains, draws), (n, p) = posterior.draws["num_clusters"].shape, posterior.data.shape
    model = "Mixture" if posterior.family is None else f"{type(posterior.family).__name__} mixture"
    diagnostics, device = _diagnostics(posterior), posterior.attrs.get("device")
    place = "" if device is None else f", on the {device[:3].upper()}{device[3:]}"
    components = posterior._components_at_hand()
    summary = Summary(
        title=f"{model} of {_count(n, 'row')} and {_count(p, 'column')}: "
        f"{_count(chains, 'chain')} of {_count(draws, 'draw')}{place}",
        num_clusters=posterior.num_clusters_pmf(),
        clusters=_clusters(posterior, partition, components),
        diagnostics=diagnostics,
        problems=_problems(posterior, diagnostics),
        moves=_moves(posterior.sample_stats),
        note=_note(posterior),
    )
    if partition is not None:
        return dataclasses.replace(summary, _heading="Clusters of the given partition")
    return _with_finer_view(posterior, summary, components)


def _note(posterior: Fit) -> str:
    family, note = posterior.family, posterior.attrs.get(DEFAULT_NOTE, "")
    parts = family.prior if isinstance(family, Product) else [family]
    if spread := [name for part in parts for name in getattr(part, "spread_ties", ())]:
        note += f" The tied values of {spread} were spread over the intervals that they stand for."
    return note.strip()


def _with_finer_view(posterior: Fit, summary: Summary, components: Components) -> Summary:
    """The variation of information joins groups that overlap, which a reader must not miss."""
    found, likeliest = len(summary.clusters), summary.num_clusters.idxmax()
    if found >= likeliest:
        return summary
    remark = (
        f"partition() has {_count(found, 'cluster')}, and the most probable number is {likeliest}. "
        "It joins components that overlap or are small, and the table pools them."
    )
    if posterior.family is None:
        remark += " Their parameters are averaged, so a scale leaves out the gaps between them."
    finer = None
    # There is no such partition if no stored allocation has the modal number of clusters.
    with contextlib.suppress(ValueError):
        finer = posterior.partition("map")
    if finer is None or finer.nunique() <= found:
        return dataclasses.replace(summary, remark=remark)
    table = _clusters(posterior, finer, components)
    return dataclasses.replace(summary, remark=remark, map_clusters=table)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def locations_first(posterior: Fit, names: Iterable[str]) -> list[str]:
    """The parameters' names, with spreads last: locations are what a reader looks for first."""

    def is_spread(name: str) -> bool:
        is_variance = posterior.family is not None and name.endswith("variance")
        return is_variance or posterior.axes.is_matrix(name)

    return sorted(names, key=is_spread)


def parameter_draws(
    posterior: Fit, clusters: ClusterDraws, name: str
) -> Float[np.ndarray, "clusters draws ..."]:
    """A parameter of each whole cluster. A matrix is cut down to its diagonal."""
    parameters, axes = clusters.components.parameters, posterior.axes
    values = axes.diagonals({name: parameters[name]})[0][name]
    loc = re.sub("(co)?variance$", "loc", name)
    is_normal = posterior.family is not None or axes.is_matrix(name)
    if is_normal and loc != name and loc in parameters and parameters[loc].shape == values.shape:
        flat = (each.reshape(len(each), -1) for each in (parameters[loc], values))
        return clusters.covariance(*flat).reshape(len(clusters.names), -1, *values.shape[1:])
    return clusters.mean(values)


def _clusters(posterior: Fit, partition: Any, components: Components) -> pd.DataFrame:
    clusters, axes = ClusterDraws(posterior, partition, components), posterior.axes
    columns = {
        "size": np.bincount(clusters.labels),
        "weight": np.median(clusters.weights(), axis=1),
    }
    for name in locations_first(posterior, components.parameters):
        if posterior.family is not None and name.endswith("loadings"):
            continue
        shown = name.replace("covariance", "variance") if axes.is_matrix(name) else name
        medians = np.median(parameter_draws(posterior, clusters, name), axis=1)
        for label, column in axes.of_diagonals().entries(name, medians, 1):
            columns[shown + label.removeprefix(name)] = column
    return pd.DataFrame(columns, clusters.names)


def _diagnostics(posterior: Fit) -> pd.DataFrame:
    values, axes = posterior.axes.diagonals(posterior.draws)
    if posterior.attrs.get("weights") == PROCESS:
        del values["num_components"]
    first = ("num_clusters", "num_components", "data_log_likelihood")
    names = [name for name in first if name in values] + [n for n in values if n not in first]
    rows = {
        label: (
            draws.mean(dtype=np.float64),
            draws.std(dtype=np.float64),
            *mixing(posterior, draws),
        )
        for name in names
        for label, draws in axes.entries(name, values[name], 2)
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "r_hat", "ess"])


def _moves(sample_stats: dict[str, Int[np.ndarray, "chain draw"]]) -> pd.DataFrame:
    rates = {}
    for name, tried in sample_stats.items():
        if name.endswith("_tried") and tried.any():
            move = name.removesuffix("_tried")
            rates[move] = sample_stats[f"{move}_accepted"].mean() / tried.mean(), tried.mean()
    return pd.DataFrame.from_dict(
        rates, orient="index", dtype=float, columns=["acceptance_rate", "tries_per_draw"]
    )


def _problems(posterior: Fit, diagnostics: pd.DataFrame) -> tuple[str, ...]:
    problems = [disagreement(posterior), drifting(posterior)]
    chains, draws = posterior.draws["num_clusters"].shape
    if not has_enough_draws(posterior):
        return ("There are too few draws to judge the run. Raise num_samples.",)
    fit = posterior.draws.get("data_log_likelihood")
    if fit is not None and draws > 1 and not np.ptp(fit, axis=1).all():
        problems.append(
            f"Chains {np.flatnonzero(np.ptp(fit, axis=1) == 0).tolist()} are frozen: their log "
            "likelihood never changes. Check the model, or work in float64."
        )
    poor = diagnostics.index[
        (diagnostics["r_hat"] > LARGEST_RHAT) | (diagnostics["ess"] < SMALLEST_ESS)
    ]
    if len(poor):
        others = f" and {len(poor) - 4} more" if len(poor) > 4 else ""
        problems.append(
            f"R-hat is above {LARGEST_RHAT} or the ESS below {SMALLEST_ESS} for "
            f"{', '.join(poor[:4])}{others}. Raise num_samples."
        )
    if chains == 1:
        problems.append("One chain cannot show that it is stuck in a mode. Raise num_chains.")
    return tuple(problem for problem in problems if problem is not None)
