"""Time: turning calls into events, in the order in which they apply."""

import datetime
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhe.arrays import Array
from mhe.errors import DataError, warn
from mhe.model.model import Model

# A step model's clock may jitter by this share of dt and still count as on its grid.
_JITTER = 0.2
# A gap of more steps is a slip in the time's unit or origin, and would run for minutes.
_MOST_STEPS = 1_000_000
# A clock beyond this many seconds may count from 1970.
_UNIX = 1e8


@dataclass(slots=True)
class Read:
    """A measurement at ``t``. ``R`` is None for the model's."""

    t: float
    u: Array | None
    y: Array
    R: Array | None


@dataclass(slots=True)
class Move:
    """An interval of length ``dt`` that ends at ``t``. ``root`` is that of another ``Q`` than the model's."""

    t: float
    u: Array | None
    dt: float
    root: Array | None


@dataclass(slots=True)
class Jump:
    """A ``change`` of the state at ``t``, with the covariance ``spread spread'``."""

    t: float
    u: Array | None
    change: Array
    spread: Array


@dataclass(slots=True)
class Switch:
    """A change of model."""

    before: Model
    after: Model


Event = Read | Move | Jump | Switch


def seconds(date: Any) -> float:
    """A date's seconds since 1970, which an estimator can go on from with no origin to remember. No zone means UTC."""
    if date != date:
        raise DataError("t is NaT. Give the date of the reading, or None for the estimator's time.")
    if isinstance(date, datetime.datetime) and date.utcoffset() is not None:
        return date.timestamp()
    return float(np.datetime64(date, "us").astype(np.int64) / 1e6)


def between(start: float, end: float) -> float:
    """The interval. Seconds since 1970 lack the digits for an exact 0.01, so whole milliseconds are restored."""
    dt = end - start
    return round(dt, 3) if end > _UNIX and abs(round(dt, 3) - dt) <= math.ulp(end) < dt / 2 else dt


class Clock:
    """The times that a model can tell apart, and the intervals that it can cross."""

    def __init__(self, model: Model) -> None:
        self._dt, self._continuous = model.dt, model.equations.continuous

    def same(self, a: float, b: float, beside: float = math.inf) -> bool:
        """Whether two times are one. For an ode, their difference must be nothing ``beside`` the nearest interval."""
        return abs(a - b) <= self._slack(beside) + 8 * math.ulp(a)

    def _slack(self, beside: float = math.inf) -> float:
        return 1e-6 * min(self._dt, beside) if self._continuous else _JITTER * self._dt

    def steps(self, dt: float, end: float) -> int:
        """Into how many moves an interval that ends at this time is cut. It is zero if it cannot be crossed."""
        if not 0 < dt < math.inf:
            return 0
        if self._continuous:
            return 1
        if dt / self._dt > _MOST_STEPS + 1:
            return 0
        steps = round(dt / self._dt)
        on_the_grid = self.same(end, end - dt + steps * self._dt)
        return steps if on_the_grid else 0

    def moves(self, start: float, dt: float, end: float, u: Array | None, root: Array | None) -> list[Move]:
        """The intervals from ``start`` to ``end``, which lie ``dt`` apart."""
        if self._continuous or dt == self._dt:
            return [Move(end, u, dt, root)]
        if dt / self._dt > _MOST_STEPS + 1:
            raise DataError(
                f"From t = {start:g} to {end:g} is {round(dt / self._dt):,} steps of dt = {self._dt:g}, above the "
                f"limit of {_MOST_STEPS:,}. Check the unit of t, or call reset() to start afresh."
            )
        if not (steps := self.steps(dt, end)):
            raise DataError(
                f"From t = {start:.12g} to {end:.12g} is not a whole number of steps of dt = {self._dt:g}. "
                "A step model moves in whole steps: correct its dt, or write it as an ode."
            )
        return [Move(end - dt * (steps - k) / steps, u, self._dt, root) for k in range(1, steps + 1)]

    def intervals(self, times: Array) -> Array | None:
        """The interval before each of a log's times, from zero. None if any two differ, but could count as the same."""
        lengths = np.diff(times, prepend=times[0])
        slack = self._slack() + 8 * np.spacing(np.abs(times))
        if ((lengths != 0) & (lengths <= slack)).any():
            return None
        return np.append(0, [*map(between, times[:-1].tolist(), times[1:].tolist())]) if times[-1] > _UNIX else lengths

    def doubt(self, times: Array) -> None:
        """Jitter averages out. Samples that are always a little further apart than ``dt`` mean that it is wrong."""
        steps = np.diff(times) / self._dt
        single = steps[np.abs(steps - 1) <= _JITTER]
        if not self._continuous and len(single) >= 10 and abs(single.mean() - 1) > _JITTER / 4:
            spacing = f"The samples lie {single.mean() * self._dt:.3g} apart"
            warn(f"{spacing}, but each counts as one step of dt = {self._dt:g}. Correct dt.")

    def dated(self, date: Any, now: float, moved: bool) -> float:
        """The time of a date, on a clock that stands at ``now`` and has ``moved`` before or not."""
        t = seconds(date)
        if now < _UNIX < t - now:
            raise DataError(
                f"t is a date, but the estimator's clock was started by numbers, and stands at {now:g}. Give t as the "
                "time since that start, such as (date - log.dates[0]).total_seconds(); or call reset() first."
            )
        for unit, length in (("minutes", 60), ("hours", 3600), ("days", 86_400)):
            if not moved and abs((t - now) / length - self._dt) < _JITTER * self._dt:
                warn(
                    f"Dates count in seconds, so the first readings lie {t - now:g} apart, but dt is {self._dt:g}. "
                    f"For a model in {unit}, give t as a number of {unit}."
                )
        return t
