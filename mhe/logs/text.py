"""Tables of separated text."""

import io
import re
from collections.abc import Iterator

from mhe.errors import DataError
from mhe.logs.decoding import as_utf8, top
from mhe.logs.headers import Wanted
from mhe.logs.options import MOST_COLUMNS, MOST_LINE, MOST_ROWS, Options, too_large
from mhe.logs.rows import RowTable
from mhe.logs.tables import Row

_SEPARATORS = "\t;|, "
_BELONGS = re.compile(r"(?<=^[#%]) +|(?<=[^\s)\]]) +(?=[(\[][^ ]*[)\]])")
_CLOCK = re.compile(r"(?<=\d) (?=\d\d?:\d\d)|(?<=:\d\d) (?=[AP]M\b)")


def text_table(name: str, data: bytes, wanted: Wanted, options: Options) -> "TextTable":
    """The table under the separator that makes most sense of it."""
    data, code_page = as_utf8(name, data, options.encoding, wanted.words)
    if data.count(b"\n") > MOST_ROWS:
        raise too_large(name, "rows", MOST_ROWS)
    head = top(data)
    candidates = options.separator or [mark for mark in _SEPARATORS if mark.encode() in head] + ["\t"]
    tables = [TextTable(name, data, separator, wanted, options) for separator in dict.fromkeys(candidates)]
    best = max(tables, key=lambda it: (it.names, not it.names and it.value_share, len(it.headers) == it.width))
    if best.separator == "," and best.width == len(best.headers) == 1 and not options.separator:
        best = TextTable(name, data, "\t", wanted, options)  # In a lone column, a comma is part of a number.
    if max(best.width, len(best.headers)) > MOST_COLUMNS:
        raise too_large(name, "columns", MOST_COLUMNS)
    best.code_page = code_page
    # Columns that the header is too short for can be named by number.
    best.headers += [""] * (best.width - len(best.headers))
    return best


class TextTable(RowTable):
    separator: str

    def __init__(self, name: str, data: bytes, separator: str, wanted: Wanted, options: Options) -> None:
        self._data, self.separator, self._joined, self._strict = data, separator, False, False
        mark = re.escape(separator)
        # A cell is any quoted text, in which "" is a quote, and then whatever comes before the next separator.
        self._cell = re.compile(rf' *(?:(")([^"]*(?:""[^"]*)*)("?))?([^{mark}]*){mark}?')
        super().__init__(name, wanted, options)
        if separator == " " and self.width > len(self.headers):
            # One header over a date and a time of day.
            self._joined = True
            super().__init__(name, wanted, options)
        self._strict = True

    def rows(self) -> Iterator[tuple[int, Row]]:
        lines = io.TextIOWrapper(io.BytesIO(self._data), "utf-8")
        for n, line in enumerate(lines, 1):
            row, unclosed = self._cells(line)
            if unclosed and not self._close(row, lines) and self._strict:
                raise DataError(f"{self.name}, row {n}: a quote opens and is not closed in that row. Remove it.")
            yield n, row

    def split(self, line: str) -> Row:
        """The cells of one more line, which must be a whole row."""
        cells, unclosed = self._cells(line)
        if unclosed:
            raise DataError("A quote opens and is not closed.")
        return cells

    def _cells(self, line: str) -> tuple[list[str], bool]:
        """A line's cells, and whether a quote is left open in the last.

        The csv module gives the same cells, but refuses a long one by a limit that the whole process shares.
        """
        line = self._bound_together(line) if self.separator == " " else line.removesuffix("\n")
        if '"' not in line:
            cells = line.split(self.separator) if line else []
            if self.separator == " ":
                return list(filter(None, cells)), False
            return [cell.lstrip(" ") for cell in cells] if " " in line else cells, False
        # The separator that is added ends the last cell, unless a quote takes it in.
        *found, _ = self._cell.findall(line + self.separator)
        cells = [quoted.replace('""', '"') + rest for _, quoted, _, rest in found]
        if unclosed := found[-1][0] != found[-1][2]:
            cells[-1] = cells[-1][:-1]
        return cells, unclosed

    def _close(self, row: list[str], lines: Iterator[str]) -> bool:
        """Continue a row whose last cell goes on in the next lines. False if those look like rows of their own."""
        parts, size, sound = [row.pop()], 0, True
        for line in lines:
            (part, *cells), unclosed = self._cells(f'"{line}')
            parts.append(part)
            if self._strict and part.count(self.separator) >= self.width - 1 and re.search(r"\d", part):
                return False
            if cells:
                row += ["\n".join(parts), *cells[:-1]]
                parts = cells[-1:]
            if not unclosed or not (sound := (size := size + len(line)) <= 2 * MOST_LINE):
                break
        row.append("\n".join(parts))
        return sound

    def _bound_together(self, line: str) -> str:
        """Where spaces separate, what belongs to its neighbour is tied to it by a no-break space."""
        line = line.replace("\t", " ").strip()
        if "(" in line or "[" in line or line.startswith(("#", "%")):
            line = _BELONGS.sub("\xa0", line)
        return _CLOCK.sub("\xa0", line) if self._joined else line
