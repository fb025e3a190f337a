"""Tables in xlsx workbooks."""

import itertools
from collections.abc import Iterator

from mhe.errors import DataError
from mhe.logs.cells import is_value
from mhe.logs.headers import Wanted
from mhe.logs.options import HEAD, Options, flag
from mhe.logs.rows import RowTable
from mhe.logs.tables import Row
from mhe.logs.xlsx import Workbook
from mhe.model.values import no_such


def sheet_table(name: str, data: bytes, wanted: Wanted, options: Options) -> RowTable:
    """The sheet that was asked for, or else the one that has the model's columns."""
    book = Workbook(name, data)
    sheets = book.sheets
    if options.sheet not in (None, *sheets):
        raise DataError(f"{name} was asked for the sheet {no_such(options.sheet, sheets)}")
    tables = {
        title: SheetTable(f"{name}, sheet {title!r}" if len(sheets) > 1 else name, book, part, wanted, options)
        for title, part in sheets.items()
        if options.sheet in (None, title)
    }
    ranks = {title: (table.names, table.value_share > 0) for title, table in tables.items()}
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]][1]:
        raise DataError(f"{name}: the sheets {best} could each be the log. Pass {flag('sheet', best[0])}.")
    return tables[best[0]]


class SheetTable(RowTable):
    def __init__(self, name: str, book: Workbook, part: str, wanted: Wanted, options: Options) -> None:
        self._book, self._part = book, part
        self._widest = max((len(row) for _, row in itertools.islice(book.rows(part), HEAD) if _is_data(row)), default=0)
        super().__init__(name, wanted, options)

    def rows(self) -> Iterator[tuple[int, Row]]:
        """A sheet stores no empty cell, so rows of data get back those at their end, as a text file has them."""
        for n, row in self._book.rows(self._part):
            yield n, row + [""] * (self._widest - len(row)) if len(row) < self._widest and _is_data(row) else row

    def _check_widths(self, odd: list[tuple[int, Row]], used: list[int]) -> None:
        """A sheet's cells keep their places, whatever their neighbours hold."""


def _is_data(row: Row) -> bool:
    return all(is_value(cell) for cell in row if cell != "")
