"""The two compiled programs of a run: starting a batch of chains, and advancing it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int, UInt32

from nlpmix_jax.infer import sharding
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.state import Draw, Sampler, State, has_room

Words = UInt32[Array, "chains 2"]


class Span(NamedTuple):
    """Which sweeps to run and which to keep. These are traced, so one program serves every run."""

    first: int
    stop: int
    num_warmup: int
    thinning: int
    label_stride: int

    def draw_at(self, sweep: int) -> int:
        """How many draws are finished before this sweep."""
        return (sweep > self.num_warmup) * (sweep - self.num_warmup) // self.thinning

    def labels_at(self, sweep: int) -> int:
        """How many of those keep their labels."""
        return -(-self.draw_at(sweep) // self.label_stride)


def streams(words: UInt32[Array, "2"]) -> tuple[Noise, Noise, Noise]:
    """A chain's noise for its start, its sweeps and its dormant components."""
    noise = Noise(words)
    return noise.fork(), noise.fork(), noise.fork()


def label_dtype(model: Model) -> type[np.integer]:
    """The smallest type that holds a label."""
    cap = model.weights.max_components
    return np.uint8 if cap <= 256 else np.int16 if cap <= 2**15 else np.int32


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def start(
    sampler: Sampler, mesh: Mesh | None, init_clusters: int, slots: int, model: Model, words: Words
) -> State:
    """The first state of each chain."""

    def run(model: Model, words: Words) -> State:
        return jax.vmap(lambda own: sampler.start(streams(own)[0], model, init_clusters, slots))(
            words
        )

    inputs = (sharding.model_specs(model), sharding.CHAINS)
    return sharding.spread(run, mesh, inputs, sharding.STATE)(model, words)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def advance(
    sampler: Sampler,
    mesh: Mesh | None,
    capacity: tuple[int, int],
    model: Model,
    words: Words,
    states: State,
    span: Span,
) -> tuple[State, Int[Array, " shards"], Draw]:
    """Sweep until `span.stop`, or until a chain needs more slots.

    Returns the states, the sweep reached, and (draw, chain, ...) buffers with room for `capacity`
    draws and sets of labels.
    """

    @jax.jit
    def sweep(model: Model, words: Words, states: State, index: Array, span: Span) -> tuple:
        # Splits and merges are tried every other sweep in the first half of warm-up.
        exploring = (2 * index < span.num_warmup) & (index % 2 == 0)
        states, draws = jax.vmap(
            lambda own, state: sampler.sweep(streams(own)[1].fork(index), state, model, exploring)
        )(words, states)
        return states, draws._replace(labels=draws.labels.astype(label_dtype(model)))

    def run(model: Model, words: Words, states: State, span: Span) -> tuple[State, Array, Draw]:
        def body(carry: tuple[State, Array, Draw]) -> tuple[State, Array, Draw]:
            states, index, buffers = carry
            states, draws = sweep(model, words, states, index, span)
            # Every sweep writes where the next kept draw goes, so the kept one is written last.
            places = _per_field(
                span.draw_at(index) - span.draw_at(span.first),  # type: ignore[arg-type]
                span.labels_at(index) - span.labels_at(span.first),  # type: ignore[arg-type]
                draws,
            )
            write = functools.partial(lax.dynamic_update_index_in_dim, axis=0)
            return states, index + 1, jax.tree.map(write, buffers, draws, places)

        def unfinished(carry: tuple[State, Array, Draw]) -> Array:
            return (carry[1] < span.stop) & has_room(carry[0], model).all()

        like = sweep.eval_shape(model, words, states, span.first, span)[1]
        buffers = jax.tree.map(
            lambda leaf, size: jnp.zeros((size, *leaf.shape), leaf.dtype),
            like,
            _per_field(*capacity, like),
        )
        states, reached, buffers = lax.while_loop(unfinished, body, (states, span.first, buffers))  # type: ignore[arg-type]
        return states, reached[None], buffers

    inputs = (sharding.model_specs(model), sharding.CHAINS, sharding.STATE, sharding.EVERYWHERE)
    outputs = (sharding.STATE, sharding.CHAINS, sharding.BUFFERS)
    return sharding.spread(run, mesh, inputs, outputs)(model, words, states, span)


def _per_field(usual: object, for_labels: object, draws: Draw) -> Draw:
    return jax.tree.map(lambda _: usual, draws)._replace(labels=for_labels)
