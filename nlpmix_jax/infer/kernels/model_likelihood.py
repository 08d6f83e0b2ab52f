"""The `Likelihood` of a hand-written model."""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, Num

from nlpmix_jax.families.table import match_columns, numeric_values
from nlpmix_jax.infer.kernels.digests import CheckedCall, own_copy
from nlpmix_jax.infer.kernels.evaluation import Evaluation, RowValues, evaluate
from nlpmix_jax.infer.kernels.hand_written import HandWritten
from nlpmix_jax.infer.kernels.known_sites import read_covariates
from nlpmix_jax.infer.kernels.program import MISFITS, Call, Site, components_of, size_of
from nlpmix_jax.infer.kernels.rules import is_refusal
from nlpmix_jax.infer.kernels.updates.row_latents import place
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.programs.fingerprints import fingerprint

# Components are evaluated this many at a time, so that one compilation serves every call.
_BLOCK = 256

SiteValues = dict[str, Array]


def varies_by_row(target: HandWritten) -> bool:
    """Whether a row's density reads covariates: if so, the model does not fit one row more."""
    layout, count = target.layout, len(target.layout.rows.mask or target.data) + 1

    def shapes() -> Array:
        rows = RowValues(num_rows=count, table=np.zeros((count, target.data.shape[1])))
        free = jnp.zeros(size_of(layout.shared)), jnp.zeros((1, size_of(layout.slot)))
        return evaluate(target.call, layout, *free, rows=rows).log_likelihood()

    try:
        return jax.eval_shape(shapes).shape[1] != count
    except MISFITS:
        return True


class ModelLikelihood:
    """Evaluates and simulates single components by running the model with one slot.

    Row settings replace the model's arguments of the same name; a trailing underscore is dropped,
    so that `x_=` reaches an argument called `x`. A setting for one row serves all.
    """

    # A pickle holds the call alone.
    _checked: CheckedCall | None = None

    def __init__(
        self, target: HandWritten, checked: CheckedCall, shared: dict[str, np.ndarray]
    ) -> None:
        """`shared` holds the global sites, by flat (chain, draw) index."""
        self.call, self.layout, self.data = target.call, target.layout, target.data
        self.shared, self.varies_by_row = shared, varies_by_row(target)
        self._checked = checked
        self.is_double = jnp.result_type(float) == jnp.float64
        self._compiled: dict[str, tuple[str | None, Callable[..., Array]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"call": self._as_fitted(), "_checked": None, "_compiled": {}}

    def of_draws(self, draws: Int[np.ndarray, " picked"]) -> "ModelLikelihood":
        """The same likelihood, for a posterior of these flat (chain, draw) indices alone."""
        part = object.__new__(ModelLikelihood)
        vars(part).update(vars(self), _compiled={})
        part.shared = {name: values[draws] for name, values in self.shared.items()}
        return part

    def _as_fitted(self) -> Call:
        return self.call if self._checked is None else self._checked.as_fitted()

    def log_density(
        self,
        parameters: dict[str, Float[np.ndarray, "m ..."]],
        owners: Int[np.ndarray, " m"],
        x: Any = None,
        **row_settings: Any,
    ) -> Float[np.ndarray, "m rows"]:
        """The log density of every row under every component."""
        table = None if x is None else numeric_values(match_columns(x, list(self.data.columns)))
        plan, count = self.layout.rows, None if table is None else len(table)
        # A site that a mask hides may hold NaN. Any other gives a NaN density, which is refused.
        if table is not None and np.isnan(table).any() and not plan.observed:
            raise ValueError("A hand-written mixture cannot take rows with missing cells.")
        if plan.latent and not plan.is_gaussian:
            raise ValueError(
                f"This needs a row's density with {plan.latent[0].name!r} integrated out, which is "
                "known only if that site is Normal given the rest. Write that density into the "
                "model, such as a negative binomial for a Poisson count with a Gamma rate."
            )

        def one(values: SiteValues) -> Array:
            def fit(latents: Array | None) -> Array:
                run = self._run(values, row_settings, RowValues(None, latents, count, table))
                inside = [each.in_support for each in run.observations.values()]
                fits = run.log_likelihood()[0]
                is_outside = ~functools.reduce(jnp.logical_and, inside, jnp.bool_(True))
                is_missing = False if table is None else np.isnan(table).any(axis=1)
                return jnp.where(is_outside, jnp.where(is_missing, jnp.nan, -jnp.inf), fits)

            shape = (count or len(self.data), plan.latent_size)
            return place(fit, jnp.zeros(shape) if plan.latent else None, True).fits

        compiled = self._compile("density", one, (table, row_settings))
        return self._in_blocks(compiled, self._values(parameters, owners))

    def simulate(
        self,
        seed: int,
        parameters: dict[str, Float[np.ndarray, "rows ..."]],
        owners: Int[np.ndarray, " rows"],
        **row_settings: Any,
    ) -> Num[np.ndarray, "rows columns"]:
        """One row from each component. With covariates, component i goes with their row i."""
        count, plan = len(owners), self.layout.rows
        if plan.factors:
            raise ValueError(
                f"Rows cannot be drawn, since the factor {plan.factors[0].name!r} is part of their "
                "density. Write the outcome as a sample site instead."
            )
        rows = None if self.varies_by_row else 1
        rows = count if row_settings else rows

        def one(inputs: tuple[SiteValues, Array, Array]) -> Array:
            values, row, words = inputs
            given = RowValues(num_rows=rows, noise=Noise(words), simulates=True)
            draws = self._run(values, row_settings, given).table
            if len(draws) not in (1, count):
                raise self._needs_covariates(count)
            return draws[row % len(draws)]

        words = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
        inputs = (self._values(parameters, owners), np.arange(count), words)
        return self._in_blocks(self._compile("simulate", one, (count, row_settings)), inputs)

    def covariates(self, count: int, settings: dict[str, Any]) -> Float[np.ndarray, "rows slopes"]:
        """Those that the weights of so many new rows depend on."""
        if not settings:
            raise self._needs_covariates(count)
        self.call, layout = self._as_fitted(), self.layout
        call, sizes = self._with_arguments(settings, count), dict.fromkeys(layout.row_plates, count)
        sites = layout.plain.slopes, layout.weights, layout.observed, layout.max_components
        try:
            with jax.enable_x64(self.is_double):
                found = read_covariates(call, *sites, sizes)
        except MISFITS as error:
            if is_refusal(error):
                raise
            raise self._needs_covariates(count) from error
        if len(found) != count:
            raise self._needs_covariates(count)
        return found

    def _compile(self, job: str, one: Callable[..., Array], constants: Any) -> Callable[..., Array]:
        """`one` mapped over components, reusing the last call's code if its constants match."""
        key = fingerprint(constants)
        if key is None or job not in self._compiled or self._compiled[job][0] != key:
            self.call = self._as_fitted()
            self._compiled[job] = key, jax.jit(jax.vmap(one))
        return self._compiled[job][1]

    def _values(self, parameters: dict[str, np.ndarray], owners: np.ndarray) -> dict[str, Any]:
        own = {site.name: parameters[site.name] for site in self.layout.slot}
        return own | {site.name: self.shared[site.name][owners] for site in self.layout.shared}

    def _in_blocks(self, function: Callable[..., Array], inputs: Any) -> np.ndarray:
        count, blocks = len(jax.tree.leaves(inputs)[0]), []
        with jax.enable_x64(self.is_double):
            for start in range(0, count, _BLOCK):
                index = np.minimum(np.arange(start, start + _BLOCK), count - 1)
                blocks.append(function(jax.tree.map(lambda leaf, at=index: leaf[at], inputs)))
        return np.concatenate(jax.device_get(blocks))[:count].astype(np.float64)

    def _run(self, values: SiteValues, settings: dict[str, Any], rows: RowValues) -> Evaluation:
        """The model with one slot, for new rows or for the fitted ones."""
        count = rows.num_rows

        def source(site: Site, *_: Any) -> Array:
            return values[site.name] if site.axis is None else values[site.name][None]

        if count is not None and self.varies_by_row and not settings:
            raise self._needs_covariates(count)
        call = self._with_arguments(settings, count)
        try:
            run = Evaluation(call, self.layout, source, constrained=True, rows=rows)
            found = run.log_likelihood().shape[1]
        except MISFITS as error:
            if count is None:
                raise
            raise self._needs_covariates(count) from error
        layout = self.layout
        is_plain = layout.rows.classes is None and not (layout.rows.latent or layout.plain.slopes)
        if count is not None and self.varies_by_row:
            batch = math.prod(components_of(run.mixture).batch_shape[:-1]) if is_plain else found
            if found != count or (batch != count and self.layout.rows.mask is None):
                raise self._needs_covariates(count)
        return run

    def _with_arguments(self, settings: dict[str, Any], count: int | None) -> Call:
        if not settings:
            return self.call
        model, args, kwargs = self.call
        signature = inspect.signature(model)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        # JAX would remember the first contents of an array that is later changed in place.
        for name, value in own_copy(settings).items():
            name = name if name in signature.parameters else name.removesuffix("_")
            if name not in signature.parameters:
                raise TypeError(f"The model has no argument {name!r}; it takes {signature}.")
            old, fitted = bound.arguments[name], len(self.layout.rows.mask or self.data)
            if isinstance(old, np.ndarray | jax.Array | pd.Series):
                value = np.array(value, subok=True)
                if value.ndim == old.ndim - 1 and fitted in old.shape:
                    axis = old.shape.index(fitted)
                    value = np.repeat(np.expand_dims(value, axis), count or fitted, axis)
            bound.arguments[name] = value
        return Call(model, bound.args, bound.kwargs)

    def _needs_covariates(self, count: int) -> ValueError:
        return ValueError(
            f"The likelihood of {self.layout.observed!r} varies by row, so pass the covariates of "
            f"all {count} new rows as keywords named after the model's arguments "
            f"{inspect.signature(self.call.model)}. Write x_= for an argument called x."
        )
