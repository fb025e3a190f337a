"""Which lines of a stream are rows of data, and under which header. No later line is there to help."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from mhe.errors import DataError
from mhe.logs.cells import is_value
from mhe.logs.headers import Places, Wanted
from mhe.logs.lines import NAME
from mhe.logs.locating import locate
from mhe.logs.options import HEAD, MOST_LINE, Options
from mhe.logs.rows import is_blank, is_comment, warn_of_empty_rows
from mhe.logs.tables import Columns, Row, as_column
from mhe.logs.text import TextTable, text_table

_ONE = pd.RangeIndex(1)


class RemarkError(DataError):
    """A line that is no row at all, and so takes no sample's place."""


class Line(NamedTuple):
    """A row of data. ``fault`` says why its cells cannot be matched with the header, if that is so."""

    number: int
    cells: Row
    table: TextTable
    places: Places
    fault: str = ""

    def columns(self) -> Columns:
        """The row as a table of its own, for the readers of whole columns."""
        rows = _ONE + self.number
        return Columns(self.table, self.places.used, rows, lambda i: as_column([self.cells[i]], rows))


class Heading:
    """``head`` has the lines down to the first row. ``earlier`` is that of another run, for input with no header."""

    def __init__(self, wanted: Wanted, options: Options, earlier: list[str]) -> None:
        self._wanted, self._options = wanted, replace(options, encoding=None)
        self.head: list[str] = []
        self._found: tuple[TextTable, Places] | None = None
        self._warned = False
        for text in earlier:
            self._begins_data(text)

    def row(self, number: int, text: str | None) -> Line | None:
        """None for a title, a header, units, a comment or an empty line."""
        if text is None:
            raise RemarkError(f"It has more than {MOST_LINE:,} characters.")
        if self._found:
            return self._line(number, text)
        line = self._line(number, text) if self._begins_data(text) else None
        if line and line.fault:
            self.head, self._found = self.head[:-1], None  # A whole row must show which columns hold dates.
        return line

    def _line(self, number: int, text: str) -> Line | None:
        assert self._found
        table, places = self._found
        if text in self.head[:-1]:
            return None
        try:
            cells = table.split(_spelled(text, table.code_page))
        except DataError as error:
            return None if is_comment([text]) else Line(number, [text], table, places, str(error))
        width = len(table.headers)
        if is_blank(cells):
            return Line(number, [""] * width, table, places) if self._is_sample(number, places) else None
        if table.is_aside(cells, places.used):
            return None
        if table.headed and not any(map(is_value, cells)) and self._is_header(text):
            self.head, self._found = [text], None
            return None
        _refuse_remark(cells, table)
        if is_blank(cells[width:]) and is_blank(table.headers[len(cells) :]):
            return Line(number, [*cells, *[""] * (width - len(cells))], table, places)
        return Line(number, cells, table, places, f"It has {len(cells)} cells under {width} columns.")

    def _begins_data(self, text: str) -> bool:
        """Add a line to the head, and if it is the first row, find the columns."""
        if not text.strip():
            return False
        headed = self._is_header(*self.head)
        try:
            above, table = self._table(self.head), self._table([*self.head, text])
        except DataError:
            if headed:
                raise RemarkError("It is not text.") from None
            return False  # It is noise, as a serial line gives when it is opened.
        if headed and above.separator not in text and not (is_comment([text]) or self._is_header(text)):
            _refuse_remark([text], above)
        self.head.append(text)
        if len(self.head) >= HEAD:
            raise DataError(f"{NAME} has no row of numbers under a header in its first {HEAD} lines.")
        if not table.sample or not _is_row(text, table, whole=not headed):
            return False
        if table.names and above.names == table.names and not self._wanted.given:
            table.headers = table.headers[: len(above.headers)]  # One long row adds no column.
        try:
            self._found = table, locate([table], self._wanted, self._wanted.needed)[0]
        except DataError:
            # A title such as "Rate,0.25" may still be followed by the header.
            if len(table.sample) > 3 or sum(map(is_value, table.sample[-1])) > len(table.sample[-1]) / 2:
                raise
        return self._found is not None

    def _is_header(self, *head: str) -> bool:
        """Whether these lines name all the signals."""
        try:
            table = self._table(list(head))
            return bool(table.names) and {*self._wanted.locate(NAME, table.headers).signals} >= {*self._wanted.needed}
        except DataError:
            return False

    def _is_sample(self, number: int, places: Places) -> bool:
        """Whether an empty row is a sample that has no reading."""
        if places.time or "" in self._options.missing:
            return not places.time
        if not self._warned:
            self._warned = True
            warn_of_empty_rows(f"Line {number}")
        return False

    def _table(self, head: list[str]) -> TextTable:
        return text_table(NAME, "\n".join(head).encode("utf-8", "surrogateescape"), self._wanted, self._options)


def _is_row(text: str, table: TextTable, whole: bool) -> bool:
    """Under a header, all but units and comments is data. Elsewhere a row must be ``whole``, or it may be a title."""
    try:
        cells = table.split(_spelled(text, table.code_page))
    except DataError:
        return not whole and not is_comment([text])
    if is_blank(cells) or (is_comment(cells) and not any(map(is_value, cells))) or table.is_units(cells):
        return False
    return not whole or (len(cells) >= len(table.headers) and 2 * sum(map(is_value, cells)) >= min(len(cells), 3))


def _refuse_remark(cells: Row, table: TextTable) -> None:
    if len(cells) < len(table.headers) and not any(map(is_value, cells)):
        raise RemarkError("It holds no number.")


def _spelled(text: str, code_page: str | None) -> str:
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode(code_page or "utf-8", "replace")
