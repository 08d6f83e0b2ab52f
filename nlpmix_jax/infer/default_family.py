"""The family that `sample` takes when it is given none. docs/families.md states the rule."""

import os

import pandas as pd

from nlpmix_jax.families import FactorNormal, Family, HierarchicalNormal, Normal, Product
from nlpmix_jax.families.table import numeric_values
from nlpmix_jax.infer import choices, inputs
from nlpmix_jax.posterior.limits import physical_memory
from nlpmix_jax.posterior.summary import DEFAULT_NOTE

_WIDE_COLUMNS = 20


def choose_family(
    frame: pd.DataFrame,
    repulsion: str | None,
    num_chains: int,
    num_samples: int | None,
    checkpoint: str | os.PathLike[str] | None,
) -> tuple[Family, dict[str, str]]:
    """The family, and the attrs that tell the user why if it is not the usual one."""
    numbers = frame.select_dtypes(exclude="category")
    if repulsion is not None or numbers.empty:
        return inputs.default_family(frame, Normal), {}
    _refuse_text(numbers)
    if numbers.shape != frame.shape:
        note = "The default family is Product(), as the table has numbers and categories."
        return Product(), {DEFAULT_NOTE: note}
    rows, columns = frame.shape
    if columns < _WIDE_COLUMNS or rows >= columns**2 or _began_otherwise(checkpoint):
        return HierarchicalNormal(), {}
    # A call that had room for HierarchicalNormal's matrices may go on to read them.
    samples = choices.choose_num_samples(rows, num_samples)
    needed = choices.bytes_needed(columns**2 + columns, columns**2, rows, num_chains, samples)
    family = FactorNormal(dense=needed <= physical_memory())
    note = (
        f"The default family is FactorNormal({'dense=True' * family.dense}), as there are at "
        f"least {_WIDE_COLUMNS} columns and fewer rows than their square."
    )
    return family, {DEFAULT_NOTE: note}


def _refuse_text(numbers: pd.DataFrame) -> None:
    """`Product` would take any text for labels, even numbers that were read wrongly."""
    try:
        numeric_values(numbers)
    except TypeError as error:
        advice = "With no family given, a column of labels needs .astype('category')."
        raise TypeError(f"{error} {advice}") from None


def _began_otherwise(checkpoint: str | os.PathLike[str] | None) -> bool:
    """Whether there is a run to continue that is not a `FactorNormal`'s."""
    if checkpoint is None or not os.path.exists(os.path.expanduser(checkpoint)):
        return False
    from nlpmix_jax.posterior.storage.files import read_extra

    return str((read_extra(checkpoint) or {}).get("settings.family.name")) != "FactorNormal"
