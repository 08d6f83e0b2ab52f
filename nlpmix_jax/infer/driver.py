"""Running chains: batches on threads or a mesh, growing their slots, a stretch at a time.

States stay on the device. The draws of one call are copied to the host while the next one runs.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from nlpmix_jax.infer import compiled, effort, record, sharding
from nlpmix_jax.infer.compiled import Buffers, Span

# Released pickles name this module for `Plan`.
from nlpmix_jax.infer.plan import Plan as Plan
from nlpmix_jax.infer.record import Record
from nlpmix_jax.numerics.contexts import in_this_context
from nlpmix_jax.numerics.machine import on_accelerator, usable_cores
from nlpmix_jax.posterior.diagnostics import watched_rows, watched_sweeps
from nlpmix_jax.programs.cached import Program
from nlpmix_jax.samplers import check
from nlpmix_jax.samplers.schedule import COSTLY_MOVES
from nlpmix_jax.samplers.state import Draw, State, with_slots

# A stretch is short enough for the progress bar and Ctrl-C, long enough to hide its overhead.
_STRETCH_SECONDS = 0.3
# For the draws of one call, on a CPU and on an accelerator.
_BUFFER_BYTES = (2**23, 2**26)
# Extra slots are given back, if no longer needed, at multiples of this many sweeps.
_NARROWING_PERIOD = 256


class Progress(NamedTuple):
    """A run so far. It is replaced whole, so an interrupt never finds it half updated."""

    sweeps: int
    # A (chain, ...) state for each batch. Batches are the same size: the last one is filled up
    # with copies of a chain.
    states: tuple[State, ...]
    # The draws of successive stretches, which may still be on their way.
    records: tuple[Record | Future[Record], ...]
    label_stride: int
    efforts: effort.Efforts
    trace: effort.Trace
    # Some rows' labels late in warm-up, for the check of many chains.
    watched_labels: Int[np.ndarray, "chain watched"] | None = None

    def record(self) -> Record:
        """All the draws."""
        parts = [each.result() if isinstance(each, Future) else each for each in self.records]
        return record.join(parts, axis=1)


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
        sweep = plan.sampler.bind(plan.model)
        self._first_slots = sweep.initial_slots(plan.init_clusters)
        self._spare_slots = sweep.spare_slots
        # Sweeps in the next stretch.
        self._length = 1
        # Each batch's latest copy to the host.
        self._copies: dict[int, Future[Record]] = {}
        self.on_compile: Callable[[], None] = lambda: None

    def blank_state(self) -> State:
        """Zeros in the shape of a batch's first state."""
        return _blank_results(compiled.start.program(*self._start_arguments(0)))

    def blank_record(self) -> Record:
        """A record of no draws."""
        buffers = compiled.unpack(*_blank_results(self._first_program())[2:])
        rows = self.plan.model.num_rows
        return record.join(
            [record.from_buffers(buffers, 0, 0, own, rows) for own in self._chains], 0
        )

    def start(self) -> Progress:
        """Every chain's first state."""

        def start_all() -> tuple[State, ...]:
            batches = range(len(self._chains))
            states = tuple(compiled.start(*self._start_arguments(batch)) for batch in batches)
            return sharding.fetch(states, self.plan.mesh)

        self._announce(compiled.start.program(*self._start_arguments(0)))
        if self.plan.mesh is not None:
            return self.from_states(0, start_all(), self.blank_record())
        # Compilation is most of a small job, so the two programs compile side by side.
        program = self._first_program()
        with ThreadPoolExecutor(1) as pool:
            states = pool.submit(in_this_context(start_all))
            self._announce(program)
            program.executable()
            return self.from_states(0, states.result(), self.blank_record())

    def from_states(self, sweeps: int, states: tuple[State, ...], draws: Record) -> Progress:
        """A run with nothing known yet of how well it mixes."""
        plan, moves = self.plan, len(COSTLY_MOVES)
        efforts = effort.initial(sweeps, plan.num_warmup, plan.model.num_rows)
        trace = np.full((2 + moves, len(plan.words), min(sweeps, plan.num_warmup)), np.nan)
        return Progress(sweeps, states, (draws,), plan.label_stride, efforts, trace)

    def run(self, progress: Progress) -> Iterator[Progress]:
        """The progress after each stretch. Where stretches end has no effect on the draws."""
        plan, batches = self.plan, range(len(self._chains))
        if progress.label_stride < plan.label_stride:
            draws = record.thin_labels(
                progress.record(), plan.label_stride // progress.label_stride
            )
            progress = progress._replace(records=(draws,), label_stride=plan.label_stride)
            yield progress
        pool, copier = ThreadPoolExecutor(min(usable_cores(), len(batches))), ThreadPoolExecutor(1)
        advance = in_this_context(self._advance)
        try:
            while progress.sweeps < plan.num_sweeps:
                first, began = progress.sweeps, time.perf_counter()
                span = self._span(progress, first + self._length)
                jobs = [
                    pool.submit(advance, batch, state, span, copier)
                    for batch, state in zip(batches, progress.states, strict=True)
                ]
                states, reports = zip(*(job.result() for job in jobs), strict=True)
                progress = progress._replace(sweeps=span.stop, states=states)
                if first < plan.num_warmup:
                    progress = self._review(progress, reports)
                else:
                    copy = copier.submit(_join_copies, reports)
                    progress = progress._replace(records=(*progress.records, copy))
                yield progress
                rate = (span.stop - first) / (time.perf_counter() - began)
                if jax.process_count() > 1:
                    # Hosts must make the same calls, so they cannot go by their own clocks.
                    rate = 1e7 / plan.model.num_rows
                self._length = int(np.clip(rate * _STRETCH_SECONDS, 1, 16 * self._length))
        finally:
            pool.shutdown(cancel_futures=True)
            copier.shutdown()

    def _span(self, progress: Progress, stop: int) -> Span:
        """The sweeps up to `stop`, or up to where the efforts may change."""
        plan, first, efforts = self.plan, progress.sweeps, progress.efforts
        may_fall = effort.may_fall(efforts, progress.trace, plan.model.num_rows)
        stop = min(stop, effort.next_change(first, plan.num_warmup, may_fall), plan.num_sweeps)
        if first >= plan.num_warmup:
            sizes = plan.num_warmup, plan.model.num_rows
            efforts = effort.after_warmup(efforts, progress.trace, first, *sizes)
        return Span(first, stop, plan.num_warmup, plan.thinning, plan.label_stride, efforts)

    def _review(self, progress: Progress, traces: tuple[list[np.ndarray], ...]) -> Progress:
        """The run after a stretch of warm-up, with each batch's (sweep, chain, ...) traces."""
        plan, rows = self.plan, self.plan.model.num_rows
        latest = np.concatenate(list(map(np.concatenate, traces)), axis=1)[:, : len(plan.words)]
        trace = np.concatenate([progress.trace, latest.T], axis=-1)
        if progress.sweeps == watched_sweeps(plan.num_warmup):
            labels = sharding.fetch([state.labels for state in progress.states], plan.mesh)
            watched = np.concatenate([each[:, watched_rows(rows)] for each in labels])
            progress = progress._replace(watched_labels=watched[: len(plan.words)])
        efforts = effort.revise(progress.efforts, trace, plan.num_warmup, rows)
        return progress._replace(efforts=efforts, trace=trace)

    def _start_arguments(self, batch: int) -> tuple:
        plan, slots = self.plan, self._first_slots
        return plan.sampler, plan.mesh, plan.init_clusters, slots, self._model, self._words[batch]

    def _advance(
        self, batch: int, state: State, whole: Span, copier: ThreadPoolExecutor
    ) -> tuple[State, list]:
        """A batch's next state, and for each call its trace or the copy of its draws."""
        first, reports = whole.first, []
        while first < whole.stop:
            state = self._resize(state, first)
            span = self._fit(state, whole._replace(first=first))
            state, span, buffers, layout = self._call(batch, state, span)
            if first < span.num_warmup:
                reports.append(sharding.fetch(buffers.trace, self.plan.mesh)[: span.stop - first])
            else:
                reports.append(self._copy(batch, span, buffers, layout, copier))
            first = span.stop
        return state, reports

    def _copy(
        self, batch: int, span: Span, buffers: Buffers, layout: Draw, copier: ThreadPoolExecutor
    ) -> Future[Record]:
        """Start to bring over the part of the buffers that the span wrote."""
        draws = span.draw_at(span.stop) - span.draw_at(span.first)
        labels = span.labels_at(span.stop) - span.labels_at(span.first)
        parts = list(buffers[:3])
        if on_accelerator():
            parts = list(map(_head, parts, (draws, draws, labels)))
        parts = sharding.start_fetching(parts, self.plan.mesh)

        def read() -> Record:
            own = compiled.unpack(Buffers._make([*map(np.asarray, parts), None]), layout)
            rows = self.plan.model.num_rows
            return record.from_buffers(own, draws, labels, self._chains[batch], rows)

        if batch in self._copies:
            # Otherwise a slow host would let buffers pile up on the device.
            self._copies[batch].result()
        self._copies[batch] = copier.submit(read)
        return self._copies[batch]

    def _advance_arguments(self, batch: int, state: State, span: Span) -> tuple:
        plan = self.plan
        placed = state if plan.mesh is None else sharding.place(state, plan.mesh, sharding.STATE)
        arguments = (self._model, self._words[batch], placed, jax.tree.map(np.int32, span))
        return plan.sampler, plan.mesh, self._capacity(state), *arguments

    def _first_program(self) -> Program:
        span = Span(0, 0, 0, 1, 1, np.zeros(len(COSTLY_MOVES), int))
        return compiled.advance.program(*self._advance_arguments(0, self.blank_state(), span))

    def _announce(self, program: Program) -> None:
        if not program.is_ready():
            self.on_compile()

    def _call(self, batch: int, state: State, span: Span) -> tuple[State, Span, Buffers, Draw]:
        """One compiled call, and the span that it finished."""
        arguments = self._advance_arguments(batch, state, span)
        self._announce(compiled.advance.program(*arguments))
        after, reached, buffers, layout = compiled.advance(*arguments)
        reached, live, status = sharding.fetch(
            (reached, after.num_live, after.status), self.plan.mesh
        )
        span = span._replace(stop=int(reached.min()))
        if reached.max() > span.stop:
            # Devices do not wait for each other, so when one stops for room, all replay to there.
            return self._call(batch, state, span)
        after = after._replace(num_live=live, status=status)
        check(after)
        return after, span, buffers, layout

    def _resize(self, state: State, sweep: int) -> State:
        """The state with room for its live components, and not long with more than it needs."""
        needed = int(state.num_live.max()) + self._spare_slots
        slots, cap = state.sizes.shape[-1], self.plan.model.weights.max_components
        if sweep % _NARROWING_PERIOD == 0 and needed <= self._first_slots:
            slots = self._first_slots
        while slots < min(needed, cap):
            slots = cap if 2.5 * slots > cap else 2 * slots
        if slots == state.sizes.shape[-1]:
            return state
        return with_slots(sharding.fetch(state, self.plan.mesh), slots)

    def _capacity(self, state: State) -> tuple[int, int]:
        """How many draws, and sets of labels, the buffers of one call hold."""
        room = _BUFFER_BYTES[on_accelerator()]
        parts = jax.tree.leaves((state.params, state.shared, state.sizes, state.sizes))
        draws = min(max(room // sum(leaf.nbytes for leaf in parts), 2), 2048)
        return draws, min(max(room // state.labels.size, 2), draws)

    def _fit(self, state: State, span: Span) -> Span:
        """As much of the span as the buffers hold."""
        first, stop, (draws, labels) = span.first, span.stop, self._capacity(state)
        if state.sizes.shape[-1] > self._first_slots:
            stop = min(stop, first - first % _NARROWING_PERIOD + _NARROWING_PERIOD)
        if first < span.num_warmup:
            return span._replace(stop=min(stop, first + compiled.TRACED_SWEEPS))
        last_label = (span.labels_at(first) + labels - 1) * span.label_stride
        last_draw = min(span.draw_at(first) + draws - 1, last_label)
        return span._replace(stop=min(stop, span.num_warmup + (last_draw + 1) * span.thinning))


def _head(buffer: jax.Array, count: int) -> jax.Array:
    """At least the first `count` entries, in one of a few lengths since each is a program."""
    return jax.lax.slice_in_dim(
        buffer, 0, min(count and 1 << (count - 1).bit_length(), len(buffer))
    )


def _join_copies(copies: tuple[list[Future[Record]], ...]) -> Record:
    batches = [record.join([each.result() for each in batch], axis=1) for batch in copies]
    return record.join(batches, axis=0)


def _blank_results(program: Program) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), program.shapes())
