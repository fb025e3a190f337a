"""Solving a window: the attempts in their order, and the covariance of the answer."""

import time
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.integration.effort import Effort
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.portable import is_portable, offer
from mhe.window.ipopt import Ipopt
from mhe.window.linearization import Linearization
from mhe.window.problem import Problem, Settings, Solution
from mhe.window.program import Program
from mhe.window.refining import Refiner
from mhe.window.riccati import Riccati
from mhe.window.window import Window

# How often a window is solved again because its solution needs more integration steps.
_MOST_ROUNDS = 4
_FUNCTIONS = ("algebraic", "constraints", "soft_constraints", "equalities", "output", "dynamics")


class WindowSolver:
    """Solves the windows of one problem. ``width`` is the number of columns of a window's warm start, ``memory``."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        arrival: BeliefLayout,
        newest: BeliefLayout,
        effort: Effort | None,
        compiler: Compiler,
    ) -> None:
        self.problem, self.settings, self._effort, self.compiler = problem, settings, effort, compiler
        self.linear = Linearization(problem, settings.horizon + 1, arrival, newest, compiler)
        self.riccati = Riccati(self.linear, settings, compiler)
        self._refiner = Refiner(self.linear, effort, self.riccati.scale, compiler) if effort else None
        self._fast = (settings.solver == "riccati" or is_portable()) and not problem.loss.kink
        # The fast solver reads its active limits off the iterate, and so keeps no multipliers.
        self.width = self.riccati.width if self._fast else self._ipopt.width
        system = problem.system
        general = system.equations.constraints.numel_out(0) + system.equations.soft_constraints.numel_out(0)
        self.has_limits = bool(general or system.w_bounds or system.v_bounds)
        self._excess = self._build_excess() if self.has_limits else None
        # IPOPT's first steps can carry a quaternion over to its negative.
        wary = system.large or bool(system.equations.quaternions)
        self._led = not self._fast and (system.equations.kinked or (wary and not problem.loss.kink))

    def longer(self, horizon: int) -> "WindowSolver":
        """The solver of the same problem over a whole log. It runs too few times to be worth compiling."""
        layouts, settings = (self.linear.arrival, self.linear.newest), self.settings._replace(horizon=horizon)
        return WindowSolver(self.problem, settings, *layouts, self._effort, Compiler(False))

    def solve(self, window: Window, newest: Array) -> tuple[Window, Solution]:
        """The solution, with its belief unless it failed; and the window, changed if limits had to be given up.

        ``newest`` is the plain filter's belief in the newest state, which sets the units of the problem.
        """
        started = time.perf_counter()
        window, solution = self._solve(window, newest, started)
        rounds = 0
        if solution.failure and self._refiner and self._effort and self._effort.may_jump and self._time_left(started):
            # The solve may have led to a jump in the rate.
            refined = self._refiner.at_cliffs(window, solution.iterate)
            window, solution = self._solve(refined, newest, started) if refined else (window, solution)
        while self._refiner and solution.belief is not None:
            refined, solution.accurate = self._refiner.refined(window, solution.iterate)
            if refined is None:
                break
            if (rounds := rounds + 1) > _MOST_ROUNDS or solution.limit or not self._time_left(started):
                return refined, replace(solution, accurate=False)
            window, solution = self._solve(replace(refined, iterate=solution.iterate), newest, started)
        return window, solution

    def _solve(self, window: Window, newest: Array, started: float) -> tuple[Window, Solution]:
        if self._effort and self.at_a_jump(window) and not self.problem.loss.kink:
            return window, self._feasible(window, self.riccati.solve(window, newest, started, brief=True))
        if self._led:
            return self._led_by_riccati(window, newest, started)
        if self.settings.solver == "ipopt":
            return self._by_ipopt(window, newest, started)
        reason = "it cannot treat the kink in this loss"
        if self._fast:
            solution = self.riccati.solve(window, newest, started)
            if not solution.failure:
                return window, self._feasible(window, solution) if solution.limit else solution
            if not self._time_left(started):
                return window, replace(solution, failure=f"The deadline passed, and riccati failed: {solution.failure}")
            reason, window = solution.failure, replace(window, memory=np.zeros((len(window.data), self._ipopt.width)))
        window, solution = self._by_ipopt(window, newest, started)
        note = f"riccati handed over to IPOPT: {reason}. {solution.note}".strip()
        if self._fast:
            window = replace(window, memory=np.zeros((len(window.data), self.width)))
            solution.memory = window.memory
        return window, replace(solution, note=note)

    def _led_by_riccati(self, window: Window, newest: Array, started: float) -> tuple[Window, Solution]:
        """Gauss-Newton goes first, and IPOPT finishes, unless the solution is on a kink that IPOPT cannot settle on.

        On a large model, that saves most of IPOPT's iterations, which are far dearer.
        """
        first = self._feasible(window, self.riccati.solve(window, newest, started))
        if first.failure:
            return self._by_ipopt(window, newest, started) if self._time_left(started) else (window, first)
        if first.on_a_kink or first.limit or not self._time_left(started):
            return window, first
        solution = self._attempt(replace(window, iterate=first.iterate), newest, cold=False)
        return window, first if solution.belief is None or solution.limit else solution

    def _by_ipopt(self, window: Window, newest: Array, started: float) -> tuple[Window, Solution]:
        """Try a warm start, then a cold start, and then drop the limits of the samples whose own solves failed."""
        solution = self._attempt(window, newest, cold=False)
        if solution.failure and self._time_left(started):
            solution = self._attempt(window, newest, cold=True)
        if solution.failure and self._time_left(started) and (relaxed := window.relaxed()):
            window = relaxed
            solution = self._attempt(window, newest, cold=True)
            solution = replace(solution, note="The limits of the earlier samples that failed were left out.")
        return window, solution

    def at_a_jump(self, window: Window) -> bool:
        """Whether the rate jumps within an interval. The next state is then a fine staircase in this one."""
        return self._effort is not None and self._effort.at_a_jump(window.levels())

    def excess(self, window: Window) -> list[float]:
        """How far the iterate exceeds the hard limits, and the newest state the soft ones."""
        try:
            return [0, 0] if self._excess is None else self._excess(window.data, window.iterate)[0].tolist()
        except NotFiniteError:
            return [np.inf, np.inf]

    def _time_left(self, started: float) -> bool:
        return self.settings.deadline is None or time.perf_counter() - started < self.settings.deadline

    def _attempt(self, window: Window, newest: Array, cold: bool) -> Solution:
        window = window.cold() if cold else window
        solution = self._ipopt.solve(window, newest, cold)
        if solution.failure:
            return replace(solution, failure=solution.failure + self._fault(window, solution.iterate))
        if solution.iterate is window.iterate:
            return solution  # A limit was reached before the first step, so there is nothing to believe yet.
        try:
            solution.belief = self.riccati.belief(window, solution.iterate, newest)
            solution.misfit = self.riccati.misfit
        except NotFiniteError:
            return replace(solution, failure="The covariance is not finite" + self._fault(window, solution.iterate))
        return self._feasible(window, solution)

    def _feasible(self, window: Window, solution: Solution) -> Solution:
        """An iterate that was cut short is of use only if it meets the limits."""
        if solution.limit and self.has_limits and self.excess(replace(window, iterate=solution.iterate))[0] > 1e-6:
            return replace(solution, failure=f"{solution.limit[:-1]}, before the constraints were met", belief=None)
        return solution

    def _fault(self, window: Window, iterate: Array) -> str:
        """The end of a sentence that names a function which is undefined at the newest states, if one is."""
        system = self.problem.system
        for data, unknowns in zip(window.data[:-20:-1], iterate[::-1], strict=False):
            x, u = unknowns[: system.n], data[window.columns.u]
            if fault := system.fault(x, u, *_FUNCTIONS):
                return f": {fault}"
        return ""

    @cached_property
    def _ipopt(self) -> Ipopt:
        linear = self.linear
        # A rare hand-over is not worth the wait for a compiler.
        compiler = Compiler(False) if self._fast else self.compiler
        return Ipopt(Program(self.problem, linear.stages, linear.arrival, linear.newest, compiler), self.settings)

    def _build_excess(self) -> Kernel:
        problem = self.problem
        data, iterate = problem.symbols()
        stage = problem.stage(data, iterate)
        limits = problem.limits(stage, stage.x, ca.fabs(stage.x)).values()
        worst = [ca.mmax(ca.densify(ca.vertcat(0, *rows))) for rows in (limits, [problem.soft(stage)])]
        tables = problem.tables(self.linear.stages)
        offer(stage_excess=(one := ca.Function("excess", [data, iterate], worst)))
        hard, soft = one.map(self.linear.stages)(*tables)
        return Kernel("excess", tables, [ca.vertcat(ca.mmax(hard), soft[-1])], self.compiler)
