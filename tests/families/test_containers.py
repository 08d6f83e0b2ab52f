"""A table means the same in every container, dtype, column order and index."""

import collections
from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import nlpmix_jax as nm
from nlpmix_jax.families.table import as_frame, match_columns, numeric_values
from nlpmix_jax.numerics.ties import restore_ties

pytestmark = pytest.mark.stack
HOLE = -9999


def masked(values):
    return np.ma.masked_equal(np.nan_to_num(np.asarray(values, float), nan=HOLE), HOLE)


def cells(column, kind=lambda cell: cell):
    return [None if pd.isna(cell) else kind(cell) for cell in column]


def by_column(frame):
    return {name: cells(column) for name, column in frame.items()}


def masked_records(frame):
    records = frame.astype(float).fillna(HOLE).to_records(index=False)
    mask = [tuple(row) for row in frame.isna().to_numpy()]
    return np.ma.array(np.asarray(records), mask=mask)


DTYPES = {
    "float32": lambda column: column.astype(np.float32),
    "nullable": lambda column: column.astype("Int64"),
    "nullable float": lambda column: pd.arrays.FloatingArray(
        column.to_numpy(copy=True), np.zeros(len(column), bool)
    ),
    "arrow": lambda column: column.astype("int32[pyarrow]"),
    "arrow decimal": lambda column: pd.array(
        cells(column, lambda cell: Decimal(int(cell))), pd.ArrowDtype(pa.decimal128(9, 2))
    ),
    "object": lambda column: column.astype(object),
    "decimal": lambda column: cells(column, Decimal),
    "fraction": lambda column: cells(column, Fraction),
    "sparse": lambda column: column.astype(pd.SparseDtype(float, 0.0)),
}
NAMED = {
    "dict": by_column,
    "dict of arrays": lambda frame: {name: column.to_numpy() for name, column in frame.items()},
    "rows as dicts": lambda frame: frame.to_dict("records"),
    "rows as series": lambda frame: [row for _, row in frame.iterrows()],
    "named tuples": lambda frame: list(frame.itertuples(index=False)),
    "record array": lambda frame: frame.to_records(index=False),
    "list of records": lambda frame: list(frame.to_records(index=False)),
    "polars": lambda frame: pl.DataFrame(by_column(frame)),
    "dict of polars": lambda frame: pl.DataFrame(by_column(frame)).to_dict(),
    "arrow table": lambda frame: pa.table(by_column(frame)),
    "arrow batch": lambda frame: pa.record_batch(by_column(frame)),
}
NAMED_NUMBERS = {
    "masked records": masked_records,
    "dict of masked": lambda frame: {name: masked(column) for name, column in frame.items()},
    "dict of masked cells": lambda frame: {k: list(masked(v)) for k, v in frame.items()},
    "dict of jax": lambda frame: {k: jnp.asarray(v.to_numpy()) for k, v in frame.items()},
}
UNNAMED = {
    "lists": np.ndarray.tolist,
    "tuples": lambda values: tuple(map(tuple, values)),
    "lists with None": lambda values: [cells(row) for row in values],
    "jax": jnp.asarray,
    "big-endian": lambda values: values.astype(">f8"),
    "fortran": np.asfortranarray,
    "masked": masked,
    "masked rows": lambda values: list(masked(values)),
    "masked whole rows": lambda values: list(masked(values).astype(int)),
    "masked cells": lambda values: [list(row) for row in masked(values).astype(int)],
}


def table(seed, labels):
    """Counts with missing cells, and perhaps a column of text."""
    rng = np.random.default_rng(seed)
    values = rng.poisson(20.0, (12, 3)).astype(float)
    values[4:][rng.random((8, 3)) < 0.2] = np.nan
    frame = pd.DataFrame(values, columns=["b", "é", "a"])
    return frame.assign(town=[*rng.choice(["x", "y"], 11), None]) if labels else frame


def assert_same_rows(family, expected, data):
    """Both as new rows, and as the data that set the prior."""
    bound = family.bind(as_frame(expected))
    frame = match_columns(data, list(expected.columns))
    for each in (bound, family.bind(frame)):
        jax.tree.map(np.testing.assert_array_equal, each.encode(frame), bound.encode(expected))
        np.testing.assert_allclose(each.log_jacobian(frame), bound.log_jacobian(expected))


def families_for(labels):
    return [nm.families.Product()] if labels else [nm.families.Normal(), nm.families.Poisson()]


@settings(max_examples=4)
@given(st.integers(0, 999), st.randoms(use_true_random=False))
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("container", NAMED)
def test_named_containers_in_any_column_order(container, labels, seed, random):
    frame = table(seed, labels)
    shuffled = frame[random.sample(list(frame.columns), frame.shape[1])]
    for family in families_for(labels):
        assert_same_rows(family, frame, NAMED[container](shuffled))


@settings(max_examples=4)
@given(st.integers(0, 999))
@pytest.mark.parametrize("container", [*NAMED_NUMBERS, *UNNAMED])
def test_containers_of_numbers(container, seed):
    frame = table(seed, False)
    if container in UNNAMED:
        data = UNNAMED[container](frame.to_numpy())
    else:
        data = NAMED_NUMBERS[container](frame.iloc[:, ::-1])
    for family in families_for(False):
        assert_same_rows(family, frame, data)


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.booleans(),
    st.lists(st.sampled_from(list(DTYPES)), min_size=3, max_size=3),
    st.sampled_from([list("abcdefghijkl"), [7] * 12, range(12, 0, -1)]),
)
def test_dtypes_and_indexes(seed, labels, dtypes, index):
    frame = table(seed, labels)
    typed = {name: DTYPES[dtype](frame[name]) for name, dtype in zip(frame, dtypes, strict=False)}
    for family in families_for(labels):
        assert_same_rows(family, frame, frame.assign(**typed).set_axis(index).iloc[:, ::-1])


def test_decimals_beside_text_are_numbers():
    frame = pd.DataFrame({"price": map(Decimal, ["1.5", "2", "7.25", "2"]), "town": list("abab")})
    groups = nm.families.Product().bind(as_frame(frame)).groups
    assert {name: columns for name, (_, columns) in groups.items()} == {
        "normal": ["price"],
        "categorical": ["town"],
    }


LEVELS, SIZES = ["low", "mid", "high"], ["high", "low", None, "high"]
DICTIONARY = pa.DictionaryArray.from_arrays([2, 0, None, 2], LEVELS, ordered=True)
ENUM = pl.Series("size", SIZES, pl.Enum(LEVELS))


@pytest.mark.parametrize(
    "data",
    [
        ENUM,
        ENUM.to_frame(),
        {"size": ENUM},
        DICTIONARY,
        pa.chunked_array([DICTIONARY]),
        pa.table({"size": DICTIONARY}),
        pa.table({"size": DICTIONARY}).to_pandas(types_mapper=pd.ArrowDtype),
        pd.CategoricalIndex(SIZES, LEVELS, ordered=True),
    ],
)
def test_categories_keep_their_order_and_unused_levels(data):
    column = as_frame(data, "size")["size"]
    assert (list(column.cat.categories), column.cat.ordered) == (LEVELS, True)
    assert column.cat.codes.tolist() == [2, 0, -1, 2]


def test_a_polars_categorical_has_only_its_own_levels():
    other = pl.Series(["unrelated"], dtype=pl.Categorical)
    column = as_frame(pl.DataFrame({"size": pl.Series(SIZES, dtype=other.dtype)}))["size"]
    assert list(column.cat.categories) == ["high", "low"]


@pytest.mark.parametrize(
    "row",
    [
        {"b": 2.0, "a": 1.0},
        {"b": np.float32(2), "a": jnp.asarray(1.0)},
        pd.Series({"b": 2, "a": 1}),
        collections.namedtuple("Row", "b a")(2, 1),
        np.rec.fromrecords([(2, 1)], names="b,a")[0],
    ],
)
def test_a_single_record_is_one_row(row):
    assert numeric_values(match_columns(row, ["a", "b"])).tolist() == [[1.0, 2.0]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sparse.csr_matrix(np.eye(3)), r"y\.toarray\(\)"),
        (sparse.coo_array(np.eye(3)), r"y\.toarray\(\)"),
        (pl.LazyFrame({"a": [1.0]}), r"y\.collect\(\)"),
        (iter([1.0, 2.0]), "got a list_iterator"),
        ({1.0, 2.0}, "got a set"),
        ({"a": [1.0, 2.0], "b": [1.0]}, "all of one length"),
        ([{"a": 1.0}, [2.0]], "Some rows name their columns"),
        (pl.DataFrame({"a": [[1.0, 2.0], [3.0, 4.0]]}), "'a' is not numeric"),
        (pa.table([[1.0], [2.0]], names=["a", "a"]), "two columns named 'a'"),
    ],
)
def test_what_cannot_be_read_is_named(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nm.sample(data)


def test_row_settings_are_read_like_data():
    frame = pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 6]}, index=[2, 0, 1])
    exposure = pl.DataFrame({"b": [4.0, 5.0, 6.0], "a": [1.0, 2.0, 3.0]})
    np.testing.assert_array_equal(
        nm.families.Poisson(exposure=exposure).bind(frame).exposure, frame
    )
    with pytest.raises(ValueError, match="exposure is missing"):
        nm.families.Poisson(exposure=np.ma.masked_equal([1, 9, 1], 9)).bind(frame)


RANDOM = np.random.default_rng(0)
NORMAL = RANDOM.normal(size=200)
GROUP = np.repeat([0, 1], [120, 80])
TENTHS, SHIFT = np.round(NORMAL + 6 * GROUP) / 10, RANDOM.integers(0, 100, 200) / 10


@pytest.mark.parametrize(
    ("column", "step"),
    [
        ((SHIFT + TENTHS) - SHIFT, 0.1),
        (((SHIFT + TENTHS) - SHIFT) * 3e7, 3e6),
        (TENTHS * (SHIFT + 1) / (SHIFT + 1), 0.1),
        ((SHIFT.astype("f4") + TENTHS.astype("f4")) - SHIFT.astype("f4"), 0.1),
        ((1.7e9 + SHIFT + TENTHS) - (1.7e9 + SHIFT), 0.1),
    ],
)
def test_rounding_errors_do_not_hide_ties(column, step):
    family = nm.families.HierarchicalNormal().bind(as_frame(column))
    assert family.resolution == pytest.approx(step, rel=1e-4)


def test_a_column_that_only_rounding_varies_is_constant():
    with pytest.raises(ValueError, match="is constant"):
        nm.families.Normal().bind(as_frame((SHIFT + 0.3) - SHIFT))


@pytest.mark.parametrize(
    "column",
    [
        NORMAL + 1e9,
        NORMAL + 1e9 + 1e4 * GROUP,
        (1 + GROUP + 1e-5 * NORMAL).astype("f4").astype(float),
        np.round(3 * NORMAL) + 1e7 * (np.arange(200) % 4),
        np.append(TENTHS, [1e12, np.nan]),
    ],
)
def test_real_differences_stay(column):
    np.testing.assert_array_equal(restore_ties(column), column)
