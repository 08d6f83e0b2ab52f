import json
import os
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import nlpmix_jax as nm
from nlpmix_jax.posterior.storage import encoding, files, netcdf
from tests.support.posteriors import normal_posterior

pytestmark = pytest.mark.stack
FIXTURE = Path(__file__).parents[1] / "data" / "format1.nc"


def example(**arguments):
    """What `FIXTURE` was saved from."""
    index = pd.Index([f"row {row}" for row in range(12)], name="név")
    names = {"columns": ["a/b $x$", "<b>é"], "index": index, "attrs": {"seed": 3, "note": None}}
    return normal_posterior(sizes=(8, 4), draws=6, **names, **arguments)


def assert_is_the_example(loaded):
    assert list(loaded.data.columns) == ["a/b $x$", "<b>é"]
    assert (loaded.data.index.name, loaded.data.index[-1]) == ("név", "row 11")
    assert loaded.attrs == {"seed": 3, "note": None}
    assert loaded.partition().tolist() == [0] * 8 + [1] * 4
    totals = loaded.to_arviz(log_likelihood=True).log_likelihood["y"].sum("observation")
    np.testing.assert_allclose(totals, loaded.draws["data_log_likelihood"])


@pytest.fixture
def path(tmp_path):
    example().save(tmp_path / "run.nc")
    return tmp_path / "run.nc"


def test_a_loaded_posterior_gives_the_same_answers(tmp_path):
    original = example(weights=nm.StaticMFM(3, 1.0))
    original.save(tmp_path / "first.nc")
    nm.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    loaded = nm.load(str(tmp_path / "second.nc"))
    assert_frame_equal(loaded.data, original.data)
    assert list(loaded.draws) == list(original.draws)
    np.testing.assert_equal(loaded.draws, original.draws)
    np.testing.assert_equal(loaded.relabel().draws, original.relabel().draws)
    assert_frame_equal(loaded.predict_proba(loaded.data), original.predict_proba(original.data))
    assert_series_equal(loaded.prior_num_clusters_pmf(), original.prior_num_clusters_pmf())
    assert str(loaded) == str(original)


def test_xarray_and_arviz_open_the_file(path):
    import arviz as az
    import xarray as xr

    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert tree["components"]["loc"].dims == ("component", "column")
    shared = az.from_netcdf(str(path)).posterior["shared_covariance"]
    assert shared.sel(column="<b>é", other_column="<b>é").shape == (2, 6)


def test_the_first_format_still_loads():
    assert_is_the_example(nm.load(FIXTURE))


@pytest.mark.skipif("NLPMIX_EXCHANGE" not in os.environ, reason="NLPMIX_EXCHANGE is not set")
def test_files_from_other_stacks_load():
    """Run on one stack, another, and the first again, with one folder, to cover both ways."""
    import arviz as az

    folder = Path(os.environ["NLPMIX_EXCHANGE"])
    folder.mkdir(parents=True, exist_ok=True)
    example().save(folder / f"arviz-{az.__version__}.nc")
    for saved in folder.glob("arviz-*.nc"):
        assert_is_the_example(nm.load(saved))
        assert az.from_netcdf(str(saved)).posterior.sizes["draw"] == 6


COLUMNS = {
    "float32": np.array([1, np.nan, 3], np.float32),
    "bool": [True, False, True],
    "nullable": pd.array([2**60 + 1, None, 3], "Int64"),
    "nullable bool": pd.array([True, None, False]),
    "text": ["é/", None, ""],
    "string": pd.array(["a", None, "<b>"], "string"),
    "null character": pd.Series(["a\0b", "c", "d"], dtype=object),
    "mixed": pd.Series([1, "1", (2.5, "x")], dtype=object),
    "category": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "bins": pd.cut([1, 5, 9], [0, 4, 10]),
    "dates": pd.to_datetime(["2020-01-01", None, "2021-06-01"]),
    "zoned": pd.date_range("2020", periods=3, tz="Europe/Paris"),
    "days": pd.date_range("2020", periods=3).date,
    "durations": pd.to_timedelta([1, 2, 3], "h"),
    "months": pd.period_range("2020-01", periods=3, freq="M"),
}


def test_tables_and_indexes_survive(tmp_path):
    table = pd.DataFrame(COLUMNS | dict.fromkeys(["observation", "", "a/b", "a_2f_b"], 1.0))
    tables = [table, table[::-1], table.set_index(["text", "dates"])]
    tables += [table[[name, "a/b"]].set_index(name) for name in COLUMNS]
    with netcdf.atomic_file(tmp_path / "table.nc") as file:
        nodes = [
            json.dumps(encoding.encode_table(each, file.create_group(f"g{at}"), "observation"))
            for at, each in enumerate(tables)
        ]
    with h5netcdf.File(tmp_path / "table.nc") as file:
        for at, each in enumerate(tables):
            found = encoding.decode(json.loads(nodes[at]), file[f"g{at}"])
            assert_frame_equal(found, each, check_freq=False, check_exact=True)


def test_a_checkpoint_keeps_its_arrays(tmp_path, path):
    extra = {
        "state/labels": np.arange(6, dtype=np.int16).reshape(2, 3),
        "empty": np.zeros((2, 0), np.float32),
        "key": np.array(2**63 + 1, np.uint64),
        "flags": np.array([True, False]),
        "half": np.array([np.nan, -np.inf], np.float16),
    }
    assert files.read_extra(path) is None
    files.write(path, example(), extra)
    assert_is_the_example(nm.load(path))
    files.write(path, None, extra)
    for name, value in files.read_extra(path).items():
        np.testing.assert_array_equal(value, extra.pop(name), strict=True)
    assert not extra
    with pytest.raises(ValueError, match="warm-up"):
        nm.load(path)


def test_a_failed_write_leaves_the_old_file(path):
    before = path.read_bytes()
    with pytest.raises(TypeError, match="complex"):
        files.write(path, example(), {"bad": np.ones(2, complex)})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        example().save(path.parent / "absent" / "run.nc")


def test_what_a_killed_write_left_is_cleared(path, monkeypatch):
    partials = []
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "_replace", lambda source, _: partials.append(source))
        example().save(path)
    (leftover,) = partials
    leftover.write_bytes(b"half a file")
    os.utime(leftover, (0, 0))
    example().save(path)
    assert list(path.parent.iterdir()) == [path]


def test_bad_files_are_named_as_such(path):
    whole = path.read_bytes()
    for length in (0, 5, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            nm.load(path)
    weights = example().components.weights.tobytes()
    path.write_bytes(whole.replace(weights, weights[::-1]))
    with pytest.raises(ValueError, match="damaged"):
        nm.load(path)
    path.write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="not saved by nlpmix_jax"):
        nm.load(path)
    h5netcdf.File(path, "w").close()
    with pytest.raises(ValueError, match="not saved by nlpmix_jax"):
        nm.load(path)
    with h5netcdf.File(path, "w") as file:
        file.attrs["nlpmix_jax_format"] = 3
    with pytest.raises(ValueError, match=r"newer format 3.*Upgrade"):
        nm.load(path)


class Normal(nm.families.Normal):
    """A user's family, with the name of a built-in one."""


def test_a_users_family_loads_without_its_likelihood(path):
    original = example(family=Normal("shared").bind(example().data))
    original.save(path)
    loaded = nm.load(path)
    assert_frame_equal(loaded.summary().clusters, original.summary().clusters)
    with pytest.raises(ValueError, match="your own code"):
        loaded.density(loaded.data)


def test_loading_imports_nothing_that_the_file_names(path):
    with h5netcdf.File(path, "a") as file:
        file["model"].attrs["family"] = json.dumps({"type": "family", "name": "this.s"})
        del file["model"].attrs["checksum"]
    assert nm.load(path).family is None
    assert "this" not in sys.modules
