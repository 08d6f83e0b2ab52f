"""Compile a default sweep for an H100 with none present, and count what it would launch.

python -m benchmarks.launches ROWS COLUMNS moves|plain

It needs JAX's CUDA plugin, and gives no run time. A loop whose length is data counts once.
"""

import collections
import json
import os
import re
import sys
import time

import numpy as np

CHAINS = 4
# XLA's description of an H100 SXM.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 84978434048 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
}
"""


def compile_for_h100(function, *arguments):
    """The optimised program's text, and the CPU seconds that XLA took."""
    import jax
    from jax.experimental import topologies

    from nlpmix_jax.programs.tuning import GPU_OPTIONS

    topology = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    place = jax.sharding.make_single_device_sharding(topology.devices[0])
    like = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place),
        jax.eval_shape(lambda given: given, arguments),
    )
    lowered, began = jax.jit(function).lower(*like), time.process_time()
    compiled = lowered.compile(GPU_OPTIONS)
    return compiled.as_text(), time.process_time() - began


def count(text):
    """Kernels, launches, and loops or branches that wait on a value."""
    blocks = re.findall(r"^(ENTRY )?(%\S+) .*\{\n((?:  .*\n)*)\}", text, re.MULTILINE)
    computations = {name: body.splitlines() for _, name, body in blocks}

    def of(name):
        total = collections.Counter()
        for line in computations[name]:
            kind = re.search(r" (fusion|custom-call|copy|sort|while|conditional|call)\(", line)
            if kind is None:
                continue
            if kind[1] not in ("while", "conditional", "call"):
                total.update(kernels=1, launches=1)
                continue
            # Of a branch, the side with the most launches counts.
            called = re.findall(r"%[\w.-]+", line[kind.end() :].partition("), ")[2])
            called = [each for each in called if each in computations]
            inner = max(map(of, called), key=lambda counts: counts["launches"])
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            for each in ("launches", "waits"):
                inner[each] *= int(trips[1]) if trips else 1
            inner["waits"] += trips is None and kind[1] != "call"
            total.update(inner)
        return total

    return of(next(name for is_entry, name, _ in blocks if is_entry))


def main(rows, columns, kind):
    import jax
    import numpyro.distributions as dist

    import nlpmix_jax as nm
    from nlpmix_jax.numerics.machine import AS_ACCELERATOR

    y = np.random.default_rng(0).normal(size=(int(rows), int(columns)))
    weights = nm.DynamicMFM(nm.Shifted(dist.Poisson(3.0)), 1.0, 32)
    sampler, keys = nm.samplers.telescoping, jax.random.split(jax.random.key(0), CHAINS)

    def sweep(key, state, model):
        return sampler.step(key, state, model, split_merge=kind == "moves")

    with AS_ACCELERATOR(True):
        model = nm.samplers.prepare(y, nm.families.AdaptiveT(), weights)
        # An H100 has room for these rows at once.
        model = model.replace(chunk_size=model.rows.values.shape[-1], num_chains=CHAINS)
        states = jax.eval_shape(jax.vmap(sampler.init, (0, None)), keys, model)
        text, seconds = compile_for_h100(jax.vmap(sweep, (0, 0, None)), keys, states, model)
    print(json.dumps({"waits": 0, **count(text), "seconds": round(seconds)}))


if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"
    main(*sys.argv[1:])
