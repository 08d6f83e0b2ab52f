"""Time the prior of the number of clusters under a dynamic MFM, against R's fipp and against n.

    python benchmarks/induced_prior.py [--n 1000] [--large 10000 100000] [--max-components 100]

Both programs compute P(K+ = 1), ..., P(K+ = max_components) for K - 1 ~ BNB(1, 4, 3) and
alpha = 1. The targets are 20 times fipp's speed at n = 1000, and time at most linear in n.
"""

import argparse
import shutil
import subprocess
import time

import numpy as np
import numpyro.distributions as dist

import nlpmix_jax as nm
from nlpmix_jax.distributions.induced import stirling

FIPP = """
if (!requireNamespace("fipp", quietly = TRUE)) quit(status = 3)
start <- Sys.time()
prior <- fipp::nClusters(seq_len({most}), N = {n}, type = "dynamic", alpha = 1, maxK = {cap})
pmf <- prior(fipp::dbnb, list(mu = 1, a = 4, b = 3))
cat(format(c(as.numeric(Sys.time() - start, units = "secs"), pmf), digits = 17))
"""


def time_ours(n, cap):
    """The seconds of one call that reuses no table from an earlier one, and its answer."""
    stirling.log_first_kind.cache_clear()
    start = time.perf_counter()
    weights = nm.DynamicMFM(nm.Shifted(dist.BetaNegativeBinomial(3, 4, 1)), 1.0, cap)
    pmf = weights.num_clusters_pmf(n)
    return time.perf_counter() - start, pmf.to_numpy()


def typical_seconds(n, cap):
    return np.median([time_ours(n, cap)[0] for _ in range(7)])


def time_fipp(n, cap):
    """fipp's seconds, without R's start-up, and its answer; None if it is not installed."""
    if shutil.which("Rscript") is None:
        return None
    script = FIPP.format(n=n, cap=cap, most=min(n, cap))
    result = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=False)
    if result.returncode == 3:
        return None
    if result.returncode:
        raise RuntimeError(f"fipp failed:\n{result.stderr}")
    seconds, *pmf = map(float, result.stdout.split())
    return seconds, np.array(pmf) / sum(pmf)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--large", type=int, nargs=2, default=[10_000, 100_000])
    parser.add_argument("--max-components", type=int, default=100)
    arguments = parser.parse_args()
    n, cap = arguments.n, arguments.max_components

    first, pmf = time_ours(n, cap)
    later = typical_seconds(n, cap)
    print(f"n = {n}: {first:.3g} s for the first call, which compiles; {later:.3g} s after it")
    if (peer := time_fipp(n, cap)) is None:
        print("Rscript or the R package fipp is not installed, so there is no comparison.")
    else:
        seconds, theirs = peer
        gap = np.max(np.abs(pmf[: len(theirs)] - theirs))
        print(f"fipp: {seconds:.3g} s; the two pmfs differ by at most {gap:.1e}")
        print(f"speed-up: {seconds / first:.1f} on the first call, {seconds / later:.0f} after it")

    small, large = (typical_seconds(size, cap) for size in arguments.large)
    print(
        f"n = {arguments.large[0]}: {small:.3g} s; n = {arguments.large[1]}: {large:.3g} s; "
        f"ratio {large / small:.2f}, where linear time gives "
        f"{arguments.large[1] / arguments.large[0]:g}"
    )


if __name__ == "__main__":
    main()
