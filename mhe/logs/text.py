"""Tables of separated text."""

import csv
import io
import re
from collections.abc import Iterator

from mhe.errors import DataError
from mhe.logs.decoding import as_utf8
from mhe.logs.headers import Wanted
from mhe.logs.options import MOST_LINE, MOST_ROWS, Options, too_large
from mhe.logs.rows import RowTable
from mhe.logs.tables import Row

_SEPARATORS = "\t;|, "
_BELONGS = re.compile(r"(?<=^[#%]) +|(?<=[^\s)\]]) +(?=[(\[][^ ]*[)\]])")
_CLOCK = re.compile(r"(?<=\d) (?=\d\d?:\d\d)|(?<=:\d\d) (?=[AP]M\b)")

# The csv module has one limit for the whole process, and by default it refuses a cell that fits in an allowed line.
csv.field_size_limit(max(csv.field_size_limit(), 2 * MOST_LINE))


def text_table(name: str, data: bytes, wanted: Wanted, options: Options) -> "TextTable":
    """The table under the separator that makes most sense of it."""
    data, code_page = as_utf8(name, data, options.encoding, wanted.words)
    if data.count(b"\n") > MOST_ROWS:
        raise too_large(name, "rows", MOST_ROWS)
    candidates = options.separator or [mark for mark in _SEPARATORS if mark.encode() in data[: 1 << 17]] + ["\t"]
    tables = [TextTable(name, data, separator, wanted, options) for separator in dict.fromkeys(candidates)]
    best = max(tables, key=lambda it: (it.names, not it.names and it.value_share, len(it.headers) == it.width))
    best.code_page = code_page
    # Columns that the header is too short for can be named by number.
    best.headers += [""] * (best.width - len(best.headers))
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

    def split(self, line: str) -> Row:
        """The cells of one more line, which must be a whole row."""
        lines = [self._bound_together(line) if self.separator == " " else line]
        try:
            return next(csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=line.count('"') == 1))
        except csv.Error:
            raise DataError("A quote opens and is not closed.") from None

    def _bound_together(self, line: str) -> str:
        """Where spaces separate, what belongs to its neighbour is tied to it by a no-break space."""
        line = line.replace("\t", " ").strip()
        if "(" in line or "[" in line or line.startswith(("#", "%")):
            line = _BELONGS.sub("\xa0", line)
        return _CLOCK.sub("\xa0", line) if self._joined else line

    def _swallows_rows(self, row: Row) -> bool:
        later = (line for cell in row for line in cell.split("\n")[1:])
        return any(line.count(self.separator) >= self.width - 1 and re.search(r"\d", line) for line in later)
