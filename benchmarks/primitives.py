"""Why some primitives are written by hand: each against JAX's own, inside a compiled loop."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.measure import timed
from nlpmix_jax.numerics import draws
from nlpmix_jax.numerics.noise import Noise

CHAINS, STEPS = 16, 2000
SHAPES = np.linspace(0.1, 20.0, 48)
LOGITS = np.random.default_rng(0).normal(size=(12, 200))

PAIRS = {
    "500 uniforms": (
        lambda noise, shift: noise.uniform((500,)),
        lambda key, shift: jax.random.uniform(key, (500,)),
    ),
    "48 log Gamma draws": (
        lambda noise, shift: draws.log_gamma(noise, SHAPES + shift),
        lambda key, shift: jax.random.loggamma(key, SHAPES + shift),
    ),
    "200 draws from 12 categories": (
        lambda noise, shift: draws.categorical_columns(noise.uniform((200,)), LOGITS + shift, 12)[
            0
        ],
        lambda key, shift: jax.random.categorical(key, LOGITS + shift, axis=0),
    ),
}


def microseconds(draw, stream):
    def chain(words):
        def step(index, total):
            return total + draw(stream(words, index), 1e-12 * total[0])

        like = jax.eval_shape(lambda: draw(stream(words, 0), 0.0))
        return jax.lax.fori_loop(0, STEPS, step, jnp.zeros(like.shape))

    run = jax.jit(jax.vmap(chain))
    words = np.arange(2 * CHAINS, dtype=np.uint32).reshape(CHAINS, 2)
    best = min(timed(lambda: run(words).block_until_ready())[1] for _ in range(4))
    return best / CHAINS / STEPS * 1e6


def main():
    print("| Draw | Ours, us | `jax.random`, us | Speed-up |\n|---|---|---|---|")
    for name, (own, standard) in PAIRS.items():
        first = microseconds(own, lambda words, index: Noise(words).fork(index))
        second = microseconds(
            standard,
            lambda words, index: jax.random.fold_in(jax.random.wrap_key_data(words), index),
        )
        print(f"| {name} | {first:.1f} | {second:.1f} | {second / first:.1f}x |")


if __name__ == "__main__":
    main()
