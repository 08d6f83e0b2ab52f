"""Four small public data sets. `README.md` in this folder gives their sources and licence."""

from importlib import resources
from typing import Literal, overload

import pandas as pd

__all__ = ["faithful", "galaxy", "iris", "thyroid"]


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def _labelled(name: str, label: str, labels: bool) -> pd.DataFrame | tuple[pd.DataFrame, pd.Series]:
    features = _read(name)
    known = features.pop(label).astype("category")
    return (features, known) if labels else features


def galaxy() -> pd.DataFrame:
    """Velocities of 82 galaxies in 1000 km/s (Postman, Huchra and Geller 1986; Roeder 1990)."""
    return _read("galaxy")


def faithful() -> pd.DataFrame:
    """272 eruptions of Old Faithful, in minutes (Azzalini and Bowman 1990; Haerdle 1991)."""
    return _read("faithful")


@overload
def iris(*, labels: Literal[False] = False) -> pd.DataFrame: ...
@overload
def iris(*, labels: Literal[True]) -> tuple[pd.DataFrame, pd.Series]: ...
def iris(*, labels: bool = False) -> pd.DataFrame | tuple[pd.DataFrame, pd.Series]:
    """Four measurements of 150 irises (Anderson 1935; Fisher 1936); `labels` adds the species."""
    return _labelled("iris", "Species", labels)


@overload
def thyroid(*, labels: Literal[False] = False) -> pd.DataFrame: ...
@overload
def thyroid(*, labels: Literal[True]) -> tuple[pd.DataFrame, pd.Series]: ...
def thyroid(*, labels: bool = False) -> pd.DataFrame | tuple[pd.DataFrame, pd.Series]:
    """Five laboratory tests of 215 patients (Coomans et al. 1983); `labels` adds the diagnosis."""
    return _labelled("thyroid", "Diagnosis", labels)
