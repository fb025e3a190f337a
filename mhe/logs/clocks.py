"""The time columns of one or more tables, on one axis in the model's unit."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.logs.cells import ABSENT, is_stamp, is_value, plain
from mhe.logs.headers import time_unit
from mhe.logs.hhmmss import as_seconds, fits_clock, is_declared, turn_of_clock
from mhe.logs.numbers import numbers
from mhe.logs.options import DATE_ORDERS, SECONDS, Options, flag
from mhe.logs.stamps import DAY, stamps, times_of_day, untimed
from mhe.logs.tables import Columns

# Samples this many times closer or further apart than the model's dt are suspect; and within so many, they fit.
_SUSPECT, _FITTING = 20, 2.5
# A spreadsheet counts days from 1899-12-30.
_SERIAL_1970 = 25_569
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:([0-2]\d)([0-5]\d)([0-5]\d)?)?")


class TimeColumn:
    """``readings`` holds the times under each order of day and month that fits: as numbers, or nanoseconds."""

    def __init__(self, source: Columns, columns: tuple[int, ...], options: Options) -> None:
        table, self._source, self._columns, self._column = source.table, source, columns, columns[-1]
        cells = source.cells(self._column)
        if len(columns) > 1:
            day, clock = _texts(source.cells(columns[0])), _texts(cells)
            if re.fullmatch(r"\d+(\.\d*)?", clock.iloc[0]):
                clock = self._with_colons(numbers(source, cells, self._column, options), clock.iloc[0])
            cells = (day.str.removesuffix(" 00:00:00") + " " + clock).str.strip()
        for k in np.flatnonzero(cells.isna())[:1]:
            raise untimed(self.place(k))
        self.unit: str | None = None
        self.zone = None
        self.readings: dict[str, np.ndarray]
        if all(_COMPACT.fullmatch(str(cell).strip()) for cell in cells.iloc[:20]):
            cells = cells.astype(str).str.replace(_COMPACT, _spelled_out, regex=True)
        if cells.dtype.kind in "mM" or is_stamp(cells.iloc[0]):
            self.kind, self.readings, self.zone = stamps(cells, self.place, options)
            return
        if not is_value(cells.iloc[0]):
            raise untimed(self.place(0))
        t: np.ndarray = numbers(source, cells, self._column, options)
        for k in np.flatnonzero(~np.isfinite(t))[:1]:
            raise untimed(self.place(k))
        self.kind, self.unit = "numbers", time_unit(table.headers[self._column]) or time_unit(table.unit(self._column))
        if options.dates == "serial":
            self.kind, t = "local dates", np.round((t - _SERIAL_1970) * (DAY // 10**6)).astype(np.int64) * 10**6
        elif self.unit is None and self._is_hhmmss(t):
            self.kind, self.readings, self.zone = times_of_day(np.round(as_seconds(t) * 1e9).astype(np.int64))
            return
        self.readings = dict.fromkeys(DATE_ORDERS, t)

    def _with_colons(self, t: Array, first: str) -> pd.Series:
        """The numbers beside a date, which are ``hhmmss``; or ``hhmm``, if none is written with over four digits."""
        digits = len(first.partition(".")[0])
        t = t if digits > 4 or t.max() > 2400 or is_declared(self._source.table, self._column) else 100 * t
        self._require_clock(t)
        spelled = [f"{it // 10_000:02.0f}:{it // 100 % 100:02.0f}:{it % 100:09.6f}" for it in t.tolist()]
        return pd.Series(spelled, self._source.rows, object)

    def _require_clock(self, t: Array) -> None:
        for k in np.flatnonzero(~fits_clock(t))[:1]:
            raise DataError(f"{self.place(k)}, which is no time of day. Mend that cell.")

    def _is_hhmmss(self, t: Array) -> bool:
        if is_declared(self._source.table, self._column):
            self._require_clock(t)
            return True
        if (turn := turn_of_clock(t)) is None:
            return False
        # Four digits may as well be hhmm or mmss.
        whole = bool(t.max() >= 10_000)
        taken = "hhmmss" if whole else "plain numbers; if they are hhmm or mmss, write them as hh:mm:ss"
        warnings.warn(
            f"{self.place(turn)}, and the times turn over at 60, as a clock does. They were read as {taken}. "
            "A header such as 'Time (s)' or 'Time (hhmmss)' settles it, and the latter lets a column of dates count.",
            stacklevel=2,
        )
        return whole

    def place(self, k: int) -> str:
        row = self._source.rows[k]
        text = " ".join(str(self._source.cells(i).iloc[k]) for i in self._columns)
        return f"{self._source.table.place(row, self._column)} holds {text[:60]!r}"


def _texts(cells: pd.Series) -> pd.Series:
    texts = map(plain, cells.astype(object).where(cells.notna(), ""))
    return pd.Series(["" if text in ABSENT else text for text in texts], cells.index, object)


def _spelled_out(match: re.Match[str]) -> str:
    return "{}-{}-{} {}:{}:{}".format(*match.groups("00"))


def common_axis(clocks: Sequence[TimeColumn], dt: float, options: Options) -> tuple[list[Array], list[np.ndarray]]:
    """Each table's times, and its dates if they are such. Numbers are kept as they are. Dates count from the earliest."""
    kind = clocks[0].kind
    for clock in clocks:
        if clock.kind != kind:
            raise DataError(
                f"{clocks[0].place(0)}, and {clock.place(0)}: {kind} and {clock.kind} share no axis. "
                f"Write the times alike; or for local dates, pass {flag('timezone', 'Europe/Berlin')} or yours."
            )
    times, units = _settle_order(clocks), [clock.unit for clock in clocks]
    dates = times if "dates" in kind else []
    if kind != "numbers":
        times = [t - min(each.min() for each in times) for t in times]
        times = _same_night(times) if kind == "times of day" else times
        times, units = [t / 1e9 for t in times], ["s"] * len(clocks)
    if options.time_unit is None and len(stated := set(units) - {None}) > 1:
        found = sorted(map(str, stated))
        raise DataError(f"The files' times are in {found}. Pass the model's unit: {flag('time_unit', 's')}.")
    # Of times of day, 58:10 may mean minutes and seconds; so their spacing is checked even with the unit given.
    if options.time_unit is None or kind == "times of day":
        densest = max(range(len(times)), key=lambda i: len(times[i]))
        _check_unit(clocks[densest], times[densest], units[densest], dt, options.time_unit)
    pairs = zip(times, units, strict=True)
    return [
        t * SECONDS[unit] / SECONDS[options.time_unit] if unit and options.time_unit else t for t, unit in pairs
    ], dates


def _same_night(times: list[np.ndarray]) -> list[np.ndarray]:
    """Files without dates are put on the days that bring them closest to the first."""

    def gap(t: np.ndarray) -> int:
        return max(0, t.min() - times[0].max(), times[0].min() - t.max())

    moved = [min((t, t + DAY, t - DAY), key=gap) for t in times]
    return [t - min(each.min() for each in moved) for t in moved]


def _settle_order(clocks: Sequence[TimeColumn]) -> list[np.ndarray]:
    """The times under the one order of day and month that fits; or under any, if they all come to the same."""
    orders = [order for order in DATE_ORDERS if all(order in clock.readings for clock in clocks)]
    if not orders:
        raise DataError(f"{clocks[0].place(0)}, and {clocks[-1].place(0)}. Write the day and the month in one order.")
    if clocks[0].kind == "numbers":
        return [clock.readings[orders[0]] for clock in clocks]
    orders = [o for o in orders if all((np.diff(clock.readings[o]) >= 0).all() for clock in clocks)] or orders
    starts = {order: min(clock.readings[order].min() for clock in clocks) for order in orders}
    first, *others = ([clock.readings[order] - starts[order] for clock in clocks] for order in orders)
    for order, other in zip(orders[1:], others, strict=True):
        for clock, a, b in zip(clocks, first, other, strict=True):
            for k in np.flatnonzero(a != b)[:1]:
                raise DataError(
                    f"{clock.place(k)}, and no date shows the order of day, month and year. "
                    f"Pass {flag('dates', orders[0])} or --dates {order}."
                )
    return [clock.readings[orders[0]] for clock in clocks]


def _check_unit(clock: TimeColumn, t: Array, unit: str | None, dt: float, asked: str | None) -> None:
    """A model does not state its unit of time, so the spacing of the samples is the only check there is."""
    steps = np.abs(np.diff(t[:10_000]))
    if not steps.any():
        return
    step = float(np.median(steps[steps > 0]))
    spacing = f"{clock.place(0)}, and the samples lie {step:.4g}{f' {unit}' * bool(unit)} apart, but dt is {dt:g}."

    def misfit(own: str | None) -> float:
        ratio = step / dt * (SECONDS[unit] / SECONDS[own] if unit and own else 1)
        return max(ratio, 1 / ratio)

    if asked is not None:
        if misfit(asked) > _SUSPECT:
            warnings.warn(f"{spacing} A time such as 58:10 is read as hours and minutes.", stacklevel=2)
    elif unit is not None and (best := min(SECONDS, key=misfit)) != unit and misfit(best) < _FITTING:
        raise DataError(
            f"{spacing} For a model in {unit}, pass {flag('time_unit', unit)}; if in {best}, --time-unit {best}."
        )
    elif unit is None and step < dt / _SUSPECT and 20_000 < t[0] < 80_000:
        raise DataError(
            f"{spacing} If these are a spreadsheet's dates, pass {flag('dates', 'serial')}; else --time-unit."
        )
    elif (
        unit is None
        and step != dt
        and t.max() >= 10_000
        and fits_clock(t).all()
        and np.median(np.diff(as_seconds(t))) == dt
    ):
        warnings.warn(f"{spacing} If they are a clock, put '(hhmmss)' in the header.", stacklevel=2)
    elif misfit(unit) > _SUSPECT or min(map(misfit, SECONDS)) < misfit(unit):
        warnings.warn(f"{spacing} They were taken to be in the model's unit; --time-unit settles it.", stacklevel=2)
