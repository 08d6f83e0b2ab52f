"""Run as a script, under a cap on memory: load seeded mutations of saved files.

Arguments: a folder to work in, the number of random mutations, and the files.
"""

import json
import random
import resource
import shutil
import sys
from pathlib import Path

import h5netcdf
import h5py

import nlpmix_jax as nm

HUGE = 10**11
ODD_VALUES = [None, -1, 0, HUGE, 1e300, "", "U999999999", "(99999999,)f8", [], {}, [[HUGE]], True]
ATTRIBUTES = ("names", "table", "family", "attrs", "dims", "coords", "stride")


def places(node):
    """Each (container, key) in a JSON value."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def alter_attribute(path, rng):
    """Change one entry of one attribute. Returns whether a checksum covers it."""
    with h5py.File(path, "a") as file:
        options = [(g, name) for g in file.values() for name in ATTRIBUTES if name in g.attrs]
        group, name = rng.choice(options)
        root = [json.loads(str(group.attrs[name]))]
        node, key = rng.choice(list(places(root)))
        node[key] = rng.choice([odd for odd in ODD_VALUES if odd != node[key]])
        is_number = name == "stride" and type(root[0]) is int
        group.attrs[name] = root[0] if is_number else json.dumps(root[0])
        return "checksum" in group.attrs


def claim_a_huge_array(file):
    group = file["components"]
    group.dimensions["many"] = HUGE
    group.create_variable("huge", ["many"], "f8", chunks=(1024,))
    group.attrs["names"] = json.dumps({"loc": "huge"})


def claim_a_huge_count(file):
    for variable in (file["components"]["counts"], file["posterior"]["num_components"]):
        variable[0, 0] = 2**31 - 1


def claim_many_categories(file):
    settings = {"type": "dict", "items": [["num_categories", HUGE]]}
    node = {"type": "family", "name": "Categorical", "settings": settings}
    file["model"].attrs["family"] = json.dumps(node)


def claim_many_rows(file):
    node = json.loads(file["observed_data"].attrs["table"])
    node["index"] = {"type": "range_index", "range": [0, HUGE, 1], "name": None}
    file["observed_data"].attrs["table"] = json.dumps(node)


def repeat_a_column(file):
    node = json.loads(file["observed_data"].attrs["table"])
    node["columns"] *= 20000
    file["observed_data"].attrs["table"] = json.dumps(node)


def nest_deeply(file):
    file["model"].attrs["attrs"] = "[" * 10**5 + "]" * 10**5


def claim_a_wide_dtype(file):
    file["components"]["weights"].attrs["original_dtype"] = "U99999999"


CLAIMS = {
    claim_a_huge_array: "larger than the file",
    claim_a_huge_count: "wrong number of components",
    claim_many_categories: "more than the file holds",
    claim_many_rows: "more than the file holds",
    repeat_a_column: "uses an array twice",
    nest_deeply: "RecursionError",
    claim_a_wide_dtype: "unknown dtype",
}


def refusal(path):
    """Why the file is refused, or None if it loads and is usable."""
    try:
        posterior = nm.load(path)
    except ValueError as error:
        return str(error)
    assert posterior.summary().clusters["size"].sum() == len(posterior.data)
    return None


def main(folder, count, *sources):
    path, rng = Path(folder) / "mutant.nc", random.Random(0)
    for source in sources:
        assert refusal(source) is None
    # Libraries and their threads have reserved what they need. Allow 1 GB more.
    pages = int(Path("/proc/self/statm").read_text().split()[0])
    resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + 2**30,) * 2)
    for source in sources:
        whole = Path(source).read_bytes()
        for _ in range(int(count)):
            path.write_bytes(whole[: rng.randrange(len(whole))])
            assert "cut short" in refusal(path)
            shutil.copy(source, path)
            is_sealed = alter_attribute(path, rng)
            # With no checksum, another name or setting may well be a valid one.
            assert refusal(path) or not is_sealed
        for claim, message in CLAIMS.items():
            shutil.copy(source, path)
            with h5netcdf.File(path, "a") as file:
                claim(file)
                for group in file.groups.values():
                    group.attrs.pop("checksum", None)
            assert message in refusal(path), claim


if __name__ == "__main__":
    main(*sys.argv[1:])
