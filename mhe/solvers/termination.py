"""When an iteration ends, and why. Each way out is a ``Status``."""

import math
import time
from enum import IntEnum
from typing import NamedTuple

from mhe.runtime.exports import python_only
from mhe.window.problem import LONG, Problem


class Status(IntEnum):
    """The order counts: ``Solution`` tells by it whether a solve has converged, is usable, or has failed."""

    RUNNING = 0
    STALLED = 1  # The steps have stopped shrinking at a kink, so a nonsmooth method must take over.
    CONVERGED = 2
    NONSMOOTH = 3  # Converged on a kink, or into the noise of finite differences. IPOPT would do no better.
    # Cut short, at an iterate that can be used.
    MAX_ITERATIONS = 10
    DEADLINE = 11
    DISCONTINUOUS = 12
    OSCILLATING = 13
    # Cut short before the first step.
    NO_STEP = 20
    # Failed.
    NOT_FINITE = 30
    INFEASIBLE_QP = 31
    CYCLING = 32
    NO_DESCENT = 33
    NO_CONVERGENCE = 34
    KINKED_LOSS = 35
    INFEASIBLE_ITERATE = 36
    TOO_LATE = 37
    IPOPT_FAILED = 38


#: Each iteration asks for this several times, and Python 3.11 is slow to look up a member of an enum.
RUNNING = Status.RUNNING
#: Each status in words. A limit has a sentence, and a failure of ``riccati`` a clause.
REASONS = {
    Status.MAX_ITERATIONS: "Stopped at max_iterations = {max_iterations}",
    Status.DEADLINE: "Stopped at the deadline of {deadline:g} s",
    Status.DISCONTINUOUS: "The solve did not settle, as the ode jumps within the window",
    Status.OSCILLATING: "The solve did not settle, as its steps went to and fro across the model's kinks",
    Status.NOT_FINITE: "its step was not finite",
    Status.INFEASIBLE_QP: "the linearised limits contradict each other",
    Status.CYCLING: "it could not tell which limits are active",
    Status.NO_DESCENT: "no step along its direction lowered the cost",
    Status.NO_CONVERGENCE: "it had not converged within its limit of iterations",
    Status.KINKED_LOSS: "it cannot treat the kink in this loss",
}


class Goal(NamedTuple):
    """What a solve aims for. ``tolerance`` is the distance from the minimum, in standard deviations of the states."""

    tolerance: float
    iterations: int


EXACT = Goal(1e-7, 60)
#: Enough to tell one minimum from another.
ROUGH = Goal(1e-2, 25)
#: Where the ode jumps, the cost is a fine staircase. A few steps bring all that there is to gain.
BRIEF = Goal(1e-3, 8)
#: For exported C, which has no IPOPT to hand over to.
PATIENT = Goal(1e-7, 300)

# The rate of convergence tells how far is left to go only once the steps are shorter than this.
_ASYMPTOTIC = 1e-3
# Steps that keep more than this share of their length are crossing a kink to and fro.
_SLOW_RATE = 0.5
# A whole log crosses many kinks on its way. It has stalled after so many iterations.
_PATIENCE = 10
# The noise of a numeric function's finite differences keeps steps from shrinking below about this length.
_NOISE_FLOOR = 1e-2
# The longer a solve goes on after so many iterations, the higher that floor must be, up to this factor.
_NOISE_GROWS_AFTER = 10
_MOST_NOISE_GROWTH = 20
# The norm of a step sums over all states and stages, so a large model's tolerance is up to so many times as wide.
_MOST_SLACK = 10


class Step(NamedTuple):
    """The solution of a QP: the ``norm`` of its step in standard deviations, and the ``cost`` that it predicts.

    With cuts, it is ``on_a_kink`` if one is active, and not ``exact`` while any may still be misplaced.
    """

    status: Status
    norm: float = math.nan
    cost: float = math.nan
    on_a_kink: bool = False
    exact: bool = True


class Progress(NamedTuple):
    """The number of an iteration, and what the one before has left: its step, its step length and its penalty."""

    iteration: int
    norm: float = math.nan
    cost: float = math.nan
    alpha: float = 1.0
    penalty: float = 0.0


class Budget:
    """The user's limits on a solve. The C code reads no clock, so it is exported only without a ``deadline``."""

    def __init__(self, max_iterations: int | None, deadline: float | None) -> None:
        self.max_iterations = max_iterations
        self.deadline = deadline
        self._started = 0.0

    @python_only
    def start(self) -> None:
        self._started = time.perf_counter()

    def time_left(self) -> bool:
        return self.deadline is None or time.perf_counter() - self._started < self.deadline

    def reason(self, status: Status) -> str:
        return REASONS[status].format(max_iterations=self.max_iterations, deadline=self.deadline)


class Termination:
    """The test of the SQP iteration. If a nonsmooth method stands by, it may find that the steps have ``STALLED``."""

    def __init__(self, problem: Problem, stages: int, goal: Goal, budget: Budget, may_stall: bool) -> None:
        self._budget = budget
        self._may_stall = may_stall
        self._long = stages > LONG
        self._best_effort = goal is BRIEF
        self._slack = 1.0
        if problem.system.large:
            self._slack = min(max(0.4 * math.sqrt(problem.system.n * stages), 1), _MOST_SLACK)
        self._tolerance = goal.tolerance * (self._slack if goal.tolerance == EXACT.tolerance else 1)
        self._iterations = goal.iterations
        self._numeric = problem.system.equations.numeric

    def test(self, step: Step, progress: Progress) -> Status:
        if step.status != RUNNING:
            return step.status
        if self._has_converged(step, progress):
            return Status.CONVERGED
        if self._is_noise(step, progress):
            return Status.NONSMOOTH
        if not self._may_stall and progress.alpha == 0:
            return Status.DISCONTINUOUS if self._best_effort else Status.NO_DESCENT
        limit = self._budget_status(progress)
        if self._may_stall and limit != Status.MAX_ITERATIONS and limit != Status.DEADLINE:
            return Status.STALLED if self._has_stalled(step, progress) else limit
        return limit

    def _has_converged(self, step: Step, progress: Progress) -> bool:
        if step.norm <= self._tolerance:
            return True
        # Gauss-Newton converges linearly, so the steps still to come add up to a geometric series.
        rate = step.norm / progress.norm
        steady = progress.alpha == 1 and step.norm < _ASYMPTOTIC
        return steady and step.norm * rate <= self._tolerance * (1 - rate)

    def _is_noise(self, step: Step, progress: Progress) -> bool:
        if not self._numeric:
            return False
        growth = min(max(progress.iteration - _NOISE_GROWS_AFTER, 1), _MOST_NOISE_GROWTH)
        return progress.norm <= step.norm < growth * self._slack * _NOISE_FLOOR

    def _has_stalled(self, step: Step, progress: Progress) -> bool:
        if self._long:
            return progress.alpha == 0 or progress.iteration >= min(_PATIENCE, self._iterations)
        return step.norm > _SLOW_RATE * progress.norm or progress.alpha < 1

    def _budget_status(self, progress: Progress) -> Status:
        budget = self._budget
        if budget.max_iterations is not None and progress.iteration >= budget.max_iterations:
            return Status.MAX_ITERATIONS
        if not budget.time_left():
            return Status.DEADLINE
        if budget.max_iterations is None and progress.iteration >= self._iterations:
            return Status.DISCONTINUOUS if self._best_effort else Status.NO_CONVERGENCE
        return RUNNING


class BundleTermination(Termination):
    """The test of the bundle method, whose steps do not shrink at a steady rate, and which needs more of them."""

    # Where an ode has a kink, each step of the integrator has one of its own. Its slopes are no more exact than this.
    _RIPPLE = 1e-4

    def __init__(self, problem: Problem, stages: int, goal: Goal, budget: Budget) -> None:
        super().__init__(problem, stages, goal._replace(iterations=2 * goal.iterations), budget, may_stall=False)
        equations = problem.system.equations
        self._rippled = equations.continuous and any(equations.kinks[1])

    def test(self, step: Step, progress: Progress) -> Status:
        if step.status != RUNNING:
            return step.status
        if self._has_converged(step, progress):
            return Status.NONSMOOTH if step.on_a_kink else Status.CONVERGED
        if self._is_noise(step, progress) or (self._rippled and self._tolerance < step.norm < self._RIPPLE):
            return Status.NONSMOOTH
        return self._budget_status(progress)

    def _has_converged(self, step: Step, progress: Progress) -> bool:
        if step.exact and step.norm <= self._tolerance:
            return True
        # Cuts from distant points, and rounding, can keep a step from vanishing. A cost that stays the same ends that.
        same_cost = abs(step.cost - progress.cost) <= 1e-3 * self._tolerance * (1 + step.cost)
        return same_cost and max(step.norm, progress.norm) <= 100 * self._tolerance


class AndersonTermination(Termination):
    """The test of averaged steps, which end within some hundredths of a standard deviation."""

    GOAL = Goal(0.02, 200)

    def __init__(self, problem: Problem, stages: int, budget: Budget) -> None:
        super().__init__(problem, stages, self.GOAL, budget, may_stall=False)

    def test(self, step: Step, progress: Progress) -> Status:
        if step.status != RUNNING:
            return step.status
        if step.norm < self._tolerance:
            return Status.NONSMOOTH
        limit = self._budget_status(progress)
        return Status.OSCILLATING if limit == Status.NO_CONVERGENCE else limit
