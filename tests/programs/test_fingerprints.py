"""Equal inputs share a fingerprint, and any change gives another or none."""

import functools
import threading
import types

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import nlpmix_jax as nm
from nlpmix_jax.programs.captured import snapshot
from nlpmix_jax.programs.fingerprints import fingerprint
from tests.support.changes import COLUMNS, LABELS, TABLES, before_and_after

pytestmark = pytest.mark.stack
CONTAINERS = COLUMNS | TABLES | LABELS


@pytest.mark.parametrize("name", CONTAINERS)
def test_one_cell_shows_in_every_container(name):
    for seed in range(3):
        before, after = before_and_after(seed)
        first, again, changed = (fingerprint(CONTAINERS[name](x)) for x in (before, before, after))
        assert first == again != changed and None not in (first, changed)


def test_masks_dtypes_categories_and_labels_all_show():
    cells, text = np.array([1, 2]), ["a", "b"]
    values = [
        *(1, 1.0, True, "1", b"1", None, [1], (1,), {1}, {1: 1}, {"1": 1}, [[1], 2], [[1, 2]]),
        *(cells, cells[None], cells.view("u8"), cells.view("M8[s]"), cells.view("M8[D]")),
        *(np.ma.array(cells, mask=mask) for mask in ([0, 0], [0, 1], [1, 0])),
        *(np.array(each, object) for each in ([1, 2], ["1", 2], [1, None])),
        *(pd.array(each, "Int64") for each in ([1, 0], [1, None], [None, 1])),
        *(pd.Categorical(text, levels) for levels in (text, text[::-1], [*text, "c"])),
        pd.Categorical(text, ordered=True),
        *(pl.Series(text, dtype=pl.Enum(levels)) for levels in (text, [*text, "c"])),
        *(pa.DictionaryArray.from_arrays([0, 1], levels) for levels in (text, [*text, "c"])),
        *(pd.Series(cells), pd.Series(cells, name="a"), pd.Series(cells, [1, 0])),
        *(pd.DataFrame({name: cells}) for name in ("a", "b")),
        *(pd.date_range("2020", periods=2, tz=zone) for zone in (None, "UTC", "Asia/Tokyo")),
        *(sparse.csr_array(each) for each in (np.eye(2), 2 * np.eye(2))),
        *(jax.random.key(seed) for seed in (0, 1)),
        *(nm.families.Poisson(exposure=each) for each in (cells, 2 * cells)),
        *(dist.Poisson(rate) for rate in (1.0, 2.0)),
        *(types.SimpleNamespace(rate=rate) for rate in (1.0, 2.0)),
        *(functools.partial(max, least) for least in (1, 2)),
        *({"a": rate}.get for rate in (1.0, 2.0)),
    ]
    found = list(map(fingerprint, values))
    assert [value for value, each in zip(values, found, strict=True) if each is None] == []
    assert len(set(found)) == len(values)


class Settings:
    rate = 1.0

    def total(self):
        return self.rate + GLOBAL


def test_what_cannot_be_read_has_no_fingerprint():
    ring = []
    ring.append(ring)
    for value in (object(), threading.Lock(), (x for x in "a"), ring, np):
        assert fingerprint([value]) is None and fingerprint(value, code_by_name=True) is None
    for code in (lambda: 1, Settings, Settings(), functools.partial(before_and_after, 0)):
        assert fingerprint(code) is None and fingerprint(code, code_by_name=True) is not None


GLOBAL = 1.0


def read_global():
    return GLOBAL


def test_a_snapshot_reads_what_its_function_read(monkeypatch):
    module, array, options, number = types.ModuleType("config"), np.ones(1), Settings(), 1.0
    module.rate, lock = 1.0, threading.Lock()

    def read(default=array):
        with lock:
            return read_global(), module.rate, array[0], default[0], options.rate, number

    copy, method = snapshot((functools.partial(read), options.total))
    monkeypatch.setitem(globals(), "GLOBAL", 2.0)
    module.rate = array[0] = options.rate = number = 2.0
    assert read() == (2.0,) * 6 and copy() == (1.0,) * 6
    assert (options.total(), method()) == (4.0, 2.0)
