"""Which column of each table is which: by the headers, and where those do not say, by the cells."""

import warnings
from collections.abc import Sequence

import numpy as np

from mhe.errors import DataError
from mhe.logs.cells import is_clock, is_stamp, number, plain
from mhe.logs.headers import Places, Wanted
from mhe.logs.hhmmss import is_declared
from mhe.logs.options import column_flag, flag
from mhe.logs.tables import Table
from mhe.model.values import listed, no_such

_COUNTERS = ("", "#", "i", "k", "n", "id", "idx", "index", "no", "nr", "record", "row", "sample", "step", "unnamed: 0")


def locate(tables: Sequence[Table], wanted: Wanted, needed: Sequence[str]) -> list[Places]:
    """Each name that is ``needed``, or was given a header, must be in some table."""
    places = [_locate(table, wanted, alone=len(tables) == 1) for table in tables]
    for name in (*needed, *wanted.given):
        if not any(each.chosen if name == "t" else name in each.signals for each in places):
            raise _absent(tables, name, wanted.given.get(name, name))
    return places


def _locate(table: Table, wanted: Wanted, alone: bool) -> Places:
    if not table.sample and not table.headed:
        raise DataError(f"{table.name} holds no table of numbers.")
    places = wanted.locate(table.name, table.headers)
    filled = [i for i in range(len(table.headers)) if table.glimpse(i)]
    if not table.headed and not wanted.given and alone and (timed := len(filled) - len(wanted.needed)) in (0, 1):
        names = ("t", *wanted.needed)[-len(filled) :]
        warnings.warn(
            f"{table.name} has no header, so its columns were taken as {listed(names)}. "
            f"To confirm or change that, give their numbers, as in {column_flag(names[-1], str(len(filled)))}.",
            stacklevel=2,
        )
        return Places(dict(zip(wanted.needed, filled[timed:], strict=True)), tuple(filled[:timed]))
    if places.chosen or not places.signals:
        return places
    return places._replace(time=_time(table, places.time, [i for i in filled if i not in places.signals.values()]))


def _time(table: Table, named: tuple[int, ...], unused: list[int]) -> tuple[int, ...]:
    """Dates and clocks speak for themselves, and complete each other. Rising numbers are only pointed out."""
    cells = {i: table.glimpse(i)[:20] for i in unused}
    stamped = [i for i in unused if sum(map(is_stamp, cells[i])) > len(cells[i]) / 2]
    clocks = [i for i in stamped if any(map(is_clock, cells[i]))]
    # A spreadsheet's date has a time, which is midnight.
    days = [i for i in stamped if not any(":" in plain(cell).removesuffix(" 00:00:00") for cell in cells[i])]
    whole = [i for i in stamped if i not in clocks + days]
    chosen = next(iter((*named, *whole, *stamped)), None)
    clocks += [i for i in unused if i not in stamped and is_declared(table, i)]
    if chosen in days and clocks:
        return chosen, clocks[0]
    if chosen in clocks and days:
        return days[0], chosen
    if chosen is not None:
        for other in whole[1:2] if not named else ():
            _point_out(table, f"has several columns of times, and column {chosen + 1} was used for all signals", other)
        return (chosen,)
    for i in dict.fromkeys([*unused[:1], *(i for i in unused if table.headers[i] == "the index")]):
        steps = np.diff(np.array([number(cell, ",") or number(cell, ".") for cell in table.glimpse(i)], float))
        if len(steps) > 1 and (steps > 0).all() and not (plain(table.headers[i]) in _COUNTERS and (steps == 1).all()):
            _point_out(table, "has no time column, so its rows were taken to lie dt apart", i)
    return ()


def _point_out(table: Table, doubt: str, column: int) -> None:
    choice = column_flag("t", table.headers[column] or str(column + 1))
    warnings.warn(
        f"{table.name} {doubt}. If column {column + 1} is the time, pass {choice}; for no times, --column t=none.",
        stacklevel=2,
    )


def _absent(tables: Sequence[Table], name: str, header: str) -> DataError:
    files = listed(table.name for table in tables)
    if not any(table.headed for table in tables):
        width = len(tables[0].headers)
        return DataError(
            f"{files} has no header. Give each of its {width} columns by number: {column_flag(name, '2')}."
        )
    headers = [header[:60] for table in tables for header in table.headers[:60] if header]
    pages = [f" It was read as {it.code_page}; or pass {flag('encoding', 'NAME')}." for it in tables if it.code_page]
    remedy = f"Name its header with {column_flag(name, 'HEADER')}."
    return DataError(f"{files} needs the column {no_such(header, headers)} {remedy}{''.join(pages[:1])}")
