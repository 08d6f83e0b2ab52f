"""How often each costly move runs. Warm-up sets that for every later sweep.

Nothing here depends on the clock or on `num_samples`, so a seed gives one run however it is cut.
A short run still gets the effort that it needs, since it is the start of a long one, and the
effort starts high.
"""

import math

import numpy as np
from jaxtyping import Bool, Float, Int

from nlpmix_jax.posterior.convergence import is_settled, rhat_and_ess
from nlpmix_jax.samplers.schedule import COSTLY_MOVES, FULL_EFFORT, Schedule, greatest_effort

# In the order of `COSTLY_MOVES`.
Efforts = Int[np.ndarray, " moves"]
# Of each sweep of warm-up: K+, the log likelihood, and how many attempts of each costly move were
# accepted, or NaN if it made none.
Trace = Float[np.ndarray, "traced chain sweep"]

# In a run of the default length. Many chains share the work, but each must forget its start.
_WANTED_ESS, _ESS_A_CHAIN = 1000, (150, 250)
_SHORTEST_WINDOW = 32
_CUT = 4
_MANY_ROWS = 2048
# A K+ that stands still may be about to move, so this many rows a sweep go on being tried.
_WATCHED_ROWS = 50
# Every this many sweeps, a move that finds nothing is cut if the chains agree.
_PERIOD = 16
# It finds nothing if it was accepted less than once in this many of its latest sweeps.
_IDLE_SWEEPS = 32
# Over so few sweeps, chains agree if K+ stands still and the R-hat of the fit is below this.
_AGREEING_RHAT = 1.3
# The effort of kept sweeps falls when their number doubles, from this one.
_FIRST_STAGE = 128


def default_num_samples(num_rows: int) -> int:
    """Few rows leave the number of clusters uncertain, and make sweeps cheap."""
    return int(np.clip(round(5e6 / num_rows, -3), 1000, 10000))


def initial(sweep: int, num_warmup: int, num_rows: int) -> Efforts:
    """The efforts of a run that knows nothing yet of how it mixes."""
    most = greatest_effort(num_rows)
    # Growing needs only a dozen splits, and on many rows each attempt is dear.
    if sweep < Schedule().growing_sweeps(num_warmup) and num_rows > _MANY_ROWS:
        most = min(most, FULL_EFFORT // _CUT)
    return np.full(len(COSTLY_MOVES), most)


def may_fall(efforts: Efforts, trace: Trace, num_rows: int) -> bool:
    """Whether any move could be cut between reviews. If not, stretches need not stop for that."""
    is_made = _is_made(trace)
    return not is_made.any() or bool((efforts[is_made] > _least_effort(num_rows)).any())


def next_change(sweep: int, num_warmup: int, may_fall: bool = True) -> int:
    """The first later sweep at which the efforts may change."""
    if sweep >= num_warmup:
        return num_warmup + _stage(sweep - num_warmup)
    period = sweep - sweep % _PERIOD + _PERIOD if may_fall else num_warmup
    marks = (period, Schedule().growing_sweeps(num_warmup), *_reviews(num_warmup))
    return min(mark for mark in marks if mark > sweep)


def revise(efforts: Efforts, trace: Trace, num_warmup: int, num_rows: int) -> Efforts:
    """The efforts for the sweeps that follow `trace`."""
    done = trace.shape[-1]
    if done == Schedule().growing_sweeps(num_warmup):
        return initial(done, num_warmup, num_rows)
    if done in _reviews(num_warmup):
        return _review(efforts, trace, num_warmup, num_rows)
    if (
        done % _PERIOD
        or done < Schedule().growing_sweeps(num_warmup)
        or not _agree(trace, num_warmup)
    ):
        return efforts
    cut = np.maximum(efforts // _CUT, np.minimum(efforts, _least_effort(num_rows)))
    return np.where(_is_idle(trace), cut, efforts)


def after_warmup(
    efforts: Efforts, trace: Trace, sweep: int, num_warmup: int, num_rows: int
) -> Efforts:
    """Warm-up's efforts, raised for as long as a run that ended there would fall short."""
    window = _window(trace, num_warmup)
    if window is None or is_settled(window[0]):
        return efforts
    rate = max(_ess_rate(window) * trace.shape[1], 1e-9)
    needed = min(_WANTED_ESS / rate, default_num_samples(num_rows))
    # Variance adds up over the stages, and the root spreads the work best among them.
    boost = max(math.sqrt(needed / _stage(sweep - num_warmup)), 1.0)
    return np.minimum(np.ceil(efforts * boost), greatest_effort(num_rows)).astype(efforts.dtype)


def kept_share(
    efforts: Efforts, trace: Trace, sweeps: int, num_warmup: int, num_rows: int
) -> float:
    """The share of the sweeps from warm-up to this one that made any of the moves in `trace`."""
    first, total = num_warmup, 0
    is_made = _is_made(trace)
    while first < sweeps:
        stop = min(next_change(first, num_warmup), sweeps)
        own = after_warmup(efforts, trace, first, num_warmup, num_rows)
        first, total = stop, total + (stop - first) * max(own[is_made], default=own[0])
    return float(total / (FULL_EFFORT * (sweeps - num_warmup)))


def _reviews(num_warmup: int) -> list[int]:
    return [eighths * num_warmup // 8 for eighths in (1, 2, 4, 6, 8)]


def _stage(sweeps: int) -> int:
    """The end of the stage that holds this sweep after warm-up."""
    return max(1 << sweeps.bit_length(), _FIRST_STAGE)


def _review(efforts: Efforts, trace: Trace, num_warmup: int, num_rows: int) -> Efforts:
    """Less effort if the chains mix well enough, and otherwise as much more as they fall short."""
    window = _window(trace, num_warmup)
    if window is None:
        return efforts
    settled = is_settled(window[0])
    expected = _ess_rate(window) * default_num_samples(num_rows)
    wanted = np.clip(_WANTED_ESS / trace.shape[1], *_ESS_A_CHAIN)
    if not expected >= wanted:
        shortfall = min(wanted / expected, FULL_EFFORT) if expected > 0 else FULL_EFFORT
        raised = np.ceil(np.maximum(efforts, 1) * shortfall).astype(efforts.dtype)
        is_useless = _is_idle(trace) & _agree(trace, num_warmup)
        efforts = np.where(is_useless, efforts, raised)
    elif trace.shape[-1] < num_warmup:
        # The last review makes no cut, as nothing would test it.
        efforts = efforts // _CUT
    return np.clip(efforts, _least_effort(num_rows) * settled, greatest_effort(num_rows))


def _least_effort(num_rows: int) -> int:
    return min(math.ceil(FULL_EFFORT * _WATCHED_ROWS / num_rows), FULL_EFFORT // _CUT)


def _window(trace: Trace, num_warmup: int) -> Float[np.ndarray, "traced chain latest"] | None:
    """The latest sweeps, if they are enough to judge by."""
    done = trace.shape[-1]
    window = trace[..., done - min(done // 2, num_warmup // 4) :]
    return None if window.shape[-1] < _SHORTEST_WINDOW or np.isnan(window[1]).any() else window


def _ess_rate(window: Trace) -> float:
    """Effective draws of K+ and the log likelihood, for each sweep of one chain."""
    counts, fits = window[:2]
    size = min(rhat_and_ess(each)[1] for each in ([fits] if is_settled(counts) else [fits, counts]))
    # So short a window often flatters, by a share that falls with the root of its ESS.
    return (size - 3 * size / (3 + math.sqrt(size))) / fits.size


def _agree(trace: Trace, num_warmup: int) -> bool:
    """Whether the chains stand together. Early on, a long window would still hold their search."""
    is_early = trace.shape[-1] <= num_warmup // 4
    window = trace[..., -_PERIOD:] if is_early else _window(trace, num_warmup)
    if window is None or np.isnan(window[1]).any():
        return False
    return is_settled(window[0]) and rhat_and_ess(window[1])[0] < _AGREEING_RHAT


def _is_made(trace: Trace) -> Bool[np.ndarray, " moves"]:
    return ~np.isnan(trace[2:, 0]).all(axis=1)


def _is_idle(trace: Trace) -> Bool[np.ndarray, " moves"]:
    """For each move, whether its latest attempts found next to nothing."""

    def is_idle(accepted: Float[np.ndarray, "chain sweep"]) -> bool:
        sweeps = np.flatnonzero(~np.isnan(accepted[0]))
        latest = accepted[:, sweeps[-math.ceil(_IDLE_SWEEPS / len(accepted)) :]]
        return latest.size >= _IDLE_SWEEPS and latest.sum() * _IDLE_SWEEPS < latest.size

    return np.array(list(map(is_idle, trace[2:])))
