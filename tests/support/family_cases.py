"""The table of families. A new family gets a reference and a row in CASES."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from nlpmix_jax import families
from tests.support import generic_references, references, wide_references
from tests.support.references import ROWS


@dataclasses.dataclass(frozen=True)
class Case:
    family: families.Family
    reference: Any
    # Which cells of the (ROWS, p) data are missing.
    missing: np.ndarray
    # Whether `reference.posterior` applies.
    is_conjugate: bool = False
    # What the family holds by row, and so must be given again for other rows.
    row_settings: dict = dataclasses.field(default_factory=dict)

    def frame(self, y):
        """One or more data sets, end to end, with the case's cells blanked."""
        y = np.where(self.missing, np.nan, y).reshape(-1, self.missing.shape[1])
        return pd.DataFrame(y).add_prefix("y")

    def example(self, seed=0):
        """The bound family, data, and the shared values and ROWS components that made them."""
        rng = np.random.default_rng(seed)
        shared = self.reference.draw_shared(rng, ())
        values = self.reference.draw(rng, shared, (ROWS,))
        frame = self.frame(self.reference.simulate(rng, values))
        return self.family.bind(frame), frame, shared, values


def blanks(columns, *cells):
    missing = np.zeros((ROWS, columns), bool)
    for cell in cells:
        missing[cell] = True
    return missing


# Far from 0 and on unequal scales, so that a slip in the units shows.
LOC = np.array([30.0, -2.0])
SCALE = np.array([[9.0, 0.9], [0.9, 0.25]])
GAPS = (0, 1), (2, 0), (4,)


def normal(covariance, p, *cells):
    settings = covariance, LOC[:p], 3.0, p + 3.0, SCALE[:p, :p]
    missing = blanks(p, *cells)
    return Case(families.Normal(*settings), references.Normal(*settings), missing, not cells)


def student(covariance, p, tail_df, *cells):
    settings = covariance, LOC[:p], 3.0, p + 3.0, SCALE[:p, :p]
    tail = {"tail_df": tail_df, "tail_df_prior": (2.0, 0.6)}
    family = families.StudentT(*settings, **tail)
    return Case(family, references.StudentT(*settings, **tail), blanks(p, *cells))


def hierarchical(p, has_floor, *cells):
    settings = {
        "loc": LOC[:p],
        "loc_covariance": 1.5 * SCALE[:p, :p] * np.array([[1, -1], [-1, 1]])[:p, :p],
        "concentration": 1.5 + p / 2,
        "hyper_concentration": 1.5 + p / 2,
        "hyper_rate": np.linalg.inv(SCALE[:p, :p]),
        # The floor cuts off more than half of the prior of C0.
        "resolution": has_floor * np.array([2.9, 0.2])[:p],
    }
    family = families.HierarchicalNormal(**settings)
    return Case(family, references.HierarchicalNormal(**settings), blanks(p, *cells))


# Without a floor, variances of shape 0.2 span more orders of magnitude than five rows can hold.
TYPICAL = {"loc": LOC, "variance": np.diag(SCALE), "resolution": np.array([0.9, 0.12])}

TYPICAL_OF_THREE = {
    name: np.append(TYPICAL[name], third)
    for name, third in {"loc": 5.0, "variance": 1.0, "resolution": 0.1}.items()
}


def adaptive(*cells):
    # With five rows, a df in the hundreds would hold S still for longer than the test runs.
    settings = TYPICAL | {"loc_covariance": 3 * SCALE, "excess_df": (1.0, 8.0)}
    family = families.AdaptiveNormal(**settings)
    return Case(family, references.AdaptiveNormal(**settings), blanks(2, *cells))


def adaptive_t(p, *cells, outer=None):
    settings = {name: value[:p] for name, value in TYPICAL_OF_THREE.items()}
    settings |= {"loc_covariance": np.diag(3 * settings["variance"]), "excess_df": (1.0, 8.0)}
    settings |= {"tail_df_prior": (2.0, 0.6), "lkj_concentration": (0.5, 6.0)}
    settings |= {"outer_covariance": outer and outer * settings["variance"]}
    return Case(families.AdaptiveT(**settings), references.AdaptiveT(**settings), blanks(p, *cells))


def scaled():
    settings = TYPICAL | {"g": 3.0, "df": 5.0}
    return Case(families.ScaledNormal(**settings), references.ScaledNormal(**settings), blanks(2))


def diagonal(*cells):
    settings = LOC, 3.0, 4.0, np.diag(SCALE)
    family = families.Normal("diagonal", *settings)
    return Case(family, wide_references.Diagonal(*settings), blanks(2, *cells), True)


def factor(p, q, *cells):
    loc, scale = np.array([30.0, -2.0, 5.0])[:p], np.array([3.0, 0.5, 1.0])[:p]
    directions = np.array([[3.0, 1.0], [0.4, -0.5], [-1.0, 2.0]])[:p, :q]
    # The floors cut off most of the first noise's prior, none of the second's, and much of V's.
    settings = {"resolution": np.array([7.0, 0.0, 1.2])[:p], "factor_resolution": 0.07}
    settings |= {"loc": loc, "scale": scale, "directions": directions}
    reference = wide_references.Factor(**settings)
    return Case(families.FactorNormal(**settings), reference, blanks(p, *cells))


def binomial():
    trials, mean = np.array([[3, 1], [5, 2], [2, 6], [0, 4], [4, 4]]), np.array([0.3, 0.6])
    reference = references.Binomial(trials, 2.5 * mean, 2.5 * (1 - mean))
    family = families.Binomial(trials, mean, 2.5)
    return Case(family, reference, blanks(2, *GAPS), True, {"total_count": trials})


def poisson():
    shape, rate = np.array([0.8, 3.0]), np.array([0.5, 2.0])
    exposure = np.array([[1.0], [0.5], [2.0], [1.5], [1.0]])
    family = families.Poisson(shape, rate, exposure=exposure)
    reference = references.Poisson(shape, rate, exposure)
    return Case(family, reference, blanks(2, *GAPS), True, {"exposure": exposure})


def categorical():
    reference = references.Categorical(np.repeat([0.6, 1.0], [3, 2]), [[0, 1, 2], [3, 4]], 1)
    return Case(families.Categorical([0.6, 1.0], [3, 2]), reference, blanks(2, *GAPS), True)


def multinomial():
    concentration = np.array([0.7, 1.0, 1.5, 2.0, 1.0])
    reference = references.Multinomial(concentration, [[0, 2, 3], [1, 4]], 2)
    family = families.Multinomial(concentration, list("abaab"))
    return Case(family, reference, blanks(5, (0, [1, 4]), (4,)), True)


def negative_binomial():
    settings = np.array([[1.0], [0.5], [2.0], [1.5], [1.0]]), np.array([0.2, 2.0]), 0.8
    family = families.NegativeBinomial(settings[0], loc=settings[1], scale=settings[2])
    reference = generic_references.NegativeBinomial(*settings)
    return Case(family, reference, blanks(2, *GAPS), row_settings={"exposure": settings[0]})


def ordinal():
    family = families.Ordinal({"y0": [1, 2, 3, 4], "y1": [0, 1, 2]}, scale=1.5, anchor=[1, 0])
    reference = generic_references.Ordinal(first=(1, 0), sizes=(4, 3), scale=1.5, anchor=(1, 0))
    return Case(family, reference, blanks(2, *GAPS))


def product(**parts):
    """The parts' columns are laid out in reverse, so that their order has to be tracked."""
    missing = np.hstack([part.missing for part in parts.values()])[:, ::-1]
    places = iter(range(missing.shape[1] - 1, -1, -1))
    columns = {name: [next(places) for _ in part.missing.T] for name, part in parts.items()}
    return Case(
        families.Product({name: (part.family, columns[name]) for name, part in parts.items()}),
        references.Product({name: (part.reference, columns[name]) for name, part in parts.items()}),
        missing,
        all(part.is_conjugate for part in parts.values()),
        {
            f"{name}_{key}": value
            for name, part in parts.items()
            for key, value in part.row_settings.items()
        },
    )


CASES = {
    "normal": normal("separate", 2),
    "normal_missing": normal("separate", 2, *GAPS),
    "normal_shared": normal("shared", 2),
    "normal_shared_missing": normal("shared", 2, *GAPS),
    "hierarchical_1": hierarchical(1, False),
    "hierarchical_1_floor": hierarchical(1, True),
    "hierarchical_2": hierarchical(2, False),
    "hierarchical_2_floor_missing": hierarchical(2, True, *GAPS),
    "adaptive": adaptive(),
    "adaptive_missing": adaptive(*GAPS),
    "adaptive_t_1": adaptive_t(1),
    "adaptive_t_3": adaptive_t(3),
    "adaptive_t_outer_missing": adaptive_t(2, *GAPS, outer=40.0),
    "scaled": scaled(),
    "student_fixed_shared": student("shared", 2, 3.0),
    "student_learned_missing": student("separate", 2, None, *GAPS),
    "diagonal": diagonal(),
    "diagonal_missing": diagonal(*GAPS),
    "factor": factor(3, 2),
    "factor_missing": factor(3, 2, *GAPS),
    "binomial": binomial(),
    "poisson": poisson(),
    "categorical": categorical(),
    "multinomial": multinomial(),
    "negative_binomial": negative_binomial(),
    "ordinal": ordinal(),
    "product_generic": product(a=negative_binomial(), b=categorical()),
    "product_conjugate": product(
        a=normal("separate", 1), b=binomial(), c=poisson(), d=categorical(), e=multinomial()
    ),
    "product_wide": product(a=factor(2, 1, (0, 1)), b=diagonal()),
    "product_latent": product(a=student("shared", 1, None, (2,)), b=normal("shared", 1)),
}
