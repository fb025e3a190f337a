"""When to look for a lower minimum than the warm start's.

A search comes at once when the fit gets worse than chance allows, and otherwise as a routine that thins out while it
finds nothing. Only the data decide, never the clock, so a replay or a restored checkpoint searches at the same samples.

A schedule is four numbers, which these functions change in place: the samples to wait until the next routine search;
the period of that routine; the alarm level, above which a misfit brings a search forward; and twice the last cost.
"""

import math

from mhe.arrays import Array

# The period grows by the first factor after a search in vain, and by the second where the model was too nearly linear
# to search. It starts at the first length, and is at most the second.
_IN_VAIN = 1.3
_LINEAR = 2.0
_FIRST = 0.5
_LONGEST = 200.0
# Per sample, a raised alarm level keeps this share of itself. So a lasting misfit is searched every 35 samples or so.
_FADING = 0.98


def restart(schedule: Array, cost: float) -> None:
    """Search at the next sample, and often after it."""
    schedule[...] = 0, _FIRST, 1, 2 * cost


def is_due(schedule: Array, cost: float, readings: float, outputs: int) -> bool:
    """Whether to search now. If not, the schedule moves on by a sample."""
    wait, period, alarm, before = schedule.tolist()
    if wait < 1 or _misfit(2 * cost, before, readings, outputs) > alarm:
        return True
    schedule[...] = wait - 1, period, alarm * _FADING if alarm > 1 else alarm, 2 * cost
    return False


def postpone(schedule: Array, cost: float, readings: float, outputs: int, searched: bool) -> None:
    """After a search that found nothing, or that had no start to try."""
    wait, period, alarm, before = schedule.tolist()
    misfit = _misfit(2 * cost, before, readings, outputs)
    if misfit > alarm:
        alarm = min(2 * misfit, 4 * alarm)  # In steps, so that one outlier does not silence the alarm for long.
    if wait >= 1:
        wait -= 1
    else:
        wait = period = min(period * (_IN_VAIN if searched else _LINEAR), _LONGEST)
    schedule[...] = wait, period, alarm, 2 * cost


def _misfit(squares: float, before: float, readings: float, outputs: int) -> float:
    """As a multiple of what chance allows. The rise since the last sample counts too, as a long window hides it."""
    return max(squares / _chi_square(readings), (squares - before) / _chi_square(outputs))


def _chi_square(degrees: float) -> float:
    """What a chi-square variable exceeds about once in 200."""
    return degrees + 3.6 * math.sqrt(degrees) + 3.5
