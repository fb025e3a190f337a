"""The ways in which data become a ``Log``. Those that need pandas load it when they are first used."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from mhe.errors import DataError
from mhe.files import PathName
from mhe.log import Log, checked, table
from mhe.logs.covariances import per_row
from mhe.logs.decoding import binary_format, unpacked
from mhe.logs.headers import Wanted
from mhe.logs.options import Options
from mhe.model.model import Model, require_model
from mhe.model.values import is_date


def read_log(
    path: PathName | Sequence[PathName] | Any,
    model: Model,
    columns: Mapping[str, str | int | Sequence[str | int] | None] | None = None,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | float | Sequence[str | float] = (),
    dates: Literal["dmy", "mdy", "ymd", "serial"] | None = None,
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    hold: bool = False,
    sort: bool = False,
    start: Any = None,
    end: Any = None,
) -> Log:
    """Read a model's inputs and outputs, the times, and any ``<state>_true``, from text, xlsx, MATLAB or Parquet.

    The layout is worked out from the file. Where that leaves a doubt, an error or a warning names the option.

    Args:
        path: A file or a DataFrame; or a list of them, which are merged on the clock that they share.
        model: Its names are looked for in the header, in any case and with any unit.
        columns: By name, a header that differs from it, or a column's number from 1. ``"t"`` is the time; None
            for it means that the rows lie ``dt`` apart, and ``"Day+Clock"`` joins two columns. ``"a.csv:Value"``
            is a header in that file alone. ``"level_std"`` names a column with the standard deviation of each
            reading of the output ``level``, for the log's ``R``; such a column is read only if it is named here.
            A formula such as ``"1 + Ah / 2.997"`` converts columns. A list has each file's header for one name.
            None for an output means that the log has no readings of it.
        encoding: Such as ``"cp1251"``.
        separator: One character, ``"tab"`` or ``"space"``.
        decimal: The decimal mark.
        missing: Words or numbers that stand for no reading, beside the usual spellings of NA.
        dates: The order of day, month and year; or ``"serial"`` for a spreadsheet's or MATLAB's count of days.
        time_unit: The model's unit of time, into which dates and headers such as ``Time (min)`` are converted.
            Dates count from the first, by default in seconds.
        timezone: The zone of local dates, such as ``"Europe/Berlin"``, for a log across a change of summer time.
        sheet: The name of a workbook's sheet, or of a MATLAB file's variable.
        hold: Keep an input's last value where its cell is empty, and use its first from the start.
        sort: Put rows that are out of order into the order of time.
        start: Leave out the rows before this time of the model, or this date. The others keep their times.
        end: Leave out the rows after this one.

    Raises:
        DataError: If the file is not such a log. It names the file, the row and the column.
    """
    require_model(model)
    options = as_options(
        columns, encoding, separator, decimal, missing, dates, time_unit, timezone, sheet, hold, sort, start, end
    )
    sources = path if isinstance(path, list | tuple) else [path]
    if not sources:
        raise DataError("path is an empty list. Name at least one file.")
    return _read(sources, model, options, model.inputs + model.outputs)[0]


def as_options(
    columns: Any, encoding: Any, separator: Any, decimal: Any, missing: Any, *others: Any, **named: Any
) -> Options:
    """The arguments of ``read_log`` that follow the model, each in one form."""
    if not isinstance(columns, Mapping | None):
        raise DataError(f"columns must be a dict such as {{'t': 'Time (s)'}}; got {columns!r}.")
    words = [missing] if isinstance(missing, str | int | float) else missing
    headers = {name: _texts(header) for name, header in (columns or {}).items()}
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(separator), separator)
    return Options(headers, encoding, separator, decimal, tuple(str(word).strip() for word in words), *others, **named)


def _texts(headers: Any) -> list[str]:
    return [str(it) for it in (headers if isinstance(headers, list | tuple) and headers else [headers])]


def as_log(model: Model, y: Any, u: Any = None, t: Any = None, R: Any = None) -> Log:
    """A checked copy of a ``Log``, of a DataFrame with the model's columns, or of the arrays that make a log."""
    require_model(model)
    if isinstance(y, Log):
        if u is not None or t is not None:
            raise DataError("A Log holds its own u and t. Pass either the Log alone, or arrays.")
        if R is not None and y.R is not None:
            raise DataError("This Log holds its own R. For another, pass dataclasses.replace(log, R=...) alone.")
        log = _checked(model, y.t, y.u, y.y, y.x, y.dates)
        return _with(model, log, R) if y.R is None else replace(log, R=per_row(model, y.R, log.y, of_log=True))
    if isinstance(y, str | os.PathLike):
        raise DataError(f"y is the name of a file. Read it first: mhe.read_log({str(y)!r}, model).")
    if hasattr(y, "to_frame") and hasattr(y, "iloc") and len(model.outputs) == 1:
        y = y.to_frame(model.outputs[0])
    if _is_frame(y) and (y.shape[1] == 1 or any(isinstance(label, str) for label in y.columns)):
        return _of_frame(y, model, u, t, R)
    return _with(model, _checked(model, t, u, y), R)


def _checked(model: Model, t: Any, u: Any, y: Any, x: Any = None, dates: Any = None) -> Log:
    """Dates for ``t`` count as they do in a file."""
    if not (isinstance(t, Collection) and getattr(t, "ndim", 1) == 1 and is_date(next(iter(t), None))):
        return checked(model, t, u, y, x, dates)
    import pandas as pd

    frame = pd.DataFrame(0.0, range(len(t)), model.outputs).assign(**{"the times": pd.Index(t)})
    clock, backward = _read_frame(frame, model, Options({"t": ["the times"]}), "t")
    if backward:
        raise DataError("t runs from the newest date to the oldest. Sort the rows by time.")
    return checked(model, clock.t, u, y, x, clock.dates)


def _with(model: Model, log: Log, R: Any, backward: bool = False) -> Log:
    """``backward`` says that the rows of ``R`` run from the log's last to its first."""
    order = slice(None, None, -1 if backward else 1)
    return log if R is None else replace(log, R=per_row(model, R, log.y[order])[order])


def _of_frame(frame: Any, model: Model, u: Any, t: Any, R: Any) -> Log:
    """A lone column is the lone output under any name. A ``u`` or an ``R`` given apart moves with the frame's rows."""
    if frame.shape[1] == len(model.outputs) == 1:
        frame = frame.set_axis(model.outputs, axis=1)
    if u is not None:
        frame = frame.assign(**dict(zip(model.inputs, table("u", u, model.inputs, len(frame)).T, strict=True)))
    log, backward = _read_frame(frame, model, Options({} if t is None else {"t": ["none"]}), "The DataFrame")
    return _with(model, _checked(model, log.t if t is None else t, log.u, log.y, log.x, log.dates), R, backward)


def _read_frame(frame: Any, model: Model, options: Options, name: str) -> tuple[Log, bool]:
    """For callers that take no options, so that advice says where they go."""
    try:
        return _read([frame], model, options, model.outputs)
    except DataError as error:
        cause = str(error).replace("The DataFrame", name)
        raise DataError(f"{cause} Options go to mhe.read_log(frame, model), which takes a DataFrame.") from None


def _is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "columns")


def _read(sources: Sequence[Any], model: Model, options: Options, needed: Sequence[str]) -> tuple[Log, bool]:
    from mhe.logs.merging import assemble

    wanted = Wanted(model, options, several=len(sources) > 1)
    tables = [table for source in sources for table in _tables(source, wanted, options)]
    return assemble(tables, model, wanted, options, needed)


def _tables(source: Any, wanted: Wanted, options: Options) -> list[Any]:
    from mhe.logs.parquet import parquet_table
    from mhe.logs.tables import FrameTable
    from mhe.logs.text import text_table

    if _is_frame(source):
        return [FrameTable(source)]
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"path must be a file's name or a DataFrame; got {type(source).__name__}.")
    name, data = str(source), unpacked(Path(source))
    match binary_format(data):
        case "xlsx":
            from mhe.logs.workbook import sheet_table

            return [sheet_table(name, data, wanted, options)]
        case "mat":
            from mhe.logs.matlab import matlab_tables

            return matlab_tables(name, data, wanted, options)
        case "parquet":
            return [parquet_table(name, data)]
    return [text_table(name, data, wanted, options)]
