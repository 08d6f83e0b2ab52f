"""The `Likelihood` of a hand-written model."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nlpmix_jax.families.table import match_columns, numeric_values
from nlpmix_jax.infer.kernels.digests import digest
from nlpmix_jax.infer.kernels.hand_written import HandWritten
from nlpmix_jax.infer.kernels.program import MISFITS, Call, Evaluation, Site
from nlpmix_jax.numerics.noise import Noise

# Components are evaluated this many at a time, so that one compilation serves every call.
_BLOCK = 256

SiteValues = dict[str, Array]


class ModelLikelihood:
    """Evaluates and simulates single components by running the model with one slot.

    Row settings replace the model's arguments of the same name; a trailing underscore is dropped,
    so that `x_=` reaches an argument called `x`.
    """

    def __init__(self, target: HandWritten, shared: dict[str, np.ndarray]) -> None:
        """`shared` holds the global sites, by flat (chain, draw) index."""
        self.call, self.layout, self.data = target.call, target.layout, target.data
        self.shared, self.varies_by_row = shared, target.varies_by_row
        self.is_double = jnp.result_type(float) == jnp.float64
        self._compiled: dict[str, tuple[str, Callable[..., Array]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def log_density(
        self,
        parameters: dict[str, Float[np.ndarray, "m ..."]],
        owners: Int[np.ndarray, " m"],
        x: Any = None,
        **row_settings: Any,
    ) -> Float[np.ndarray, "m rows"]:
        """The log density of every row under every component."""
        table = None if x is None else numeric_values(match_columns(x, list(self.data.columns)))
        if table is not None and np.isnan(table).any():
            raise ValueError("A hand-written model cannot take rows with missing cells.")
        count = None if table is None else len(table)

        def one(values: SiteValues) -> Array:
            run = self._run(values, row_settings, count)
            if table is None:
                return run.log_likelihood()[0]
            rows: Any = table.reshape(-1, *run.mixture.event_shape)
            # Some distributions index by their value, and so need the dtype that they were fit on.
            fits = run.mixture.support.is_discrete and np.all(rows == np.round(rows))
            rows = jnp.asarray(rows, run.observed.dtype if fits else jnp.result_type(float))
            return jnp.where(run.mixture.support(rows), run.log_likelihood(rows)[0], -jnp.inf)

        compiled = self._compile("density", one, (table, row_settings))
        return self._in_blocks(compiled, self._values(parameters, owners))

    def simulate(
        self,
        seed: int,
        parameters: dict[str, Float[np.ndarray, "rows ..."]],
        owners: Int[np.ndarray, " rows"],
        **row_settings: Any,
    ) -> Float[np.ndarray, "rows columns"]:
        """One row from each component. With covariates, component i goes with their row i."""
        count = len(owners)

        def one(inputs: tuple[SiteValues, Array, Array]) -> Array:
            values, row, words = inputs
            run = self._run(values, row_settings, count if row_settings else None)
            draws = run.components.sample(Noise(words).key())
            draws = jnp.reshape(draws, (-1, self.layout.width, self.data.shape[1]))[:, 0]
            if len(draws) not in (1, count):
                raise self._needs_covariates(count)
            return draws[row % len(draws)]

        words = np.random.default_rng(seed).integers(2**32, size=(count, 2), dtype=np.uint32)
        inputs = (self._values(parameters, owners), np.arange(count), words)
        return self._in_blocks(self._compile("simulate", one, (count, row_settings)), inputs)

    def _compile(self, job: str, one: Callable[..., Array], constants: Any) -> Callable[..., Array]:
        """`one` mapped over components, reusing the last call's code if its constants match."""
        key = digest(constants)
        if job not in self._compiled or self._compiled[job][0] != key:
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

    def _run(self, values: SiteValues, settings: dict[str, Any], count: int | None) -> Evaluation:
        """The model with one slot, for `count` new rows or for the fitted ones."""

        def source(site: Site, *_: Any) -> Array:
            return values[site.name] if site.axis is None else values[site.name][None]

        if count is not None and self.varies_by_row and not settings:
            raise self._needs_covariates(count)
        call = self._with_arguments(settings)
        try:
            run = Evaluation(call, self.layout, source, constrained=True, num_rows=count)
        except MISFITS as error:
            if count is None:
                raise
            raise self._needs_covariates(count) from error
        if count is not None and self.varies_by_row and run.components.batch_shape[:-1] != (count,):
            raise self._needs_covariates(count)
        return run

    def _with_arguments(self, settings: dict[str, Any]) -> Call:
        if not settings:
            return self.call
        model, args, kwargs = self.call
        signature = inspect.signature(model)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        for name, value in settings.items():
            name = name if name in signature.parameters else name.removesuffix("_")
            if name not in signature.parameters:
                raise TypeError(f"The model has no argument {name!r}; it takes {signature}.")
            is_array = isinstance(bound.arguments[name], np.ndarray | jax.Array)
            bound.arguments[name] = np.asarray(value) if is_array else value
        return Call(model, bound.args, bound.kwargs)

    def _needs_covariates(self, count: int) -> ValueError:
        return ValueError(
            f"The likelihood of {self.layout.observed!r} varies by row, so pass the covariates of "
            f"all {count} new rows as keywords named after the model's arguments "
            f"{inspect.signature(self.call.model)}. Write x_= for an argument called x."
        )
