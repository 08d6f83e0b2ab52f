"""Counts in independent multinomial blocks, and genotypes as such counts (AD section 10)."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.distributions import Distribution

from nlpmix_jax.distributions.blockwise import BlockMultinomial
from nlpmix_jax.families.base import Values
from nlpmix_jax.families.containers import has_names
from nlpmix_jax.families.counts import counting, labels
from nlpmix_jax.families.counts.tallies import DirichletFamily, DirichletPrior, TallyRows
from nlpmix_jax.families.table import as_frame, refuse_cells
from nlpmix_jax.numerics.blocks import Blocks

# What tells a locus's two columns apart, as in "HEL5_a" and "HEL5_b", or "HEL5" and "HEL5.1".
_COPY_SUFFIX = re.compile(r"([\s_.\-]+(allele[\s_.\-]*)?[0-9a-z]|[a-z]|\d)$", re.IGNORECASE)


class Multinomial(DirichletFamily):
    """The columns of each block are Multinomial given their total, with Dirichlet probabilities.

    A row's missing block is integrated out. A block that is only partly missing has no known
    total, and is refused.

    Args:
        concentration: one number, or one for each column.
        blocks: the name of each column's block, in the columns' order. By default there is one.
        hierarchical: learn each block's centre, and how far clusters stray from it. This finds
            groups that differ a little in many blocks. The prior above is then the centre's.
    """

    parameter_dims = {"probability": ("column",)}  # noqa: RUF012
    is_conjugate = can_reseat = True
    # The fitted rows' totals, for predictive draws.
    _totals_seen: Any = None

    def __init__(
        self,
        concentration: Any = 1.0,
        blocks: Sequence[Any] | None = None,
        *,
        hierarchical: bool = False,
    ) -> None:
        self.concentration = concentration
        self.blocks: Any = blocks
        self._set_hierarchical(hierarchical)

    @property
    def block_names(self) -> list[str]:
        """The blocks, in the order of their first columns."""
        return list(dict.fromkeys(self.blocks))

    def bind(self, frame: pd.DataFrame) -> Self:
        size = frame.shape[1]
        blocks = ["counts"] * size if self.blocks is None else self.blocks
        if np.shape(blocks) != (size,):
            raise ValueError(
                f"blocks must be a list that names the block of each of the {size} columns; got "
                f"{self.blocks!r}."
            )
        if size == 1:
            raise ValueError(
                "Multinomial needs a column of counts for each outcome. For one column use "
                "Categorical (labels), Binomial (successes) or Poisson (events)."
            )
        blocks = [str(name) for name in blocks]
        concentration = counting.positive_per_column("concentration", self.concentration, size)
        family = self.replace(
            concentration=concentration,
            blocks=blocks,
            layout=Blocks(tuple(pd.factorize(pd.Series(blocks))[0].tolist())),
            columns=tuple(frame.columns),
            prior=DirichletPrior._make([concentration]),
        )
        counts = family._counts(frame)
        totals = family.layout.host_sum(counts)
        family = family._centered(counts.sum(axis=0)) if self.hierarchical else family
        # Where a block has one total whenever it is seen, as a locus does, new rows take it too.
        largest = totals.max(axis=0)
        return family.replace(_totals_seen=counting.compact(np.where(totals > 0, totals, largest)))

    def encode(self, frame: pd.DataFrame, total_count: Any = None) -> TallyRows:
        """Rows carry their own totals, so `total_count` matters only to `distribution`."""
        cells = self._counts(frame)
        totals = self.layout.host_sum(cells)
        constant = counting.log_factorial(totals).sum(1) - counting.log_factorial(cells).sum(1)
        peak = counting.log_peak(cells.T, totals.T[self.layout.index])
        return TallyRows._make((cells.T, constant, None if peak is None else constant + peak))

    def distribution(self, values: Values, total_count: Any = None) -> Distribution:
        probability = values["probability"]
        totals = counting.predictive_setting(
            "total_count", total_count, self._totals_seen, probability.shape, self.block_names
        )
        if (totals != np.round(totals)).any():
            raise ValueError("total_count must hold whole numbers.")
        return BlockMultinomial(totals, probability, self.layout)

    def _counts(self, frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
        values, layout = counting.whole_counts(frame), self.layout
        missing = np.isnan(values)
        partly = layout.host_sum(missing.astype(float)) < layout.sizes
        refuse_cells(
            frame,
            missing & partly[:, layout.index],
            "the rest of its block is not missing, so the block's total is unknown. Put 0 if "
            "nothing was counted, or blank the whole block in this row.",
        )
        return np.nan_to_num(values)


def allele_counts(
    genotypes: Any,
    loci: Mapping[str, Sequence[str]] | None = None,
    *,
    concentration: float = 1.0,
    hierarchical: bool = False,
) -> tuple[pd.DataFrame, Multinomial]:
    """Genotypes as counts of each allele, and the family that makes them AD's model (10.1).

    Args:
        genotypes: a row an individual, and two columns a locus, each naming one allele. A missing
            allele is NaN, and is integrated out.
        loci: the columns of each locus, by its name. By default neighbouring columns pair up, and
            must be named alike, as "HEL5_a" and "HEL5_b" are. Other ploidies need this argument.
        concentration: of the Dirichlet prior on each locus's allele frequencies.
        hierarchical: learn each locus's ancestral frequencies, and the populations' Fst.

    Returns:
        A table with a column "locus=allele" for each allele seen, and its `Multinomial`.
    """
    frame = as_frame(genotypes, "genotypes")
    if loci is None:
        loci = _pair_columns(list(frame.columns), has_names(genotypes))
    table, blocks = {}, []
    for locus, given in loci.items():
        columns = [str(name) for name in given]
        if absent := [name for name in columns if name not in frame.columns]:
            raise ValueError(f"genotypes lacks the columns {absent} of locus {locus!r}.")
        alleles = labels.in_order(each for name in columns for each in frame[name].dropna())
        if not alleles:
            raise ValueError(f"Locus {locus!r} has only missing values. Drop its columns.")
        places = np.stack([labels.positions(frame[name], alleles) for name in columns])
        seen = (places != labels.MISSING).any(axis=0)
        for place, allele in enumerate(alleles):
            table[f"{locus}={allele}"] = np.where(seen, (places == place).sum(axis=0), np.nan)
        blocks += [str(locus)] * len(alleles)
    return pd.DataFrame(table, frame.index), Multinomial(
        concentration, blocks, hierarchical=hierarchical
    )


def _pair_columns(columns: list[str], is_named: bool) -> dict[str, list[str]]:
    advice = "Drop the columns that are not alleles, such as ids, or pass loci={name: columns}."
    if len(columns) % 2:
        raise ValueError(f"genotypes needs two columns a locus; got {len(columns)}. {advice}")
    loci: dict[str, list[str]] = {}
    for first, second in zip(columns[::2], columns[1::2], strict=True):
        stem = _COPY_SUFFIX.sub("", second)
        if not is_named or (first + second).isdigit():
            stem = f"locus{len(loci)}"
        elif not stem or stem in loci or stem not in (first, _COPY_SUFFIX.sub("", first)):
            raise ValueError(f"Columns {first!r} and {second!r} are not named as a pair. {advice}")
        loci[stem] = [first, second]
    return loci
