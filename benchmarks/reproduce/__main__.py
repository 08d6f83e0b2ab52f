"""Reproduce the papers' tables and figures, and print them beside the printed values.

python -m benchmarks.reproduce [--quick] [--data FOLDER ...] [--only NAME ...] [--write]
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import jax

import nlpmix_jax as nm
from benchmarks import pages
from benchmarks.reproduce import (
    fmg_priors,
    fmg_simulation,
    fsr_examples,
    fsr_simulation,
    galaxy,
    latent_classes,
)
from benchmarks.reproduce.run import MissingData, Run

PAGE = pages.DOCS / "reproductions.md"
MODULES = (fsr_simulation, fsr_examples, fmg_priors, galaxy, latent_classes, fmg_simulation)
PARTS = {part.__name__: part for module in MODULES for part in module.PARTS}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few replicates and short chains")
    parser.add_argument(
        "--data", nargs="+", type=Path, default=[], help=f"folders of the files in {PAGE.name}"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--write", action="store_true", help=f"update {PAGE.name} and its figures")
    options = parser.parse_args(arguments)
    if options.quick and options.write:
        parser.error("the manual holds the full size only, so --write cannot go with --quick")
    run = Run(options.quick, options.data, pages.DOCS if options.write else Path("build"))
    for name in options.only:
        began = time.perf_counter()
        try:
            with warnings.catch_warnings():
                # The tables mark doubtful results themselves.
                warnings.simplefilter("ignore", nm.ConvergenceWarning)
                text = "\n\n".join(PARTS[name](run))
        except MissingData as error:
            print(f"## {name}\n\nSkipped: {error}\n", flush=True)
            continue
        print(f"## {name}\n\n{text}\n", flush=True)
        print(f"{name} took {time.perf_counter() - began:.0f} s", file=sys.stderr)
        if options.write:
            pages.write(PAGE, name, text)
        # Every compiled program holds memory maps, and a process may have only so many.
        jax.clear_caches()


if __name__ == "__main__":
    main()
