"""The time columns of one or more tables, on one axis in the model's unit."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.logs.cells import ABSENT, is_stamp, plain
from mhe.logs.headers import time_unit
from mhe.logs.numbers import numbers
from mhe.logs.options import DATE_ORDERS, SECONDS, Options, column_flag, flag
from mhe.logs.stamps import DAY, stamps
from mhe.logs.tables import Table

# Samples this many times closer or further apart than the model's dt suggest another unit.
_SUSPECT = 20
# A spreadsheet counts days from 1899-12-30.
_SERIAL_1970 = 25_569


class TimeColumn:
    """``readings`` holds the times under each order of day and month that fits: as numbers, or nanoseconds."""

    def __init__(self, table: Table, frame: pd.DataFrame, columns: tuple[int, ...], options: Options) -> None:
        self._table, self._column, self._cells = table, columns[-1], frame[columns[-1]]
        for k in np.flatnonzero(self._cells.isna())[:1]:
            raise self._untimed(k)
        stamped = self._cells.dtype.kind in "mM" or is_stamp(self._cells.iloc[0])
        if stamped and len(columns) > 1 and ":" in plain(self._cells.iloc[0])[:3]:
            self._cells = frame[columns[0]].map(_date_alone) + " " + self._cells.astype(str)
        self.unit: str | None = None
        self.readings: dict[str, np.ndarray]
        if stamped:
            self.kind, self.readings = stamps(self._cells, self.place, options)
            return
        t: np.ndarray = numbers(table, self._cells, self._column, options)
        for k in np.flatnonzero(~np.isfinite(t))[:1]:
            raise self._untimed(k)
        self.kind, self.unit = "numbers", time_unit(table.headers[self._column])
        if options.dates == "serial":
            self.kind, t = "local dates", np.round((t - _SERIAL_1970) * (DAY // 10**6)).astype(np.int64) * 10**6
        self.readings = dict.fromkeys(DATE_ORDERS, t)

    def place(self, k: int) -> str:
        return f"{self._table.place(self._cells.index[k], self._column)} holds {str(self._cells.iloc[k])[:60]!r}"

    def _untimed(self, k: int) -> DataError:
        place = self._table.place(self._cells.index[k], self._column)
        return DataError(f"{place} has no time. Give it one, or ignore all times with {column_flag('t', 'none')}.")


def _date_alone(cell: object) -> str:
    return "" if plain(cell) in ABSENT else plain(cell).removesuffix(" 00:00:00")


def common_axis(clocks: Sequence[TimeColumn], dt: float, options: Options) -> list[Array]:
    """Numbers are kept as they are. Dates count from the earliest."""
    for clock in clocks:
        if clock.kind != clocks[0].kind:
            raise DataError(
                f"{clocks[0].place(0)}, and {clock.place(0)}: {clocks[0].kind} and {clock.kind} share no axis. "
                f"Write the times alike; or for local dates, pass {flag('timezone', 'Europe/Berlin')} or yours."
            )
    times = _settle_order(clocks)
    units = [clock.unit for clock in clocks]
    if clocks[0].kind != "numbers":
        times, units = [t / 1e9 for t in times], ["s"] * len(clocks)
    if options.time_unit is not None:
        pairs = zip(times, units, strict=True)
        return [t * SECONDS[unit] / SECONDS[options.time_unit] if unit else t for t, unit in pairs]
    if len(stated := set(units) - {None}) > 1:
        raise DataError(
            f"The files' times are in {sorted(map(str, stated))}. Pass the model's: {flag('time_unit', 's')}."
        )
    densest = max(range(len(times)), key=lambda i: len(times[i]))
    _check_unit(clocks[densest], times[densest], units[densest], dt)
    return times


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
    return first


def _check_unit(clock: TimeColumn, t: Array, unit: str | None, dt: float) -> None:
    """A model does not state its unit of time, so the spacing of the samples is the only check there is."""
    steps = np.abs(np.diff(t[:10_000]))
    if not steps.any():
        return
    step = float(np.median(steps[steps > 0]))
    spacing = f"{clock.place(0)}, and the samples lie {step:.4g}{f' {unit}' * bool(unit)} apart, but dt is {dt:g}."
    if unit is not None:
        misfit = {other: abs(math.log(step * SECONDS[unit] / SECONDS[other] / dt)) for other in SECONDS}
        if (best := min(misfit, key=misfit.__getitem__)) != unit:
            raise DataError(f"{spacing} State the model's unit: {flag('time_unit', best)}, or --time-unit {unit}.")
    elif step < dt / _SUSPECT and 20_000 < t[0] < 80_000:
        raise DataError(
            f"{spacing} If these are a spreadsheet's dates, pass {flag('dates', 'serial')}; else --time-unit."
        )
    elif not 1 / _SUSPECT < step / dt < _SUSPECT:
        warnings.warn(f"{spacing} They were taken to be in the model's unit; --time-unit confirms it.", stacklevel=2)
