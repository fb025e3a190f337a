"""A table's header and data, apart from the titles, units, comments and totals around them."""

import itertools
import re
import statistics
from abc import abstractmethod
from array import array
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from mhe.errors import DataError, warn
from mhe.logs.cells import ABSENT, UNCOMPUTED, is_value, plain
from mhe.logs.headers import Wanted
from mhe.logs.options import HEAD, MOST_COLUMNS, MOST_ROWS, Options, column_flags, flag, too_large
from mhe.logs.packing import PackedRows
from mhe.logs.tables import Columns, Row, Table

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?")
# These are also what a plant's mode may be called, so they count only at the start of a row.
_STATISTIC = re.compile(r"(average|avg|mean|mittelwert|min|max|count):?")
# Under the wrong separator, a whole row that begins with a date would pass for one value.
_UNSPLIT = re.compile(r"[;|\t]|:\d\d[^,]*,[^,]*,")
_MOST_UNIT_ROWS, _MOST_FOOTER = 5, 20
_Numbered = tuple[int, Row]


class RowTable(Table):
    """Rows as a person or an instrument laid them out. ``names`` and ``value_share`` say how like a log they are."""

    def __init__(self, name: str, wanted: Wanted, options: Options) -> None:
        self.name, self._options, self._wanted = name, options, wanted
        top = itertools.takewhile(lambda pair: pair[0] <= HEAD, self.rows())
        # Under the wrong separator, one long remark may have any number of cells.
        head = {n - 1: row[: MOST_COLUMNS + 1] for n, row in top if not is_blank(row)}
        self.width = statistics.mode([len(row) for row in head.values()][len(head) // 2 :] or [0])
        self.names, header, self._first = _find_header(head, wanted, self.width)
        self.headed = header is not None
        self._header = [] if header is None else list(head[header])
        self.headers = [str(cell).strip() for cell in self._header] or [str(i + 1) for i in range(self.width)]
        self._header_width = len(self.headers)
        if header is not None and len(above := head.get(header - 1, ())) == len(self.headers):
            # Under a row of groups, a column that is a group of its own has no second name.
            self.headers = [own or str(group).strip() for own, group in zip(self.headers, above, strict=True)]
        self._read_units(head)
        self.sample = [row for k, row in head.items() if k >= self._first]
        self.value_share = _value_share(self.sample[:20])

    def _read_units(self, head: dict[int, Row]) -> None:
        """Move the start of the data past the rows of units, and keep the first of them."""
        below = [k for k in head if k >= self._first]
        for k in itertools.takewhile(lambda k: self.is_units(head[k]), below[:_MOST_UNIT_ROWS] if below[1:] else ()):
            self.units = self.units or head[k]
            self._first = k + 1

    def is_units(self, row: Row) -> bool:
        """Text, and no reading, be it only a missing one. Beside that, no unit may be written as a 1 or a dash."""
        words = set(map(plain, row)) - {""}
        if words == {"-"}:
            return len(row) > 1
        words -= {"-", "1"}
        return bool(words) and not any(is_value(it) or self._is_absent(it) or it == UNCOMPUTED for it in words)

    def is_aside(self, row: Row, used: list[int]) -> bool:
        """The header again, or a comment. A label such as #7 in a column that is not used makes no comment."""
        if is_comment(row) and (used[0] == 0 or not any(is_value(row[i]) for i in used if i < len(row))):
            return True
        return row == self._header

    def _is_absent(self, word: str) -> bool:
        return word in ABSENT or word in map(plain, self._options.missing)

    @abstractmethod
    def rows(self) -> Iterator[tuple[int, Row]]:
        """The rows from the top, with their numbers from 1. Empty ones may be left out."""

    def columns(self, used: list[int], timed: bool, spare: Sequence[int] = ()) -> Columns:
        kept, aside, odd, last = self._scan(used, timed, spare)
        if remarks := self._remarks(odd, last):
            self._warn_of(remarks)
        self._check_widths([(n, row) for n, row in odd if n not in remarks], used)
        rows = pd.Index(np.array(kept.numbers)).drop(list(remarks))
        if len(rows) and not timed:
            rows = self._with_empty_rows(rows, np.array(kept.numbers + aside))
        taken = [*used, *spare]
        return Columns(self, used, rows, lambda i: kept.column(taken.index(i)).reindex(rows, fill_value=""))

    def _scan(
        self, used: list[int], timed: bool, spare: Sequence[int]
    ) -> "tuple[PackedRows, array[int], list[_Numbered], deque[_Numbered]]":
        """The data; the numbers of the rows set aside; and of the data, the rows of an odd width, and the last ones."""
        kept = PackedRows()
        aside = array("q")
        odd = []
        last: deque[_Numbered] = deque(maxlen=_MOST_FOOTER)
        width = self._header_width
        for n, row in itertools.dropwhile(lambda pair: pair[0] <= self._first, self.rows()):
            if n > MOST_ROWS:
                raise too_large(self.name, "rows", MOST_ROWS)
            cells = [row[i] if i < len(row) else "" for i in used]
            if is_blank(cells) and (timed or is_blank(row)):
                continue
            if self.is_aside(row, used):
                aside.append(n)
                continue
            if spare:
                cells += [row[i] if i < len(row) else "" for i in spare]
            kept.append(n, cells)
            last.append((n, row))
            if len(row) != width and (len(row) < min(width, self.width) or not is_blank(row[width:])):
                odd.append((n, row))
        return kept, aside, odd, last

    def _remarks(self, odd: list[_Numbered], last: deque[_Numbered]) -> dict[int, Row]:
        """The rows that are remarks or totals: at the end, or of another width than the data."""
        footer = itertools.takewhile(lambda pair: self._is_footer(pair[1]), reversed(last))
        remarks = dict(footer) | {n: row for n, row in odd if self._is_footer(row)}
        # One row of formulas alone may be totals. Several are data.
        if len(uncomputed := {n for n, row in remarks.items() if set(row) <= {"", UNCOMPUTED}}) > 1:
            return {n: row for n, row in remarks.items() if n not in uncomputed}
        return remarks

    def _with_empty_rows(self, rows: pd.Index, filled: np.ndarray) -> pd.Index:
        """With no time column, empty rows are samples if the user says so, and else are left out with a warning."""
        counted = "" in self._options.missing
        # Where inputs are needed, an empty row under the header can only be a spacer.
        top = self._first + 1 if counted and self.headed and not self._wanted.inputs else rows[0]
        empty = pd.Index(np.setdiff1d(np.arange(top, rows[-1]), filled))
        if len(empty) and counted:
            return rows.union(empty)
        if len(empty):
            warn_of_empty_rows(f"{self.name}, row {empty[0]}")
        return rows

    def _warn_of(self, remarks: dict[int, Row]) -> None:
        first, others = min(remarks), f", like {len(remarks) - 1} more" * (len(remarks) > 1)
        text = " ".join(map(str, remarks[first])).strip()
        warn(f"{self.name}, row {first} was left out as a remark or a total{others}: {text:.60}")

    def _is_footer(self, row: Row) -> bool:
        words = list(map(plain, row))
        if not any(map(is_value, words)):
            return not is_blank(row) and not any(word and self._is_absent(word) for word in words)
        return any(map(_TOTAL.fullmatch, words)) or _STATISTIC.fullmatch(words[0]) is not None

    def _check_widths(self, odd: list[_Numbered], used: list[int]) -> None:
        """Where separators mark each place, a short row merely ends early. Any other row may shift its values."""
        width = self._header_width
        numbered = self._wanted.numbers(self.name, used)
        odd = [(n, row) for n, row in odd if not (numbered and len(row) == self.width)]
        for n, row in odd:
            if self.separator == " " or (len(row) > width and not self._keeps_places(row, width, max(used))):
                remedy = "Mend the row, and quote any decimal commas"
                if self._options.separator:
                    remedy += "; or name another separator, or none"
                elif len(row) == self.width:
                    remedy += "; or if the header is short, give each column by number, as in " + self._by_number(used)
                raise DataError(
                    f"{self.name}, row {n} has {len(row)} cells under {width} columns, so they cannot be "
                    f"matched. {remedy}."
                )
        self._warn_of_widths(odd, used)

    def _warn_of_widths(self, odd: list[_Numbered], used: list[int]) -> None:
        width = self._header_width
        long = [(n, row) for n, row in odd if len(row) > width]
        short = [(n, row) for n, row in odd if len(row) <= width]
        for n, row in long[:1]:
            remedy = (
                f"give each column by number, as in {self._by_number(used)}" if len(row) == self.width else "mend it"
            )
            warn(
                f"{self.name}, row {n} has {len(row)} cells under {width} columns. They were matched from the left, "
                f"and the rest left out. Rows like it: {len(long)}. To confirm or change that, {remedy}."
            )
        for n, row in short[:1]:
            warn(
                f"{self.name}, row {n} has only {len(row)} of {width} cells; the last ones were taken as "
                f"missing. Rows like it: {len(short)}. If the file was cut off there, delete that row."
            )

    def _keeps_places(self, row: Row, width: int, last: int) -> bool:
        """Whether the cells of a long row are likely under their headers, up to the column ``last``.

        An empty cell may be a separator too many. A comma may lie within a number, and a row may begin with a label.
        """
        empty = next((i for i, cell in enumerate(row[:width]) if is_blank([cell])), None)
        if self.separator == ",":
            return empty is not None and empty > last
        return empty is not None or self.width == width or not any(map(is_value, row[width:]))

    def _by_number(self, used: list[int]) -> str:
        """The columns' likely numbers. If as many are filled as there are headers, the headers are theirs."""
        places = self._wanted.locate(self.name, self.headers)
        filled = [i for i in range(self.width) if self.glimpse(i)]
        at = dict(enumerate(filled)) if len(filled) == len(self._header) else {}
        time = [str(at.get(i, i) + 1) for i in places.time or [i for i in used if i not in places.used]]
        columns = {name: str(at.get(i, i) + 1) for name, i in places.signals.items()}
        columns |= {"t": "+".join(time)} if time else {}
        return column_flags({name: self._wanted.within(self.name, it) for name, it in columns.items()})


def _find_header(head: dict[int, Row], wanted: Wanted, width: int) -> tuple[int, int | None, int]:
    """How well the header names the signals, its row if there is one, and the row after it."""
    rows = list(head.values())

    def rank(i: int) -> tuple[int, bool, bool, float]:
        """Beside its names, a header is as wide as the data, and just above them. Data may hold a name as a label."""
        names = wanted.named_in([cell for cell in rows[i] if isinstance(cell, str)])
        if not names or (values := sum(map(is_value, rows[i]))) >= max(names, len(rows[i]) / 2):
            return 0, False, False, 0
        return names, len(rows[i]) == width, not values, round(_value_share(rows[i + 1 : i + 4]), 1)

    ranks = [rank(i) for i in range(len(rows))]
    if ranks and (best := max(ranks))[0]:
        header = list(head)[rows.index(rows[ranks.index(best)])]
        return best[0], header, header + 1
    first = next((k for k, row in head.items() if len(row) == width and _mostly_values(row)), HEAD)
    above = itertools.takewhile(lambda k: len(head[k]) >= width - 1, (k for k in reversed(head) if k < first))
    worded = (k for k in above if not all(map(is_value, head[k])))
    wordiest = max(worded, key=lambda k: sum(map(len, map(plain, head[k]))), default=None)
    return 0, wordiest, first if wordiest is None else wordiest + 1


def _value_share(rows: list[Row]) -> float:
    return sum(is_value(it) and not _UNSPLIT.search(str(it)) for row in rows for it in row) / max(
        sum(map(len, rows)), 1
    )


def warn_of_empty_rows(place: str) -> None:
    warn(
        f"{place}: empty rows are left out. With no time column they may be samples that have no reading; "
        f"if so, pass {flag('missing', '')}."
    )


def is_blank(row: Row) -> bool:
    return not "".join(map(str, row)).strip()


def is_comment(row: Row) -> bool:
    return str(row[0]).startswith(("#", "%", "```")) and plain(row[0]) not in ABSENT


def _mostly_values(row: Row) -> bool:
    return not is_comment(row) and 2 * sum(map(is_value, row)) >= max(sum(plain(cell) not in ABSENT for cell in row), 1)
