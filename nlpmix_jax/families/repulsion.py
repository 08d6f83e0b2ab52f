"""Binding a family to a non-local prior, with the defaults of FSR 2.3."""

import warnings

import pandas as pd

from nlpmix_jax.distributions.repulsive import elicitation, penalties
from nlpmix_jax.families.base import Family
from nlpmix_jax.families.penalty import Repulsion

__all__ = ["Repulsion", "bind_repulsion", "default_concentration"]


def bind_repulsion(
    family: Family, frame: pd.DataFrame, kind: str, max_components: int
) -> tuple[Family, Repulsion]:
    """The family bound to the data, with g elicited for `kind` if omitted, and its penalty."""
    if not isinstance(kind, str) or kind not in penalties.BY_KIND:
        raise ValueError(f"repulsion must be 'mom', 'emom', 'hellinger' or None; got {kind!r}.")
    bound = family.repeller(kind).bind(frame)
    table = bound.repeller(kind).log_normalizers(max_components)
    if not table.se[:11].max() <= 0.05:
        warnings.warn(
            f"The constants of the {kind!r} prior have a standard error of up to "
            f"{table.se[:11].max():.2f} in the log, which carries over to P(K | y). Less extreme "
            "hyperparameters in the family would lower it.",
            stacklevel=2,
        )
    return bound, Repulsion(kind, table.value, table.se)


def default_concentration(family: Family, frame: pd.DataFrame) -> float:
    """FSR's q: the number of parameters a component for one or two columns, and 4 beyond."""
    p = frame.shape[1]
    return elicitation.concentration(p, family.component_size(p))
