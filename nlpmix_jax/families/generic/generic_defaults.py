"""The methods of `Family` that follow from `distribution`, `component_prior` and `shared_prior`."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families import abilities
from nlpmix_jax.families.core import Params, Rows, Shared, Stats, Values, takes_row_settings
from nlpmix_jax.families.generic import generic_binding
from nlpmix_jax.families.generic.generic_updates import Generic
from nlpmix_jax.numerics.noise import Noise

# These read rows, params or stats, so a family has its own of all that it needs or of none.
_CLOSED_FORMS = (
    "log_likelihood",
    "summarize",
    "update",
    "complete",
    "log_marginal",
    "propose",
    "decode",
    "restore",
)


class Defaults(
    abilities.Decoding,
    abilities.Sharing,
    abilities.Augmentation,
    abilities.Splitting,
    abilities.Tuning,
):
    """`bind` makes `prior` a `Generic`. A family that sets another gets the plain defaults."""

    def bind(self, frame: pd.DataFrame) -> Self:
        kind = type(self)
        if own := [
            key for key in _CLOSED_FORMS if getattr(kind, key) is not getattr(Defaults, key)
        ]:
            raise TypeError(
                f"{kind.__name__} has its own {', '.join(own)}, so it needs its own bind, encode, "
                "log_likelihood, summarize and update. Or give it only distribution and "
                "component_prior, and the rest follows."
            )
        return generic_binding.bind(self, frame)

    @takes_row_settings
    def encode(self, frame: pd.DataFrame, **row_settings: Any) -> Rows:
        if self.prior is not None:
            self._generic("encode")
        return generic_binding.encode(self, frame, row_settings)

    def log_likelihood(self, params: Params, rows: Rows) -> Float[Array, "slots n"]:
        return self._generic("log_likelihood").log_likelihood(params, rows)

    def summarize(self, rows: Rows, members: Float[Array, "slots n"]) -> Stats:
        return self._generic("summarize").summarize(rows, members)

    def update(self, noise: Noise, shared: Shared, params: Params, stats: Stats) -> Params:
        return self._generic("update").update(noise, shared, params, stats)

    def coords(self) -> dict[str, list[Any]]:
        if not isinstance(self.prior, Generic):
            return super().coords()
        dims = {**self.shared_dims, **self.parameter_dims}
        sizes = (zip(dims[name], shape, strict=True) for name, shape in self.prior.shapes)
        return {axis: list(range(size)) for each in sizes for axis, size in each} | super().coords()

    def decode(self, params: Params) -> Values:
        if not isinstance(self.prior, Generic):
            return super().decode(params)
        return {name: params[name] for name in self.parameter_dims}

    def initial_shared(self) -> Shared:
        if not isinstance(self.prior, Generic):
            return super().initial_shared()
        return jax.tree.map(jnp.asarray, self.prior.first_shared)

    def decode_shared(self, shared: Shared) -> Values:
        return dict(shared) if isinstance(self.prior, Generic) else super().decode_shared(shared)

    def update_shared(
        self,
        noise: Noise,
        shared: Shared,
        params: Params,
        stats: Stats,
        filled: Bool[Array, " slots"],
    ) -> Shared:
        if isinstance(self.prior, Generic):
            return self.prior.update_shared(noise, shared, params, stats, filled)
        return super().update_shared(noise, shared, params, stats, filled)

    def propose(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        if isinstance(self.prior, Generic):
            return self.prior.propose(noise, shared, stats)
        return super().propose(noise, shared, stats)

    def estimate(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        if isinstance(self.prior, Generic):
            return self.prior.estimate(shared, stats)
        return super().estimate(noise, shared, stats)

    def log_importance(
        self, shared: Shared, params: Params, stats: Stats
    ) -> Float[Array, " slots"]:
        if isinstance(self.prior, Generic):
            return self.prior.log_importance(shared, params, stats)
        return super().log_importance(shared, params, stats)

    def embed(self, rows: Rows) -> Float[Array, "features n"]:
        return jnp.asarray(rows.ranks) if isinstance(self.prior, Generic) else super().embed(rows)

    def summarize_overlapping(self, rows: Rows, members: Float[Array, "slots n"]) -> Stats:
        if isinstance(self.prior, Generic):
            return self.summarize(rows, members)
        return super().summarize_overlapping(rows, members)

    def _generic(self, method: str) -> Generic:
        if not isinstance(self.prior, Generic):
            raise NotImplementedError(
                f"{type(self).__name__} has no {method} method. For the default, end its bind with "
                "`return Family.bind(family, frame)`."
            )
        return self.prior
