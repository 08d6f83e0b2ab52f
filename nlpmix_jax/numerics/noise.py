"""A cheap source of random numbers for compiled sweeps.

On a CPU, every split and draw of `jax.random` compiles to a small loop, which costs more than the
rest of a sweep on small data (`benchmarks/primitives.py`). `Noise` runs the same cipher,
Threefry-2x32-20 (Salmon et al. 2011), as plain elementwise code that XLA vectorises.
"""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, UInt32

from nlpmix_jax.numerics.batching import compute_once, materialize
from nlpmix_jax.numerics.machine import on_accelerator

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# How many draws the small requests of a stream share. An accelerator, which pays for each launch,
# takes a large pool once a stream has shown that it needs more than one.
_POOL_SIZE, _LARGE_POOL_SIZE = 256, 4096

Words = UInt32[Array, "..."]
# Numbers the calls that a stream has served, and so keeps their counters apart.
Site = Words | np.uint32
# The call number and the index of each fork from the root stream.
Path = tuple[tuple[Site, ArrayLike], ...]


@jax.jit
def threefry(key: tuple[Words, Words], counter: tuple[Words, Words]) -> tuple[Words, Words]:
    """Encrypt a two-word counter under a two-word key, elementwise."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[(group + 1) % 3]
        right = right + schedule[(group + 2) % 3] + np.uint32(group + 1)
    return left, right


@functools.partial(jax.jit, static_argnums=3)
def _uniforms(words: Words, path: Path, site: Site, size: int) -> Float[Array, " size"]:
    dtype = jnp.result_type(float)

    def generate(key: Words, site: Words) -> Array:
        high, low = threefry((key[0], key[1]), (site, lax.iota(jnp.uint32, size)))
        if dtype == jnp.float32:
            # 46 bits, so that a draw near 0 has all its digits and can decide a rare event.
            coarse, fine = ((word >> 9).astype(jnp.int32).astype(dtype) for word in (high, low))
            return jnp.minimum((coarse + (fine + 0.5) * 2.0**-23) * 2.0**-23, 1.0 - 2.0**-24)
        return (high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype) + 0.5) * 2.0**-52

    return materialize(compute_once(generate, _derive(words, path), site))


def _derive(words: Words, path: Path) -> UInt32[Array, "2"]:
    """The key of a fork. The cipher needs keys distinct, not random, so a cheap bijection does."""
    # Both lanes compute both words, which makes this one kernel. XLA would move a broadcast along
    # this chain one operation a pass, and report that it is stuck in a loop.
    is_first, swapped = np.array([True, False]), words[::-1]
    left, right = jnp.where(is_first, words, swapped), jnp.where(is_first, swapped, words)
    for fork, index in path:
        left = left + fork
        right = (right ^ _scramble(left)) + jnp.asarray(index).astype(jnp.uint32)
        left = left + _scramble(right)
    return jnp.where(is_first, left, right)


def _scramble(word: Words) -> Words:
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    return (word ^ (word >> 15)) * np.uint32(0x846CA68B)


class Noise:
    """Hands out independent random numbers while a function is traced.

    Each call gives new numbers. Inside the body of a loop, a `cond` or a `vmap`, draw only from
    `noise.fork(index)`: the body is traced once, so the parent would repeat itself.
    """

    def __init__(self, words: UInt32[ArrayLike, "2"], path: Path = ()) -> None:
        self._words, self._path = jnp.asarray(words), path
        self._sites = 0
        self._pool: Float[Array, " left"] | None = None

    @classmethod
    def from_key(cls, key: Array) -> Noise:
        """Start from any JAX key."""
        return cls(jax.random.bits(key, (2,), jnp.uint32))

    def fork(self, index: ArrayLike = 0) -> Noise:
        """An independent stream for each call and each value of `index`, which may be traced."""
        return Noise(self._words, (*self._path, (self._next_site(), index)))

    def rooted_fork(self, index: ArrayLike = 0) -> Noise:
        """`fork`, with its key derived now. Otherwise each draw derives it from the root."""
        return Noise(_derive(self._words, self.fork(index)._path))

    def replay(self) -> Noise:
        """This stream from its start, to repeat draws rather than store them."""
        return Noise(self._words, self._path)

    def key(self) -> Array:
        """A JAX key, for draws that only `jax.random` or NumPyro offer."""
        left, right = _derive(self._words, self._path)
        words = threefry((left, right), (self._next_site(), jnp.uint32(0)))
        return jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")

    def uniform(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Uniform draws strictly inside (0, 1). They are finest near 0."""
        size = math.prod(shape)
        is_busy = self._pool is not None or size > _POOL_SIZE // 2
        pool = _LARGE_POOL_SIZE if is_busy and on_accelerator() else _POOL_SIZE
        if size > pool // 2:
            return self.block(shape)
        # Small requests share one run of the cipher, which keeps compilation short.
        if self._pool is None or self._pool.size < size:
            self._pool = self.block((pool,))
        taken, self._pool = self._pool[:size], self._pool[size:]
        return taken.reshape(shape)

    def normal(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Standard Normal draws."""
        return compute_once(normal_quantile, self.uniform((math.prod(shape),))).reshape(shape)

    def exponential(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Standard exponential draws."""
        return -jnp.log(self.uniform(shape))

    def integer(self, bound: ArrayLike, shape: tuple[int, ...] = ()) -> Array:
        """Integers in 0..bound - 1, equally likely up to the resolution of a uniform."""
        value = (self.uniform(shape) * bound).astype(jnp.int32)
        return jnp.clip(value, 0, jnp.maximum(bound - 1, 0)).astype(jnp.int32)

    def block(self, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """Uniform draws from a run of the cipher of their own."""
        flat = _uniforms(self._words, self._path, self._next_site(), math.prod(shape))
        return flat.reshape(shape)

    def _next_site(self) -> np.uint32:
        self._sites += 1
        return np.uint32(self._sites)


def normal_quantile(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Turn uniform draws into standard Normal ones."""
    centred = 2.0 * uniform - 1.0
    # The smallest uniforms round to -1 here.
    return math.sqrt(2.0) * lax.erf_inv(jnp.maximum(centred, jnp.finfo(centred.dtype).eps - 1.0))
