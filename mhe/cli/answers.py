"""Where a streaming run writes: each line at once, and into a file so that a later run can continue it."""

import contextlib
import os
import sys
from pathlib import Path
from typing import IO

import mhe
from mhe.cli.arguments import STDOUT
from mhe.cli.progress import Progress
from mhe.errors import DataError
from mhe.files import is_stream, open_in_place
from mhe.logs.writing import csv_line, estimate_row, header_row


class Answers:
    """``size`` is that of the file, and None for a pipe. If ``durable``, each line is on the disk before the next."""

    def __init__(self, path: Path, model: mhe.Model, durable: bool) -> None:
        self._path, self._model, self._durable = path, model, durable
        self._file: IO[str] | None = None
        self.size = None if path == STDOUT or is_stream(path) else 0
        self.dated: bool | None = None

    def begin(self, dated: bool) -> None:
        """Write the header, unless that has been done. Only a row shows whether it has a column of dates."""
        if self.dated is None:
            self._open("w")
            self.dated = dated
            self.write(csv_line(header_row(self._model, dated)))

    def resume(self, saved: Progress) -> None:
        """A file gets what it lacks of the last estimate. One that has been moved away is begun anew."""
        rest = saved.answer
        if self.size is not None and saved.carried.begun and self._path.exists() and self._path.stat().st_size:
            rest = self._lacking(saved)
            self._open("a")
            self.dated, self.size = bool(saved.dated), self._path.stat().st_size
        elif saved.dated is not None:
            self.begin(saved.dated)
        if self.size is not None and saved.answer:
            self.write(rest)
            saved.answer = ""

    def line(self, estimate: mhe.Estimate, date: str) -> str:
        return csv_line([*estimate_row(estimate), *[date] * bool(self.dated)])

    def write(self, text: str) -> None:
        assert self._file
        self._file.write(text)
        self._file.flush()
        if self.size is not None:
            self.size += len(text.encode())
            if self._durable:
                os.fsync(self._file.fileno())

    def close(self) -> None:
        if self._file and self._path != STDOUT:
            with contextlib.suppress(BrokenPipeError):
                self._file.close()

    def _open(self, mode: str) -> None:
        self._file = sys.stdout if self._path == STDOUT else open_in_place(self._path, mode)

    def _lacking(self, saved: Progress) -> str:
        """The answer belongs where the checkpoint says; or under the header, if the file was begun anew since."""
        header, answer = csv_line(header_row(self._model, bool(saved.dated))).encode(), saved.answer.encode()
        with open(self._path, "rb") as file:
            for start in (saved.size or len(header), len(header)) if file.read(len(header)) == header else ():
                file.seek(start - 1)
                if (tail := file.read(len(answer) + 2)) and (b"\n" + answer).startswith(tail):
                    return saved.answer[len(tail) - 1 :]
        raise DataError(
            f"{self._path} does not end where the checkpoint's run left it, so it cannot be continued. "
            "Move it away, or name another file."
        )
