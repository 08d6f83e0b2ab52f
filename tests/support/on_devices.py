"""Run as a script, since devices are fixed at start-up: an exact case on a (chains, rows) mesh.

Arguments: none for four devices in one process, the name of a move to run it alone on two, or a
port and this process's number of two.
"""

import sys

import jax

if __name__ == "__main__":
    move = sys.argv[1] if len(sys.argv) == 2 else None
    if len(sys.argv) == 3:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
        shape, extra = (1, 2), {"split_merge": False, "num_samples": 500}
    else:
        shape = (1, 2) if move else (2, 2)
        length = {None: 600, "regrow": 5000}.get(move, 2000)
        extra = {"split_merge": True, "num_samples": length}
        jax.config.update("jax_num_cpu_devices", shape[0] * shape[1])

    import numpy as np

    import nlpmix_jax as nm
    from nlpmix_jax.infer import choices, effort
    from tests.support.chains import assert_exact_posterior
    from tests.support.exact import POSTERIORS, family_of, weights_of
    from tests.support.moves import AS_ON_MANY_ROWS, Alone, tiny_case

    # An odd number of rows on two shards, so one shard is padded.
    case = POSTERIORS["static_poisson_normal"]
    arguments, result = (case["data"], family_of(case), weights_of(case)), case["result"]
    if move:
        arguments, result = tiny_case(move)
        sampler = Alone(move=move, moves=AS_ON_MANY_ROWS)
        choices.choose_sampler = lambda *_: ("telescoping", sampler)
    # Every sweep makes the moves.
    effort.revise = lambda level, *_: level
    posterior = nm.sample(
        *arguments,
        num_chains=127,
        num_warmup=100,
        progress_bar=False,
        devices=jax.sharding.Mesh(np.reshape(jax.devices(), shape), ("chains", "rows")),
        **extra,
    )
    draws = posterior.draws["num_clusters"], posterior.draws["num_components"]
    assert_exact_posterior(result, *draws, posterior.allocations)
    print("checksum", posterior.draws["data_log_likelihood"].sum())
