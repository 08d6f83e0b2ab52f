"""The two compiled programs of a run: starting a batch of chains, and advancing it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, UInt32

from nlpmix_jax.infer import sharding
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.programs.cached import cached
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.schedule import COSTLY_MOVES, Schedule
from nlpmix_jax.samplers.state import Draw, MoveInfo, State

ChainWords = UInt32[Array, "chains 2"]
# An int on the host, and a traced scalar in the program.
Count = Any
# Up to this many rows times chains in a batch, a first call mostly waits for XLA.
_FEW_LABELS = 1024
# How many sweeps of warm-up one call can trace.
TRACED_SWEEPS = 128


class Span(NamedTuple):
    """Which sweeps to run and which to keep. These are data, so one program serves every run."""

    first: Count
    stop: Count
    num_warmup: Count
    thinning: Count
    label_stride: Count
    efforts: Int[Any, " moves"]

    def draw_at(self, sweep: Count) -> Count:
        """How many draws are finished before this sweep."""
        return _divide((sweep > self.num_warmup) * (sweep - self.num_warmup), self.thinning)

    def labels_at(self, sweep: Count) -> Count:
        """How many of those keep their labels."""
        return _divide(self.draw_at(sweep) + self.label_stride - 1, self.label_stride)


def _divide(top: Any, bottom: Any) -> Any:
    # Nothing here is negative, and JAX's `//` spends three kernels on signs.
    return lax.div(top, bottom) if isinstance(top, jax.Array) else top // bottom


class Buffers(NamedTuple):
    """Draws packed by type, so that a sweep makes four writes whatever a draw holds."""

    integers: Int[Array, "draws chains integers"]
    reals: Float[Array, "draws chains reals"]
    labels: Int[Array, "sets chains n"]
    # All that warm-up reports: see `effort.Trace`.
    trace: Float[Array, "sweeps chains traced"]


def streams(words: UInt32[Array, "2"]) -> tuple[Noise, Noise, Noise]:
    """A chain's noise for its start, its sweeps and its dormant components."""
    noise = Noise(words)
    return noise.fork(), noise.fork(), noise.fork()


def label_dtype(model: Model) -> type[np.integer]:
    """The smallest type that holds a label."""
    cap = model.weights.max_components
    return np.uint8 if cap <= 256 else np.int16 if cap <= 2**15 else np.int32


@cached(num_static=4, is_brief=lambda *_: True)
def start(
    sampler: Sampler,
    mesh: Mesh | None,
    init_clusters: int,
    slots: int,
    model: Model,
    words: ChainWords,
) -> State:
    """The first state of each chain."""

    def run(model: Model, words: ChainWords) -> State:
        return jax.vmap(lambda own: sampler.start(streams(own)[0], model, init_clusters, slots))(
            words
        )

    inputs = (sharding.model_specs(model), sharding.CHAINS)
    return sharding.spread(run, mesh, inputs, sharding.STATE)(model, words)


def _is_small(*arguments: Any) -> bool:
    # The run's length must not decide, or a longer run would round otherwise than a shorter one.
    states: State = arguments[-2]
    return states.labels.size <= _FEW_LABELS


@cached(num_static=3, is_brief=_is_small)
def advance(
    sampler: Sampler,
    mesh: Mesh | None,
    capacity: tuple[int, int],
    model: Model,
    words: ChainWords,
    states: State,
    span: Span,
) -> tuple[State, Int[Array, " shards"], Buffers, Draw]:
    """Sweep until `span.stop`, or until a chain needs more slots.

    Returns the states, the sweep reached, buffers with room for `capacity` draws and sets of
    labels, and their layout.
    """

    @jax.jit
    def sweep(model: Model, words: ChainWords, states: State, index: Array, span: Span) -> tuple:
        def one(own: Array, state: State) -> tuple[State, Draw]:
            noise, timing = streams(own)[1].fork(index), (index, span.num_warmup, span.efforts)
            return Schedule().sweep(sampler, noise, state, model, *timing)

        states, draws = jax.vmap(one)(words, states)
        return states, draws._replace(labels=draws.labels.astype(label_dtype(model)))

    def run(model: Model, words: ChainWords, states: State, span: Span) -> tuple:
        def body(carry: tuple[State, Array, Buffers]) -> tuple[State, Array, Buffers]:
            states, index, buffers = carry
            states, draws = sweep(model, words, states, index, span)
            # Every sweep writes where the next kept draw goes, so the kept one is written last.
            draw = span.draw_at(index) - span.draw_at(span.first)
            label = span.labels_at(index) - span.labels_at(span.first)
            write = functools.partial(
                lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False
            )
            places = Buffers(draw, draw, label, index - span.first)
            return states, index + 1, jax.tree.map(write, buffers, _pack(draws), places)

        def unfinished(carry: tuple[State, Array, Buffers]) -> Array:
            return (carry[1] < span.stop) & sampler.bind(model).has_room(carry[0]).all()

        draws = sweep.eval_shape(model, words, states, span.first, span)[1]
        like = jax.eval_shape(_pack, draws)
        buffers = Buffers._make(
            jnp.zeros((size, *leaf.shape), leaf.dtype)
            for leaf, size in zip(like, (capacity[0], *capacity, TRACED_SWEEPS), strict=True)
        )
        states, reached, buffers = lax.while_loop(unfinished, body, (states, span.first, buffers))
        # An empty slice of a draw tells the host how to unpack the buffers.
        layout = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), draws)
        return states, jnp.reshape(reached, 1), buffers, layout._replace(labels=None)

    inputs = (sharding.model_specs(model), sharding.CHAINS, sharding.STATE, sharding.EVERYWHERE)
    outputs = (
        sharding.STATE,
        sharding.CHAINS,
        Buffers._make(sharding.BUFFERS),
        sharding.EVERYWHERE,
    )
    return sharding.spread(run, mesh, inputs, outputs)(model, words, states, span)


def _pack(draws: Any) -> Buffers:
    leaves = jax.tree.leaves(draws._replace(labels=None))

    def gather(is_real: bool, dtype: Any) -> Array:
        chosen = [leaf for leaf in leaves if (leaf.dtype.kind == "f") == is_real]
        return jnp.hstack([leaf.reshape(len(leaf), -1).astype(dtype) for leaf in chosen])

    def accepted(move: str) -> Array:
        info = draws.moves.get(move, MoveInfo(0 * draws.status, draws.status))
        return jnp.where(info.tried > 0, info.accepted, jnp.nan)

    trace = jnp.stack([draws.num_clusters, draws.log_likelihood, *map(accepted, COSTLY_MOVES)], 1)
    reals = gather(True, jnp.result_type(float))
    return Buffers(gather(False, jnp.int32), reals, draws.labels, trace)


def unpack(buffers: Any, layout: Draw) -> Draw:
    """(draw, chain, ...) views of buffers on the host."""
    used = [0, 0]

    def view(leaf: np.ndarray) -> np.ndarray:
        which, width = int(leaf.dtype.kind == "f"), math.prod(leaf.shape[1:])
        piece = buffers[which][..., used[which] : used[which] + width]
        used[which] += width
        return piece.reshape(piece.shape[:2] + leaf.shape[1:]).astype(leaf.dtype, copy=False)

    return jax.tree.map(view, layout)._replace(labels=buffers.labels)
