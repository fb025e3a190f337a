"""Tables of separated text."""

import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from mhe.errors import DataError
from mhe.logs.cells import ABSENT, is_stamp, proven_marks
from mhe.logs.decoding import as_utf8
from mhe.logs.headers import Wanted
from mhe.logs.options import MOST_ROWS, Options, too_large
from mhe.logs.rows import RowTable
from mhe.logs.tables import Row

_SEPARATORS = "\t;|, "
_BELONGS = re.compile(r"(?<=^[#%]) +|(?<=[^\s)\]]) +(?=[(\[][^ ]*[)\]])")
_CLOCK = re.compile(r"(?<=\d) (?=\d\d?:\d\d)|(?<=:\d\d) (?=[AP]M\b)")


def text_table(name: str, data: bytes, wanted: Wanted, options: Options) -> RowTable:
    """The table under the separator that makes most sense of it."""
    data, code_page = as_utf8(name, data, options.encoding, wanted.headers.values())
    if len(data) > MOST_ROWS and np.count_nonzero(np.frombuffer(data, np.uint8) == 10) > MOST_ROWS:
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
        line = _BELONGS.sub("\xa0", line.replace("\t", " ").strip())
        return _CLOCK.sub("\xa0", line) if self._joined else line

    def _swallows_rows(self, row: Row) -> bool:
        later = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self.separator) >= self.width - 1 and re.search(r"\d", line) for line in later)

    def cells(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame:
        frame = self._at_once(columns, timed) if self.separator != " " and self.separator.isascii() else None
        return super().cells(columns, timed) if frame is None else frame

    def _at_once(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame | None:
        """By pandas alone, if the data are a plain rectangle of numbers that needs no tidying."""
        data, stream = self._data, io.BytesIO(self._data)
        top = b"".join(stream.readline() for _ in range(self._first))
        last = data[data.rfind(b"\n", 0, -1) + 1 :].decode().split(self.separator)
        decimal = self._decimal(columns)
        if decimal is None or self._is_footer(last) or any(line.count(b'"') % 2 for line in top.split(b"\n")):
            return None
        others = bytes(set(range(256)) - set(f'{self.separator}\n"#%'.encode()))
        outline = data.translate(None, others)[len(top.translate(None, others)) :] + b"\n" * (data[-1:] != b"\n")
        row = (self.separator * (self.width - 1) + "\n").encode()
        if not outline or outline != row * (len(outline) // len(row)) or max(columns) >= self.width:
            return None
        spare = list(range(len(self.headers), self.width))
        stamps = [i for i in timed if any(is_stamp(cells[i]) for cells in self.sample)]
        frame = pd.read_csv(
            stream,
            sep=self.separator,
            decimal=decimal,
            header=None,
            names=range(self.width),
            usecols=columns + spare,
            dtype=dict.fromkeys(stamps, object),
            na_values=[spelling for word in ABSENT for spelling in (word, word.upper())],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
        empty = frame.isna()
        numeric = all(frame[i].dtype.kind in "iuf" for i in columns if i not in stamps)
        if not numeric or empty[columns].all(axis=1).any() or not empty[spare].all(axis=None):
            return None
        return frame[columns].set_axis(frame.index + self._first + 1)

    def _decimal(self, columns: list[int]) -> str | None:
        """The decimal mark, if the first rows leave no doubt."""
        proven = proven_marks(row[i] for row in self.sample for i in columns if i < len(row))
        usual = "." if self.separator != ";" and not proven else None
        decimal = self._options.decimal or (proven.pop() if len(proven) == 1 else usual)
        return None if decimal == self.separator else decimal
