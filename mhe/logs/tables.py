"""A table's header and data, apart from the titles, units, comments and totals around them."""

import itertools
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from mhe.errors import DataError
from mhe.logs.cells import ABSENT, is_value, plain
from mhe.logs.headers import Wanted
from mhe.logs.options import MOST_COLUMNS, MOST_ROWS, Options, flag, too_large

Row = Sequence[Any]

# The header is looked for in this many rows.
HEAD = 300
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|avg|mean|mittelwert|min|max|count):?")
_MOST_FOOTER = 20


class Table(ABC):
    """``headers`` are the columns' numbers if it has none. ``sample`` is some first rows of data."""

    name: str
    headers: list[str]
    sample: list[Row]
    headed = True
    separator: str | None = None
    code_page: str | None = None

    @abstractmethod
    def cells(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame:
        """Those columns, labelled by number, with each row's number as the index. ``timed`` are those of the time."""

    def place(self, row: Any, column: int) -> str:
        return f"{self.name}, row {row}, column {column + 1}" + f" ({self.headers[column]})" * self.headed


class FrameTable(Table):
    """A DataFrame. An index that has a name or holds times is its last column."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._columns = [frame.iloc[:, i].reset_index(drop=True) for i in range(frame.shape[1])]
        self.name, self.headers, self.sample = "The DataFrame", [str(label) for label in frame.columns], []
        dated = frame.index.dtype.kind in "mM"
        if (dated or frame.index.name is not None) and str(frame.index.name) not in self.headers:
            self._columns.append(pd.Series(frame.index))
            self.headers.append("timestamp" if dated and "timestamp" not in self.headers else str(frame.index.name))
        self.sample = list(zip(*(column[:HEAD].tolist() for column in self._columns), strict=True))

    def cells(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame:
        return pd.DataFrame({i: self._columns[i] for i in columns})


class RowTable(Table):
    """Rows as a person or an instrument laid them out."""

    def __init__(self, name: str, wanted: Wanted, options: Options) -> None:
        self.name, self._options = name, options
        head = list(itertools.islice(self.rows(), HEAD))
        if max(map(len, head), default=0) > MOST_COLUMNS:
            raise too_large(name, "columns", MOST_COLUMNS)
        filled = [k for k, row in enumerate(head) if not _blank(row)]
        last = [head[k] for k in filled[len(filled) // 2 :]]
        self.width = width = max({len(row) for row in last}, key=[len(row) for row in last].count, default=0)
        ranks = {k: _rank(head[k], wanted, width) for k in filled}
        header = max(filled, key=ranks.__getitem__, default=None)
        if header is None or not ranks[header][0]:
            first = next((k for k in filled if len(head[k]) == width and _mostly_values(head[k])), len(head))
            above = list(
                itertools.takewhile(lambda k: len(head[k]) >= width - 1, (k for k in filled[::-1] if k < first))
            )
            header = max(above, key=lambda k: sum(map(len, map(plain, head[k]))), default=None)
        self.headed, self._header = header is not None, [] if header is None else list(head[header])
        self.headers = [str(cell).strip() for cell in self._header] or [str(i + 1) for i in range(width)]
        self._first = first if header is None else header + 1
        for k in (k for k in filled if k >= self._first):
            if not _units(head[k]) or (header is not None and k > header + 5):
                break
            self._first = k + 1
        self.sample = [head[k] for k in filled if k >= self._first]
        # How much it looks like the log that was asked for.
        self.names = 0 if header is None else ranks[header][0]
        cells = [cell for row in self.sample[:20] for cell in row]
        self.value_share = sum(map(is_value, cells)) / max(len(cells), 1)

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """All rows from the top, with empty ones."""

    def cells(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame:
        kept: dict[int, Row] = {}
        blank, short, width, tail = [], [], len(self.headers), dict[int, Row]()
        for n, row in itertools.islice(enumerate(self.rows(), 1), self._first, None):
            if n > MOST_ROWS:
                raise too_large(self.name, "rows", MOST_ROWS)
            used = [row[i] if i < len(row) else "" for i in columns]
            if _blank(used) and (timed or _blank(row)):
                blank.append(n)
            elif row != self._header and not _comment(row):
                kept[n], tail[n] = used, row
                if len(tail) > _MOST_FOOTER:
                    del tail[next(iter(tail))]
                if len(row) != width:
                    short += [(n, row)] * (len(row) < min(width, self.width) or not _blank(row[width:]))
        self._drop_footer(kept, tail)
        self._check_widths([(n, row) for n, row in short if n in kept])
        if not timed and kept and (inner := [n for n in blank if next(iter(kept)) < n < next(reversed(kept))]):
            if "" in self._options.missing:
                kept = dict(sorted((kept | {n: [""] * len(columns) for n in inner}).items()))
            else:
                warnings.warn(
                    f"{self.name}, row {inner[0]}: empty rows were left out. With no time column they may be samples "
                    f"that have no reading; if so, pass {flag('missing', '')}.",
                    stacklevel=2,
                )
        return pd.DataFrame(list(kept.values()), list(kept), columns, dtype=object)

    def _drop_footer(self, kept: dict[int, Row], tail: dict[int, Row]) -> None:
        footer = list(itertools.takewhile(lambda n: self._is_footer(tail[n]), reversed(tail)))
        for n in footer:
            del kept[n]
        if footer:
            text = " ".join(map(str, tail[footer[-1]])).strip()
            warnings.warn(f"{self.name}, row {footer[-1]}: the data were taken to end above {text:.60}", stacklevel=2)

    def _is_footer(self, row: Row) -> bool:
        words = [word for word in map(plain, row) if word not in ABSENT and word not in self._options.missing]
        return bool(words) and (not any(map(is_value, words)) or any(map(_SUMMARY.fullmatch, words)))

    def _check_widths(self, odd: list[tuple[int, Row]]) -> None:
        """Where separators mark each place, a short row merely ends early. Any other row would shift its values."""
        for n, row in odd:
            if len(row) > len(self.headers) or self.separator == " ":
                raise DataError(
                    f"{self.name}, row {n} has {len(row)} cells under {len(self.headers)} columns, so they cannot be "
                    f"matched. Mend the row, quote any decimal commas, or pass {flag('separator', ';')} or another."
                )
        for n, row in odd[:1]:
            warnings.warn(
                f"{self.name}, row {n} has only {len(row)} of {len(self.headers)} cells; the last ones were taken as "
                f"missing. Rows like it: {len(odd)}. If the file was cut off there, delete that row.",
                stacklevel=2,
            )


def _rank(row: Row, wanted: Wanted, width: int) -> tuple[int, bool, bool]:
    """A header names the most signals, and is as wide as the data. A row of data may hold a name as a label."""
    names, values = wanted.named_in([cell for cell in row if isinstance(cell, str)]), sum(map(is_value, row))
    return names if names > values or values < len(row) / 2 else 0, len(row) == width, not values


def _blank(row: Row) -> bool:
    return not any(str(cell).strip() for cell in row)


def _comment(row: Row) -> bool:
    return str(row[0]).startswith(("#", "```")) and plain(row[0]) not in ABSENT


def _mostly_values(row: Row) -> bool:
    return not _comment(row) and 2 * sum(map(is_value, row)) >= max(sum(plain(cell) not in ABSENT for cell in row), 1)


def _units(row: Row) -> bool:
    """Text and no number. A signal without a unit may have a 1 or a dash."""
    words = [word for word in map(plain, row) if word == "-" or word not in (*ABSENT, "1")]
    if set(words) == {"-"}:
        return len(row) > 1
    return bool(words) and not any(map(is_value, words))
