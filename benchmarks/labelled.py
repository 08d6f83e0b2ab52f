"""Labelled public data: a folder of CSV files with a column `label`, and three bundled sets."""

from pathlib import Path

import pandas as pd

BUNDLED = ("iris", "thyroid", "wine")
_MOST_COLUMNS = 13


def names(folder):
    """The bundled sets, every numeric set of at most 13 columns, and every set of labels alone."""
    found = []
    for path in sorted(Path(folder).rglob("*.csv"), key=lambda path: (path.parent, path.stem)):
        numeric = pd.read_csv(path).drop(columns="label").dtypes.map(pd.api.types.is_numeric_dtype)
        if not numeric.any() or (numeric.all() and len(numeric) <= _MOST_COLUMNS):
            found.append(path.stem)
    return [*BUNDLED, *found]


def read(folder, name):
    """The measurements, with text as categories, and the classes."""
    import nlpmix_jax as nm

    if name == "galaxy":
        return nm.datasets.galaxy(), None
    if name == "wine":
        from sklearn.datasets import load_wine

        return load_wine(return_X_y=True, as_frame=True)  # Forina et al., through UCI
    if name in BUNDLED:
        return getattr(nm.datasets, name)(labels=True)
    table = pd.read_csv(next(Path(folder).rglob(f"{name}.csv")))
    classes, text = table.pop("label"), table.select_dtypes(exclude="number")
    return table.astype(dict.fromkeys(text, "category")), classes
