"""Each refusal of a table gives advice, and following it gives the right model."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import nlpmix_jax as nm
from nlpmix_jax.families import Binomial, Categorical, Multinomial, Normal, Poisson, Product
from nlpmix_jax.families.table import match_columns
from nlpmix_jax.infer import inputs
from nlpmix_jax.infer.default_family import choose_family

pytestmark = pytest.mark.stack
A, B = np.random.default_rng(0).poisson(5.0, (2, 12)).astype(float)
AB, CODES, RANK = pd.DataFrame({"a": A, "b": B}), np.arange(12) % 2, np.arange(12)
TEXT, HOLE = np.array(["x", "y"])[CODES], np.where(RANK == 3, np.nan, 1.0)
COMMAS = "a;b\n" + "\n".join(f"{a:.0f},0;{b:.0f},0" for a, b in zip(A, B, strict=True))
LABELLED = AB.assign(b=pd.Categorical(TEXT))


def numbers(y, family=None):
    """The table as the bound family reads it."""
    frame = inputs.read_data(y)
    family = choose_family(frame, None, 1, 1, None)[0] if family is None else family
    bound = inputs.check_family(family).bind(frame)
    bound.encode(frame)
    return bound.restore_rows(frame).T


def csv(**options):
    return pd.read_csv(io.StringIO(COMMAS), sep=";", **options)


def case(advice, refused, followed, *expected):
    return pytest.param(advice, refused, followed, expected, id=advice)


@pytest.mark.parametrize(
    ("advice", "refused", "followed", "expected"),
    [
        case("toarray", [sparse.csr_array(AB)], [sparse.csr_array(AB).toarray()], A, B),
        case("collect", [pl.LazyFrame({"a": A})], [pl.LazyFrame({"a": A}).collect()], A),
        case("Read a file with pandas", [COMMAS], [csv(decimal=",")], A, B),
        case("decimal=','", [csv()], [csv(decimal=",")], A, B),
        case("to_numeric", [AB.astype(str)], [AB.astype(str).apply(pd.to_numeric)], A, B),
        case("all one form", [[{"a": 1}, [2]]], [[{"a": 1}, {"a": 2}]], [1, 2]),
        case("Rename or drop", [AB.set_axis(["a", "a"], axis=1)], [AB], A, B),
        case("drop the row", [np.append(A, np.inf)], [A], A),
        case("use families.Categorical", [TEXT], [TEXT, Categorical()], CODES),
        case("astype", [AB.assign(b=TEXT)], [LABELLED], A, CODES),
        case("in a families.Product", [LABELLED, Normal()], [LABELLED, Product()], A, CODES),
        case("make it the index", [AB.assign(c=RANK)], [AB.assign(c=RANK).set_index("c")], A, B),
        case("to_numpy", [AB.assign(b=RANK)], [AB.assign(b=RANK).to_numpy()], A, RANK),
        case("dict of the", [LABELLED.assign(a=RANK)], [dict(LABELLED, a=RANK)], RANK, CODES),
        case("a dict", [pa.table({"a": A, "b": RANK})], [{"a": A, "b": RANK}], A, RANK),
        case("with brackets", [A, Normal], [A, Normal()], A),
        case(
            "Add them",
            [AB, Product([(Poisson(), "a")])],
            [AB, Product([(Poisson(), [0, 1])])],
            A,
            B,
        ),
        case("another family", [A / 2, Categorical()], [A / 2, Product([(Normal(), 0)])], A / 2),
        case("the dtype", [CODES / 2, Categorical()], [pd.Categorical(CODES / 2)], CODES),
        case("If these are categories", [RANK, Categorical()], [pd.Categorical(RANK)], RANK),
        case("Omit it", [TEXT, Categorical(1.0, 3)], [TEXT, Categorical()], CODES),
        case(
            "name them all",
            [TEXT, Categorical(1.0, 3)],
            [TEXT, Categorical(1.0, 3, categories={"y": ["w", "x", "y"]})],
            CODES + 1,
        ),
        case(
            "give categories",
            [A * np.nan, Categorical()],
            [A * np.nan, Categorical(categories={"y": [0, 1]})],
            A * np.nan,
        ),
        case(
            "give each of their parts a column",
            [pd.Series([[0, 1], [1, 0]]), Categorical()],
            [[[0, 1], [1, 0]], Categorical()],
            [0, 1],
            [1, 0],
        ),
        case("give rate", [A * np.nan, Poisson()], [A * np.nan, Poisson(rate=1.0)], A * np.nan),
        case(
            "exposure is missing. Blank",
            [A, Poisson(exposure=HOLE)],
            [A * HOLE, Poisson(exposure=HOLE)],
            A * HOLE,
        ),
        case(
            "count is missing. Blank",
            [A, Binomial(20 * HOLE)],
            [A * HOLE, Binomial(20 * HOLE)],
            A * HOLE,
        ),
        case("Poisson .events", [A, Multinomial()], [A, Poisson()], A),
        case(
            "blank the whole block",
            [AB.assign(a=A * HOLE), Multinomial()],
            [AB.mul(HOLE, axis=0), Multinomial()],
            A * HOLE,
            B * HOLE,
        ),
    ],
)
def test_a_table_is_read_once_the_advice_is_followed(advice, refused, followed, expected):
    with pytest.raises((TypeError, ValueError), match=advice):
        numbers(*refused)
    np.testing.assert_array_equal(numbers(*followed), expected)


def test_a_setting_that_could_be_by_row_or_by_column():
    with pytest.raises(ValueError, match=r"\(2, 1\) for rows or \(1, 2\) for columns"):
        Poisson(exposure=[1, 2]).bind(AB[:2])
    for shape in (2, 1), (1, 2):
        exposure = np.reshape([1, 2], shape)
        found = Poisson(exposure=exposure).bind(AB[:2]).encode(AB[:2]).exposure.T
        np.testing.assert_array_equal(found, np.broadcast_to(exposure, (2, 2)))


def test_new_rows_bring_their_settings_columns_and_labels():
    family = Poisson(exposure=1.0 + RANK).bind(AB)
    with pytest.raises(ValueError, match="pass exposure="):
        family.encode(AB + 1)
    assert (family.encode(AB + 1, exposure=7.0).exposure == 7.0).all()
    with pytest.raises(ValueError, match="one row an observation"):
        match_columns([A, B], ["a", "b"])
    pd.testing.assert_frame_equal(match_columns(np.transpose([A, B]), ["a", "b"]), AB)
    old, new = pd.DataFrame({"c": TEXT}), pd.DataFrame({"c": ["z"]})
    with pytest.raises(ValueError, match="Fit with categories="):
        Categorical().bind(old).encode(new)
    family = Categorical(categories={"c": ["x", "y", "z"]}).bind(old)
    assert family.encode(new).tallies.tolist() == [[0], [0], [1]]


def test_groups_within_groups_are_listed_in_the_outer_one():
    inner = [(Poisson(), "a"), (Normal(), "b")]
    with pytest.raises(ValueError, match="List its groups in the outer one"):
        Product([(Product(inner), ["a", "b"])])
    assert set(Product(inner).bind(AB).parameter_dims) >= {"poisson_rate", "normal_loc"}


def test_alleles_beside_an_id():
    table = pd.DataFrame({"id": [7, 8], "x_a": [1, 1], "x_b": [1, 2]})
    with pytest.raises(ValueError, match=r"Drop the columns.*pass loci="):
        nm.families.allele_counts(table)
    for arguments in [table.drop(columns="id")], [table, {"x": ["x_a", "x_b"]}]:
        assert nm.families.allele_counts(*arguments)[0].to_numpy().tolist() == [[2, 0], [1, 1]]
