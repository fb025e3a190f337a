"""Telling the rows that a checkpoint holds already from the new ones, when a source sends some again."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable

from mhe.cli.progress import OPENING, Progress
from mhe.errors import DataError, warn
from mhe.logs.cells import number, plain
from mhe.logs.heading import Line

_REMEDY = "pass --first-row with the number in the whole log of the first row that is sent, or next if all are new"
# So many rows in a row do not agree by chance with old ones that never recur among themselves.
_TELLING = 5


def key_of(line: Line) -> str:
    """A digest of the row's values, however they are spelled. With no time, any column may help to tell rows apart."""
    places = line.places
    cells = [line.cells[i] for i in places.used] if places.time and not line.fault else line.cells
    values = [plain(cell) if (it := number(cell, ".")) is None or abs(it) > 2**53 else it for cell in cells]
    return hashlib.blake2b(ascii(values).encode(), digest_size=8).hexdigest()


class Overlap(ABC):
    """``reached`` says that the checkpoint's last row has come again."""

    def __init__(self, saved: Progress) -> None:
        self._last, self._recent = saved.rows, [key for key, _ in saved.recent]
        self._oldest = self._last - len(self._recent) + 1
        self._keys = dict(enumerate(saved.opening, 1)) | dict(enumerate(self._recent, self._oldest))
        self.reached = False

    @abstractmethod
    def new(self, line: Line) -> list[Line]:
        """The rows that this one shows to be new."""

    def rest(self) -> list[Line]:
        """Those that are new if the input ends here."""
        return []


class ByTime(Overlap):
    """An old row is one that is remembered, or older than those. Any other row of the past is a late reading."""

    def __init__(self, saved: Progress, time: Callable[[Line], float | None]) -> None:
        super().__init__(saved)
        self._time, self._forgotten, self._awaited = time, saved.forgotten, Counter(self._recent)
        self._replayed: int | None = None  # how many forgotten rows are still to come, if the source began anew
        self._far_back = False

    def new(self, line: Line) -> list[Line]:
        key = key_of(line)
        if self._replayed is None:
            self._replayed = self._oldest - 1 if key == self._keys.get(1) else 0
        if self._awaited[key]:
            self._awaited[key] -= 1
            self._replayed, self._far_back = 0, False
            self.reached |= key == self._recent[-1] and not self._awaited[key]
            return []
        if self._replayed:
            self._replayed -= 1
            return []
        if (t := self._time(line)) is not None:
            self._far_back = t <= self._forgotten
        return [] if self._far_back else [line]


class ByPlace(Overlap):
    """For rows with no time, or a time of day. The old ones are the longest run that repeats the checkpoint's end.

    Rows wait for as long as they could be the start of such a run. None waits once the next row's number is known.
    """

    def __init__(self, saved: Progress, first_row: int | None) -> None:
        super().__init__(saved)
        self._next, self._starts = first_row, {1, *range(self._oldest, self._last + 1)}
        self._waiting: list[Line] = []
        self._old = 0

    def new(self, line: Line) -> list[Line]:
        key, k = key_of(line), len(self._waiting)
        if (row := self._next) is not None:
            if self._keys.get(row, key) != key:
                raise self._differs(line)
            self._next, self.reached = row + 1, self.reached or row == self._last
            return [line] * (row > self._last)
        self._waiting.append(line)
        self._starts = {it for it in self._starts if self._keys.get(it + k) == key}
        if self._last - k in self._starts:
            self._starts.remove(self._last - k)
            self._old = k + 1
        elif not self._starts and not self._old and k >= _TELLING and not self._recur(k):
            raise self._differs(line)
        if 1 in self._starts and k + 1 == OPENING:
            self._doubt(OPENING, "old")
            self._next, self._waiting = OPENING + 1, []
        return [] if self._starts else self._release()

    def rest(self) -> list[Line]:
        if self._waiting and not self._old:
            if 1 in self._starts or not self._recur(len(self._waiting)):
                self._doubt(len(self._waiting), "old")
                return []
            self._doubt(len(self._waiting), "new")
        return self._release() if self._waiting else []

    def _release(self) -> list[Line]:
        if self._old:
            self._doubt(self._old, "old")
        lines, self._waiting = self._waiting[self._old :], []
        self._next, self.reached = self._last + len(lines) + 1, bool(self._old)
        return lines

    def _recur(self, count: int) -> bool:
        """Whether some run of so many rows came twice, so that such a match may be chance."""
        runs = [tuple(self._recent[i : i + count]) for i in range(len(self._recent) - count + 1)]
        return len(set(runs)) < len(runs)

    def _doubt(self, count: int, taken: str) -> None:
        if self._recur(count):
            warn(
                f"The input begins with rows like some in the checkpoint, but this log's rows recur by chance too. "
                f"They were taken as {taken} ({count} of them). To settle that, {_REMEDY}."
            )

    def _differs(self, line: Line) -> DataError:
        return DataError(
            f"Line {line.number} differs from the row that the checkpoint holds in its place. "
            f"For another log, name another checkpoint. Otherwise, {_REMEDY}."
        )
