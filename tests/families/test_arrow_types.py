"""Arrow's and polars' less usual types are read as their pandas twins are."""

from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import nlpmix_jax as nm
from nlpmix_jax.families.table import as_frame, numeric_values

pytestmark = pytest.mark.stack
NUMBERS, TEXT = [1.0, None, 2.0, 1.0], ["b", None, "a", "b"]
DECIMALS = [cell and Decimal(cell) for cell in NUMBERS]
CATEGORIES = pd.Categorical(TEXT, ["b", "a"])
TWINS = {
    "bool": (pa.array([True, None, False, True]), pd.array([True, None, False, True])),
    "string_view": (pa.array(TEXT, pa.string_view()), TEXT),
    "decimal32": (pa.array(DECIMALS, pa.decimal32(9, 2)), NUMBERS),
    "decimal64": (pa.array(DECIMALS, pa.decimal64(9, 2)), NUMBERS),
    "runs of numbers": (pc.run_end_encode(pa.array(NUMBERS)), NUMBERS),
    "runs of text": (pc.run_end_encode(pa.array(TEXT)), TEXT),
    "null level": (pa.DictionaryArray.from_arrays([0, 1, 2, 0], ["b", None, "a"]), CATEGORIES),
    "repeated level": (pa.DictionaryArray.from_arrays([0, None, 1, 2], list("bab")), CATEGORIES),
}
HOLDERS = {
    "column": lambda array: {"c": array},
    "table": lambda array: pa.table({"c": pa.chunked_array([array[:2], array[2:]])}),
    "pandas": lambda array: pd.DataFrame({"c": pd.arrays.ArrowExtensionArray(array)}),
}


def assert_twins(data, twin):
    frames = as_frame(data), as_frame({"c": twin})
    found, expected = (nm.families.Product().bind(frame) for frame in frames)
    assert found.coords() == expected.coords()
    jax.tree.map(np.testing.assert_array_equal, found.encode(frames[0]), expected.encode(frames[1]))


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", TWINS)
def test_arrow(name, holder):
    array, twin = TWINS[name]
    assert_twins(HOLDERS[holder](array), twin)


@pytest.mark.parametrize("holder", HOLDERS)
def test_truth_values_are_numbers(holder):
    values = numeric_values(as_frame(HOLDERS[holder](TWINS["bool"][0])))
    np.testing.assert_array_equal(values[:, 0], [1, np.nan, 0, 1])


@pytest.mark.parametrize("cells", [[1, None, 2, 1], [1, 2**70, 2**71, 3 * 2**70]])
def test_polars_integers_of_128_bits(cells):
    assert_twins(pl.DataFrame({"c": pl.Series(cells, dtype=pl.Int128)}), np.array(cells, float))


def test_a_table_from_pandas_keeps_its_index_beside_an_awkward_dictionary():
    table = pa.Table.from_pandas(pd.DataFrame({"a": NUMBERS}, pd.Index(list("wxyz"), name="who")))
    frame = as_frame(table.append_column("c", TWINS["null level"][0]))
    assert (list(frame.index), list(frame.columns)) == (list("wxyz"), ["a", "c"])
