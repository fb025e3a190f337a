"""Keeping CasADi from printing its failures, and from dropping the exceptions of signal handlers."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stderr
from functools import partial
from types import FrameType
from typing import Any

import casadi as ca

from mhe.runtime.nodes import ESCAPED, is_node, is_plain, parts

# Two threads that swapped standard error at once could leave it swapped.
_SWAPPING = threading.RLock()
_SIGNALS = [it for it in signal.valid_signals() if it < 32]


def silencer(function: ca.Function) -> Callable[[], AbstractContextManager[Any]]:
    """What makes a block in which calls of this function print nothing.

    CasADi lists each nested call that throws, and no option stops it. Only a solver that the user has put into a model
    throws, so standard error is left alone unless there is one.
    """
    return nullcontext if all(is_plain(part) or is_node(part) for part in parts(function)) else silenced


@contextmanager
def silenced() -> Iterator[None]:
    """A block in which this thread's writes to standard error are dropped."""
    with _SWAPPING, redirect_stderr(_OtherThreads()):
        yield


class _OtherThreads:
    """Standard error, but for what this thread writes."""

    def __init__(self) -> None:
        self._stream, self._thread = sys.stderr, threading.get_ident()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() == self._thread else self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def heeding_signals() -> Iterator[None]:
    """Raise again what the program's own signal handlers have raised, where CasADi has dropped it.

    It does that inside an integrator, and as it converts arguments while expressions are built. Only the main thread
    runs handlers. Python's own for Ctrl-C is left alone, so a program without handlers sees no change at all.
    """
    main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (_SIGNALS if main else ())}
    own = {n: partial(_heeded, it) for n, it in handlers.items() if callable(it) and it != signal.default_int_handler}
    try:
        for number, heeded in own.items():
            _set_handler(number, heeded)
        yield
    finally:
        for number, heeded in own.items():
            if signal.getsignal(number) is heeded:
                _set_handler(number, handlers[number])
        if own and (escaped := ESCAPED.pop(threading.get_ident(), None)):
            raise escaped


def _heeded(handler: Callable[..., Any], number: int, frame: FrameType | None) -> None:
    try:
        handler(number, frame)
    except BaseException as error:
        # An exit must not be lost anywhere. Any other exception may be meant for a ``try`` in the user's own code.
        if not isinstance(error, Exception) or (frame and frame.f_code.co_qualname == "Buffered.evaluate"):
            ESCAPED[threading.get_ident()] = error  # The next evaluation raises it, or else the end of the block.
        raise


def _set_handler(number: int, handler: Any) -> None:
    """Change Python's table alone. ``signal.signal`` also resets what faulthandler or ROS may have set up in C."""
    if sys.platform == "win32":
        signal.signal(number, handler)
        return
    action, sigaction = ctypes.create_string_buffer(512), ctypes.CDLL(None).sigaction
    sigaction(number, None, action)
    signal.signal(number, handler)
    sigaction(number, action, None)
