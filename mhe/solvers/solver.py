"""Solving a window: a local minimum, then perhaps a lower one, and then its saturated readings once more."""

import numpy as np

from mhe.arrays import Array
from mhe.integration.step_control import StepControl
from mhe.runtime.compiler import Compiler, Target
from mhe.solvers.covariance import Covariance, Smoother
from mhe.solvers.ipopt import Ipopt
from mhe.solvers.linearization import Linearization
from mhe.solvers.local import HandOver, Limits, LocalSolver, Polishing, Retries, SQPSolver
from mhe.solvers.multistart import Multistart, may_have_several_minima
from mhe.solvers.propagation import ExpectationPropagation
from mhe.solvers.refinement import MeshRefinement
from mhe.solvers.solution import Settings, Solution
from mhe.solvers.sqp import SQPParts
from mhe.solvers.termination import BRIEF, EXACT, PATIENT, ROUGH, Budget, Goal, Status
from mhe.solvers.workspace import Workspace
from mhe.window.losses import Huber
from mhe.window.problem import LONG, Problem
from mhe.window.window import Window

# A prediction that exceeds no limit by more than this needs no solve.
_WITHIN_LIMITS = 1e-8


class WindowSolver:
    """Solves the windows of one problem. ``control`` is None if the integrator has no steps to choose."""

    def __init__(
        self, problem: Problem, work: Workspace, settings: Settings, control: StepControl | None, compiler: Compiler
    ) -> None:
        self.problem = problem
        self.work = work
        self.settings = settings
        self.budget = Budget(settings.max_iterations, settings.deadline)
        self._control = control
        self._compiler = compiler
        self._linear = Linearization(problem, work, compiler)
        self._parts = SQPParts(self._linear, self.budget, compiler)
        self._covariance = Covariance(self._linear, self._parts.qp)
        self.limits = Limits(problem, work, compiler)
        self._ipopt = Ipopt(self._linear, self._covariance, self.limits, self.budget)

        self._local = self._local_solver()
        if control is not None:
            brief = self._riccati(BRIEF) if control.may_jump and not problem.loss.kink else None
            self._local = MeshRefinement(self._local, brief, control, problem, work, self.budget, compiler)
        self._multistart = self._build_multistart() if settings.restarts and may_have_several_minima(problem) else None
        self._propagation = None
        if problem.system.saturating and settings.max_iterations is None and settings.deadline is None:
            smoother = Smoother(self._linear, self._parts.qp)
            self._propagation = ExpectationPropagation(self._linear, smoother, self._local, settings.revisions)

    def solve(self, window: Window, newest: Array, belief: Array, restarts: bool) -> Solution:
        """Write the solution into the window, and its newest state into ``belief``, if it is usable.

        ``newest`` is the plain filter's belief in that state. Even a solve that fails may change the window's data: it
        may have raised the integrator's levels, or given up limits.
        """
        work = self.work
        self.budget.start()
        work.load(window)
        work.newest[...] = newest
        work.point[...] = window.iterate
        work.iterations[0] = work.hand_overs[0] = 0
        solution = self._local.solve(cold=False)
        if not solution.usable:
            window.data[...] = work.data
            return solution
        work.store(window, belief)
        if self._multistart is not None and restarts:
            solution = self._multistart.improve(window, belief, solution)
        if self._propagation is not None:
            solution = self._propagation.revise(window, belief, solution)
        return solution

    def meets_limits(self, window: Window) -> bool:
        """Whether the window's iterate meets the constraints and the bounds on the noises."""
        if self.limits.exist:
            self.work.data[...] = window.data
            self.work.point[...] = window.iterate
        return self.limits.met(_WITHIN_LIMITS, _WITHIN_LIMITS)

    def covariances(self, window: Window) -> Array | None:
        """Of each state of the window that was last solved, a flattened row each; or None if they are not finite."""
        smoother = Smoother(self._linear, self._parts.qp)
        return smoother.P if smoother.smooth(window) else None

    def failure(self, solution: Solution) -> str:
        """Why the last solve gave no usable solution."""
        reason = self.budget.reason
        if solution.status == Status.IPOPT_FAILED:
            return self._ipopt.failure
        if solution.status == Status.NO_STEP:
            return reason(solution.cause)
        if solution.status == Status.INFEASIBLE_ITERATE:
            return f"{reason(solution.cause)}, before the constraints were met"
        if solution.status == Status.TOO_LATE:
            return f"The deadline passed, and riccati failed: {reason(solution.cause)}"
        return f"riccati failed: {reason(solution.status)}"

    def for_whole_log(self, settings: Settings) -> "WindowSolver":
        """The solver of the same problem over a longer window. It runs too few times to be worth compiling."""
        work = Workspace(self.problem, settings.horizon + 1, self.work.arrival_layout, self.work.belief_layout)
        return WindowSolver(self.problem, work, settings, self._control, Compiler(False))

    def _local_solver(self) -> LocalSolver:
        work = self.work
        budget = self.budget
        system = self.problem.system
        if self._compiler.portable:
            # Under jit, Python takes a failed step again. Exported C must retry by itself.
            exported = self._compiler.target is Target.EXPORT
            backup = Retries(self._riccati(PATIENT), work, budget) if exported else None
            return HandOver(self._riccati(EXACT), backup, work, budget)
        retries = Retries(self._ipopt, work, budget)
        if self._is_riccati():
            return HandOver(self._riccati(EXACT), retries, work, budget)
        self._ipopt.make_primary(self._compiler)
        # IPOPT's first steps can carry a quaternion over to its negative.
        sqp_first = not self.problem.loss.kink and (system.large or system.equations.quaternions)
        if sqp_first or system.equations.kinked:
            return Polishing(self._riccati(EXACT), self._ipopt, work, budget)
        return retries if self.settings.solver == "ipopt" else HandOver(None, retries, work, budget)

    def _is_riccati(self) -> bool:
        return self.settings.solver == "riccati" and not self.problem.loss.kink

    def _riccati(self, goal: Goal) -> SQPSolver:
        resumes = self._is_riccati() and self.problem.system.flow.remembers
        if resumes:
            self.work.memory = np.zeros((self.work.stages, self.problem.iterate.size + 1))
        by_anderson = self.work.stages > LONG and (goal is BRIEF or self.settings.solver == "riccati")
        return SQPSolver(self._parts, self._parts.sqp(goal, by_anderson), self._covariance, self.limits, resumes)

    def _build_multistart(self) -> Multistart:
        parts = self._parts
        if self.problem.loss.kink:
            # Gauss-Newton is slow on |r|. Huber's loss lies just below it, and so has its minima nearby.
            rounded = Linearization(Problem(self.problem.system, Huber(1)), self.work, self._compiler)
            parts = SQPParts(rounded, self.budget, self._compiler)
        rough = parts.sqp(ROUGH, by_anderson=self.work.stages > LONG)
        return Multistart(self._linear, rough, self._local, self.settings.starts)
