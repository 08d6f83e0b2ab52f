"""Run as a script, since devices are fixed at start-up: an exact case on a (chains, rows) mesh.

Arguments: none for four devices in one process, or a port and this process's number of two.
"""

import sys

import jax

if __name__ == "__main__":
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
        shape, extra = (1, 2), {"split_merge": False, "num_samples": 500}
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        shape, extra = (2, 2), {"split_merge": True, "num_samples": 600}

    import numpy as np

    import nlpmix_jax as nm
    from tests.support.chains import assert_exact_posterior
    from tests.support.exact import POSTERIORS, family_of, weights_of

    # Nine rows on two shards, so one shard is padded.
    case = POSTERIORS["static_poisson_normal"]
    posterior = nm.sample(
        case["data"],
        family_of(case),
        weights_of(case),
        num_chains=127,
        num_warmup=100,
        progress_bar=False,
        devices=jax.sharding.Mesh(np.reshape(jax.devices(), shape), ("chains", "rows")),
        **extra,
    )
    draws = posterior.draws["num_clusters"], posterior.draws["num_components"]
    assert_exact_posterior(case["result"], *draws, posterior.allocations)
    print("checksum", posterior.draws["data_log_likelihood"].sum())
