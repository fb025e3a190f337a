"""Checking the integrator's steps again, where a solve has moved a state far from where they were chosen."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.integration.step_control import SLIDING, Choice, StepControl
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, stagewise
from mhe.solvers.local import LocalSolver
from mhe.solvers.solution import Solution
from mhe.solvers.termination import Budget
from mhe.solvers.workspace import Workspace
from mhe.window.problem import Problem

# How often a window is solved again because its solution needs more steps.
_MOST_ROUNDS = 4
# A jump in the rate is looked for at the iterate, and so many standard deviations to each side.
_BESIDE = 0.05


class _Check(NamedTuple):
    raised: bool
    accurate: bool


class MeshRefinement:
    """A local solver that also raises the integrator's level in the stages that need it.

    Where the rate jumps within an interval, the next state is a fine staircase in this one. The ``brief`` solver then
    takes the place of the ``usual`` one.
    """

    def __init__(
        self,
        usual: LocalSolver,
        brief: LocalSolver | None,
        control: StepControl,
        problem: Problem,
        work: Workspace,
        budget: Budget,
        compiler: Compiler,
    ) -> None:
        self._usual = usual
        self._brief = brief
        self._control = control
        self._work = work
        self._budget = budget
        intervals = work.data[:, problem.data["interval"]]
        self._inputs = intervals[:, problem.system.interval["u"]]
        self._lengths = intervals[:, problem.system.interval["dt"].start]
        self._states = work.point[:, : problem.system.n]

        data, iterate = problem.symbols()
        std = ca.SX.sym("std", problem.system.n)
        stage = problem.stage(data, iterate)
        changed = control.change()(stage.x, stage.filtered, std, stage.interval.u, stage.interval.dt) > 1
        one = ca.Function("changed", [data, iterate, std], [ca.densify(changed)] * 2)
        along = compiler(stagewise(one, work.stages, shared=[2], summed=[1]))
        self._changed = np.zeros(work.stages)
        self._changes = Buffered(along, [work.data, work.point, work.scale], [self._changed])

    def solve(self, cold: bool) -> Solution:
        solution = self._attempt()
        if self._control.may_jump and solution.failed and self._budget.time_left() and self._raise_beside_jumps():
            solution = self._attempt()
        for rounds in range(_MOST_ROUNDS + 1):
            if not solution.usable:
                return solution
            check = self._raise_levels()
            if not check.raised and check.accurate:
                return solution
            if not check.raised or rounds == _MOST_ROUNDS or not solution.converged or not self._budget.time_left():
                break
            self._work.start[...] = self._work.point
            solution = self._attempt()
        return solution._replace(accurate=False)

    def at_a_jump(self) -> bool:
        """Whether the rate jumps within an interval of the window."""
        if self._control.may_jump:
            for k in range(self._work.stages):
                if self._control.is_sliding(int(self._work.levels[k])):
                    return True
        return False

    def _attempt(self) -> Solution:
        self._work.point[...] = self._work.start
        if self._brief is not None and self.at_a_jump():
            return self._brief.solve(cold=False)
        return self._usual.solve(cold=False)

    def _raise_levels(self) -> _Check:
        raised = False
        accurate = True
        if self._changes.attempt() and self._changes.outputs[1].item(0) > 0:
            for k in range(self._work.stages):
                if self._changed[k] == 0:
                    continue
                choice = self._choose(k, self._states[k])
                accurate = accurate and choice.accurate
                if choice.accurate and choice.level != self._work.levels[k]:
                    self._work.levels[k] = choice.level
                    raised = True
        return _Check(raised, accurate)

    def _raise_beside_jumps(self) -> bool:
        """In few steps, a jump in the rate is a cliff in the next state. No slope shows it, so a solver stalls."""
        raised = False
        for k in range(self._work.stages - 1):
            if self._lengths[k] == 0:
                continue
            needed = 0
            for side in range(-1, 2):
                choice = self._choose(k, self._states[k] + side * _BESIDE * self._work.scale)
                needed = max(needed, choice.level if choice.usable else 0)
            if needed > self._work.levels[k]:
                self._work.levels[k] = max(needed, SLIDING)
                raised = True
        return raised

    def _choose(self, k: int, x: np.ndarray) -> Choice:
        level = int(self._work.levels[k])
        return self._control.choose(x, self._work.scale, self._inputs[k], self._lengths.item(k), level, lower=False)
