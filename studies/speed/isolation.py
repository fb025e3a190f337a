"""A contender in a fresh process of its own, which has its own peak memory and can be stopped."""

import multiprocessing
import re
import signal
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

import psutil

import mhe
from studies.speed.contenders import Contender, Lap

# Does what is not to be timed, and returns the function that builds the contender.
Preparation = Callable[[], Callable[[], Contender]]


class Answer(NamedTuple):
    """A lap, the seconds from the start of the build to the end of the very first lap's third step, and the peak MB."""

    lap: Lap
    third: float
    megabytes: float


class Isolated:
    """The process starts with the first log, and works only during ``run``. ``failure`` says why it was stopped."""

    def __init__(self, prepare: Preparation, limit: float) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, self._far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(prepare, self._far_end), daemon=True)
        self._limit = limit
        self.answers: list[Answer] = []
        self.failure = ""

    def run(self, log: mhe.Log) -> None:
        """Add to ``answers``, unless the process fails or takes more than ``limit`` seconds."""
        if self.failure:
            return
        if self._process.pid is None:
            self._process.start()
            self._far_end.close()  # Otherwise the pipe would stay open when the process dies.
        try:
            self._pipe.send(log)
            if self._pipe.poll(self._limit):
                self.answers.append(self._pipe.recv())
                return
            self.failure = f"no answer in {self._limit:g} s"
        except (EOFError, OSError):
            self.failure = "failed"
            self._process.join(5)  # Let it finish printing its traceback.
        self.close()

    def close(self) -> None:
        if self._process.pid is not None:
            self._process.kill()
            self._process.join()
        self._pipe.close()
        self._far_end.close()


def _serve(prepare: Preparation, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, the parent stops this process.
    log = pipe.recv()
    build = prepare()
    started = time.perf_counter()
    contender = build()
    lap = contender(log)
    third = time.perf_counter() - started - lap.seconds[3:].sum()
    while True:
        pipe.send(Answer(lap, third, _peak_megabytes()))
        lap = contender(pipe.recv())


def _peak_megabytes() -> float:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    if sys.platform == "linux":
        # There, getrusage would start from the parent's peak.
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
