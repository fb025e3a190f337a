"""One time column of a table, as numbers or as stamps."""

import copy
import datetime
import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError, warn
from mhe.logs.cells import ABSENT, is_stamp, is_value, plain
from mhe.logs.formulas import Formula, operand
from mhe.logs.headers import time_unit
from mhe.logs.hhmmss import as_seconds, fits_clock, is_declared, turn_of_clock
from mhe.logs.numbers import numbers
from mhe.logs.options import DATE_ORDERS, SECONDS, Options, column_flag
from mhe.logs.stamps import DAY, TIMES_OF_DAY, WHOLE_DAYS, Stamps, dated, stamps, times_of_day, untimed
from mhe.logs.tables import Columns, as_column

NUMBERS = "numbers"
# A spreadsheet counts days from 1899-12-30, and MATLAB from the year 0. Here is 1970 in each count.
_SERIALS = (25_569, 719_529)
# The seconds from 1970 to 2000 and to 2100.
_UNIX = 9.4e8, 4.1e9
_COMPACT = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:([0-2]\d)([0-5]\d)([0-5]\d)?)?")


class TimeColumn:
    """Times of some ``kind``. Stamps have ``readings``: nanoseconds under each order of day and month that fits."""

    def __init__(
        self, source: Columns, columns: tuple[int, ...], options: Options, formula: Formula | None = None
    ) -> None:
        self._source, self._columns, self._options, self.formula = source, columns, options, formula
        self.kind, self.readings, self.zone = self._read()
        self.unit = self._stated_unit() if self.kind == NUMBERS and formula is None else None

    @property
    def dated(self) -> bool:
        return self.kind not in (NUMBERS, TIMES_OF_DAY)

    @property
    def numbers(self) -> Array:
        """As the file has them; or of times of day, the seconds."""
        t = self.readings[DATE_ORDERS[0]]
        return t if self.kind == NUMBERS else t / 1e9

    @property
    def epoch(self) -> str | None:
        """The unit in which these numbers could be a Unix time."""
        if self.kind != NUMBERS or self.formula:
            return None
        ends = np.array([self.numbers.min(), self.numbers.max()])
        fitting = (it for it in ("s", "ms", "us", "ns") if (np.searchsorted(_UNIX, ends * SECONDS[it]) == 1).all())
        return next((it for it in fitting if self.unit in (None, it)), None)

    @property
    def serial(self) -> bool:
        """Whether these numbers could be a count of days."""
        return any(-5_000 < self.numbers[0] - start < 55_000 for start in _SERIALS)

    def as_dates(self) -> "TimeColumn":
        """The dates that a Unix time stands for, or else a count of days."""
        if self.epoch is None:
            return TimeColumn(self._source, self._columns, replace(self._options, dates="serial"))
        tick, t = round(SECONDS[self.epoch] * 1e9), self.numbers
        try:
            counts = np.array([int(str(cell)) for cell in self._source.cells(self._columns[-1])], np.int64) * tick
        except ValueError:  # They are not whole numbers, so their floats are all that there is.
            counts = np.round(t * (tick / 1000)).astype(np.int64) * 1000
        clock, readings = copy.copy(self), dict.fromkeys(DATE_ORDERS, counts)
        clock.kind, clock.readings, clock.zone = dated(readings, datetime.UTC, self.place, self._options)
        return clock

    def scaled(self, operation: str) -> str:
        """The option that makes the time a formula of this column."""
        table, column = self._source.table, self._columns[-1]
        return column_flag("t", f"{operand(table.label(column))} {operation}")

    def text(self, k: int) -> str:
        return " ".join(str(self._source.cells(i).iloc[k]) for i in self._columns)

    def place(self, k: int) -> str:
        return f"{self._source.table.place(self._source.rows[k], self._columns[-1])} holds {self.text(k)[:60]!r}"

    def _stated_unit(self) -> str | None:
        table, column = self._source.table, self._columns[-1]
        return time_unit(table.headers[column]) or time_unit(table.unit(column))

    def _read(self) -> Stamps:
        source, column, options = self._source, self._columns[-1], self._options
        if self.formula:
            t = self.formula.values(lambda i: numbers(source, source.cells(i), i, options, timed=True))
            return Stamps(NUMBERS, dict.fromkeys(DATE_ORDERS, self._finite(t)))
        cells = source.cells(column)
        if len(self._columns) > 1:
            cells = as_column(self._joined(source.cells(self._columns[0]), cells), source.rows)
        for k in np.flatnonzero(pd.isna(cells.to_numpy()))[:1]:
            raise untimed(self.place(k))
        if all(_COMPACT.fullmatch(str(cell).strip()) for cell in islice(cells, 20)):
            cells = as_column([_COMPACT.sub(_spelled_out, str(cell)) for cell in cells], source.rows)
        if cells.dtype.kind in "mM" or is_stamp(cells.iloc[0]):
            return stamps(cells, self.place, options)
        if not is_value(cells.iloc[0]):
            raise untimed(self.place(0))
        t = self._finite(numbers(source, cells, column, options, timed=True))
        if options.dates == "serial":
            days = t - _SERIALS[bool(t[0] > 600_000)]
            for k in np.flatnonzero(abs(days) > 100_000)[:1]:
                raise DataError(f"{self.place(k)}, which is no count of days to a date. Mend it, or do not say serial.")
            counts = np.round(days * (DAY // 10**6)).astype(np.int64) * 10**6
            return dated(dict.fromkeys(DATE_ORDERS, counts), None, self.place, options)
        if not self._stated_unit() and self._is_hhmmss(t):
            return times_of_day(np.round(as_seconds(t) * 1e9).astype(np.int64))
        return Stamps(NUMBERS, dict.fromkeys(DATE_ORDERS, t))

    def _joined(self, dates: pd.Series, times: pd.Series) -> list[str]:
        days, clock = _texts(dates), _texts(times)
        if re.fullmatch(r"\d+(\.\d*)?", clock[0]):
            t = numbers(self._source, times, self._columns[-1], self._options, timed=True)
            clock = self._with_colons(t, clock[0])
        elif len(set(days)) > 1 or len({it and it[1] for it in map(WHOLE_DAYS.match, clock)}) == 1:
            # A clock's own count of days matters only where it goes on beside a date that stands still.
            clock = [WHOLE_DAYS.sub("", it) for it in clock]
        return [f"{a.removesuffix(' 00:00:00')} {b}".strip() for a, b in zip(days, clock, strict=True)]

    def _finite(self, t: Array) -> Array:
        for k in np.flatnonzero(~np.isfinite(t))[:1]:
            raise untimed(self.place(k))
        return t

    def _with_colons(self, t: Array, first: str) -> list[str]:
        """The numbers beside a date, which are ``hhmmss``; or ``hhmm``, if none is written with over four digits."""
        digits = len(first.partition(".")[0])
        t = t if digits > 4 or t.max() > 2400 or is_declared(self._source.table, self._columns[-1]) else 100 * t
        self._require_clock(t)
        return [f"{it // 10_000:02.0f}:{it // 100 % 100:02.0f}:{it % 100:09.6f}" for it in t.tolist()]

    def _require_clock(self, t: Array) -> None:
        for k in np.flatnonzero(~fits_clock(t))[:1]:
            raise DataError(f"{self.place(k)}, which is no time of day. Mend that cell.")

    def _is_hhmmss(self, t: Array) -> bool:
        if is_declared(self._source.table, self._columns[-1]):
            self._require_clock(t)
            return True
        if (turn := turn_of_clock(t)) is None:
            return False
        # Four digits may as well be hhmm or mmss.
        whole = bool(t.max() >= 10_000)
        taken = "hhmmss" if whole else "plain numbers; if they are hhmm or mmss, write them as hh:mm:ss"
        warn(
            f"{self.place(turn)}, and the times turn over at 60, as a clock does. They were read as {taken}. "
            "A header such as 'Time (s)' or 'Time (hhmmss)' settles it, and the latter lets a column of dates count."
        )
        return whole


def _texts(cells: pd.Series) -> list[str]:
    return ["" if absent or it in ABSENT else it for it, absent in zip(map(plain, cells), cells.isna(), strict=True)]


def _spelled_out(match: re.Match[str]) -> str:
    return "{}-{}-{} {}:{}:{}".format(*match.groups("00"))
