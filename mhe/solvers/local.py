"""Finding a local minimum of the window: by ``riccati``, by IPOPT, and by one after the other."""

import math
from typing import Protocol

import casadi as ca
import numpy as np

from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, stagewise
from mhe.solvers.covariance import Covariance
from mhe.solvers.solution import Solution
from mhe.solvers.sqp import SQP, SQPParts
from mhe.solvers.termination import Budget, Status
from mhe.solvers.workspace import Workspace
from mhe.window.problem import Problem

#: Two minima whose costs differ by less than this may be the same one, solved less exactly.
SAME_COST = 0.005
# An iterate that was cut short is of use only if it exceeds no hard limit by more than this.
_FEASIBLE = 1e-6


class LocalSolver(Protocol):
    """It goes from the work space's iterate to a minimum. Unless it fails, it writes the belief there."""

    def solve(self, cold: bool) -> Solution: ...


class Limits:
    """The constraints and the bounds on the noises, at the work space's iterate."""

    def __init__(self, problem: Problem, work: Workspace, compiler: Compiler) -> None:
        data, iterate = problem.symbols()
        stage = problem.stage(data, iterate)
        hard = ca.vertcat(ca.SX(0, 1), *problem.limits(stage, stage.x, ca.fabs(stage.x)).values())
        soft = problem.soft(stage)
        self.exist = hard.numel() + soft.numel() > 0
        if self.exist:
            worst = ca.vertcat(*(ca.mmax(ca.densify(ca.vertcat(0, rows))) for rows in (hard, soft)))
            along = stagewise(ca.Function("excess", [data, iterate], [worst]), work.stages, shared=[])
            self._excess = np.zeros((work.stages, 2))
            self._kernel = Buffered(compiler(along), [work.data, work.point], [self._excess])

    def met(self, hard: float, soft: float) -> bool:
        """Whether no stage exceeds a hard limit by more than this, nor the newest state a soft one."""
        if not self.exist:
            return True
        return self._kernel.attempt() and self._excess[:, 0].max() <= hard and self._excess[-1, 1] <= soft

    def checked(self, solution: Solution) -> Solution:
        if solution.converged or self.met(_FEASIBLE, math.inf):
            return solution
        return Solution(Status.INFEASIBLE_ITERATE, cause=solution.status)


class SQPSolver:
    """The SQP method as a local solver.

    If it ``resumes``, it starts from the last window's linearisation points, whose integration is remembered. They are
    as good a start as the solution that they led to. The memory holds each, and then 1 if it may be used.
    """

    def __init__(self, parts: SQPParts, sqp: SQP, covariance: Covariance, limits: Limits, resumes: bool) -> None:
        self._linear = parts.linear
        self._qp = parts.qp
        self._sqp = sqp
        self._covariance = covariance
        self._limits = limits
        self._resumes = resumes

    def solve(self, cold: bool) -> Solution:
        work = self._linear.work
        if self._resumes:
            is_valid = work.memory[:, -1:] == 1  # A checkpoint may have brought IPOPT's multipliers instead.
            work.point[...] = np.where(is_valid, work.memory[:, :-1], work.point)
        result = self._sqp.minimize()
        solution = Solution(result.status, result.cost, self._linear.readings.item(0))
        if solution.failed:
            work.point[...] = work.start
            return Solution(result.status, self._linear.merit.item(0))
        if self._resumes:
            work.memory[:, :-1] = work.point
            work.memory[:, -1] = solution.converged
            work.memory[-1] = 0
        work.point[...] = work.target
        is_current = not self._linear.robust and result.smooth and self._qp.is_empty()
        if not self._covariance.write_belief(is_current):
            return Solution(Status.NOT_FINITE)
        return self._limits.checked(solution)


class Retries:
    """A warm start, then a cold one, and then one without the limits of the samples whose own solves failed."""

    def __init__(self, solver: LocalSolver, work: Workspace, budget: Budget) -> None:
        self._solver = solver
        self._work = work
        self._budget = budget

    def solve(self, cold: bool) -> Solution:
        self._work.point[...] = self._work.start
        warm = self._solver.solve(cold=False)
        if not warm.failed or not self._budget.time_left():
            return warm
        self._work.start_cold()
        solution = self._solver.solve(cold=True)
        if solution.cost > warm.cost + SAME_COST:
            solution = warm  # A minimum above the cost at which the warm start got stuck is not the lowest.
        if not solution.failed or not self._budget.time_left() or not self._work.relax():
            return solution
        self._work.start_cold()
        return self._solver.solve(cold=True)._replace(relaxed=True)


class HandOver:
    """``riccati``, unless the loss rules it out; and where it fails, the ``backup``, if there is one."""

    def __init__(self, riccati: SQPSolver | None, backup: Retries | None, work: Workspace, budget: Budget) -> None:
        self._riccati = riccati
        self._backup = backup
        self._work = work
        self._budget = budget

    def solve(self, cold: bool) -> Solution:
        first = Solution(Status.KINKED_LOSS) if self._riccati is None else self._riccati.solve(cold)
        if not first.failed or first.status == Status.INFEASIBLE_ITERATE:
            return first
        if self._riccati is not None:
            if not self._budget.time_left():
                return Solution(Status.TOO_LATE, cause=first.status)
            self._work.memory[...] = 0
        self._work.hand_overs[0] += 1
        if self._backup is None:
            return first
        solution = self._backup.solve(cold)
        return solution._replace(cause=first.status) if solution.usable else solution


class Polishing:
    """``riccati`` goes first, and IPOPT finishes, unless the minimum is on a kink that IPOPT cannot settle on.

    On a large model, that saves most of IPOPT's iterations, which are far dearer. It runs in Python alone.
    """

    def __init__(self, riccati: SQPSolver, ipopt: LocalSolver, work: Workspace, budget: Budget) -> None:
        self._riccati = riccati
        self._ipopt = ipopt
        self._retries = Retries(ipopt, work, budget)
        self._work = work
        self._budget = budget

    def solve(self, cold: bool) -> Solution:
        work = self._work
        first = self._riccati.solve(cold)
        if not self._budget.time_left():
            return first
        if first.failed:
            return self._retries.solve(cold)
        if first.status != Status.CONVERGED:
            return first
        kept = work.point.copy(), work.belief.copy(), work.memory.copy()
        polished = self._ipopt.solve(cold=False)
        if polished.converged:
            return polished
        work.point[...], work.belief[...], work.memory[...] = kept
        return first
