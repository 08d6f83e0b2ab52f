"""Opening what the releases pickled. The second one's names start with `second/`."""

import pickle
from pathlib import Path

import pandas as pd
import pytest

FOLDER = Path(__file__).parents[1] / "data" / "released"


def opened(name):
    content = (FOLDER / f"{name}.pickle").read_bytes()
    if b"StringDtype" in content and pd.__version__.startswith("2."):
        pytest.skip("pandas 2 cannot open what pandas 3 pickled")
    return pickle.loads(content)
