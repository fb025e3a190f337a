"""Logs and estimates as CSV, with every digit kept."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, Any

import numpy as np

from mhe.errors import DataError
from mhe.log import Log
from mhe.model.model import Model
from mhe.results import DATE, Estimate, Trajectory, headers

# A spreadsheet may be set to split at tabs and semicolons too.
_BREAKS = re.compile(r'[",;\t\r\n]')


def csv_line(row: Iterable[Any]) -> str:
    """A row of numbers and text, with its line end. No text in it can become a formula in a spreadsheet.

    Python's own writer leaves a tab unquoted, and in some releases a carriage return, which then begins a new row.
    """
    return ",".join([_as_text(cell) if isinstance(cell, str) else str(cell) for cell in row]) + "\n"


def write_log(file: IO[str], log: Log, model: Model) -> None:
    """The columns are ``t``, the inputs, the outputs, each true state as ``<state>_true``, and any ``<output>_std``."""
    names, parts = ["t"], [model.dt * np.arange(len(log)) if log.t is None else log.t]
    for headings, part in (
        (model.inputs, log.u),
        (model.outputs, log.y),
        ([f"{it}_true" for it in model.states], log.x),
    ):
        if part is not None:
            names += headings[: part.shape[1]]
            parts.append(part[:, : len(headings)])
    if log.R is not None:
        if log.R.ndim == 3:
            raise DataError("A log file has no columns for a matrix R. Give the log variances instead.")
        names += [f"{name}_std" for name in model.v_names]
        parts.append(np.sqrt(np.where(log.R > 0, log.R, np.nan)))
    file.write(csv_line(names))
    file.writelines(map(csv_line, np.column_stack(parts).tolist()))


def written(file: IO[str], estimates: Iterable[Estimate], model: Model, log: Log) -> Iterator[Estimate]:
    """The estimates of a log's rows, each passed on once it is written in the columns of ``Trajectory.to_frame``."""
    dates = _dates(log)
    file.write(csv_line(header_row(model, log.dates is not None)))
    for it in estimates:
        file.write(csv_line([*estimate_row(it), *islice(dates, 1)]))
        yield it


def write_trajectory(file: IO[str], trajectory: Trajectory) -> None:
    """The same columns, from estimates that are all known."""
    dates = _dates(trajectory.log)
    file.write(csv_line(header_row(trajectory.model, trajectory.log.dates is not None)))
    numbers = np.column_stack([trajectory.t, trajectory.x, trajectory.z, trajectory.std])
    for row, status in zip(numbers, trajectory.status, strict=True):
        file.write(csv_line([*row.tolist(), status, *islice(dates, 1)]))


def header_row(model: Model, dated: bool) -> list[str]:
    return headers(model) + [DATE] * dated


def estimate_row(it: Estimate) -> list[Any]:
    return [it.t, *it.x.tolist(), *it.z.tolist(), *it.std.tolist(), it.status]


def last_digit(nanoseconds: int) -> Any:
    """The coarsest ``timespec`` of ISO 8601 that shows so many nanoseconds."""
    units = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 1000, "nanoseconds": 1}
    return next(name for name, unit in units.items() if not nanoseconds % unit)


def _dates(log: Log) -> Iterator[str]:
    """In ISO 8601, all to the same digit, as readers take the format from the first. There may be none."""
    if log.dates is not None:
        parts = np.asarray(log.dates.microsecond, np.int64) * 1000 + np.asarray(log.dates.nanosecond)
        digits = last_digit(int(np.gcd.reduce(parts)))
        yield from (date.isoformat(timespec=digits) for date in log.dates)


def _as_text(text: str) -> str:
    """What a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _BREAKS.search(text) else text
