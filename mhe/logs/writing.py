"""Logs and estimates as CSV, with every digit kept."""

import csv
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, Any

import numpy as np

from mhe.errors import DataError
from mhe.log import Log
from mhe.model.model import Model
from mhe.results import DATE, Estimate, Trajectory, headers


def write_log(file: IO[str], log: Log, model: Model) -> None:
    """The columns are ``t``, the inputs, the outputs, each true state as ``<state>_true``, and any ``<output>_std``."""
    names = ["t", *model.inputs, *model.outputs, *(f"{name}_true" for name in model.states)]
    parts = [part for part in (log.t, log.u, log.y, log.x) if part is not None]
    if log.R is not None:
        if log.R.ndim == 3:
            raise DataError("A log file has no columns for a matrix R. Give the log variances instead.")
        names += [f"{name}_std" for name in model.v_names]
        parts.append(np.sqrt(np.where(log.R > 0, log.R, np.nan)))
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_inert, names))
    writer.writerows(np.column_stack(parts).tolist())


def written(file: IO[str], estimates: Iterable[Estimate], model: Model, log: Log) -> Iterator[Estimate]:
    """The estimates of a log's rows, each passed on once it is written in the columns of ``Trajectory.to_frame``."""
    writer, dates = csv.writer(file, lineterminator="\n"), _dates(log)
    writer.writerow(header_row(model, log.dates is not None))
    for it in estimates:
        writer.writerow([*estimate_row(it), *islice(dates, 1)])
        yield it


def write_trajectory(file: IO[str], trajectory: Trajectory) -> None:
    """The same columns, from estimates that are all known."""
    writer, dates = csv.writer(file, lineterminator="\n"), _dates(trajectory.log)
    writer.writerow(header_row(trajectory.model, trajectory.log.dates is not None))
    numbers = np.column_stack([trajectory.t, trajectory.x, trajectory.z, trajectory.std])
    for row, status in zip(numbers, trajectory.status, strict=True):
        writer.writerow([*row.tolist(), status, *islice(dates, 1)])


def header_row(model: Model, dated: bool) -> list[str]:
    return [_inert(name) for name in headers(model) + [DATE] * dated]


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


def _inert(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
