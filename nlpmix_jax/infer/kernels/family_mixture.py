"""The distributions behind the sites of `nlpmix_jax.mixture`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, constraints

from nlpmix_jax.distributions.component_mixture import mix
from nlpmix_jax.families.base import Family, Values
from nlpmix_jax.families.penalty import Repulsion


@dataclasses.dataclass(frozen=True, eq=False)
class Binding:
    """A bound family with what it was bound to. It stays on the host."""

    family: Family
    repulsion: Repulsion | None = None
    frame: pd.DataFrame | None = None
    # The frame as numbers: the value of the observed site.
    table: Float[np.ndarray, "n columns"] | None = None


class FamilyMixture(Distribution):
    """`num_rows` rows, each from a mixture of a family's components."""

    support = constraints.real_vector
    pytree_data_fields = ("weights", "values")
    pytree_aux_fields = ("binding",)

    def __init__(
        self, binding: Binding, weights: Float[Array, " slots"], values: Values, num_rows: int
    ) -> None:
        self.binding, self.weights, self.values = binding, weights, values
        event_shape = (len(binding.family.columns),)
        if binding.frame is None:
            first = {name: value[:1] for name, value in values.items()}
            event_shape = jax.eval_shape(binding.family.distribution, first).event_shape
        super().__init__((num_rows,), event_shape)

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        label_key, row_key = jax.random.split(key)
        shape = sample_shape + self.batch_shape
        labels = jax.random.categorical(label_key, jnp.log(self.weights), shape=shape)
        values = {name: jnp.asarray(value)[labels] for name, value in self.values.items()}
        return jnp.asarray(self.binding.family.distribution(values).sample(row_key))

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, "*batch n"]:
        family, frame = self.binding.family, self.binding.frame
        values = {name: jnp.asarray(each) for name, each in self.values.items()}
        table = self.binding.table

        def of_fitted_rows() -> Array:
            """The family's own likelihood integrates missing cells out."""
            assert frame is not None
            params, rows = family.restore(values), family.encode_fitted(frame)
            terms = family.log_likelihood(*jax.tree.map(jnp.asarray, (params, rows)))
            return mix(self.weights, terms.T) + family.log_jacobian(frame)

        def of(rows: ArrayLike) -> Array:
            def under(one: Values) -> Any:
                return family.distribution({name: v[None] for name, v in one.items()}).log_prob(
                    rows
                )

            return mix(self.weights, jax.vmap(under, out_axes=-1)(values))

        if value is table:
            return of_fitted_rows()
        if table is None or jnp.shape(value)[-2:] != table.shape or not np.isnan(table).any():
            return of(value)
        # A mask or a handler passes on a copy of the table, in which some rows may be replaced.
        is_fitted = jnp.where(np.isnan(table), jnp.isnan(value), value == table).all(axis=-1)
        # Where a density is unused or 0, as at a mask's filler, its gradient must stay finite.
        is_possible = jnp.isfinite(found := jax.lax.stop_gradient(of(value)))
        complete = pd.DataFrame(table).fillna(pd.DataFrame(table).min()).fillna(0).to_numpy()
        others = of(jnp.where((is_possible & ~is_fitted)[..., None], value, complete))
        return jnp.where(is_fitted, of_fitted_rows(), jnp.where(is_possible, others, found))


class Repelled(Distribution):
    """The last parameter's local prior, with each slot carrying an equal share of the penalty.

    A `factor` site would do the same, but ArviZ would count it as a second likelihood.
    """

    pytree_data_fields = ("base",)
    pytree_aux_fields = ("log_penalty",)

    def __init__(self, base: Distribution, log_penalty: Callable[[Array], Array]) -> None:
        self.base, self.log_penalty = base, log_penalty
        super().__init__(base.batch_shape, base.event_shape)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint | None:
        return self.base.support

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        raise NotImplementedError(
            "The prior of nlpmix_jax.mixture cannot be sampled under a repulsion. Give Predictive "
            "posterior samples, or draw from MOMNormal, EMOMNormal or MOMBeta."
        )

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Float[Array, " slots"]:
        return (
            self.base.log_prob(value) + self.log_penalty(jnp.asarray(value)) / self.batch_shape[0]
        )


class Unknown(Distribution):
    """A prior that would have been set from data. Its site can only be given a value."""

    support = constraints.real

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> NoReturn:
        raise ValueError(
            "Without obs, nlpmix_jax.mixture has no prior to draw from: this family sets its "
            "hyperparameters from the data, or there is a repulsion. Give Predictive posterior "
            "samples; or, with no repulsion, give every hyperparameter or pass family.bind(frame)."
        )

    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> NoReturn:
        self.sample(None)
