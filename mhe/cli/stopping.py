"""Waiting for standard input, which is where Ctrl-C and SIGTERM may end a streaming run."""

import os
import signal
import sys
from typing import Any


class Stopper:
    """A signal raises ``KeyboardInterrupt`` in ``read`` or ``check``. A second one does so anywhere.

    If ``sparing``, a pipe is read no further than a line's end, so that the rows after it stay there for the next run.
    """

    def __init__(self, sparing: bool) -> None:
        self.signals: list[int] = []
        self._sparing, self._waiting = sparing, False

    def __enter__(self) -> "Stopper":
        self._before = {it: signal.signal(it, self._note) for it in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def read(self) -> bytes:
        """What has come, and nothing at the end."""
        source: Any = sys.stdin and sys.stdin.buffer
        self._waiting = True
        try:
            self.check()
            if not source:
                return b""
            return _line(source.fileno()) if self._sparing and not source.seekable() else source.read1(1 << 16)
        finally:
            self._waiting = False

    def check(self) -> None:
        if self.signals:
            raise KeyboardInterrupt

    def _note(self, number: int, _: Any) -> None:
        self.signals.append(number)
        if self._waiting or len(self.signals) > 1:
            raise KeyboardInterrupt


def _line(descriptor: int) -> bytes:
    """In UTF-16, a line may end in a zero."""
    data = bytearray()
    while len(data) < 1 << 16:
        data += (byte := os.read(descriptor, 1))
        if byte in b"\r\n\0":
            break
    return bytes(data)
