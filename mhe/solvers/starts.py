"""Other places from which to start a window's solve.

Each moves the first state along a principal axis of the arrival cost, or perturbs one of the last states by one process
noise, and is simulated from there. It is worth a solve only if its readings differ from what the linearisation at the
present solution predicts for them: where the model is linear, it leads back to that solution.
"""

import math
from abc import ABC, abstractmethod

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.linalg.roots import spread
from mhe.runtime.chain import Chain
from mhe.runtime.exports import hand_written
from mhe.runtime.kernel import Buffered
from mhe.solvers.linearization import Linearization

# How far the starts lie, in standard deviations. The nearer one is tried only if the further one shows nonlinearity.
_RADII = (3, 1)
# The noises that are perturbed lead into the newest state, and into the one two before it.
_TAILS = (2, 4)
# The most directions that are tried, and the most starts that are solved: of the first state, and of each tail.
_DIRECTIONS = 16
_OF_THE_FIRST = 8
_OF_A_TAIL = 2
# Beyond this many states each start is so dear that their numbers shrink in proportion, down to a quarter.
_MANY = 50
# A direction whose variance is below this share of the state's leads nowhere.
_NEGLIGIBLE = 1e-12


class Family(ABC):
    """The best starts for the last ``length`` stages of the window. A start is the first one's state and noise.

    The stages before them stay as they are in the work space's ``start``.
    """

    def __init__(self, linear: Linearization, simulation: ca.Function, length: int, most: int, choices: int) -> None:
        system = linear.problem.system
        work = linear.work
        share = min(max(_MANY / system.n, 0.25), 1)
        self._work = work
        self._n = system.n
        self._tried = min(math.ceil(share * _DIRECTIONS), choices)
        #: The variance along each direction that there is to choose from, in the units of the states.
        self._variances = np.zeros(choices)
        self._centre = np.zeros(system.n + system.nw)
        self._direction = np.zeros_like(self._centre)
        self._starts = np.zeros((math.ceil(share * most), len(self._centre)))
        #: Each start's misfit over what the linearisation expects. The lower, the more promising.
        self._scores = np.zeros(len(self._starts))

        self._simulation = Chain(simulation, length)
        self._given = work.data[-length:], work.start[-length:], linear.table[-length:]
        self._path = work.point[-length:]
        self._carried = np.zeros(simulation.nnz_in(0))

    @abstractmethod
    def _survey(self) -> None:
        """Write the centre and the variances."""

    @abstractmethod
    def _aim(self, choice: int) -> None:
        """Write the direction, as one standard deviation."""

    def screen(self, only_nonlinear: bool) -> None:
        """Find the starts. The window must be linearised at its solution."""
        self._scores[...] = math.inf
        self._survey()
        for _ in range(self._tried):
            choice = int(self._variances.argmax())
            if not self._variances[choice] > _NEGLIGIBLE:
                return
            self._variances[choice] = 0
            self._aim(choice)
            self._screen_along(1.0, only_nonlinear)
            self._screen_along(-1.0, only_nonlinear)

    def take(self) -> bool:
        """Make the best start that is left the iterate. It tells whether there was one."""
        best = int(self._scores.argmin())
        if self._scores[best] == math.inf:
            return False
        self._scores[best] = math.inf
        self._work.point[...] = self._work.start
        return self._simulate(self._starts[best])

    def _screen_along(self, sign: float, only_nonlinear: bool) -> None:
        for i in range(len(_RADII)):
            start = self._centre + sign * _RADII[i] * self._direction
            if not self._simulate(start):
                continue
            nonlinearity, misfit, expected = self._carried[-3:].tolist()
            # Another minimum takes a nonlinearity that is not small beside the cost of going there.
            if only_nonlinear and nonlinearity <= _RADII[i] ** 2 / 3:
                return
            score = misfit / (expected + 1)
            worst = int(self._scores.argmax())
            if math.isfinite(nonlinearity) and score < self._scores[worst] and np.isfinite(self._path).all():
                self._scores[worst] = score
                self._starts[worst] = start

    def _simulate(self, start: Array) -> bool:
        """Into the iterate."""
        self._carried[...] = 0
        self._carried[: len(start)] = start
        self._carried[len(start) : -3] = start[: self._n] - self._given[1][0, : self._n]
        return self._simulation.run(self._carried, self._given, (self._path,))


class AlongAxes(Family):
    """The first state, moved along the principal axes of the arrival cost."""

    def __init__(self, linear: Linearization, simulation: ca.Function) -> None:
        n = linear.problem.system.n
        super().__init__(linear, simulation, linear.stages, _OF_THE_FIRST, n)
        self._mean = linear.work.arrival[linear.work.arrival_layout["mean"]]
        self._P = linear.work.arrival[linear.work.arrival_layout["P"]].reshape(n, n)
        self._axes = np.zeros((n, n))

    def _survey(self) -> None:
        scale = self._work.scale
        self._centre[...] = 0
        self._centre[: self._n] = self._mean
        self._axes[...] = self._P / scale / scale[:, None]
        principal_axes(self._axes)
        self._variances[...] = np.square(self._axes).sum(axis=1)

    def _aim(self, choice: int) -> None:
        self._direction[...] = 0
        self._direction[: self._n] = self._axes[choice] * self._work.scale


class ByNoises(Family):
    """A late state, perturbed by the process noises that move it most."""

    def __init__(self, linear: Linearization, simulation: ca.Function, length: int) -> None:
        system = linear.problem.system
        super().__init__(linear, simulation, length, _OF_A_TAIL, system.nw)
        column = linear.layout.symbol("row", system.kind)
        scale = system.kind.sym("scale", system.n)
        variances = ca.densify(ca.sum1((ca.diag(1 / scale) @ linear.read(column).G) ** 2).T)
        function = ca.Function("reach", [column, scale], [variances])
        self._reach = Buffered(function, [linear.table[-length], linear.work.scale], [self._variances])

    def _survey(self) -> None:
        self._centre[...] = 0
        self._centre[: self._n] = self._given[1][0, : self._n]
        self._reach.attempt()

    def _aim(self, choice: int) -> None:
        self._direction[...] = 0
        self._direction[self._n + choice] = 1


def families(linear: Linearization) -> tuple[Family, ...]:
    simulation = _simulation(linear)
    tails = (ByNoises(linear, simulation, length) for length in _TAILS if length <= linear.stages)
    return AlongAxes(linear, simulation), *tails


@hand_written
def principal_axes(P: Array) -> None:
    """Replace a covariance by its principal axes, a row each, as long as their standard deviations."""
    variances, axes = np.linalg.eigh(P)
    P[...] = (axes * np.sqrt(np.maximum(variances, 0))).T


def _simulation(linear: Linearization) -> ca.Function:
    """One stage of a path. It carries the state, its noise, its change as the linearisation has it, and three sums.

    Those are of the squares of the readings' nonlinearity, of their misfit, and of the misfit that was expected.
    """
    problem = linear.problem
    system = problem.system
    carried = system.kind.sym("carried", 2 * system.n + system.nw + 3)
    layouts = problem.data, problem.iterate, linear.layout
    data, iterate, column = (layout.symbol("column", system.kind) for layout in layouts)
    free, omega, change, sums = ca.vertsplit(carried, np.cumsum([0, system.n, system.nw, system.n, 3]).tolist())
    stage = problem.stage(data, iterate)
    line = linear.read(column)

    x = stage.system.box.clip(free)
    change += x - free
    std = spread(line.Sv[: system.ny, :])
    residuals = system.residual(x, stage.reading), system.residual(stage.x, stage.reading)
    true = residuals[0] / ca.if_else(std > 0, std, np.inf)
    expected = (residuals[1] - line.H[: system.ny, :] @ change) / ca.if_else(std > 0, std, np.inf)
    ahead = ca.vertcat(
        stage.system.step(x, stage.interval, stage.interval.root @ omega),
        ca.DM.zeros(system.nw),
        line.gap + line.A @ change + line.G @ omega,
        sums + ca.vertcat(*map(ca.sumsqr, (true - expected, true, expected))),
    )
    path = problem.iterate.pack(x=x, nu=0 * iterate[problem.iterate["nu"], 0], omega=omega)
    return ca.Function("simulate", [carried, data, iterate, column], [ca.densify(ahead), ca.densify(path)])
