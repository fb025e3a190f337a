"""Which column of each table is which: by the headers, and where those do not say, by the cells."""

import difflib
import re
from collections.abc import Sequence

import numpy as np

from mhe.errors import DataError, warn
from mhe.logs.cells import is_clock, is_stamp, number, plain
from mhe.logs.headers import Places, Wanted, named_times
from mhe.logs.hhmmss import is_declared
from mhe.logs.options import column_flag, column_flags, flag
from mhe.logs.tables import Table
from mhe.model.values import listed, no_such

_COUNTERS = ("", "#", "i", "k", "n", "id", "idx", "index", "no", "nr", "record", "row", "sample", "step", "unnamed: 0")
_TRUTH = re.compile(r"\w[_ ]true\s*([(\[].*)?$")


def locate(tables: Sequence[Table], wanted: Wanted, needed: Sequence[str]) -> list[Places]:
    """Each name that is ``needed``, or was given a header, must be in some table."""
    places = [_locate(table, wanted, alone=len(tables) == 1) for table in tables]
    found = wanted.absent.union(*({*each.signals, *["t"] * each.chosen} for each in places))
    if lacking := [name for name in dict.fromkeys((*needed, *wanted.given)) if name not in found]:
        raise _absent(tables, lacking[0], lacking[1:], wanted)
    if lacking := [name for name in wanted.truth if not any(name in each.signals for each in places)]:
        for table, each in zip(tables, places, strict=True):
            _point_out_truth(table, each, lacking, wanted)
    return places


def _locate(table: Table, wanted: Wanted, alone: bool) -> Places:
    if not table.sample and not table.headed:
        raise DataError(f"{table.name} holds no table of numbers.")
    places = wanted.locate(table.name, table.headers)
    filled = [i for i in range(len(table.headers)) if table.glimpse(i)]
    if not table.headed and not wanted.given and alone and (timed := len(filled) - len(wanted.needed)) in (0, 1):
        names = ("t", *wanted.needed)[-len(filled) :]
        numbers = column_flags({name: str(i + 1) for name, i in zip(names, filled, strict=True)})
        warn(
            f"{table.name} has no header, so its columns were taken as {listed(names)}. "
            f"To confirm or change that, give their numbers, as in {numbers}."
        )
        return Places(dict(zip(wanted.needed, filled[timed:], strict=True)), tuple(filled[:timed]))
    if not places.signals:
        return places
    stamps = _Stamped(table, [i for i in filled if i not in places._replace(time=()).used or i in places.time])
    time = places.time if places.chosen else _time(table, places.time, stamps, wanted, alone)
    return places._replace(time=time, other=_other(table, time, stamps))


class _Stamped:
    """Of the ``unused`` columns, those of times of day, of days, and of both; and ``all`` of these."""

    def __init__(self, table: Table, unused: list[int]) -> None:
        cells = {i: table.glimpse(i)[:20] for i in unused}
        self.unused, self.all = unused, [i for i in unused if sum(map(is_stamp, cells[i])) > len(cells[i]) / 2]
        self.clocks = [i for i in self.all if any(map(is_clock, cells[i]))]
        # A spreadsheet's date has a time, which is midnight.
        self.days = [i for i in self.all if not any(":" in plain(it).removesuffix(" 00:00:00") for it in cells[i])]
        self.whole = [i for i in self.all if i not in self.clocks + self.days]
        self.clocks += [i for i in unused if i not in self.all and is_declared(table, i)]

    def completed(self, column: int) -> tuple[int, ...]:
        """Dates and clocks complete each other."""
        if column in self.days and self.clocks:
            return column, self.clocks[0]
        return (self.days[0], column) if column in self.clocks and self.days else (column,)


def _time(table: Table, named: tuple[int, ...], stamps: _Stamped, wanted: Wanted, alone: bool) -> tuple[int, ...]:
    """Dates and clocks speak for themselves. Rising numbers are only pointed out."""

    def point_out(doubt: str, column: int) -> None:
        choice = column_flag("t", wanted.within(table.name, table.label(column)))
        none = f"; for no times, {column_flag('t', 'none')}" * alone
        warn(f"{table.name} {doubt}. If column {column + 1} is the time, pass {choice}{none}.")

    if (chosen := next(iter((*named, *stamps.whole, *stamps.all)), None)) is not None:
        for other in stamps.whole[1:2] if not named else ():
            point_out(f"has several columns of times, and column {chosen + 1} was used for all signals", other)
        return stamps.completed(chosen)
    for i in dict.fromkeys([*stamps.unused[:1], *(i for i in stamps.unused if table.headers[i] == "the index")]):
        steps = np.diff(np.array([number(cell, ",") or number(cell, ".") for cell in table.glimpse(i)], float))
        counts = plain(table.headers[i]) in _COUNTERS and (steps == 1).all()
        if alone and len(steps) > 1 and (steps > 0).all() and not counts:
            point_out("has no time column, so its rows were taken to lie dt apart", i)
    return ()


def _other(table: Table, time: tuple[int, ...], stamps: _Stamped) -> tuple[int, ...]:
    """The dates beside an elapsed time, or the elapsed time beside dates."""
    named = [i for each in named_times(table.headers, time) for i in each if i in stamps.unused]
    if time and time[0] in stamps.whole + stamps.days:
        return tuple(i for i in named if i not in stamps.all and plain(table.headers[i]) != "year")[:1]
    likely = sorted(stamps.whole, key=lambda i: i not in named) + stamps.days + stamps.clocks
    # Dates may be counts of days or of seconds, too.
    counts = [i for i in named if i not in stamps.all and re.match(r"\d{5}(\d{5}|\d?[.,])", plain(table.glimpse(i)[0]))]
    return next((stamps.completed(i) for i in likely + counts if i not in time), ())


def _point_out_truth(table: Table, places: Places, lacking: list[str], wanted: Wanted) -> None:
    for i, header in enumerate(table.headers):
        if _TRUTH.search(plain(header)) and i not in places.used:
            name = difflib.get_close_matches(header, lacking, 1, 0)[0]
            warn(
                f"{table.name}, column {i + 1} ({header}) was left out, as the model has no state of that name. "
                f"If it is the truth of one, pass {column_flag(name, wanted.within(table.name, table.label(i)))}."
            )
            return


def _absent(tables: Sequence[Table], name: str, others: list[str], wanted: Wanted) -> DataError:
    files, header = listed(table.name for table in tables), wanted.given.get(name, [name])[0]
    if not any(table.headed for table in tables):
        example = column_flag(name, wanted.within(tables[0].name, "2"))
        return DataError(
            f"{files} has no header. Give each of its {len(tables[0].headers)} columns by number: {example}."
        )
    headers = [header[:60] for table in tables for header in table.headers[:60] if header]
    pages = [f" It was read as {it.code_page}; or pass {flag('encoding', 'NAME')}." for it in tables if it.code_page]
    remedy = f"Name its header with {column_flag(name, 'HEADER')}."
    if name in wanted.given and re.search(r"[-+*/^]", header):
        remedy += " A formula takes + - * / **, numbers, and headers of one file; quote those that are no single word."
    if name not in (*wanted.given, *wanted.inputs) and len(wanted.needed) > len(wanted.inputs) + 1:
        remedy += " If the log has no readings of that output, give none as the header."
    if others:
        remedy += f" Also not found: {listed(others[:20])}."
    return DataError(f"{files} needs the column {no_such(header, headers)} {remedy}{''.join(pages[:1])}")
