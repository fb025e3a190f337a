"""The slopes of a function of an array, by finite differences that keep within bounds and check their own step."""

import contextlib
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import SolverError
from mhe.runtime.guarded import Guarded, moved

# A step is in doubt where the slopes on its two sides differ so many times more than its length explains.
_ROUGH = 100
# Other steps are then tried, this factor apart, and at most so many.
_FACTOR, _LONGER, _SHORTER = 16, 2, 4
# At most so many points are remembered, and so many numbers in all.
_POINTS, _NUMBERS = 4096, 4e6


class Quotient(NamedTuple):
    """By row: the slope from three points; and the ``gap`` between the ``first`` and ``second`` from two."""

    slope: Array
    gap: Array
    first: Array
    second: Array


class Differences:
    """``tolerance`` is the relative error of the function's results.

    A column of the Jacobian is found only when it is asked for. Results are remembered for the very same point only,
    so none depends on what was asked before.
    """

    def __init__(self, function: Guarded, tolerance: float) -> None:
        self._function, self._extents, self.shape = function, function.extents, (function.rows, len(function.extents))
        self._share, self._tolerance = tolerance ** (1 / 3), tolerance
        self._unknown = Quotient(*np.full((4, function.rows), np.nan))
        self._at = lru_cache(int(min(max(_NUMBERS / (math.prod(self.shape) + 1), 16), _POINTS)))(self._record)

    def value(self, z: Array) -> Array:
        return self._at(z.tobytes())[0]

    def columns(self, z: Array, which: list[int]) -> Array:
        """These columns of the Jacobian, a row each."""
        value, known = self._at(z.tobytes())
        for j in which:
            if j not in known:
                with np.errstate(all="ignore"):
                    known[j] = self._column(z, value, j) if np.isfinite(value).any() else value
        return np.array([known[j] for j in which]).reshape(len(which), len(value))

    def _record(self, key: bytes) -> tuple[Array, dict[int, Array]]:
        return self._function(np.frombuffer(key)), {}

    def _column(self, z: Array, value: Array, j: int) -> Array:
        lower, upper, scale, _ = self._extents[j]
        # An entry's size misleads at zero and far from it, and its scale under a vague prior. The step is between them.
        size = min(math.sqrt(scale * (abs(z[j]) + 0.01 * scale)), 100 * scale)
        h = self._share * size + min(1000 * self._tolerance, self._share) * abs(z[j])
        most = (upper - lower) / 4 or math.inf
        best = self._quotient(z, value, j, h := min(h, most))
        if not self._rough(best, value, h).any():
            return best.slope
        # Close to zero or to a bound, a function such as log varies on the scale of the distance that is left.
        if 0 < (short := self._share * min(abs(z[j]), z[j] - lower, upper - z[j])) < h / _FACTOR:
            with contextlib.suppress(SolverError):
                other = self._quotient(z, value, j, short)
                clear = short * np.abs(other.slope) > 1000 * self._tolerance * np.abs(value)
                clear &= other.gap < 10 * self._share * np.abs(other.slope)
                best = Quotient(*np.where(self._rough(best, value, h) & clear, other, best))
        # The gap shrinks with the step where curvature causes it, and grows where noise or a jump does.
        for factor, tries in ((1 / _FACTOR, _SHORTER), (_FACTOR, _LONGER)):
            doubted = self._rough(best, value, h)
            for step in (h * factor**k for k in range(1, tries + 1)):
                if not doubted.any() or not 1e-13 * abs(z[j]) < step <= most:
                    break
                try:
                    other = self._quotient(z, value, j, step)
                except SolverError:
                    break
                # A step that changes nothing may be lost in the function's rounding.
                better = doubted & (other.gap < best.gap / 2) & ((other.slope != 0) | (other.gap != 0))
                best = Quotient(*np.where(better, other, best))
                doubted = better & self._rough(best, value, h)
        # What the longest step leaves rough has a jump on one side, such as an angle's wrap. The other side counts.
        milder = np.where(np.abs(best.first) < np.abs(best.second), best.first, best.second)
        return np.where(doubted, milder, best.slope)

    def _rough(self, quotient: Quotient, value: Array, h: float) -> Flags:
        explained = min(_ROUGH * self._share, 0.5) * np.abs(quotient.slope) + self._tolerance / h * np.abs(value)
        return quotient.gap > explained

    def _quotient(self, z: Array, value: Array, j: int, h: float) -> Quotient:
        """Central; or from one side, if the other is out of bounds or undefined."""
        lower, upper, *_ = self._extents[j]
        if not lower <= z[j] <= upper or lower == upper:
            lower, upper = (z[j], z[j] + 2 * h) if lower == upper else (-math.inf, math.inf)
        found: dict[int, tuple[float, Array]] = {}
        failure, best = None, self._unknown
        for pair in ((-1, 1), (1, 2), (-1, -2)):
            if z[j] + min(pair) * h < lower or z[j] + max(pair) * h > upper:
                continue
            try:
                for k in pair:
                    if k not in found:
                        other = moved(z, j, z[j] + k * h)
                        found[k] = (step := other[j] - z[j]), (self._function(other) - value) / step
            except SolverError as error:
                failure = error
                continue
            (a, first), (b, second) = found[pair[0]], found[pair[1]]
            quotient = Quotient((b * first - a * second) / (b - a), np.abs(second - first), first, second)
            best = quotient if pair == (-1, 1) else Quotient(*np.where(np.isfinite(best.slope), best, quotient))
            if math.isfinite(sum(best.slope.tolist())) or (np.isfinite(best.slope) >= np.isfinite(value)).all():
                return best
        if failure:
            raise failure
        return best
