"""Other places from which to start a window's solve.

Each moves the first state along a principal axis of the arrival cost, or kicks one of the last states by one process
noise, and is rolled through the model from there. It is worth a solve only if its readings differ from what the
linearisation at the present solution predicts for them: where the model is straight, it leads back to that solution.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.linalg.roots import spread
from mhe.runtime.kernel import Buffered
from mhe.runtime.portable import offer
from mhe.window.linearization import Linearization
from mhe.window.window import Window

# How far the starts lie, in standard deviations. The nearer ones are tried only if the further ones see a bend.
_RADII = (3, 2, 1)
# The noises that are kicked lead into the newest state, and into the one two before it.
_TAILS = (1, 3)
# The most axes that are tried, and the most starts that are solved: of the first state, and of each kick.
_AXES, _FIRST, _KICKED = 16, 8, 2
# Beyond this many states each start is so dear that their numbers shrink in proportion, down to a quarter.
_MANY = 50


class _Start(NamedTuple):
    """``promise`` is the misfit along the path, over what the linearisation expects. The lower, the better."""

    promise: float
    path: Array


class Starts:
    """The starts for the windows of one linearisation."""

    def __init__(self, linear: Linearization) -> None:
        self._linear, self._system, stage = linear, linear.problem.system, _stage(linear)
        share = min(max(_MANY / self._system.n, 0.25), 1)
        self._axes, self._first, self._kicked = (math.ceil(share * most) for most in (_AXES, _FIRST, _KICKED))
        self._noises = np.array(linear.layout.patterns["G"].get_triplet(), int)
        self._tails = [back + 1 for back in _TAILS if back < linear.stages]
        offer(roll=stage, AXES=self._axes, FIRST_STARTS=self._first, KICKED_STARTS=self._kicked)
        offer(G_ENTRIES=self._noises.shape[1], G_ROWS=self._noises[0], G_COLUMNS=self._noises[1])
        self._rolls = {stages: Buffered(_rolled(linear, stage, stages)) for stages in {linear.stages, *self._tails}}

    def __call__(self, window: Window, table: Array, scale: Array, screened: bool) -> list[Array]:
        """Iterates to start from. ``table`` is the linearisation at the window's own, and ``scale`` its units.

        Unless ``screened``, straight paths count too: a loss or a constraint can have several minima of its own.
        """
        n, nw, stages, arrival = self._system.n, self._system.nw, len(window.data), self._linear.arrival
        centre, P = window.arrival[arrival["mean"]], window.arrival[arrival["P"]].reshape(n, n)
        variances, axes = np.linalg.eigh(P / scale / scale[:, None])
        moves = (scale[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T[variances > 1e-12][-self._axes :]
        families = [(stages, centre, np.pad(moves, ((0, 0), (0, nw))), self._first)]
        families += [
            (tail, window.iterate[-tail, :n], self._kicks(table, tail, scale), self._kicked) for tail in self._tails
        ]

        iterates = []
        for length, x, directions, most in families:
            roll = self._rolls[length]
            for given, whole in zip(roll.inputs[1:], (window.data, window.iterate, table), strict=True):
                given[...] = whole.reshape(stages, -1)[-length:]
            found = _bent(roll, np.append(x, np.zeros(nw)), [*directions, *-directions], screened)
            for _, path in sorted(found, key=lambda start: start.promise)[:most]:
                iterates.append(np.vstack((window.iterate[:-length], path)))
        return iterates

    def _kicks(self, table: Array, tail: int, scale: Array) -> Array:
        """A row for each of the noises that move the state most, in that stage from the end."""
        (rows, columns), n, nw = self._noises, self._system.n, self._system.nw
        G = table.reshape(self._linear.stages, -1)[-tail, self._linear.layout["G"]]
        return np.eye(nw, n + nw, n)[np.sort(np.bincount(columns, (G / scale[rows]) ** 2, nw).argsort()[-self._axes :])]


def _bent(roll: Buffered, centre: Array, directions: Iterable[Array], screened: bool) -> Iterator[_Start]:
    for direction in directions:
        for radius in _RADII:
            roll.inputs[0][...] = centre + radius * direction
            try:
                roll.evaluate()
            except NotFiniteError:
                continue
            bend, misfit, expected = roll.outputs[1].tolist()
            # Another minimum takes a bend that is not small beside the cost of going there.
            if screened and bend <= radius**2 / 3:
                break
            if math.isfinite(bend) and np.isfinite(roll.outputs[0]).all():
                yield _Start(misfit / (expected + 1), roll.outputs[0].copy())


def _stage(linear: Linearization) -> ca.Function:
    """Carries the state, and its change as the linearisation has it, over one stage with the noise ``omega``."""
    problem, system, kind = linear.problem, linear.problem.system, linear.problem.system.kind
    carried, omega = kind.sym("carried", 2 * system.n), kind.sym("omega", system.nw)
    data, iterate, column = (layout.symbol("column", kind) for layout in (problem.data, problem.iterate, linear.layout))
    (x, change), stage, line = ca.vertsplit(carried, system.n), problem.stage(data, iterate), linear.read(column)
    std, H = spread(line.Sv[: system.ny, :]), line.H[: system.ny, :]
    true, expected = (
        it / ca.if_else(std > 0, std, np.inf)
        for it in (system.residual(x, stage.reading), system.residual(stage.x, stage.reading) - H @ change)
    )
    free = stage.system.step(x, stage.interval, stage.interval.root @ omega)
    ahead = stage.system.box.clip(free)
    outputs = [
        ca.vertcat(ahead, line.gap + line.A @ change + line.G @ omega + ahead - free),
        problem.iterate.pack(x=x, nu=0 * iterate[problem.iterate["nu"], 0], omega=omega),
        ca.vertcat(*map(ca.sumsqr, (true - expected, true, expected))),
    ]
    return ca.Function("roll", [carried, omega, data, iterate, column], [ca.densify(each) for each in outputs])


def _rolled(linear: Linearization, stage: ca.Function, stages: int) -> ca.Function:
    """``(first state and noise, data, iterate, table)`` to the path; and its bend, misfit and expected misfit."""
    system, (data, iterate) = linear.problem.system, linear.problem.tables(stages)
    start, table = ca.MX.sym("start", system.n + system.nw), ca.MX.sym("table", linear.layout.size, stages)
    x = linear.problem.stage(data[:, 0], iterate[:, 0]).system.box.clip(start[: system.n])
    omega = ca.horzcat(start[system.n :], ca.DM.zeros(system.nw, stages - 1))
    _, path, sums = stage.mapaccum(stages)(ca.vertcat(x, x - iterate[: system.n, 0]), omega, data, iterate, table)
    return ca.Function("rolled", [start, data, iterate, table], [path, ca.sum2(sums)])
