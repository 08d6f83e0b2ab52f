"""`load` refuses a damaged file with a ValueError, quickly and in bounded memory."""

import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import nlpmix_jax as nm

pytestmark = pytest.mark.stack
DATA = Path(__file__).parents[1] / "data"


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize(
    ("count", "name"),
    [
        (12, "format1.nc"),
        pytest.param(150, "format1.nc", marks=pytest.mark.exhaustive),
        pytest.param(100, "released/product-kept.nc", marks=pytest.mark.exhaustive),
    ],
)
def test_seeded_mutations(count, name, tmp_path):
    nm.load(DATA / name).save(tmp_path / "sealed.nc")
    command = [sys.executable, "-m", "tests.support.mutations", tmp_path, str(count)]
    files = [DATA / name, tmp_path / "sealed.nc"]
    subprocess.run([*command, *files], cwd=DATA.parents[1], check=True, timeout=120 + 10 * count)


@pytest.mark.parametrize("kind", ["external", "soft", "ring"])
def test_links_are_not_followed(kind, tmp_path):
    path = shutil.copy(DATA / "format1.nc", tmp_path)
    with h5py.File(path, "a") as file:
        file["model/more"] = {
            "external": h5py.ExternalLink(str(DATA / "format1.nc"), "/model"),
            "soft": h5py.SoftLink("/model/more"),
            "ring": file["model"],
        }[kind]
    with pytest.raises(ValueError, match="'more' is a link"):
        nm.load(path)


def test_notes_that_a_user_adds_are_no_damage(tmp_path):
    original = nm.load(DATA / "format1.nc")
    original.save(tmp_path / "run.nc")
    with h5py.File(tmp_path / "run.nc", "a") as file:
        file["posterior"].attrs["note"] = "second try"
        file.create_group("notes").attrs["names"] = "Ann, Bo"
    assert str(nm.load(tmp_path / "run.nc")) == str(original)
