"""Running chains: batches on threads or a mesh, growing their slots, a stretch at a time."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, PyTree, UInt32

from nlpmix_jax.infer import compiled, effort, record, sharding
from nlpmix_jax.infer.compiled import Span
from nlpmix_jax.infer.record import Record
from nlpmix_jax.numerics.contexts import in_this_context
from nlpmix_jax.numerics.machine import current_device, device_memory, is_accelerator, usable_cores
from nlpmix_jax.programs.kept import Program
from nlpmix_jax.samplers import check
from nlpmix_jax.samplers.model import Model
from nlpmix_jax.samplers.pace import greatest_effort
from nlpmix_jax.samplers.state import Sampler, State, has_room, with_slots

# A stretch is short enough for the progress bar and Ctrl-C, long enough to hide its overhead.
_STRETCH_SECONDS = 0.3
_BUFFER_BYTES = 2**23
# On a CPU, batching more rows than this only spills the cache.
_BATCH_ROWS = 4096
# Extra slots are given back, if no longer needed, at multiples of this many sweeps.
_NARROWING_PERIOD = 256


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that decides a run's draws."""

    sampler: Sampler
    model: Model
    words: UInt32[np.ndarray, "chains 2"]
    init_clusters: int
    num_warmup: int
    num_samples: int
    thinning: int
    mesh: Mesh | None

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    @property
    def label_stride(self) -> int:
        return record.label_stride(len(self.words), self.num_samples, self.model.num_rows)

    def span(self, first: int, stop: int, effort: int) -> Span:
        """Warm-up reports every sweep, for the effort to be judged by, and next to no labels."""
        warmup = self.num_warmup
        reports = (0, 1, warmup) if first < warmup else (warmup, self.thinning, self.label_stride)
        return Span(first, stop, warmup, *reports, effort)

    def draws_after(self, sweeps: int) -> int:
        return max(sweeps - self.num_warmup, 0) // self.thinning


class Progress(NamedTuple):
    """A run so far. It is replaced whole, so an interrupt never finds it half updated."""

    sweeps: int
    # A (chain, ...) state on the host for each batch. Batches are the same size: the last one is
    # filled up with copies of a chain.
    states: tuple[State, ...]
    records: tuple[Record, ...]
    effort: int
    # K+ and the log likelihood in each sweep of warm-up.
    trace: Float[np.ndarray, "2 chain sweep"]


def batch_size(plan: Plan) -> int:
    """How many chains one compiled call advances."""
    chains = len(plan.words)
    if plan.mesh is not None:
        shards = plan.mesh.shape[sharding.CHAIN_AXIS]
        return shards * -(-chains // shards)
    if is_accelerator(current_device()):
        return chains
    # One small computation barely uses a second core, so each core gets batches of its own.
    cores = usable_cores()
    turns = -(-chains // (cores * max(1, _BATCH_ROWS // plan.model.row_limit)))
    return -(-chains // (cores * turns))


def check_device_memory(plan: Plan) -> None:
    """Refuse a run whose rows and labels alone would not fit on an accelerator."""
    model, mesh, chains = plan.model, plan.mesh, len(plan.words)
    devices = [current_device()] if mesh is None else mesh.local_devices
    groups = 1 if mesh is None else mesh.shape[sharding.CHAIN_AXIS]
    real = jax.dtypes.canonicalize_dtype(float).itemsize
    rows = sum(leaf.size * min(leaf.dtype.itemsize, real) for leaf in jax.tree.leaves(model.rows))
    # A sweep holds each chain's old and new int32 labels, and buffers at least two sets.
    needed = (rows + 10 * model.num_rows * -(-chains // groups)) / model.num_shards
    if needed > (memory := min(map(device_memory, devices))):
        raise ValueError(
            f"This run needs at least {needed / 1e9:,.1f} GB on a device that has "
            f"{memory / 1e9:,.1f} GB. Lower num_chains, or split the rows with a mesh in devices=."
        )


class Driver:
    """Advances the batches of a plan. Any thread may call `on_compile`, before it compiles."""

    def __init__(self, plan: Plan, size: int) -> None:
        self.plan, total = plan, len(plan.words)
        self._chains = [range(first, min(first + size, total)) for first in range(0, total, size)]
        padded = np.pad(plan.words, [(0, -total % size), (0, 0)], mode="edge")
        self._words = [
            sharding.place(words, plan.mesh, sharding.CHAINS)
            for words in padded.reshape(-1, size, 2)
        ]
        self._model = sharding.place(plan.model, plan.mesh, sharding.model_specs(plan.model))
        self._first_slots = plan.sampler.initial_slots(plan.model, plan.init_clusters)
        self.on_compile: Callable[[], None] = lambda: None

    def blank_state(self) -> State:
        """Zeros in the shape of a batch's first state."""
        return _blank_results(compiled.start.program(*self._start_arguments(0)))

    def blank_record(self) -> Record:
        """A record of no draws."""
        buffers = compiled.unpack(*_blank_results(self._first_program())[2:])
        return record.from_buffers(buffers, 0, 0, self._chains[0], self.plan.model.num_rows)

    def start(self) -> Progress:
        """Every chain's first state."""

        def start_all() -> tuple[State, ...]:
            batches = range(len(self._chains))
            states = tuple(compiled.start(*self._start_arguments(batch)) for batch in batches)
            return sharding.fetch(states, self.plan.mesh)

        self._announce(compiled.start.program(*self._start_arguments(0)))
        if self.plan.mesh is not None:
            return self.from_states(0, start_all(), ())
        # Compilation is most of a small job, so the two programs compile side by side.
        program = self._first_program()
        with ThreadPoolExecutor(1) as pool:
            states = pool.submit(in_this_context(start_all))
            self._announce(program)
            program.executable()
            return self.from_states(0, states.result(), ())

    def from_states(
        self, sweeps: int, states: tuple[State, ...], records: tuple[Record, ...]
    ) -> Progress:
        """A run with nothing known yet of how well it mixes."""
        level, chains = greatest_effort(self.plan.model.num_rows), len(self.plan.words)
        trace = np.full((2, chains, min(sweeps, self.plan.num_warmup)), np.nan)
        return Progress(sweeps, states, records, level, trace)

    def run(self, progress: Progress) -> Iterator[Progress]:
        """The progress after each stretch. Where stretches end has no effect on the draws."""
        length, batches = 1, range(len(self._chains))
        marks = (*effort.reviews(self.plan.num_warmup), self.plan.num_sweeps)
        pool = ThreadPoolExecutor(min(usable_cores(), len(batches)))
        try:
            while progress.sweeps < self.plan.num_sweeps:
                first, began = progress.sweeps, time.perf_counter()
                stop = min(mark for mark in (first + length, *marks) if mark > first)
                span = self.plan.span(first, stop, progress.effort)
                jobs = [
                    pool.submit(in_this_context(self._advance), batch, state, span)
                    for batch, state in zip(batches, progress.states, strict=True)
                ]
                states, records = zip(*(job.result() for job in jobs), strict=True)
                progress = self._extend(progress, stop, states, record.join(records, axis=0))
                yield progress
                pace = (stop - first) / (time.perf_counter() - began)
                if jax.process_count() > 1:
                    # Hosts must make the same calls, so they cannot go by their own clocks.
                    pace = 1e7 / self.plan.model.num_rows
                length = int(np.clip(pace * _STRETCH_SECONDS, 1, 16 * length))
        finally:
            pool.shutdown(cancel_futures=True)

    def _extend(self, old: Progress, stop: int, states: tuple[State, ...], new: Record) -> Progress:
        plan, level, trace = self.plan, old.effort, old.trace
        if stop <= plan.num_warmup:
            latest = np.stack([new.draws.num_clusters, new.draws.log_likelihood])
            trace = np.concatenate([trace, latest], axis=-1)
            new = record.without_draws(new)
            if stop in effort.reviews(plan.num_warmup):
                level = effort.revise(level, trace, plan.num_warmup, plan.model.num_rows)
        return Progress(stop, states, (*old.records, new), level, trace)

    def _start_arguments(self, batch: int) -> tuple:
        plan, slots = self.plan, self._first_slots
        return plan.sampler, plan.mesh, plan.init_clusters, slots, self._model, self._words[batch]

    def _advance(self, batch: int, state: State, whole: Span) -> tuple[State, Record]:
        plan, first = self.plan, whole.first
        records: list[Record] = []
        while first < whole.stop or not records:
            state = self._resize(state, first)
            span = self._fit(state, whole._replace(first=first))
            state, span, buffers = self._call(batch, state, span)
            check(state)
            draws = span.draw_at(span.stop) - span.draw_at(first)
            labels = span.labels_at(span.stop) - span.labels_at(first)
            chains, num_rows = self._chains[batch], plan.model.num_rows
            records.append(record.from_buffers(buffers, draws, labels, chains, num_rows))
            first = span.stop
        return state, record.join(records, axis=1)

    def _advance_arguments(self, batch: int, state: State, span: Span) -> tuple:
        plan = self.plan
        placed = sharding.place(state, plan.mesh, sharding.STATE)
        arguments = (self._model, self._words[batch], placed, Span(*map(np.int32, span)))  # type: ignore[arg-type]
        return plan.sampler, plan.mesh, self._capacity(state), *arguments

    def _first_program(self) -> Program:
        arguments = self._advance_arguments(0, self.blank_state(), self.plan.span(0, 0, 0))
        return compiled.advance.program(*arguments)

    def _announce(self, program: Program) -> None:
        if not program.is_ready():
            self.on_compile()

    def _call(self, batch: int, state: State, span: Span) -> tuple[State, Span, compiled.Draw]:
        """One compiled call, and the span that it finished."""
        plan, arguments = self.plan, self._advance_arguments(batch, state, span)
        self._announce(compiled.advance.program(*arguments))
        result = compiled.advance(*arguments)
        after, reached, buffers, layout = sharding.fetch(result, plan.mesh)
        span = span._replace(stop=int(reached.min()))
        if reached.max() > span.stop:
            # Devices do not wait for each other, so when one stops for room, all replay to there.
            return self._call(batch, state, span)
        return after, span, compiled.unpack(buffers, layout)

    def _resize(self, state: State, sweep: int) -> State:
        """The state with room for its live components, and not long with more than it needs."""
        sampler, model = self.plan.sampler, self.plan.model
        needed = state.num_live.max() + sampler.spare_slots(model)
        if sweep % _NARROWING_PERIOD == 0 and needed <= self._first_slots:
            state = with_slots(state, self._first_slots)
        while not has_room(sampler, state, model).all():
            slots, cap = 2 * state.sizes.shape[-1], model.weights.max_components
            state = with_slots(state, cap if 1.25 * slots > cap else slots)
        return state

    def _capacity(self, state: State) -> tuple[int, int]:
        """How many draws, and sets of labels, the buffers of one call hold."""
        parts = jax.tree.leaves((state.params, state.shared, state.sizes, state.sizes))
        draws = int(np.clip(_BUFFER_BYTES // sum(leaf.nbytes for leaf in parts), 2, 2048))
        return draws, int(np.clip(_BUFFER_BYTES // state.labels.size, 2, draws))

    def _fit(self, state: State, span: Span) -> Span:
        """As much of the span as the buffers hold."""
        first, stop, (draws, labels) = span.first, span.stop, self._capacity(state)
        if state.sizes.shape[-1] > self._first_slots:
            stop = min(stop, first - first % _NARROWING_PERIOD + _NARROWING_PERIOD)
        last_label = (span.labels_at(first) + labels - 1) * span.label_stride
        last_draw = min(span.draw_at(first) + draws - 1, last_label)
        return span._replace(stop=min(stop, span.origin + (last_draw + 1) * span.thinning))


def _blank_results(program: Program) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), program.shapes())
