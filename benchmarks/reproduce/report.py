"""What the reproduction scripts share."""

import numpy as np
import numpyro.distributions as dist

import nlpmix_jax as nm

# FMG's three priors on K. The BNB and the geometric are of K - 1.
COUNT_PRIORS = {
    "Uniform(1, 30)": dist.DiscreteUniform(1, 30),
    "Geometric(0.1)": nm.Shifted(dist.Geometric(0.1)),
    "BNB(1, 4, 3)": nm.Shifted(dist.BetaNegativeBinomial(3, 4, 1)),
}


def table(title, header, rows):
    """Print a Markdown section that holds one table."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"## {title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n")
    print(flush=True)


def mode_and_quartiles(counts):
    """As FMG print a posterior: the mode, then the first and third quartiles."""
    low, high = np.quantile(counts, [0.25, 0.75], method="inverted_cdf")
    return f"{np.bincount(np.ravel(counts)).argmax()} [{low}, {high}]"
