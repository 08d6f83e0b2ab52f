"""`mixture`: a built-in family inside a NumPyro model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.core import eval_context
from jaxtyping import Array, ArrayLike, Float, Num

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families.base import Family, Values
from nlpmix_jax.families.generic.joint_density import elementwise
from nlpmix_jax.families.repulsion import bind_repulsion
from nlpmix_jax.families.table import as_frame
from nlpmix_jax.infer import inputs
from nlpmix_jax.infer.kernels.family_mixture import Binding, FamilyMixture, Repelled, Unknown
from nlpmix_jax.numerics.tracing import is_traced


def mixture(
    name: str,
    weights: Float[Array, " max_components"],
    family: Family,
    *,
    repulsion: str | None = None,
    obs: Any = None,
    num_observations: int | None = None,
) -> Num[ArrayLike, "n columns"]:
    """Declare a mixture of a family, which the kernels sweep as `nlpmix_jax.sample` does.

    Each of the family's parameters becomes a site such as `y_loc`, in the data's own units and in
    the plate `y_component`. The rows are the site `name`, in the plate `y_observation`.

    Args:
        name: the name of the observed site.
        weights: the value of the model's weights site.
        family: one of `nlpmix_jax.families`. Omitted hyperparameters are set from `obs`.
        repulsion: "mom", "emom" or "hellinger", for a non-local prior on the components.
        obs: a list, array, Series or DataFrame, a row an observation. Missing cells are allowed.
        num_observations: how many rows to draw when `obs` is None.

    Returns:
        The rows as numbers, with one column even for a vector. Text labels become their positions.
    """
    family = inputs.check_family(family)
    if isinstance(weights, dist.Distribution) or callable(weights) or jnp.ndim(weights) != 1:
        raise TypeError(
            "weights must be the vector that numpyro.sample returns for a StaticMFM, DynamicMFM or "
            "NormIFPP site."
        )
    if is_traced((obs, list(family.settings().values()))):
        raise TypeError(
            f"Site {name!r}: the obs and the family's hyperparameters are traced, but they are "
            "read on the host. Compute them outside the model, or with NumPy. To learn a "
            "hyperparameter, write the components' priors by hand."
        )
    slots = len(weights)
    with eval_context():
        if obs is None:
            binding, has_prior = _bind_without_data(name, family)
            count = _rows_to_draw(name, num_observations)
        else:
            binding, has_prior = _bind(family, obs, repulsion, slots), True
            assert binding.table is not None
            count = len(binding.table)
    if num_observations not in (None, count):
        raise ValueError(f"num_observations is {num_observations}, but obs has {count} rows.")
    has_prior = has_prior and (obs is not None or repulsion is None)
    values = _parameters(name, binding, weights, has_prior)
    with numpyro.plate(f"{name}_observation", count):
        rows = FamilyMixture(binding, weights, values, count)
        return numpyro.sample(
            name, rows, obs=binding.table, infer={"event_dims": [f"{name}_column"]}
        )


def _parameters(name: str, binding: Binding, weights: Array, has_prior: bool) -> Values:
    """Declare the shared parameters and the components', and return the latter."""
    family, slots = binding.family, len(weights)
    values: Values = {}

    def declare(parameter: str, prior: dist.Distribution, dims: tuple[str, ...]) -> None:
        marks = {"mixture_parameter": parameter, "event_dims": [f"{name}_{dim}" for dim in dims]}
        values[parameter] = numpyro.sample(f"{name}_{parameter}", prior, infer=marks)

    for parameter, dims in family.shared_dims.items():
        prior = family.shared_prior_given(parameter, values) if has_prior else Unknown()
        declare(parameter, prior, dims)
    repelled = binding.repulsion and family.repeller(binding.repulsion.kind).parameter
    with numpyro.plate(f"{name}_component", slots):
        for parameter, dims in family.parameter_dims.items():
            prior = family.component_prior(parameter, values) if has_prior else Unknown()
            if isinstance(point := elementwise(prior), dist.Delta):
                copies = jnp.broadcast_to(point.v, (slots, *prior.event_shape))
                values[parameter] = numpyro.deterministic(f"{name}_{parameter}", copies)
                continue
            if parameter == repelled:
                prior = _repelled(binding, prior.expand((slots,)), parameter, values, weights > 0)
            declare(parameter, prior, dims)
    return {parameter: values[parameter] for parameter in family.parameter_dims}


def _repelled(
    binding: Binding, prior: dist.Distribution, parameter: str, values: Values, present: Array
) -> Repelled:
    def log_penalty(value: Array) -> Array:
        # By the time a density is asked for, `values` holds every parameter.
        params = binding.family.restore(jax.tree.map(jnp.asarray, values | {parameter: value}))
        assert binding.repulsion is not None
        return binding.repulsion.log_weight(binding.family, params, present)

    return Repelled(prior, log_penalty)


def _bind(family: Family, obs: Any, kind: str | None, slots: int) -> Binding:
    frame = inputs.read_data(obs)
    if kind is None:
        bound, repulsion = family.bind(frame), None
    else:
        bound, repulsion = bind_repulsion(family, frame, kind, slots)
    return Binding(bound, repulsion, frame, bound.restore_rows(frame))


def _bind_without_data(name: str, family: Family) -> tuple[Binding, bool]:
    """The family bound to made-up rows, and whether its prior is free of them."""
    if family.prior is not None:
        return Binding(family), True
    settings = family.settings()
    by_row = {key: settings.pop(key) for key in ("exposure", "total_count") if key in settings}
    needs_table = family.needs_table or type(family).bind is Family.bind
    if needs_table or any(map(np.ndim, by_row.values())):
        raise ValueError(
            f"Site {name!r} has no obs, so this {type(family).__name__} does not know the layout "
            "of its table. Pass family.bind(frame), with the data as a DataFrame."
        )
    columns = max((np.shape(value)[-1] for value in settings.values() if np.ndim(value)), default=1)
    plain = family.replace(**dict.fromkeys(by_row, 2))
    rows = np.vstack([np.eye(columns), np.zeros((2, columns))])
    first, second = (plain.bind(as_frame(table)) for table in (rows, 2 - 2 * rows))
    pairs = zip(first.settings().values(), second.settings().values(), strict=True)
    return Binding(first.replace(**by_row)), all(np.array_equal(*pair) for pair in pairs)


def _rows_to_draw(name: str, num_observations: int | None) -> int:
    if num_observations is None:
        raise ValueError(f"Site {name!r} has no obs. Pass the data, or num_observations to draw.")
    return check_count("num_observations", num_observations)
