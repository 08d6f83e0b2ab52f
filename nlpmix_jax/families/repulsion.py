"""Non-local priors for the built-in families, with the defaults of FSR 2.3."""

import math
import warnings
from typing import Any

import pandas as pd

from nlpmix_jax.distributions.repulsive import elicitation, normalizers
from nlpmix_jax.families.base import Family
from nlpmix_jax.families.counts.binomial import Binomial
from nlpmix_jax.families.normals.gaussian import GaussianFamily
from nlpmix_jax.families.normals.normal import Normal
from nlpmix_jax.families.penalty import Repulsion
from nlpmix_jax.families.table import refuse_cells

__all__ = ["KINDS", "Repulsion", "bind_repulsion", "default_concentration", "local_family"]

KINDS = ("mom", "emom", "hellinger")


def bind_repulsion(
    family: Family, frame: pd.DataFrame, kind: str, max_components: int
) -> tuple[Family, Repulsion]:
    """The family bound to the data, with g elicited for `kind` if omitted, and its penalty."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"repulsion must be 'mom', 'emom', 'hellinger' or None; got {kind!r}.")
    p = frame.shape[1]
    bound: Any
    if isinstance(family, Normal):
        bound = _bind(family, frame, elicitation.normal_g(kind, p, _threshold(family, p)))
        problem = "repulsion takes no missing real values. Fill them, or pass repulsion=None."
        refuse_cells(frame, frame.isna().to_numpy(), problem)
        if kind == "hellinger":
            df = None if bound.covariance == "shared" else float(bound.prior.df)
            table = normalizers.hellinger_normal(max_components, p, df)
        else:
            constants = normalizers.mom_normal if kind == "mom" else normalizers.emom_normal
            table = constants(max_components, p)
    elif isinstance(family, Binomial):
        if kind == "hellinger":
            raise ValueError(
                "Hellinger repulsion is for Normal and StudentT components. With Binomial, use "
                "repulsion='mom' or 'emom'."
            )
        bound = _bind(family, frame, elicitation.binomial_g(kind, p))
        beta = normalizers.mom_beta if kind == "mom" else normalizers.emom_beta
        table = beta(max_components, bound.prior.concentration1, bound.prior.concentration0)
    else:
        raise ValueError(
            f"Repulsion needs a Normal, StudentT or Binomial family; got {type(family).__name__}. "
            "Use one of those, or pass repulsion=None."
        )
    if not table.se[:11].max() <= 0.05:
        warnings.warn(
            f"The constants of the {kind!r} prior have a standard error of up to "
            f"{table.se[:11].max():.2f} in the log, which carries over to P(K | y). Less extreme "
            "hyperparameters in the family would lower it.",
            stacklevel=2,
        )
    return bound, Repulsion(kind, table.value, table.se)


def local_family(family: Family, frame: pd.DataFrame) -> Family:
    """The family bound to the data, with FSR's local g^L if g was omitted."""
    p = frame.shape[1]
    if isinstance(family, Normal):
        return _bind(family, frame, elicitation.local_normal_g(p, _threshold(family, p)))
    if isinstance(family, Binomial):
        return _bind(family, frame, elicitation.LOCAL_BINOMIAL_G)
    return family.bind(frame)


def default_concentration(family: Family, frame: pd.DataFrame) -> float:
    """FSR's q: the number of parameters a component for one or two columns, and 4 beyond."""
    p = frame.shape[1]
    separate = isinstance(family, GaussianFamily) and getattr(family, "covariance", "") != "shared"
    return elicitation.concentration(p, p + p * (p + 1) // 2 if separate else p)


def _threshold(family: Family, p: int) -> float:
    return elicitation.bimodal_threshold(p, getattr(family, "tail_df", None) or math.inf)


def _bind(family: Any, frame: pd.DataFrame, default_g: float) -> Family:
    return (family.replace(g=default_g) if family.g is None else family).bind(frame)
