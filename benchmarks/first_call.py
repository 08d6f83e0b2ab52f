"""The wait for a first answer: in a first process, in a second, and with a target ESS.

python -m benchmarks.first_call [--against COMMIT] [--wide FOLDER NAME] [--quick] [--write]
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import measure, pages, workloads

HEADER = ["Work", "Against", "nlpmix_jax", "That", "Ratio"]


def wait(run):
    """What the first call takes beyond the same call again."""
    return run.cold - run.wall


def compared(work, against, ours, theirs):
    return [work, against, f"{ours:.1f} s", f"{theirs:.1f} s", f"**{ours / theirs:.2f}**"]


def small_jobs(folder, commit, wide, lengths):
    def run(data, cache, tree=measure.ROOT):
        return wait(measure.run_python("printed", data, lengths, cache=folder / cache, tree=tree))

    iris, fewer = run(["iris"], "iris"), run(["iris less three"], "iris")
    work = "Iris less three rows, a second process: the wait"
    yield compared(work, "Iris in the first process", fewer, iris)
    for name in () if lengths else ("iris", "thyroid"):
        target, usual = (
            measure.run_python("warm_calls", name, options, cache=folder / "iris").wall
            for options in ({"target_ess": 400}, {})
        )
        yield compared(f"{name.title()}, warm, `target_ess=400`", "the default call", target, usual)
    if commit is None:
        return
    measure.check_out(commit, folder)
    against = f"commit {commit[:7]}"
    before = run(["iris"], "unused", folder)
    yield compared("Iris, the first call ever: the wait", against, iris, before)
    now, before = run(wide, "wide"), run(wide, "unused", folder)
    yield compared(f"{wide[-1]}, the first call ever: the wait", against, now, before)


def many_sizes(lengths):
    count = measure.run_python("sweep_compilations", lengths).values
    yield ["20 data sets of 100 to 200 rows: compilations of the sweep", "", count, "", ""]


def large_job(folder, lengths):
    peer = None
    if not lengths and measure.is_installed("mclust"):
        peer = measure.run_r("mclust", workloads.eight_clusters(10000, 12)).process_wall
    for time in "first", "second":
        run = measure.run_python("whole_process", "simulation", lengths, cache=folder / "large")
        work = f"N = 10000, r = 12, the whole process, {time} time ({run.values} clusters)"
        theirs = (
            [f"{peer:.1f} s", f"**{peer / run.process_wall:.1f}x**"] if peer else ["not run", ""]
        )
        yield [work, "mclust's default", f"{run.process_wall:.1f} s", *theirs]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", metavar="COMMIT", help="also time its first calls")
    parser.add_argument(
        "--wide", nargs=2, metavar=("FOLDER", "NAME"), help="a labelled set, for simulated 43 by 12"
    )
    parser.add_argument("--quick", action="store_true", help="short runs, and no mclust")
    parser.add_argument("--write", action="store_true", help="update performance.md")
    options = parser.parse_args()
    lengths = {"num_warmup": 64, "num_samples": 20} if options.quick else {}
    wide = [str(Path(options.wide[0]).resolve()), options.wide[1]] if options.wide else ["43 by 12"]
    rows = []
    print(pages.table(HEADER, rows))
    with tempfile.TemporaryDirectory() as name:
        small = small_jobs(Path(name), options.against, wide, lengths)
        for part in (small, many_sizes(lengths), large_job(Path(name), lengths)):
            for row in part:
                rows.append(row)
                print(pages.table(HEADER, rows).splitlines()[-1], flush=True)
    if options.write and not options.quick:
        pages.write(pages.DOCS / "performance.md", "first_call", pages.table(HEADER, rows))


if __name__ == "__main__":
    main()
