"""A window as tables of numbers, and what can happen to it.

It always has ``horizon + 1`` stages, the newest last. At start-up the leading ones are idle: they have no reading, and
an interval of length zero. So has the last stage's interval, and so has a jump, which adds ``jump + J w`` to the state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from mhe.algebra.system import System
from mhe.arrays import Array
from mhe.model.values import lower_entries, lower_matrix
from mhe.runtime.layout import Layout
from mhe.window import schedule

# Noises inside the dynamics cannot move the state in no time. A jump makes them this small, and J as much larger.
_FAINT = 2.0**-200


class Standing:
    """Whether a stage's bounds and limits apply, which they do from ``SUSPECT`` up.

    These are plain numbers, because NumPy takes 10 µs to compare with a member of an enum.
    """

    IDLE = 0
    RELAXED = 1  # they could not be met, and were given up so that later windows can be solved
    SUSPECT = 2  # every solve that included them has failed
    NEW = 3
    SOLVED = 4


def layouts(system: System) -> tuple[Layout, Layout]:
    """The layouts of a stage's data and iterate. Additive measurement noise follows from the state, so is left out."""
    J = (ca.Sparsity.dense if system.equations.inner_noises else ca.Sparsity)(system.n, system.nw)
    parts = {"reading": system.reading.size, "ends": 3 * len(system.model.saturation), "interval": system.interval.size}
    data = Layout(**parts, jump=system.n, J=J, filtered=system.n, standing=1, level=1)
    return data, Layout(x=system.n, nu=0 if system.additive_output else system.nv, omega=system.nw)


class Columns:
    """Where things are in the tables of one estimator's windows. ``unread`` is a reading with no channel seen."""

    def __init__(self, system: System, stages: int, unread: Array) -> None:
        data, iterate = layouts(system)
        self.reading, self.ends, self.interval = data["reading"], data["ends"], data["interval"]
        self.filtered, self.x = data["filtered"], iterate["x"]
        self.standing, self.level, self.unknowns = data["standing"].start, data["level"].start, iterate.size
        start = self.interval.start
        self.u, self.held, self.dt = system.reading["u"], slice(start, start + system.nu), start + system.nu
        self.blank, self.longer = np.zeros(data.size), np.append(np.arange(stages), stages - 1)
        self.blank[self.reading], self.blank[self.held] = unread, unread[self.u]
        self.blank[self.standing] = Standing.NEW
        self.root, self.jump, self.J = slice(self.dt + 1, self.interval.stop), data["jump"], data["J"]
        # Taking by flat places is the quickest way to gather from a table.
        self.lengths = np.arange(stages - 1) * data.size + self.dt
        self.states = np.arange(stages)[:, None] * iterate.size + np.arange(system.n)
        self.n, self.nw, self.inputs = system.n, system.nw, system.equations.inputs
        #: Whether ``u`` holds anything that changes from one sample to the next.
        self.driven = system.nu > len(system.equations.numbers)

    def share_input(self, data: Array) -> None:
        """Give the newest reading's input to the stages that have none. They are evaluated too, and the model may be
        undefined at any input but a real one.
        """
        data[-1, self.held] = u = data[-1, self.u]
        if data.item(0, self.standing) == Standing.IDLE:
            idle = data[:, self.standing] == Standing.IDLE
            data[idle, self.u] = data[idle, self.held] = u

    def jumps(self, u: Array, change: Array, root: Array) -> Iterator[Array]:
        """For each stage that a jump needs, its data from the interval to ``J``. One stage holds ``nw`` noises."""
        row, inner = self.blank.copy(), self.J.stop > self.J.start
        row[self.held], row[self.jump] = u, change
        row[self.root] = lower_entries(_FAINT * np.eye(self.nw) if inner else root)
        noises = root[:, root.any(axis=0)]
        for first in range(0, max(noises.shape[1], 1), self.nw):
            if inner:
                J = noises[:, first : first + self.nw] / _FAINT
                row[self.J] = np.pad(J, ((0, 0), (0, self.nw - J.shape[1]))).ravel("F")
            yield row[self.interval.start : self.J.stop].copy()
            row[self.jump] = 0

    def without_jump(self, data: Array, iterate: Array) -> tuple[Array, Array, Array, Array] | None:
        """A stage of length zero and the iterate from it on, without its jump; and that change with its root."""
        if not data[self.root.start : self.J.stop].any():
            return None
        J, change = data[self.J].reshape(-1, self.n).T, data[self.jump]
        root = J * _FAINT if J.size else lower_matrix(data[self.root], self.n)
        data, iterate = data.copy(), iterate.copy()
        data[self.root.start : self.J.stop], iterate[0, -self.nw :], iterate[1, self.x] = 0, 0, iterate[0, self.x]
        return data, iterate, change, root


@dataclass(slots=True)
class Window:
    """The arrival cost, and a row per stage of data, of the latest solution, and of the solver's warm start.

    ``schedule`` says when next to look for a lower minimum. A window that a state holds is never edited. Only one that
    ``read`` or ``under`` has just given may be: by the solver, and then by ``solved`` or ``failed``.
    """

    arrival: Array
    data: Array
    iterate: Array
    memory: Array
    schedule: Array
    columns: Columns

    @classmethod
    def first(cls, columns: Columns, arrival: Array, x: Array, width: int) -> "Window":
        """The window before any data: idle stages, then the first sample. ``width`` is that of its ``memory``."""
        stages = len(columns.longer) - 1
        data, iterate = np.tile(columns.blank, (stages, 1)), np.zeros((stages, columns.unknowns))
        data[:-1, columns.standing] = Standing.IDLE
        data[:, columns.filtered] = iterate[:, columns.x] = x
        schedule.restart(first := np.zeros(4), 0)
        return cls(arrival, data, iterate, np.zeros((stages, width)), first, columns)

    def read(self, reading: Array, ends: Array | None) -> "Window":
        """With this reading in the newest stage. If it stands in for a saturated one, ``ends`` tells of that."""
        window = self._with_newest(self.columns.reading, reading)
        if ends is not None:
            window.data[-1, self.columns.ends] = ends
        return window

    def under(self, u: Array) -> "Window":
        """With this input in the newest stage."""
        return self._with_newest(self.columns.u, u)

    def solved(self, x: Array) -> None:
        """Record a solution, whose newest state is ``x``."""
        self._record(x)
        column = self.columns.standing
        if self.data.item(-1, column) != Standing.RELAXED:  # Limits that were given up must not return.
            self.data[-1, column] = Standing.SOLVED
        if len(self.data) > 1 and self.data.item(-2, column) != Standing.SOLVED:
            standing = self.data[:, column]
            standing[...] = np.where(standing >= Standing.SUSPECT, Standing.SOLVED, standing)

    def failed(self, x: Array, suspect: bool) -> None:
        """Record a filter's estimate ``x`` in place of a solution. If ``suspect``, the new limits may be to blame."""
        self._record(x)
        if suspect:
            standing = self.data[:, self.columns.standing]
            standing[...] = np.where(standing == Standing.NEW, Standing.SUSPECT, standing)

    def _record(self, x: Array) -> None:
        self.data[-1, self.columns.filtered] = self.iterate[-1, self.columns.x] = x

    def unlimited(self) -> "Window":
        """With no limits on the newest stage, as that is halfway through a jump."""
        window = self._copy()
        window.data[-1, self.columns.standing] = Standing.RELAXED
        return window

    def extended(self, interval: Array, level: int, x: Array) -> tuple[Array, Array]:
        """The data and the iterate with a stage more, at ``x``. The interval before it has this ``level``.

        For a jump, ``interval`` is what ``Columns.jumps`` gives.
        """
        columns = self.columns
        data, iterate = self.data.take(columns.longer, 0), self.iterate.take(columns.longer, 0)
        before, newest, start = data[-2], data[-1], columns.held.start
        before[start : start + len(interval)], before[columns.level], newest[...] = interval, level, columns.blank
        newest[columns.filtered] = iterate[-1, columns.x] = x
        if columns.driven:
            newest[columns.u] = before[columns.held]
            columns.share_input(data)
        return data, iterate

    def oldest(self) -> tuple[Array, Array] | None:
        """The data and the iterate of the stage that will leave next, unless that is idle."""
        idle = self.data.item(0, self.columns.standing) == Standing.IDLE
        return None if idle else (self.data[0].copy(), self.iterate[0].copy())

    def after(self, earlier: Sequence[tuple[Array, Array]], first: "Window") -> "Window":
        """One long window: the stages that have left since the ``first`` window, and then this one's."""
        used = self.data[:, self.columns.standing] != Standing.IDLE
        own = zip(self.data[used], self.iterate[used], strict=True)
        data, iterate = (np.array(table) for table in zip(*earlier, *own, strict=True))
        data[:, self.columns.standing] = Standing.NEW
        return Window(first.arrival, data, iterate, np.zeros((len(data), 0)), first.schedule.copy(), self.columns)

    def states(self) -> Array:
        """The iterate's states, one per sample time: stages of length zero repeat the next, and are left out."""
        columns = self.columns
        if 0 not in self.data.take(columns.lengths).tolist():
            return self.iterate.take(columns.states)
        distinct = self.data[:, columns.dt] > 0
        distinct[-1] = True
        return self.iterate[distinct, columns.x]

    def newest_reading(self) -> Array:
        return self.data[-1, self.columns.reading]

    def _with_newest(self, place: slice, values: Array) -> "Window":
        columns = self.columns
        window = self._copy()
        window.data[-1, place] = values
        # At the first sample. Until an input is given, the reading's is zero, and the others keep their stand-in.
        first = columns.driven and (len(self.data) == 1 or self.data.item(-2, columns.standing) == Standing.IDLE)
        if first and window.data[-1, columns.u][: columns.inputs].any():
            columns.share_input(window.data)
        return window

    def _copy(self) -> "Window":
        own = self.data.copy(), self.iterate.copy(), self.memory.copy(), self.schedule.copy()
        return Window(self.arrival, *own, self.columns)
