"""The options that say how to read a log."""

import functools
from typing import Annotated, Any

import typer

import mhe
from mhe.cli.arguments import pairs

Reader = functools.partial[mhe.Log]


def _log(metavar: str | None, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Reading the log (where it leaves a doubt)")


def reader(
    column: Annotated[
        list[str] | None,
        _log(
            "NAME=HEADER",
            "The header or number of an input, an output, t, STATE_true or OUTPUT_std; or a formula of headers, such "
            "as 'soc_true=1 + Ah / 2.997'. Repeatable.",
        ),
    ] = None,
    missing: Annotated[list[str] | None, _log("VALUE", "What stands for no reading, such as -999. Repeatable.")] = None,
    encoding: Annotated[str | None, _log("NAME", "Such as cp1251.")] = None,
    separator: Annotated[str | None, _log("CHAR", "One character, tab or space.")] = None,
    decimal: Annotated[str | None, _log("CHAR", "The decimal mark: a point or a comma.")] = None,
    dates: Annotated[str | None, _log("ORDER", "dmy, mdy, ymd, or serial for a count of days.")] = None,
    time_unit: Annotated[str | None, _log("UNIT", "The model's unit of time, such as ms, s, min, h or d.")] = None,
    timezone: Annotated[str | None, _log("ZONE", "That of local dates, such as Europe/Berlin.")] = None,
    sheet: Annotated[str | None, _log("NAME", "The sheet of a workbook, or the variable of a MATLAB file.")] = None,
    hold: Annotated[bool, _log(None, "Keep an input's last value over empty cells.", "--hold")] = False,
    sort: Annotated[bool, _log(None, "Put the rows into the order of time.", "--sort")] = False,
    start: Annotated[str | None, _log("TIME", "Leave out the rows before this time of the model, or date.")] = None,
    end: Annotated[str | None, _log("TIME", "Leave out the rows after this time of the model, or date.")] = None,
) -> Reader:
    settled = {name: value for name, value in locals().items() if name not in ("column", "missing")}
    columns: dict[str, list[str]] = {}
    for text in column or ():
        for name, header in pairs("--column", [text]).items():
            columns.setdefault(name, []).append(header)
    return functools.partial(mhe.read_log, columns=columns, missing=missing or (), **settled)
