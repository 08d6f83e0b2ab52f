"""The family that `sample` takes when it is given none. docs/families.md states the rule."""

import fnmatch
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from nlpmix_jax import families
from nlpmix_jax.families import Family
from nlpmix_jax.families.normals.floors import collinear
from nlpmix_jax.families.normals.gaussian import observed_values
from nlpmix_jax.families.product import by_type
from nlpmix_jax.families.table import holds_numbers, numeric_values
from nlpmix_jax.infer import choices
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
    """The family, and the attrs that tell the user why."""
    numbers = frame.select_dtypes(exclude="category")
    begun = _begun_with(checkpoint)
    if numbers.empty:
        return _because(families.Categorical(), "every column is a category")
    if repulsion is not None:
        return _for_repulsion(frame, begun)
    _refuse_text(numbers)
    if numbers.shape != frame.shape:
        family, notes = _for_mixed(frame, num_chains, num_samples)
        return as_begun(family, frame, checkpoint), notes
    rows, columns = frame.shape
    if begun not in (None, "AdaptiveT", "AdaptiveNormal", "FactorNormal"):
        return _because(families.HierarchicalNormal(), "the checkpoint began with it")
    is_wide = columns >= _WIDE_COLUMNS and rows < columns**2
    if is_wide or collinear(numeric_values(frame), frame.columns):
        family = _factors(frame.shape, num_chains, num_samples)
        return _because(family, "the table is wide" if is_wide else "some columns are collinear")
    if begun == "AdaptiveNormal":
        return _because(families.AdaptiveNormal(), "the checkpoint began with it")
    return _because(families.AdaptiveT(), "every column holds numbers")


def as_begun(
    family: Family, frame: pd.DataFrame, checkpoint: str | os.PathLike[str] | None
) -> Family:
    """The family, unless it is a `Product()` whose checkpoint began under an earlier default."""
    if type(family) is not families.Product or family.groups is not None:
        return family
    saved = saved_fields(checkpoint)
    if saved is None or fnmatch.filter(saved, "settings.family.prior.*.eta"):
        return family
    return families.Product(by_type(frame, families.HierarchicalNormal()))


def _factors(shape: tuple[int, int], num_chains: int, num_samples: int | None) -> Family:
    # A call that had room for HierarchicalNormal's matrices may go on to read them.
    rows, columns = shape
    samples = choices.choose_num_samples(rows, num_samples)
    needed = choices.bytes_needed(columns**2 + columns, columns**2, rows, num_chains, samples)
    return families.FactorNormal(dense=needed <= physical_memory())


def _for_mixed(
    frame: pd.DataFrame, num_chains: int, num_samples: int | None
) -> tuple[Family, dict[str, str]]:
    numbers = frame[[name for name in frame.columns if holds_numbers(frame[name])]]
    if numbers.empty or not collinear(observed_values(numbers, False), numbers.columns):
        return _because(families.Product(), "the table has numbers and categories")
    groups = by_type(frame, _factors(numbers.shape, num_chains, num_samples))
    note = "a Product of FactorNormal and Categorical, as some of the numbers are collinear"
    return families.Product(groups), {DEFAULT_NOTE: f"The default family is {note}."}


def _for_repulsion(frame: pd.DataFrame, begun: str | None) -> tuple[Family, dict[str, str]]:
    if begun not in (None, "ScaledNormal"):
        return _because(families.Normal(), "the checkpoint began with it")
    # If the rows lie in a hyperplane, a learned scale would shrink to nothing across it.
    if len(frame) <= frame.shape[1] + 1 or collinear(numeric_values(frame), frame.columns):
        return _because(families.Normal(), "the rows are too few, or too flat, to learn a scale")
    return _because(families.ScaledNormal(), "there is repulsion")


def _because(family: Family, reason: str) -> tuple[Family, dict[str, str]]:
    call = f"{type(family).__name__}({'dense=True' * getattr(family, 'dense', False)})"
    return family, {DEFAULT_NOTE: f"The default family is {call}, as {reason}."}


def _refuse_text(numbers: pd.DataFrame) -> None:
    """`Product` would take any text for labels, even numbers that were read wrongly."""
    try:
        numeric_values(numbers)
    except TypeError as error:
        advice = "With no family given, a column of labels needs .astype('category')."
        raise TypeError(f"{error} {advice}") from None


def _begun_with(checkpoint: str | os.PathLike[str] | None) -> str | None:
    """The family of the run to continue, if any. The first format does not name it."""
    saved = saved_fields(checkpoint)
    return None if saved is None else str(saved.get("settings.family.name", "unnamed"))


def saved_fields(checkpoint: str | os.PathLike[str] | None) -> Mapping[str, Any] | None:
    """What a checkpoint holds beside its posterior, if it has been begun."""
    if checkpoint is None or not os.path.exists(os.path.expanduser(checkpoint)):
        return None
    from nlpmix_jax.posterior.storage.files import read_extra

    return read_extra(checkpoint) or {}
