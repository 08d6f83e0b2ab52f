"""How often the costly moves run. Warm-up sets it from how well the chains mix, and then it stays.

Nothing here depends on the clock or on `num_samples`, so a seed gives one run however it is cut.
"""

import math

import numpy as np
from jaxtyping import Float

from nlpmix_jax.posterior.diagnostics import is_settled, rhat_and_ess
from nlpmix_jax.samplers.pace import FULL_EFFORT, greatest_effort

# In a run of the default length. Many chains share the work, but R-hat needs some from each.
_WANTED_ESS, _ESS_A_CHAIN = 1000, (50, 250)
_SHORTEST_WINDOW = 32
_CUT = 4
# A K+ that stands still may be about to move, so this many rows a sweep go on being tried.
# A small cluster that plain sweeps open lingers without the moves, so they keep some of the bound.
_WATCHED_ROWS, _WATCHED_SHARE = 50, 16


def default_num_samples(num_rows: int) -> int:
    """Few rows leave the number of clusters uncertain, and make sweeps cheap."""
    return int(np.clip(round(5e6 / num_rows, -3), 1000, 10000))


def reviews(num_warmup: int) -> list[int]:
    """The sweeps at which the effort is set again."""
    return [eighths * num_warmup // 8 for eighths in (1, 2, 4, 6, 8)]


def revise(
    effort: int, trace: Float[np.ndarray, "2 chain sweep"], num_warmup: int, num_rows: int
) -> int:
    """Less effort if the chains mix well enough, and otherwise as much more as they fall short.

    `trace` holds K+ and the log likelihood in each sweep so far.
    """
    done = trace.shape[-1]
    counts, fits = trace[..., done - min(done // 2, num_warmup // 4) :]
    if fits.shape[-1] < _SHORTEST_WINDOW or np.isnan(fits).any():
        return effort
    settled = is_settled(counts)
    size = min(rhat_and_ess(each)[1] for each in ([fits] if settled else [fits, counts]))
    # So short a window often flatters, by a share that falls with the root of its ESS.
    size -= 3 * size / (3 + math.sqrt(size))
    expected = size / fits.size * default_num_samples(num_rows)
    wanted = np.clip(_WANTED_ESS / len(fits), *_ESS_A_CHAIN)
    if not expected >= wanted:
        shortfall = wanted / expected if expected > 0 else FULL_EFFORT
        effort = math.ceil(max(effort, 1) * shortfall)
    elif done < num_warmup:
        # The last review makes no cut, as nothing would test it.
        effort //= _CUT
    least = min(math.ceil(FULL_EFFORT * _WATCHED_ROWS / num_rows), FULL_EFFORT // _CUT)
    most = greatest_effort(num_rows)
    return min(max(effort, max(least, most // _WATCHED_SHARE) * settled), most)
