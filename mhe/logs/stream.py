"""From a stream's row to the arguments of ``update``. Plain cells are read here, and all others as a file's are."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.log import Log, noises_read, reading_covariance
from mhe.logs.axis import shared_axis
from mhe.logs.cells import number, plain, proven_marks
from mhe.logs.clocks import NUMBERS
from mhe.logs.headers import Wanted
from mhe.logs.heading import Line
from mhe.logs.moments import UNTIMED, Calendar, Moment, UnsettledError, moment, of_kind
from mhe.logs.numbers import CUSTOMARY_SENTINELS, readings, sentinels
from mhe.logs.options import SECONDS, Options, flag
from mhe.logs.span import Limit, limit
from mhe.model.model import Model


class Carried(NamedTuple):
    """What the rows so far hand on to the next. A row that is skipped leaves it as it is."""

    calendar: Calendar
    marks: dict[str, str]  # by header, the decimal mark that its column has proved
    inputs: list[float]
    t: float = -math.inf  # of the last estimate
    date: str = ""

    @property
    def begun(self) -> bool:
        return self.t > -math.inf


class Sample(NamedTuple):
    y: Array
    u: Array
    R: Array | None
    at: Moment
    side: int  # -1 before the start, 1 after the end, and else 0
    carried: Carried


class RowReader:
    def __init__(self, model: Model, wanted: Wanted, options: Options) -> None:
        self._model, self._wanted, self._options = model, wanted, options
        self._words, self._sentinels = set(map(plain, options.missing)), set(sentinels(options))
        self._customary = set(CUSTOMARY_SENTINELS)
        self._limits: list[Limit] = []
        self._plain: tuple[Any, str | None] = None, None  # a table whose times are plain numbers, and their unit

    def time(self, line: Line, carried: Carried, counted: float) -> Moment:
        """``counted`` is the row's time if it states none."""
        if line.fault:
            raise DataError(line.fault)
        places, options = line.places, self._options
        if not places.time:
            return Moment(counted, None, of_kind(carried.calendar, UNTIMED))
        if line.table is self._plain[0]:
            t, unit = number(line.cells[places.time[0]], options.decimal or "."), self._plain[1]
            if t is not None and math.isfinite(t):
                t = t * SECONDS[unit] / SECONDS[options.time_unit] if unit and options.time_unit else t
                return Moment(t, None, of_kind(carried.calendar, NUMBERS))
        if not options.decimal and "," in "".join(line.cells[i] for i in places.time) and line.table.separator != ",":
            options = replace(options, decimal=",")
        at = moment(line, carried.calendar, self._model.dt, options)
        if at.calendar.kind == NUMBERS and at.date is None and not (places.other or "t" in places.formulas):
            self._plain = line.table, shared_axis([(line.columns(), places)], self._model.dt, options).clocks[0].unit
        return at

    def sample(self, line: Line, carried: Carried, at: Moment) -> Sample:
        model, marks, side = self._model, dict(carried.marks), self._side(at)
        y, u = (np.array([self._signal(line, it, marks) for it in names]) for names in (model.outputs, model.inputs))
        for k in (k for k, value in enumerate(u.tolist()) if math.isnan(value)):
            u[k] = carried.inputs[k]
            if not side and (not self._options.hold or math.isnan(u[k])):
                remedy = "It has had none yet." if math.isnan(u[k]) else f"To keep the last, pass {flag('hold')}."
                raise DataError(f"The input {model.inputs[k]} has no value. {remedy}")
        R = self._noise(line, y, marks) if self._wanted.spreads else None
        return Sample(y, u, R, at, side, Carried(at.calendar, marks, u.tolist()))

    def _side(self, at: Moment) -> int:
        if self._options.start is None and self._options.end is None:
            return 0
        try:
            self._limits = self._limits or [
                limit(it, at.date, self._model.dt, self._options) for it in ("start", "end")
            ]
        except DataError as error:
            raise UnsettledError(str(error)) from None
        try:
            started, going = (bool(it(at.t, at.date)) for it in self._limits)
        except (AttributeError, TypeError):
            raise DataError("It has no date like that of --start or --end.") from None
        return -(not started) if going else 1

    def _signal(self, line: Line, name: str, marks: dict[str, str]) -> float:
        if (formula := line.places.formulas.get(name)) is None:
            return self._cell(line, line.places.signals[name], marks) if name in line.places.signals else math.nan
        if math.isinf(value := float(formula.values(lambda i: np.array(self._cell(line, i, marks))))):
            raise DataError(f"{formula.text} is infinite there.")
        return value

    def _cell(self, line: Line, column: int, marks: dict[str, str]) -> float:
        cell = line.cells[column]
        if self._words and plain(cell) in self._words:
            return math.nan
        mark = self._options.decimal or marks.get(line.table.headers[column]) or _mark(line, column, marks)
        value = number(cell, mark or ".")
        if value in self._sentinels:
            return math.nan
        if mark is None or value is None or math.isinf(value) or value in self._customary:
            self._customary.discard(value)  # One warning is enough.
            return float(readings(line.columns(), column, replace(self._options, decimal=mark))[0])
        return value

    def _noise(self, line: Line, y: Array, marks: dict[str, str]) -> Array | None:
        model = self._model
        read, variances = noises_read(model, y), np.full((1, len(model.v_names)), np.nan)
        for name, i in self._wanted.spreads.items():
            std = self._signal(line, name, marks)
            if read[i] and (std < 0 or std * std in (0, math.inf)):
                raise DataError(f"{std:g} cannot be the standard deviation of {model.v_names[i]}.")
            variances[0, i] = std * std if read[i] else math.nan
        return reading_covariance(model, Log(None, None, y[None], R=variances), 0)


def _mark(line: Line, column: int, marks: dict[str, str]) -> str | None:
    """The decimal mark of a column that has not proved its own so far. None if a quoted ``1,234`` leaves it open."""
    cell = line.cells[column]
    if proven := proven_marks([cell]):
        return marks.setdefault(line.table.headers[column], proven.pop())
    if line.table.separator == ",":
        return None if "," in cell else "."
    if len(others := set(marks.values()) or proven_marks(line.cells[i] for i in line.places.used)) == 1:
        return others.pop()
    return "," if "," in cell else "."
