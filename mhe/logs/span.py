"""The rows of a log between a start and an end."""

import datetime
import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mhe.errors import DataError
from mhe.log import Log
from mhe.logs.cells import is_clock, is_stamp, number
from mhe.logs.options import Options, flag
from mhe.logs.stamps import stamps
from mhe.logs.tables import as_column

Limit = Callable[[Any, Any], Any]


def span(log: Log, dt: float, options: Options) -> tuple[Log, slice]:
    """The log with its times written out if it is to be cut, so that the rows keep them; and the rows to keep."""
    if options.start is None and options.end is None:
        return log, slice(None)
    t = dt * np.arange(len(log)) if log.t is None else log.t
    start, end = (limit(name, log.dates, dt, options) for name in ("start", "end"))
    if not len(rows := np.flatnonzero(start(t, log.dates) & end(t, log.dates))):
        asked = " and ".join(
            f"{it} {getattr(options, it)}" for it in ("start", "end") if getattr(options, it) is not None
        )
        dated = "" if log.dates is None else f", or from {log.dates[0]} to {log.dates[-1]}"
        raise DataError(f"No row is left by {asked}. The log runs from t = {t[0]:.12g} to {t[-1]:.12g}{dated}.")
    return replace(log, t=t), slice(rows[0], rows[-1] + 1)


def limit(name: str, dates: Any, dt: float, options: Options) -> Limit:
    """The test of times and their dates against ``start`` or ``end``. ``dates`` are any of the log's, or None."""
    value, sign = getattr(options, name), 1 if name == "start" else -1
    if value is None:
        return lambda t, _: np.ones(np.shape(t), bool)
    time = number(value, ".") if isinstance(value, str) else value
    if isinstance(time, numbers.Real) and not isinstance(time, bool | np.timedelta64) and not math.isnan(time):
        return lambda t, _: sign * (t - float(time)) >= -1e-9 * dt - 4 * np.spacing(abs(t))
    date = _date(name, value, dates, options)
    return lambda _, dates: (operator.ge if sign > 0 else operator.le)(
        dates if date.tz else dates.tz_localize(None), date
    )


def _date(name: str, value: Any, dates: Any, options: Options) -> pd.Timestamp:
    """One that names no zone is on the log's own clock."""
    text = str(np.datetime_as_string(value, "us") if isinstance(value, np.datetime64) else value)
    if not is_stamp(text) or is_clock(text) or isinstance(value, datetime.timedelta):
        raise DataError(f"{name} must be a time of the model, or a date such as '2024-01-31 23:59'; got {value!r}.")
    if dates is None:
        raise DataError(
            f"{name} is a date, but the log has none that can be read. Give it as a number in the model's time; "
            f"or if the log's dates leave their order open, pass {flag('dates', 'dmy')} or yours."
        )
    _, readings, zone = stamps(as_column([text]), lambda k: f"{name} is {text!r}", replace(options, timezone=None))
    if len(found := {int(it[0]) for it in readings.values()}) > 1:
        raise DataError(f"{name} is {text!r}, which leaves the order of day and month open. Write it as 2024-01-31.")
    if zone is not None and dates.tz is None:
        raise DataError(
            f"{name} has a zone, but the log's dates have none. Pass {flag('timezone', 'Europe/Berlin')} or yours."
        )
    return pd.Timestamp(found.pop(), tz=None if zone is None else "UTC")
