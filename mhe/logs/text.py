"""Tables of separated text."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mhe.errors import DataError
from mhe.logs.cells import is_stamp, proven_marks
from mhe.logs.decoding import as_utf8
from mhe.logs.headers import Wanted
from mhe.logs.options import MOST_ROWS, Options, too_large
from mhe.logs.rectangle import Rectangle
from mhe.logs.rows import RowTable
from mhe.logs.tables import HEAD, Row

_SEPARATORS = "\t;|, "
_BELONGS = re.compile(r"(?<=^[#%]) +|(?<=[^\s)\]]) +(?=[(\[][^ ]*[)\]])")
_CLOCK = re.compile(r" (?:(?=\d\d?:\d\d)(?<=\d )|(?=[AP]M\b)(?<=:\d\d ))")  # A leading literal is found fastest.


def text_table(name: str, data: bytes, wanted: Wanted, options: Options) -> RowTable:
    """The table under the separator that makes most sense of it."""
    data, code_page = as_utf8(name, data, options.encoding, wanted.headers.values())
    rows = 1000 * np.count_nonzero(np.frombuffer(data, np.uint8)[::1009] == ord("\n"))  # roughly, from a sample
    if rows > MOST_ROWS / 2 and data.count(b"\n") > MOST_ROWS:
        raise too_large(name, "rows", MOST_ROWS)
    candidates = options.separator or [mark for mark in _SEPARATORS if mark.encode() in data[: 1 << 17]] + ["\t"]
    tables = [TextTable(name, data, separator, wanted, options) for separator in dict.fromkeys(candidates)]
    best = max(tables, key=lambda it: (it.names, not it.names and it.value_share, len(it.headers) == it.width))
    best.code_page = code_page
    return best


class TextTable(RowTable):
    separator: str

    def __init__(self, name: str, data: bytes, separator: str, wanted: Wanted, options: Options) -> None:
        self._data, self.separator, self._joined, self._strict = data, separator, False, False
        super().__init__(name, wanted, options)
        if separator == " " and self.width > len(self.headers):
            # One header over a date and a time of day.
            self._joined = True
            super().__init__(name, wanted, options)
        self._strict = True

    def rows(self) -> Iterator[Row]:
        lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(self._data), "utf-8")
        if self.separator == " ":
            lines = map(self._bound_together, lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        n = line = 0
        try:
            for n, row in enumerate(reader, 1):
                if reader.line_num > line + 1 and self._strict and self._swallows_rows(row):
                    raise DataError(f"{self.name}, row {n}: a quote opens and is not closed in that row. Remove it.")
                line = reader.line_num
                yield row
        except csv.Error as error:
            if self._strict:
                raise DataError(f"{self.name}, row {n + 1}: {error}. Is a quote left open there?") from None

    def _bound_together(self, line: str) -> str:
        """Where spaces separate, what belongs to its neighbour is tied to it by a no-break space."""
        line = line.replace("\t", " ").strip()
        if "(" in line or "[" in line or line.startswith(("#", "%")):
            line = _BELONGS.sub("\xa0", line)
        return _CLOCK.sub("\xa0", line) if self._joined else line

    def _swallows_rows(self, row: Row) -> bool:
        later = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self.separator) >= self.width - 1 and re.search(r"\d", line) for line in later)

    def cells(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame:
        frame = self._at_once(columns, timed) if self.separator.isascii() and max(columns) < self.width else None
        return super().cells(columns, timed) if frame is None else frame

    def _at_once(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame | None:
        """By pandas alone, if the data are a plain rectangle of numbers that needs no tidying."""
        data, decimal, stream = self._data, self._decimal(columns), io.BytesIO(self._data)
        top = [stream.readline() for _ in range(self._first)]
        stop = len(data) - len(data[-HEAD:]) + len(data[-HEAD:].rstrip(b"\r\n"))
        last = data[data.rfind(b"\n", 0, stop) + 1 : stop].decode()[:9999]
        last = self._bound_together(last) if self.separator == " " else last
        row = next(csv.reader([last], delimiter=self.separator, skipinitialspace=True), [])
        if decimal is None or self._is_footer(row) or any(line.count(b'"') % 2 for line in top):
            return None
        stamps = [i for i in timed if any(map(is_stamp, self.glimpse(i)))]
        spare = list(range(len(self.headers), self.width))
        rectangle = Rectangle(self.separator, decimal, self.width, columns, stamps, spare)
        frame = rectangle.read(data, stream.tell(), stop, self._bound_block)
        return None if frame is None else frame.set_axis(frame.index + self._first + 1)

    def _bound_block(self, block: bytes) -> bytes:
        """As ``_bound_together``, for lines that have no comments and no units."""
        block = block.replace(b"\t", b" ").replace(b"\r", b"") if self.separator == " " else block
        return _CLOCK.sub("\xa0", block.decode()).encode() if self._joined else block

    def _decimal(self, columns: list[int]) -> str | None:
        """The decimal mark, if the first rows leave no doubt."""
        proven = proven_marks(row[i] for row in self.sample for i in columns if i < len(row))
        usual = "." if self.separator != ";" and not proven else None
        decimal = self._options.decimal or (proven.pop() if len(proven) == 1 else usual)
        return None if decimal == self.separator else decimal
