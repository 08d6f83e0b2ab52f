"""Labelled public data: a folder of CSV files with a column `label`, and three bundled sets."""

import argparse
import contextlib
import math
import tempfile
from pathlib import Path

import pandas as pd

BUNDLED = ("iris", "thyroid", "wine")


@contextlib.contextmanager
def options(description, **numbers):
    """The command line of a benchmark on these sets, with its own `numbers` and their defaults."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="a folder of CSV files, the real data in `real`")
    parser.add_argument("--keep", type=Path, help="keep each run here, and reuse those found")
    # A partial table would pass for a whole one.
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", metavar="NAME")
    choice.add_argument("--write", action="store_true", help="update performance.md")
    for name, default in numbers.items():
        parser.add_argument(f"--{name}", type=float, default=default)
    parsed = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        parsed.data, parsed.keep = parsed.data.resolve(), parsed.keep or Path(scratch)
        parsed.keep.mkdir(parents=True, exist_ok=True)
        yield parsed


def names(folder, most_columns=math.inf):
    """The bundled sets, and those in the folder that hold numbers alone or labels alone."""
    found = []
    for path in sorted(Path(folder).rglob("*.csv"), key=lambda path: (path.parent, path.stem)):
        numeric = pd.read_csv(path).drop(columns="label").dtypes.map(pd.api.types.is_numeric_dtype)
        if not numeric.any() or (numeric.all() and len(numeric) <= most_columns):
            found.append(path.stem)
    return [*BUNDLED, *found]


def read(folder, name):
    """The measurements, with text as categories, and the classes."""
    import nlpmix_jax as nm

    if name == "wine":
        from sklearn.datasets import load_wine

        return load_wine(return_X_y=True, as_frame=True)  # Forina et al., through UCI
    if name in BUNDLED:
        return getattr(nm.datasets, name)(labels=True)
    table = pd.read_csv(next(Path(folder).rglob(f"{name}.csv")))
    classes, text = table.pop("label"), table.select_dtypes(exclude="number")
    return table.astype(dict.fromkeys(text, "category")), classes
