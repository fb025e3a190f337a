"""How far a streaming run has come, and the checkpoint that keeps that beside the estimator."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import mhe
from mhe.errors import DataError
from mhe.files import drafts
from mhe.history.checkpoint import Remembered, members
from mhe.logs.moments import Calendar
from mhe.logs.stream import Carried

# So many of the log's first rows are remembered, and so many of its last.
OPENING, _RECENT = 100, 1000


@dataclass
class Progress:
    """``docs/checkpoints.md`` describes each field."""

    carried: Carried
    time_unit: str | None
    before_leap: Carried | None = None
    head: list[str] = field(default_factory=list)
    rows: int = 0
    zero: float = 0.0
    opening: list[str] = field(default_factory=list)
    recent: list[tuple[str, float]] = field(default_factory=list)
    forgotten: float = -math.inf
    dated: bool | None = None
    answer: str = ""
    size: int | None = None

    def count(self, key: str, t: float) -> None:
        """One more row. ``t`` is minus infinity if it was skipped."""
        if self.rows == len(self.opening) < OPENING:
            self.opening.append(key)
        self.rows += 1
        self.recent.append((key, t))
        if len(self.recent) > _RECENT:
            self.forgotten = max(self.forgotten, self.recent.pop(0)[1])


class Run:
    """An estimator and its progress. They are saved in one file, so that no crash can part them."""

    def __init__(self, estimator: mhe.Estimator, time_unit: str | None, path: Path | None) -> None:
        self.estimator, self.path = estimator, path
        self.progress = Progress(Carried(Calendar(), {}, [math.nan] * len(estimator.model.inputs)), time_unit)
        self._format, self._memory = estimator._format(), estimator._memory
        self._before_leap: Remembered | None = None

    def update(self, *arguments: Any, leap: bool) -> mhe.Estimate:
        """A ``leap`` can be undone until the next update."""
        before = self._memory.state, self._memory.journal
        estimate = self.estimator.update(*arguments)
        self._before_leap, self.progress.before_leap = (before, self.progress.carried) if leap else (None, None)
        return estimate

    def undo_leap(self) -> None:
        progress = self.progress
        assert self._before_leap
        assert progress.before_leap
        self._memory.state, self._memory.journal = self._before_leap
        progress.carried, progress.before_leap, self._before_leap = progress.before_leap, None, None
        progress.recent = [(key, min(t, progress.carried.t)) for key, t in progress.recent]

    def save(self) -> None:
        if self.path:
            others = {"stream": np.array(json.dumps(vars(self.progress)).encode())}
            if self._before_leap:
                others |= {f"before/{name}": it for name, it in self._format.arrays(*self._before_leap).items()}
            self._format.write(self.path, self._memory.state, self._memory.journal, others)

    def resume(self) -> None:
        assert self.path
        remedy, asked = "To start afresh, delete it or name another checkpoint.", self.progress.time_unit or "s"
        try:
            self.estimator.restore(self.path)
            self._restore_progress(self.path)
        except DataError as error:
            raise DataError(f"{error} {remedy}") from None
        if (unit := self.progress.time_unit or "s") != asked and self.progress.carried.begun:
            raise DataError(f"{self.path} is from a run with --time-unit {unit}. {remedy}")
        for draft in drafts(self.path):
            draft.unlink(missing_ok=True)

    def _restore_progress(self, path: Path) -> None:
        if (text := members(path).get("stream")) is None:
            self._progress_of_estimator()
            return
        try:
            saved = json.loads(text.tobytes())
            for name in ("carried", "before_leap"):
                saved[name] = saved[name] and Carried(Calendar(*saved[name][0]), *saved[name][1:])
            self.progress = Progress(**saved)
        except (ValueError, LookupError, TypeError) as error:
            raise DataError(f"{path} is damaged, or is from a later mhe ({error!r:.100}).") from None
        if self.progress.before_leap:
            self._before_leap = self._format.read(path, "before/")

    def _progress_of_estimator(self) -> None:
        """A file from ``estimator.save`` knows its time and its inputs, but not its rows."""
        model, state, progress = self.estimator.model, self._memory.state, self.progress
        if state.u is not None:
            progress.carried = progress.carried._replace(inputs=state.u[: len(model.inputs)].tolist())
        if not math.isnan(state.t):
            progress.carried, progress.zero = progress.carried._replace(t=state.t), state.t + model.dt * state.read
            progress.forgotten = state.t + (1e-6 if state.read else -1e-6) * model.dt
