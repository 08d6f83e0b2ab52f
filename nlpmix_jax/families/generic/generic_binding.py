"""Binding a family that has only a likelihood and a prior: its checks, its table and its blocks."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Bool, Float

from nlpmix_jax.families.abilities import Decoding
from nlpmix_jax.families.core import Values
from nlpmix_jax.families.generic.distinct_cells import CellRows, Cells, tabulate, to_rows
from nlpmix_jax.families.generic.generic_updates import Generic
from nlpmix_jax.families.generic.joint_density import (
    Attributes,
    Free,
    Prior,
    elementwise,
    log_cells,
    log_counted,
)
from nlpmix_jax.families.table import numeric_values, refuse_cells
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.programs.cached import cached

# Draws from the prior. Two of them test each binary digit of a column's number for independence.
_DRAWS = 64
# Every chunk of 4,096 rows is summarised by a count for each distinct cell and slot.
_MOST_COUNTS, _CHUNK = 2**23, 4096
# Newton's method holds a square matrix for each block.
_LARGEST_BLOCK = 64


def bind(family: Any, frame: pd.DataFrame) -> Any:
    """The family with its `columns`, and a `Generic` as its `prior`."""
    name, width = type(family).__name__, frame.shape[1]
    family = family.replace(columns=tuple(frame.columns), prior=None)
    cells: Cells = family.encode(frame)
    is_missing = np.isnan(cells.values)
    if (is_blank := is_missing.all(axis=1)).any():
        raise ValueError(
            f"Column {frame.columns[is_blank.argmax()]!r} has only missing values. Drop it."
        )
    # Row settings travel with the rows. As attributes, they would tie a program to one row count.
    left_out = ("prior", *inspect.signature(family.encode).parameters)
    held = {key: value for key, value in vars(family).items() if key not in left_out}
    attributes = Attributes.of(type(family), held)
    generic, is_discrete = _read_structure(attributes, cells)
    groups = generic.groups
    _refuse_gaps(name, frame, is_missing, groups)
    table, codes = tabulate(cells, groups)
    generic = dataclasses.replace(generic, table=table)
    if groups * generic.length * -(-len(frame) // _CHUNK) > _MOST_COUNTS:
        raise ValueError(
            f"{name} has no sufficient statistics, so it counts each distinct value, and these "
            f"{len(frame):,} rows have up to {generic.length:,} in a column. Round the values, fit "
            "fewer rows, or give the family summarize and update methods."
        )
    found = jax.device_get(_survey(generic))
    if not found["separates"].all():
        blocks = generic.blocks if found["separates"][0] else 1
        generic = dataclasses.replace(generic, blocks=blocks, shared_blocks=1)
        found = jax.device_get(_survey(generic))
    is_impossible = np.take_along_axis(np.pad(~found["is_possible"], ((0, 0), (0, 1))), codes, 1)
    problem = f"{name} gives it{'s row' * (groups < width)} no density. Fix or drop it."
    refuse_cells(frame, np.broadcast_to(is_impossible.T, frame.shape), problem)
    size = max(found[key].shape[-1] for key in ("spreads", "shared_spreads"))
    if size > _LARGEST_BLOCK:
        raise ValueError(
            f"{name} has {size} parameters that depend on each other, and Newton's method takes "
            f"{_LARGEST_BLOCK}. Make the columns independent, or give it an update method."
        )
    fields = {key: found[key] for key in ("starts", "spreads", "shared_spreads", "first_shared")}
    if family.is_discrete is None:
        family = family.replace(is_discrete=is_discrete)
    return family.replace(prior=dataclasses.replace(generic, **fields))


def encode(family: Any, frame: pd.DataFrame, settings: dict[str, Any]) -> CellRows | Cells:
    """The rows for the sampler; or, while `bind` is at work, just their cells."""
    # The plain `restore_rows` names no cell when it fails, and lets infinities through.
    has_labels = type(family).restore_rows is not Decoding.restore_rows
    values = family.restore_rows(frame) if has_labels else numeric_values(frame)
    by_cell: Values = {key: np.broadcast_to(value, values.shape) for key, value in settings.items()}
    cells = jax.tree.map(lambda leaf: np.array(leaf, float).T, Cells(values, by_cell))
    is_missing = np.isnan(cells.values)
    for key, value in cells.settings.items():
        refuse_cells(frame, (np.isnan(value) & ~is_missing).T, f"its {key} is missing.")
    if (generic := family.prior) is None:
        return cells
    if unknown := sorted(set(settings) - set(generic.table.settings)):
        raise TypeError(f"{type(family).__name__} was fitted with no row settings {unknown}.")
    _refuse_gaps(type(family).__name__, frame, is_missing, generic.groups)
    if is_missing.all(axis=1).any():
        return to_rows(cells, generic.table, None)
    table, codes = tabulate(cells, generic.groups)
    is_fitted = jax.tree.all(jax.tree.map(np.array_equal, table, generic.table))
    return to_rows(cells, generic.table, codes if is_fitted else None)


def _refuse_gaps(
    name: str, frame: pd.DataFrame, is_missing: Bool[np.ndarray, "p n"], groups: int
) -> None:
    if groups < len(is_missing):
        problem = (
            f"{name} can leave a cell out only if its distribution is one of independent columns, "
            "made by to_event(1). Drop the row."
        )
        refuse_cells(frame, is_missing.T, problem)


def _read_structure(attributes: Attributes, cells: Cells) -> tuple[Generic, bool]:
    """The blocks that the distributions' shapes allow, and whether the data are discrete."""
    name, width, found = attributes.name, len(np.asarray(cells.values)), []

    def trace(traced: Attributes, settings: Values) -> None:
        family, by_column = traced.family, dict[str, bool]()
        dims = {**family.shared_dims, **family.parameter_dims}

        def check(key: str, prior: dist.Distribution) -> Array:
            shape, axes = prior.event_shape, dims[key]
            fits = all(
                size == width for size, at in zip(shape, axes, strict=False) if at == "column"
            )
            if prior.batch_shape or len(shape) != len(axes) or not fits:
                raise ValueError(
                    f"{name} gives {key!r} the axes {axes} on {width} columns, but a prior of "
                    f"batch shape {prior.batch_shape} and event shape {shape}. Make the whole "
                    "parameter one event, as in .expand([len(self.columns)]).to_event(1)."
                )
            if prior.is_discrete or isinstance(
                elementwise(prior), dist.Delta | dist.ImproperUniform
            ):
                raise ValueError(f"{name}'s prior of {key!r} must be continuous and proper.")
            by_column[key] = axes[:1] == ("column",) and bool(elementwise(prior).batch_shape)
            return jnp.zeros(shape)

        shared = Prior(family, 1, None).walk(check)
        values = Prior(family, 1, shared).walk(check)
        own = [by_column[key] for key in values if key in by_column]
        if not own:
            raise ValueError(f"{name} needs a parameter in parameter_dims whose prior is no Delta.")
        row = family.distribution(values, **settings)
        if row.event_shape != (width,) or row.batch_shape not in ((), (1,)):
            raise ValueError(
                f"{name}.distribution must be of one row of {width} columns, but has batch shape "
                f"{row.batch_shape} and event shape {row.event_shape}. End it with .to_event(1)."
            )
        groups = 1 if elementwise(row).event_shape else width
        blocks = (groups if all(each) else 1 for each in (own, by_column.values()))
        shapes = tuple((key, value.shape) for key, value in (shared | values).items())
        found.append((Generic(attributes, cells, shapes, groups, *blocks), row.is_discrete))

    jax.eval_shape(trace, attributes, {key: np.ones((1, width)) for key in cells.settings})
    return found[0]


@cached(is_brief=lambda *_: True)
def _survey(generic: Generic) -> dict[str, Any]:
    """What draws from the prior show: starts, scales, and whether blocks really are independent."""
    family, noise = generic.attributes.family, Noise(np.zeros(2, np.uint32))
    # A few cells, so that a weak dependence is not lost in the rounding of a long sum.
    counts = (jnp.arange(generic.length) < 4)[None] + 0.0

    def draw(index: Array) -> tuple[Free, Free]:
        stream = noise.fork(index)
        shared = generic.hyperprior.draw(stream)
        return shared, generic.component(generic.hyperprior.constrain(shared)[0]).draw(stream)

    def probe(index: Array, shared: Free, free: Free, others: tuple[Free, Free]) -> tuple:
        def separates(log_density: Any, first: Free, second: Free) -> Array:
            changes = (jnp.arange(len(first)) >> index // 2 % 16) % 2 == index % 2
            pair = jnp.stack([first, jnp.where(changes[:, None], second, first)])
            before, after = jax.vmap(log_density)(pair)
            return jnp.all(changes | jnp.isclose(before, after, 1e-6, 1e-6, equal_nan=True))

        def of_shared(at: Free) -> Array:
            given, total = generic.hyperprior.constrain(at)
            held, log_prior = Prior(family, len(at), given).score(values)
            return total + log_prior + log_counted(family, held, generic.table, counts, len(at))

        given = generic.hyperprior.constrain(shared)[0]
        values = generic.component(given).constrain(free)[0]
        checks = [
            separates(lambda at: generic.log_density(given, at, counts), free, others[1]),
            separates(of_shared, shared, others[0]),
        ]
        return jnp.stack(checks), jnp.isfinite(log_cells(family, values, generic.table))

    def spread(draws: Float[Array, "draws blocks size"]) -> Free:
        ordered = jnp.sort(draws, axis=0)
        return (ordered[3 * _DRAWS // 4] - ordered[_DRAWS // 4]) / 1.35 + 1e-20

    shared, free = draws = jax.vmap(draw)(jnp.arange(_DRAWS))
    others = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), draws)
    separates, is_possible = jax.vmap(probe)(jnp.arange(_DRAWS), shared, free, others)
    return {
        "separates": separates.all(axis=0),
        "is_possible": is_possible.any(axis=0),
        "starts": free[: _DRAWS // 2],
        "spreads": spread(free),
        "shared_spreads": spread(shared),
        "first_shared": generic.hyperprior.constrain(jnp.sort(shared, axis=0)[_DRAWS // 2])[0],
    }
