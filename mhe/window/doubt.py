"""When to look for a lower minimum than the warm start's.

A look comes at once when the fit gets worse than chance allows, and otherwise as a routine that thins out while it
finds nothing. Only the data decide, never the clock, so a replay or a restored checkpoint looks at the same samples.
"""

import math
from dataclasses import dataclass
from functools import cache

# The pause between routine looks grows by the first factor after a search in vain, and by the second where the
# model was too straight to search. It is at most so many samples.
_IN_VAIN, _STRAIGHT, _LONGEST = 1.3, 2.0, 200
# Per sample, a raised alarm level keeps this share of itself. So a lasting misfit is searched every 35 samples or so.
_FADING = 0.98


@dataclass(slots=True)
class Doubt:
    """The schedule of the looks. Like all state, it is never edited."""

    wait: float = 0.0  # the samples until the next routine look
    pause: float = 0.5  # the period of that routine
    alarm: float = 1.0  # a misfit of this many times what chance allows brings a look forward
    squares: float = 0.0  # twice the cost of the last window

    def calm(self, squares: float, readings: float, outputs: int) -> "Doubt | None":
        """The doubt one sample on; or None if a look is due. The cost's rise counts too: long windows hide it."""
        wait, alarm = self.wait, self.alarm
        if wait < 1 or squares > alarm * _allowed(readings) or squares - self.squares > alarm * _allowed(outputs):
            return None
        return Doubt(wait - 1, self.pause, alarm * _FADING if alarm > 1 else alarm, squares)

    def in_vain(self, squares: float, readings: float, outputs: int, searched: bool) -> "Doubt":
        """The doubt after a look that found nothing."""
        surprise = max(squares / _allowed(readings), (squares - self.squares) / _allowed(outputs))
        # One outlier must not silence the alarm for long, so its level rises in steps.
        alarm = min(2 * surprise, 4 * self.alarm) if surprise > self.alarm else self.alarm
        if self.wait >= 1:
            return Doubt(self.wait - 1, self.pause, alarm, squares)
        pause = min(self.pause * (_IN_VAIN if searched else _STRAIGHT), _LONGEST)
        return Doubt(pause, pause, alarm, squares)


@cache
def _allowed(readings: float) -> float:
    """What a chi-square variable exceeds about once in 200."""
    return readings + 3.6 * math.sqrt(readings) + 3.5
