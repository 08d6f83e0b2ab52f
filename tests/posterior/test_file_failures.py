"""A disk that fills, and a file that is locked."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import nlpmix_jax as nm

pytestmark = [pytest.mark.stack, pytest.mark.skipif(sys.platform != "linux", reason="Linux's")]
SAVED = Path(__file__).parents[1] / "data" / "format1.nc"


def python(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.check_output(command, cwd=SAVED.parents[2], text=True, timeout=600)


SAVE = """
import errno, resource, sys, pytest
import nlpmix_jax as nm

posterior = nm.load(sys.argv[1])
posterior.save(sys.argv[2])
for room in 0, 2_000, 20_000:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    with pytest.raises(OSError, match="run.nc") as caught:
        posterior.save(sys.argv[2])
    print(errno.errorcode[caught.value.errno])
"""
CHECKPOINT = """
import resource, sys, pytest
import nlpmix_jax as nm

resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
with pytest.warns(UserWarning, match="not updated.*too large.*Keep the result with save"):
    posterior = nm.sample(nm.datasets.galaxy(), num_samples=100, checkpoint=sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
posterior.save(sys.argv[1])
"""


def test_saving_without_room_raises_and_leaves_the_old_file(tmp_path):
    assert python(SAVE, SAVED, tmp_path / "run.nc").split() == ["EFBIG"] * 3
    assert os.listdir(tmp_path) == ["run.nc"]
    assert str(nm.load(tmp_path / "run.nc")) == str(nm.load(SAVED))


@pytest.mark.exhaustive
def test_a_checkpoint_without_room_warns_and_the_run_goes_on(tmp_path):
    python(CHECKPOINT, tmp_path / "run.nc")
    assert nm.load(tmp_path / "run.nc").draws["num_clusters"].shape == (4, 100)


def test_another_programs_file_opens_as_advised(tmp_path):
    import xarray as xr

    xr.Dataset({"a": ("row", [1, 2])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=r"xarray\.open_datatree"):
        nm.load(tmp_path / "other.nc")
    with xr.open_datatree(tmp_path / "other.nc") as tree:
        assert tree["a"].values.tolist() == [1, 2]


def test_a_locked_file_loads_as_a_copy_or_once_it_is_closed(tmp_path):
    path, copy, expected = tmp_path / "run.nc", tmp_path / "copy.nc", str(nm.load(SAVED))
    path.write_bytes(SAVED.read_bytes())
    hold = "import h5py, sys\nwith h5py.File(sys.argv[1], 'a'): print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match=r"is locked.*Close it there, or load a copy"):
            nm.load(path)
        copy.write_bytes(path.read_bytes())
        assert str(nm.load(copy)) == expected
    assert str(nm.load(path)) == expected
