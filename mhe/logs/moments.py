"""The time and the date of a stream's rows, one row at a time."""

import datetime
import math
import zoneinfo
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from mhe.errors import DataError
from mhe.logs.axis import shared_axis
from mhe.logs.clocks import NUMBERS
from mhe.logs.heading import Line
from mhe.logs.options import SECONDS, Options, flag
from mhe.logs.stamps import DAY, TIMES_OF_DAY, is_duration
from mhe.logs.writing import last_digit

UNTIMED = "no times"


class UnsettledError(DataError):
    """A fault that every row would have, and that only an option can mend."""


class Calendar(NamedTuple):
    """What the earlier rows have settled. Stamps are nanoseconds."""

    kind: str | None = None
    order: str | None = None  # of day, month and year
    origin: int | None = None  # the stamp at t = 0
    latest: int | None = None
    tick: int = 0  # divides all dates so far, and so says how many digits they need


class Moment(NamedTuple):
    t: float
    date: pd.Timestamp | None
    calendar: Calendar  # as it is once this row counts

    @property
    def written(self) -> str:
        return "" if self.date is None else self.date.isoformat(timespec=last_digit(self.calendar.tick))


def moment(line: Line, calendar: Calendar, dt: float, options: Options) -> Moment:
    """Read a row's time as that of a file with this one row, and put it on the clock of the rows before."""
    # A lone row cannot show which of the two hours at the end of summer time it is in, so the zone is applied here.
    local = replace(options, timezone=None, dates=options.dates or calendar.order)
    axis = shared_axis([(line.columns(), line.places)], dt, local)
    clock = axis.clocks[0]
    begun, calendar = calendar.kind is not None, of_kind(calendar, clock.kind)
    order, stamp = next((order, it[0].item()) for order, it in clock.readings.items())
    unit = SECONDS[options.time_unit or "s"]
    date = None
    if axis.dates:
        date = _zoned(int(axis.dates[0][0]), axis.zone, options.timezone, calendar.latest)
        step = round(dt * unit * 1e9)
        tick = math.gcd(calendar.tick, date.value, 0 if step % 10**6 else step)
        stamp, calendar = date.value, calendar._replace(tick=tick, latest=date.value)
    elif clock.dated:
        raise (DataError if begun else UnsettledError)(
            f"{clock.place(0)}, which does not show the order of day, month and year. "
            f"Pass {flag('dates', order)} or yours."
        )
    if clock.kind == NUMBERS:
        return Moment(float(axis.times[0][0]), date, calendar)
    if clock.kind == TIMES_OF_DAY and calendar.latest is not None and not is_duration(clock.readings[order]):
        stamp += DAY * round((calendar.latest - stamp) / DAY)
    origin = stamp if calendar.origin is None else calendar.origin
    t = (stamp - origin) / 1e9 / unit
    shown = order if len(clock.readings) == 1 and not options.dates else calendar.order
    return Moment(t, date, calendar._replace(order=shown, origin=origin, latest=stamp))


def of_kind(calendar: Calendar, kind: str) -> Calendar:
    if calendar.kind not in (None, kind):
        raise DataError(f"It has {kind} for a clock, but the rows before had {calendar.kind}.")
    return calendar._replace(kind=kind)


def _zoned(stamp: int, own: Any, name: str | None, latest: int | None) -> pd.Timestamp:
    """A local time that comes twice is the first, unless the rows before have left that behind."""
    if own is not None or name is None:
        return pd.Timestamp(stamp) if own is None else pd.Timestamp(stamp, tz="UTC").tz_convert(name or own)
    zone, wall = zoneinfo.ZoneInfo(name), datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=stamp // 10**9)
    first, second = (stamp - int(zone.utcoffset(wall.replace(fold=it)).total_seconds()) * 10**9 for it in (0, 1))  # type: ignore[union-attr]
    if second < first:
        raise DataError(f"{name} skipped {wall} as summer time began. Name the zone that the clock keeps.")
    behind = latest is not None and latest - first >= (second - first) / 2
    return pd.Timestamp(second if behind else first, tz="UTC").tz_convert(zone)
