"""Tables in xlsx workbooks."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import openpyxl

from mhe.errors import DataError
from mhe.logs.headers import Wanted
from mhe.logs.options import MOST_BYTES, Options, flag, too_large
from mhe.logs.rows import RowTable
from mhe.logs.tables import Row
from mhe.model.values import no_such


def sheet_table(name: str, data: bytes, wanted: Wanted, options: Options) -> RowTable:
    """The sheet that was asked for, or else the one that has the model's columns."""
    with _reading(name):
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MOST_BYTES:
            raise too_large(name, "bytes when unpacked", MOST_BYTES)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet not in (None, *sheets):
        raise DataError(f"{name} was asked for the sheet {no_such(options.sheet, sheets)}")
    tables = {
        title: SheetTable(f"{name}, sheet {title!r}" if len(sheets) > 1 else name, sheet, wanted, options)
        for title, sheet in sheets.items()
        if options.sheet in (None, title)
    }
    ranks = {title: (table.names, table.value_share > 0) for title, table in tables.items()}
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]][1]:
        raise DataError(f"{name}: the sheets {best} could each be the log. Pass {flag('sheet', best[0])}.")
    return tables[best[0]]


class SheetTable(RowTable):
    def __init__(self, name: str, sheet: Any, wanted: Wanted, options: Options) -> None:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
        self._sheet = sheet
        super().__init__(name, wanted, options)

    def rows(self) -> Iterator[Row]:
        rows = self._sheet.iter_rows(values_only=True)
        while True:
            with _reading(self.name):
                row = next(rows, None)
            if row is None:
                return
            yield [_cell(value) for value in row]

    def _check_widths(self, odd: list[tuple[int, Row]], used: list[int]) -> None:
        """A sheet's cells keep their places, whatever their neighbours hold."""


def _cell(value: Any) -> Any:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return value if isinstance(value, int | float) else "" if value is None else str(value)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """openpyxl warns of styles that it ignores, and reports damage by whichever error its parts raise."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except DataError:
        raise
    except Exception as error:
        raise DataError(f"{name} is not a whole xlsx workbook ({error}). Save it again as xlsx or CSV.") from None
