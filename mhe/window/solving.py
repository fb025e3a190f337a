"""Solving a window: the attempts in their order, and the covariance of the answer."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.algebra.packing import BeliefLayout
from mhe.algebra.system import Belief
from mhe.arrays import Array
from mhe.runtime.kernel import Kernel, NotFiniteError
from mhe.window.ipopt import Ipopt
from mhe.window.problem import Problem, Solution, Standing, Window
from mhe.window.program import Program


@dataclass(frozen=True)
class Settings:
    """How windows are solved."""

    horizon: int
    solver: str
    max_iterations: int | None
    deadline: float | None


class WindowSolver:
    """All that solves the windows of one problem."""

    def __init__(self, problem: Problem, settings: Settings, arrival: BeliefLayout, newest: BeliefLayout) -> None:
        self.problem, self._settings, self._arrival, self._newest = problem, settings, arrival, newest
        self._stages = settings.horizon + 1
        self._standing = problem.data["standing"].start
        program = Program(problem, self._stages, arrival, newest)
        self._ipopt = Ipopt(program, settings.max_iterations, settings.deadline)
        self.width = self._ipopt.width
        self._covariance = self._build_covariance()
        system = problem.system
        general = system.equations.constraints.numel_out(0) + system.equations.soft_constraints.numel_out(0)
        self.has_limits = bool(general or system.w_bounds or system.v_bounds)

    def solve(self, window: Window, newest: Array) -> tuple[Window, Solution]:
        """The solution, with its belief unless it failed; and the window, changed if limits had to be given up.

        ``newest`` is the plain filter's belief in the newest state, which sets the units of the problem.
        """
        started = time.perf_counter()
        solution = self._finish(window, self._ipopt.solve(window, newest))
        if solution.failure and self._time_left(started):
            solution = self._finish(window, self._ipopt.solve(self._cold(window), newest, cold=True))
        suspect = window.data[:, self._standing] == Standing.SUSPECT if solution.failure else None
        if suspect is not None and suspect.any() and self._time_left(started):
            data = window.data.copy()
            data[suspect, self._standing] = Standing.RELAXED
            window = window._replace(data=data)
            solution = self._finish(window, self._ipopt.solve(self._cold(window), newest, cold=True))
            solution = solution._replace(note="The limits of the earlier samples that failed were left out.")
        return window, solution

    def excess(self, window: Window) -> list[float]:
        """How far the iterate exceeds the hard limits, and the newest state the soft ones."""
        try:
            return self._excess(window.data, window.iterate)[0].tolist()
        except NotFiniteError:
            return [np.inf, np.inf]

    def _time_left(self, started: float) -> bool:
        return self._settings.deadline is None or time.perf_counter() - started < self._settings.deadline

    def _cold(self, window: Window) -> Window:
        """A start that owes nothing to earlier solves: the filtered estimates, and no noise."""
        iterate = np.zeros_like(window.iterate)
        iterate[:, self.problem.iterate["x"]] = window.data[:, self.problem.data["filtered"]]
        return window._replace(iterate=iterate, memory=np.zeros_like(window.memory))

    def _finish(self, window: Window, solution: Solution) -> Solution:
        if solution.failure:
            return solution._replace(failure=solution.failure + self._fault(window, solution.iterate))
        if solution.iterate is window.iterate:
            return solution  # A limit was reached before the first step, so there is nothing to believe yet.
        if solution.limit and self.has_limits and self.excess(window._replace(iterate=solution.iterate))[0] > 1e-6:
            return solution._replace(failure=f"{solution.limit[:-1]}, before the constraints were met")
        try:
            return solution._replace(belief=self._covariance(window.arrival, window.data, solution.iterate)[0])
        except NotFiniteError:
            return solution._replace(failure="The covariance is not finite" + self._fault(window, solution.iterate))

    def _fault(self, window: Window, iterate: Array) -> str:
        """The end of a sentence that names a function which is undefined at the newest states, if one is."""
        system = self.problem.system
        for data, unknowns in zip(window.data[:-20:-1], iterate[::-1], strict=False):
            x, u = unknowns[: system.n], data[system.reading["u"]]
            if fault := system.fault(x, u, "algebraic", "constraints", "soft_constraints", "output", "dynamics"):
                return f": {fault}"
        return ""

    def _build_covariance(self) -> Kernel:
        """The Kalman recursion from the arrival cost to the newest state, linearised along the solution."""
        problem, rule, n = self.problem, Linearized(), self.problem.system.n
        root = ca.SX.sym("root", ca.Sparsity.lower(n))
        data, iterate = problem.data.symbol("data"), problem.iterate.symbol("iterate")
        stage = problem.stage(data, iterate)
        belief, _ = rule.correct(problem.system, Belief(stage.x, root), problem.weighted(stage), v=stage.v)
        ahead = rule.predict(problem.system, belief, stage.interval, stage.x, stage.w).root
        step = ca.Function("covariance", [root, data, iterate], [ca.project(ahead, root.sparsity())], {"cse": True})

        packed, x = self._arrival.symbol("arrival"), ca.SX.sym("x", n)
        first = ca.Function("first", [packed], [self._arrival.read(packed).root])
        last = ca.Function("last", [x, root], [self._newest.write(Belief(x, root))])
        arrival, *tables = self._symbols()
        newest = last(tables[1][:n, -1], step.fold(self._stages)(first(arrival), *tables))
        return Kernel("covariance", [arrival, *tables], [newest])

    @cached_property
    def _excess(self) -> Kernel:
        problem = self.problem
        data, iterate = problem.data.symbol("data"), problem.iterate.symbol("iterate")
        stage = problem.stage(data, iterate)
        limits = problem.limits(stage, stage.x, ca.fabs(stage.x)).values()
        worst = [ca.mmax(ca.densify(ca.vertcat(0, *rows))) for rows in (limits, [problem.soft(stage)])]
        _, *tables = self._symbols()
        hard, soft = ca.Function("excess", [data, iterate], worst).map(self._stages)(*tables)
        return Kernel("excess", tables, [ca.vertcat(ca.mmax(hard), soft[-1])])

    def _symbols(self) -> list[Any]:
        layouts = (self.problem.data, self.problem.iterate)
        tables = [ca.MX.sym("table", layout.size, self._stages) for layout in layouts]
        return [ca.MX.sym("arrival", self._arrival.size), *tables]
