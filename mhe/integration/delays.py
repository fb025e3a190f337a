"""Dead time: from the inputs that were given to those that act."""

import math
from collections.abc import Mapping

import numpy as np

from mhe.arrays import Array
from mhe.model.equations import Equations
from mhe.runtime.compiler import Target
from mhe.runtime.exports import Exports

# Beside what the delays need, so many inputs are remembered, for a switch to longer delays.
_SPARE = 100
# A change that misses an end of the interval by this share of the shortest time, and so many ulps, belongs to that end.
_SLACK = 1e-6
_ULPS = 4


class Line:
    """A delay line: it fills in the ``u`` of these equations from a ``past``, which like all state is never edited.

    A past has a row for each input that was held, the newest last: for how long, and its values. The oldest row counts
    as having held for ever. Its duration is zero if it is the first input that was given. Without delays, the past
    stays empty.
    """

    def __init__(self, delays: Mapping[str, float], dt: float, equations: Equations) -> None:
        self._equations, self._dt, self._tail = equations, dt, equations.tail
        self._which, self._delays = list(equations.delayed), np.array(list(delays.values()))
        self._idle = equations.idle
        self.empty: Array = np.zeros((0, 1 + equations.inputs))

    def exports(self, target: Target) -> Exports:
        """In C, the past has room for inputs that change four times per ``dt``. Exported code never switches."""
        spare = 2 if target is Target.EXPORT else _SPARE
        return {
            "INPUTS": self._equations.inputs,
            "WEIGHT": self._equations.weight,
            "CHANGES": self._equations.changes,
            "DELAYS": len(self._which),
            "DELAYED": tuple(self._which),
            "DELAY_SLACK": _SLACK,
            "DELAY_ULPS": _ULPS,
            "SPARE": spare,
            "PAST": spare + max(4 * math.ceil(self._delays.max() / self._dt), 16) + 2 if self._which else 0,
        }

    def after(self, past: Array, u: Array | None, dt: float) -> Array:
        """The past once ``u`` has been held for ``dt``, which may be zero."""
        if u is None or not self._which:
            return past
        past = past if len(past) else np.append(0, u)[None]
        if not dt:
            return past
        if past[-1, 0] and np.array_equal(past[-1, 1:], u):
            past, dt = past[:-1], dt + past[-1, 0]
        past = np.vstack((past, np.append(dt, u)))
        return past[-np.count_nonzero(past[::-1, 0].cumsum() <= self._delays.max()) - _SPARE :]

    def reaches(self, past: Array) -> bool:
        """Whether it goes back as far as the delays."""
        return not self._delays.any() or (len(past) > 0 and (not past[0, 0] or past[:, 0].sum() >= self._delays.max()))

    def now(self, past: Array, u: Array, t: float) -> Array:
        """What acts at the time ``t``, if ``u`` is given from then on."""
        if not len(u):
            return self._tail
        held = self._idle.copy()
        held[: len(u)] = u
        if self._which:
            self._fill(held, np.array([0.0, 1.0]), *self._arrivals(past, u, math.inf, t))
        return held

    def along(self, t: Array, u: Array) -> Array:
        """What acts at each row of a log."""
        if not self._which:
            return np.hstack((u, np.tile(self._tail, (len(u), 1))))
        past, rows = self.empty, []
        for now, dt, given in zip(t.tolist(), np.diff(t, append=t[-1]).tolist(), u, strict=True):
            rows.append(self.now(past, given, now))
            past = self.after(past, given, dt)
        return np.array(rows)

    def ahead(self, past: Array, u: Array, dt: float, t: float, weight: float = 1.0) -> list[tuple[Array, float]]:
        """What acts over an interval that ends at ``t``, and for how long.

        That is one pair, unless more changes arrive than an interval has pieces for. Noise that is added, times
        ``weight``, then comes at the end of the last.
        """
        if not (self._which and dt):
            return [(self.now(past, u, t), dt)]
        (times, values), held, most = self._arrivals(past, u, dt, t), np.concatenate((u, self._tail)), len(self._which)
        if not self._equations.continuous:
            held[self._which] = (np.diff(np.clip(times, 0, dt), axis=0, append=dt) / dt * values).sum(axis=0)
            return [(held, dt)]
        changes = times[1:][(values[1:] != values[:-1]) & (times[1:] > 0) & (times[1:] < dt)]
        edges, parts = np.array([0, *sorted(set(changes.tolist())), dt]), []
        for first in range(0, len(edges) - 1, most + 1):
            own, part = edges[first : first + most + 2], held.copy()
            self._fill(part, own, times, values)
            part[self._equations.weight] = weight * dt / (dt - own[0]) if own[-1] == dt else 0
            parts.append((part, float(own[-1] - own[0])))
        return parts

    def weight(self, held: Array) -> float:
        """The weight on the added noise that ``ahead`` wrote into an interval's input."""
        return held.item(self._equations.weight) if self._equations.changes else 1.0

    def _arrivals(self, past: Array, u: Array, dt: float, t: float) -> tuple[Array, Array]:
        """By row of the past and then ``u``, and by delayed input: in how long it begins to act, and its value."""
        rows = np.vstack((past, np.append(dt, u)))
        rows[0, 0] = math.inf
        starts = np.append(-rows[-2::-1, 0].cumsum()[::-1], 0) if len(past) else np.array([-math.inf])
        times = starts[:, None] + self._delays
        shortest = np.minimum(np.minimum(rows[:, 0], np.roll(rows[:, 0], 1)), self._dt)
        slack = _SLACK * shortest[:, None] + _ULPS * math.ulp(0 if math.isnan(t) else t)
        times[np.abs(times) <= slack] = 0
        if math.isfinite(dt):
            times[(times > 0) & (np.abs(times - dt) <= slack)] = dt
        return times, rows[:, 1:][:, self._which]

    def _fill(self, held: Array, edges: Array, times: Array, values: Array) -> None:
        """Write the pieces between these edges. Those that are left over have no length, and repeat the last."""
        equations, count = self._equations, self._equations.changes + 1
        starts = edges[np.minimum(np.arange(count), len(edges) - 2)]
        acting = np.take_along_axis(values, (times <= starts[:, None, None]).sum(axis=1) - 1, axis=0)
        held[self._which] = acting[0]
        if equations.changes:
            shares = np.append(np.diff(edges), np.zeros(count + 1 - len(edges))) / (edges[-1] - edges[0])
            later = np.column_stack((shares, acting))[1:].ravel()
            held[equations.weight + 1 : equations.weight + 1 + len(later)] = later
