"""What every reproduction is given: its size, where its data are, and where its figures go."""

import dataclasses
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure


class MissingData(Exception):
    """A data set that is not bundled was not found."""


@dataclasses.dataclass(frozen=True)
class Run:
    quick: bool
    folders: list[Path]
    output: Path

    def size(self, quick, full):
        return quick if self.quick else full

    def read(self, name, **options):
        for folder in self.folders:
            if (folder / name).exists():
                return pd.read_csv(folder / name, **options)
        raise MissingData(f"{name} is in no folder given to --data.")

    def save(self, figure, name, description):
        """Save a figure, and return the Markdown that shows it."""
        (self.output / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.output / "figures" / f"{name}.png", dpi=80)
        return f"![{description}](figures/{name}.png)"


def panels(rows, columns, **options):
    figure = Figure(figsize=(3.5 * columns, 2.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)
