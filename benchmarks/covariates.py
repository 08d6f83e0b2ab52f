"""What three covariates cost on 10,000 rows, and how well their coefficients mix.

python -m benchmarks.covariates
"""

import time
from typing import Any

import arviz as az
import numpy as np

import nlpmix_jax as nm


def simulate(rows: int = 10_000) -> tuple[np.ndarray, np.ndarray]:
    """Eight clusters in five columns, whose log odds move by about 1 for each covariate."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    labels = np.argmax(x @ rng.normal(0, 0.7, (3, 8)) + rng.gumbel(size=(rows, 8)), axis=1)
    return rng.normal(0, 3, (8, 5))[labels] + rng.normal(size=(rows, 5)), x


def timed(y: np.ndarray, **options: Any) -> nm.Posterior:
    for call in ("first", "second"):
        began = time.process_time()
        posterior = nm.sample(y, progress_bar=False, **options)
        print(f"{list(options)}, {call} call: {time.process_time() - began:.0f} CPU s", flush=True)
    return posterior


if __name__ == "__main__":
    y, x = simulate()
    timed(y)
    posterior = timed(y, covariates=x)
    sizes = az.ess(posterior.relabel().to_arviz())["coefficient"]
    print(posterior.num_clusters_pmf().tail(4), posterior.draws["num_components"].mean())
    print(f"ESS of the coefficients: least {sizes.min():.0f}, median {sizes.median():.0f}")
