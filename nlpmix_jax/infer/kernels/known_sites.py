"""Known labels and covariates in a hand-written model.

Both are read off the model once. From then on it runs as the `Plain` model, which has neither, and
the sweeps add them as they do for `sample`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float, Int
from numpyro.distributions import biject_to
from numpyro.primitives import Messenger
from scipy.special import log_softmax

from nlpmix_jax.distributions.wrappers import mask_of, unwrap
from nlpmix_jax.infer.kernels import rules
from nlpmix_jax.infer.kernels.program import (
    Call,
    Message,
    Plain,
    Site,
    free_shape,
    placeholder,
    size_of,
    split_by_site,
)
from nlpmix_jax.infer.kernels.rules import refuse
from nlpmix_jax.infer.kernels.structure import Reads, trace_reads
from nlpmix_jax.infer.kernels.survey import Survey

# Log weights must agree to within this share of the terms in them.
_TOLERANCE = 1e-4
_CLASSES = (dist.CategoricalProbs, dist.CategoricalLogits)


class Slopes(NamedTuple):
    """The Normal prior of a slot's slopes, and what each multiplies in a row's logit."""

    loc: Float[np.ndarray, " slopes"]
    scale: Float[np.ndarray, " slopes"]
    covariates: Float[np.ndarray, "n slopes"]


def as_plain(call: Call, survey: Survey) -> tuple[Survey, Reads]:
    """The survey of the plain model, and what its sites read."""
    name = survey.mixing.removesuffix("_unobserved")
    is_class = isinstance(survey.sites[survey.mixing].fn, _CLASSES)
    if is_class and name != survey.mixing and f"{name}_observed" in survey.sites:
        survey = Survey(call, Plain(labelled=name))
    reads = trace_reads(call, survey)
    mixed_by = reads.sources["mixing"][survey.mixing] - {survey.weights}
    slopes = tuple(_slope_site(survey, reads, name) for name in survey.sites if name in mixed_by)
    if not slopes:
        return survey, reads
    survey = Survey(call, survey.plain._replace(slopes=slopes))
    return survey, trace_reads(call, survey)


def _slope_site(survey: Survey, reads: Reads, name: str) -> Site:
    site, terms = survey.sites[name], reads.sources["terms"]
    frames = [frame for frame in site.frames if frame.size == survey.max_components > 1]
    if len(frames) != 1:
        problem = f"has mixing weights computed from {name!r}, not from {survey.weights!r} alone"
        refuse(survey.mixing, problem, rules.MIXING_ONLY)
    if not isinstance(site.fn, dist.Normal) or site.is_masked or terms[name] - {name}:
        refuse(name, "sets the rows' weights, and has no fixed Normal prior", rules.COVARIATES)
    for kind in ("terms", "data", "masks"):
        for other, sources in reads.sources[kind].items():
            if other != name and name in sources:
                refuse(name, f"feeds both the rows' weights and {other!r}", rules.COVARIATES)
    axis = site.batch_rank + frames[0].dim
    return Site(name, site.shape[:axis] + site.shape[axis + 1 :], axis)


class _Run(Messenger):
    """The model as written, at these values. Other latent sites are at `free`, unconstrained."""

    def __init__(
        self, call: Call, values: dict[str, Any], free: float = 0.0, sizes: Any = ()
    ) -> None:
        super().__init__()
        self.values, self.free, self.sizes = values, free, dict(sizes)
        self.sites: dict[str, Message] = {}
        # NumPyro would refuse the logit of a weight of 0.
        with numpyro.validation_enabled(False):
            call.run(self)

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "plate" and msg["name"] in self.sizes:
            size = self.sizes[msg["name"]]
            msg["value"], msg["args"] = jnp.arange(size), (size, None)
        if msg["type"] != "sample":
            return
        self.sites[msg["name"]] = msg
        if msg["name"] in self.values:
            msg["value"] = jnp.asarray(self.values[msg["name"]], jnp.result_type(float))
        elif msg["value"] is None and self.free and (shape := free_shape(msg)) is not None:
            msg["value"] = biject_to(msg["fn"].support)(jnp.full(shape, self.free))
        elif msg["value"] is None:
            msg["value"] = placeholder(msg)


def read_labels(call: Call, survey: Survey) -> Int[np.ndarray, " n"] | None:
    """Each row's label, or -1; None if no row has one."""
    if (name := survey.plain.labelled) is None:
        return None

    def read(free: float) -> np.ndarray:
        weights = np.full(survey.max_components, 1 / survey.max_components)
        sites = _Run(call, {survey.weights: weights}, free).sites
        seen, rest = sites[f"{name}_observed"], sites[survey.mixing]
        is_seen, is_free = (mask_of(each["fn"], rest["fn"].shape()) for each in (seen, rest))
        if np.any(is_seen == is_free):
            refuse(name, "has a mask besides its obs_mask", rules.LABELS)
        return np.where(is_seen, seen["value"], -np.inf).ravel()

    values = read(0.0)
    if not np.array_equal(values, read(3.3), equal_nan=True):
        refuse(name, "has labels or an obs_mask computed from latent sites", rules.LABELS)
    levels = np.unique(values[values != -np.inf])
    if not np.array_equal(levels, np.arange(levels.size)):
        refuse(name, f"has the labels {levels[:10].tolist()}", rules.LABELS)
    return np.maximum(values, -1).astype(np.int32) if levels.size else None


def _logits(run: _Run, mixing: str) -> Float[np.ndarray, "n slots"]:
    outer = run.sites[mixing]["fn"]
    fn = unwrap(outer)
    rows = outer.shape()[: len(outer.shape()) - fn.event_dim]
    if isinstance(fn, dist.MixtureSameFamily):
        fn = unwrap(fn.mixing_distribution)
    if not isinstance(fn, dist.CategoricalLogits):
        refuse(mixing, "has weights that differ by row, and are not logits", rules.COVARIATES)
    logits = np.asarray(fn.logits, np.float64)
    return np.broadcast_to(logits, (*rows, logits.shape[-1])).reshape(-1, logits.shape[-1])


def slope_values(sites: tuple[Site, ...], slopes: Float[Any, "slots slopes"]) -> dict[str, Any]:
    """The sites' values, in the model's own shapes."""
    pieces = split_by_site(sites, slopes)
    return {site.name: jnp.moveaxis(pieces[site.name], 0, site.axis or 0) for site in sites}


def read_covariates(
    call: Call, sites: tuple[Site, ...], weights: str, mixing: str, cap: int, sizes: Any = ()
) -> Float[np.ndarray, "n slopes"]:
    """What each slope adds to a row's logit. `sizes` replaces those of some plates."""

    def column(unit: np.ndarray) -> np.ndarray:
        values = slope_values(sites, np.eye(cap, 1) * unit) | {weights: np.ones(cap)}
        logits = _logits(_Run(call, values, sizes=sizes), mixing)
        return logits[:, 0] - logits[:, 1]

    covariates = np.column_stack(list(map(column, np.eye(size_of(sites)))))
    if not np.isfinite(covariates).all():
        row = np.isfinite(covariates).all(axis=1).argmin()
        refuse(mixing, f"has a NaN or infinite logit in row {row}", rules.VALID_DATA)
    return covariates


def read_slopes(call: Call, survey: Survey) -> Slopes | None:
    """Check that a slot's logit is its log weight plus a linear function of its own slopes."""
    sites, cap, mixing = survey.plain.slopes, survey.max_components, survey.mixing
    if not sites:
        return None
    covariates, first = read_covariates(call, sites, survey.weights, mixing, cap), _Run(call, {})
    moments = []
    for site in sites:
        fn = first.sites[site.name]["fn"]
        both = np.stack(
            [np.broadcast_to(each, fn.shape()) for each in (unwrap(fn).loc, unwrap(fn).scale)]
        )
        both = np.moveaxis(both, 1 + (site.axis or 0), 0).reshape(cap, 2, -1)
        if np.ptp(both, axis=0).any():
            refuse(site.name, "has a prior that varies with the slot's index", rules.IID_SLOTS)
        moments.append(both[0])
    loc, scale = np.hstack(moments).astype(np.float64)
    generator = np.random.default_rng(0)
    for turn, spread in enumerate((1.0, 0.1, 5.0)):
        slopes = loc + spread * scale * generator.normal(size=(cap, loc.size))
        count = max(cap >> turn, 2)
        weights = np.pad(generator.dirichlet(np.ones(count)), (0, cap - count))
        run = _Run(call, slope_values(sites, slopes) | {survey.weights: weights})
        expected = np.log(weights[:count]) + covariates @ slopes[:count].T
        ours, theirs = (
            log_softmax(each, axis=1)[:, :count] for each in (expected, _logits(run, mixing))
        )
        limit = _TOLERANCE * (1.0 + np.abs(covariates) @ np.abs(slopes).max(axis=0))[:, None]
        if not np.all(np.abs(ours - theirs) <= limit):
            problem = f"has logits that are not log({survey.weights}) plus a linear function"
            refuse(mixing, f"{problem} of {[site.name for site in sites]}", rules.COVARIATES)
    return Slopes(loc, scale, covariates)


def slope_names(sites: tuple[Site, ...]) -> list[str]:
    """Such as b[0]."""
    return [
        f"{site.name}[{', '.join(map(str, index))}]" if index else site.name
        for site in sites
        for index in np.ndindex(site.shape)
    ]
