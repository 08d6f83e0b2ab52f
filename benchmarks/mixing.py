"""Whether default runs mix on labelled public data, and at what cost beside an earlier commit.

python -m benchmarks.mixing FOLDER [--against [COMMIT]] [--only NAME ...] [--keep FOLDER] [--write]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import labelled, pages
from benchmarks.measure import ROOT, environment

RELEASED = "717978727946bd25a156c27c984cb9698a53f051"
# These run with three seeds, and the rest with one.
REPEATED = ("galaxy", "iris", "thyroid", "wine", "seeds", "ais")
HEADER = [
    *("Data", "Rows x columns", "Classes", "Chains' modal K+", "Mixes", "Warns", "Effort"),
    *("ESS of K+, fit", "ESS/s", "First call, s", "Warm, s"),
]
EARLIER = ["Before: mixes", "Before: ESS/s", "Before: first call, s", "Before: warm, s"]


def check_out(commit, folder):
    """That commit's package, with today's benchmarks beside it."""
    archive = subprocess.check_output(["git", "archive", commit, "nlpmix_jax"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")


def measure(tree, data, name, kept):
    """A run for each seed in one new process, unless `kept` has them already."""
    if not kept.exists():
        seeds = range(3 if name in REPEATED else 1)
        command = [sys.executable, "-m", "benchmarks.mixing_job", data, name, *map(str, seeds)]
        kept.write_bytes(subprocess.check_output(command, cwd=tree, env=environment()))
    return json.loads(kept.read_text())


def judged(run):
    """R-hat and ESS of the log likelihood, and before it of K+ unless that has one value."""
    return [run["fit"]] if run["modal_share"] >= 0.98 else [run["count"], run["fit"]]


def mixes(run):
    return all(rhat <= 1.05 and size >= 100 for rhat, size in judged(run))


def rate(runs):
    """Effective draws a warm second, of whichever judged quantity has fewer."""
    sizes = sum(min(size for _, size in judged(run)) for run in runs)
    return f"{sizes / sum(run['warm'] for run in runs):,.1f}"


def row(name, now, before=None):
    def answers(values):
        return ", ".join("yes" if value else "no" for value in values)

    def costs(runs):
        return [rate(runs), f"{runs[0]['seconds']:.1f}", f"{runs[0]['warm']:.1f}"]

    first = now[0]
    sizes = ["settled", *(f"{size:,.0f}" for _, size in judged(first))][-2:]
    return [
        name,
        " x ".join(map(str, [*first["shape"], 1][:2])),
        first["classes"] or "",
        ", ".join(map(str, first["chain_modes"])),
        answers(map(mixes, now)),
        answers(run["warned"] for run in now),
        f"{first['attrs']['effort']:.2f}",
        ", ".join(sizes),
        *costs(now),
        *([answers(map(mixes, before)), *costs(before)] if before else []),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of CSV files with a column `label`")
    parser.add_argument("--against", nargs="?", const=RELEASED, metavar="COMMIT")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--keep", type=Path, help="keep each run here, and reuse those found")
    parser.add_argument("--write", action="store_true", help="update performance.md")
    options = parser.parse_args()
    if options.only and options.write:
        parser.error("a partial table would pass for a whole one, so --only excludes --write")
    data, results = options.data.resolve(), {}
    with tempfile.TemporaryDirectory() as scratch:
        earlier, keep = Path(scratch), options.keep or Path(scratch)
        trees = {"now": ROOT}
        if options.against:
            check_out(options.against, earlier)
            trees[options.against[:7]] = earlier
        keep.mkdir(parents=True, exist_ok=True)
        for name in options.only or ["galaxy", *labelled.names(data)]:
            results[name] = [
                measure(tree, data, name, keep / f"{name}.{tag}.json")
                for tag, tree in trees.items()
            ]
            print(*row(name, *results[name]), sep=" | ", file=sys.stderr, flush=True)
    sets = [pair for name, pair in results.items() if name != "galaxy"]
    now, *before = (sum(mixes(pair[side][0]) for pair in sets) for side in range(len(trees)))
    text = f"With seed 0, {now} of the {len(sets)} labelled sets mix."
    if before:
        text += f" Before, at commit {options.against[:7]}, {before[0]} did."
    rows = [row(name, *pair) for name, pair in results.items()]
    text += "\n\n" + pages.table(HEADER + EARLIER * len(before), rows)
    print(text)
    if options.write:
        pages.write(pages.DOCS / "performance.md", "mixing", text)


if __name__ == "__main__":
    main()
