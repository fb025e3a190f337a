"""Moving the window on: a new stage comes in, and the oldest passes into the arrival cost."""

from functools import cache

import casadi as ca
import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.algebra.system import Belief
from mhe.arrays import Array
from mhe.errors import ModelError
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel, NotFiniteError
from mhe.window.arrival import ArrivalCost, Departure, kalman_step
from mhe.window.doubt import Doubt
from mhe.window.problem import Problem, Standing, Window


class Slider:
    """The windows of one estimator. ``problems`` has the problem under each rung of the integrator."""

    def __init__(
        self, problems: list[Problem], stages: int, cost: ArrivalCost, prior: Belief, unread: Array, compiler: Compiler
    ) -> None:
        self._problems, self._cost, self._compiler = problems, cost, compiler
        system, data = problems[0].system, problems[0].data
        start = cost.start(system, prior)
        self.layout = BeliefLayout(system, start.memory.numel())
        self._start = ca.evalf(self.layout.write(start)).full().ravel()
        self._n, self._filtered, self._interval = system.n, data["filtered"], data["interval"]
        self._standing, self._level = data["standing"].start, data["level"].start
        self._dt = self._interval.start + system.interval["dt"].start
        self._u, self._u_applied = system.reading["u"], system.interval["u"]
        self._blank, self._has_inputs = np.zeros(data.size), system.nu > 0
        self._blank[data["reading"]], self._blank[self._standing] = unread, Standing.NEW
        self._stages, self._longer = stages, np.append(np.arange(stages), stages - 1)
        self.departure = cache(self._build_departure)

    def first(self, x: Array, width: int) -> Window:
        """The window before any data: idle stages, then the first sample."""
        stages = self._stages
        data, iterate = np.tile(self._blank, (stages, 1)), np.zeros((stages, self._problems[0].iterate.size))
        data[:-1, self._standing] = Standing.IDLE
        data[:, self._filtered] = iterate[:, : self._n] = x
        return Window(self._start, data, iterate, np.zeros((stages, width)), Doubt())

    def slide(self, window: Window, interval: Array, level: int, x: Array) -> tuple[Window, bool]:
        """The window one interval on, with ``x`` as the newest state; and whether the arrival cost gave numbers."""
        arrival, memory, sound = window.arrival, window.memory, True
        data, iterate = window.data.take(self._longer, 0), window.iterate.take(self._longer, 0)
        data[-2, self._interval], data[-2, self._level] = interval, level
        data[-1] = self._blank
        data[-1, self._filtered] = iterate[-1, : self._n] = x
        if self._has_inputs:
            data[-1, self._u] = interval[self._u_applied]
        if memory.size:
            memory = memory.take(self._longer[1:], 0)
        if data.item(0, self._standing) != Standing.IDLE:
            level, arguments = int(data.item(0, self._level)), (arrival, data[0], iterate[:2])
            try:
                (arrival,) = self.departure(level, False)(*arguments)
            except NotFiniteError:
                (arrival,), sound = self.departure(level, True)(*arguments), False
        return Window(arrival, data[1:], iterate[1:], memory, window.doubt), sound

    def states(self, window: Window) -> Array:
        """The iterate's states, one per sample time: stages of length zero repeat the next, and are left out."""
        if 0 not in window.data[:-1, self._dt].tolist():
            return window.iterate[:, : self._n].copy()
        distinct = window.data[:, self._dt] > 0
        distinct[-1] = True
        return window.iterate[distinct, : self._n]

    def _build_departure(self, level: int, stand_in: bool) -> Kernel:
        problem = self._problems[level]
        packed, data = self.layout.symbol("arrival"), problem.data.symbol("data")
        oldest = ca.SX.sym("oldest", problem.iterate.size, 2)
        stage, prior, following = problem.stage(data, oldest[:, 0]), self.layout.read(packed), oldest[: self._n, 1]
        leaving = Departure(
            problem.weighted(stage), stage.interval, stage.filtered, stage.x, stage.w, stage.v, following
        )
        if stand_in:
            ahead = self._cost.start(problem.system, kalman_step(problem.system, prior, leaving))
        else:
            ahead = self._checked(self._cost.advance(problem.system, prior, leaving), prior)
        return Kernel("arrival", [packed, data, oldest], [self.layout.write(ahead)], self._compiler)

    def _checked(self, ahead: Belief, prior: Belief) -> Belief:
        if isinstance(ahead, Belief):
            mean, root, memory = (ca.SX(part) for part in ahead[:3])
            if mean.shape == (self._n, 1) and root.shape[0] == self._n and memory.numel() == prior.memory.numel():
                return ahead
        raise ModelError(
            f"{self._cost.name}.advance must return a Belief whose mean and root have {self._n} rows, "
            f"and whose memory has the {prior.memory.numel()} entries that start gave it."
        )
