"""Sequential quadratic programming with the Gauss-Newton Hessian, as in chapter 18 of Nocedal and Wright."""

import logging
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import python_only
from mhe.solvers.active_set import active_set
from mhe.solvers.anderson import Anderson
from mhe.solvers.bundle import Bundle
from mhe.solvers.line_search import LineSearch
from mhe.solvers.linearization import Linearization
from mhe.solvers.termination import (
    BRIEF,
    RUNNING,
    AndersonTermination,
    Budget,
    BundleTermination,
    Goal,
    Progress,
    Status,
    Step,
    Termination,
)

logger = logging.getLogger("mhe")
#: Whether the iterations are being logged. In C they never are.
is_logged = python_only(partial(logger.isEnabledFor, logging.DEBUG))
_COLUMNS = f"{'iteration':>9} {'cost':>16} {'infeasibility':>13} {'step':>9} {'length':>9}"


class Subproblem(Protocol):
    """A QP at the iterate. ``solve`` leaves its step and its target in the work space."""

    name: str

    def start(self) -> None: ...

    def solve(self) -> Step: ...


@dataclass(frozen=True)
class Method:
    qp: Subproblem
    termination: Termination
    search: LineSearch | Anderson


class Result(NamedTuple):
    status: Status
    cost: float
    iterations: int
    smooth: bool = True  # whether the smooth method has ended it


def iterate(method: Method, linear: Linearization, progress: Progress) -> Result:
    """The SQP loop. The window is linearised at the iterate on entry, and again by each line search."""
    method.qp.start()
    while True:
        step = method.qp.solve()
        status = method.termination.test(step, progress)
        if is_logged():
            _log(method, linear, step, progress, status)
        if status != RUNNING:
            # Far from the minimum, the QP can predict a cost that no point has.
            cost = step.cost if status <= Status.NONSMOOTH else linear.merit.item(0)
            return Result(status, cost, progress.iteration)
        progress = method.search.advance(step, progress)


class SQP:
    """The ``smooth`` method; and on a model with kinks, the ``nonsmooth`` one that takes over where that stalls."""

    def __init__(self, linear: Linearization, smooth: Method, nonsmooth: Method | None) -> None:
        self._linear = linear
        self._smooth = smooth
        self._nonsmooth = nonsmooth

    def minimize(self) -> Result:
        """From the work space's iterate. Unless it fails, the minimum is the work space's ``target``."""
        self._linear.start()
        result = iterate(self._smooth, self._linear, Progress(1))
        if self._nonsmooth is not None and result.status == Status.STALLED:
            result = iterate(self._nonsmooth, self._linear, Progress(result.iterations))._replace(smooth=False)
        self._linear.work.iterations[0] += result.iterations
        return result


class SQPParts:
    """The parts that all SQP solves of one linearisation share. ``sqp`` puts them together for a goal."""

    def __init__(self, linear: Linearization, budget: Budget, compiler: Compiler) -> None:
        self.linear = linear
        self.qp = active_set(linear, compiler)
        self._budget = budget
        self._compiler = compiler
        self._kinked = linear.problem.system.equations.kinked
        self._neighbour = np.zeros_like(linear.work.point) if self._kinked else None
        self._search = LineSearch(linear, damped=True, neighbour=self._neighbour)

    def sqp(self, goal: Goal, by_anderson: bool) -> SQP:
        """At kinks, the steps are averaged ``by_anderson`` where the exact bundle method would take too long."""
        linear = self.linear
        nonsmooth = None
        if by_anderson and (self._kinked or goal is BRIEF):
            anderson = Anderson(linear, self.qp)
            nonsmooth = Method(anderson, AndersonTermination(linear.problem, linear.stages, self._budget), anderson)
        elif self._kinked and goal is not BRIEF:
            on_kinks = BundleTermination(linear.problem, linear.stages, goal, self._budget)
            nonsmooth = Method(self._bundle, on_kinks, self._undamped_search)
        termination = Termination(linear.problem, linear.stages, goal, self._budget, may_stall=nonsmooth is not None)
        return SQP(linear, Method(self.qp, termination, self._search), nonsmooth)

    @cached_property
    def _bundle(self) -> Bundle:
        assert self._neighbour is not None
        return Bundle(self.linear, self.qp, self._neighbour, self._compiler)

    @cached_property
    def _undamped_search(self) -> LineSearch:
        return LineSearch(self.linear, damped=False, neighbour=self._neighbour)


def _log(method: Method, linear: Linearization, step: Step, progress: Progress, status: Status) -> None:
    if np.isnan(progress.norm):
        log_heading(method.qp.name)
    cost, infeasibility = linear.merit.tolist()
    log_iteration(progress.iteration, cost, infeasibility, step.norm, progress.alpha, status)


def log_heading(method: str) -> None:
    logger.debug("%s  %s", _COLUMNS, method)


def log_iteration(number: int, cost: float, infeasibility: float, norm: float, alpha: float, status: Status) -> None:
    """A row of the table. ``alpha`` is the step length that led to this iterate."""
    ending = "" if status == RUNNING else f"  {status.name.lower().replace('_', ' ')}"
    logger.debug("%9d %16.10g %13.2e %9.2e %9.3g%s", number, cost, infeasibility, norm, alpha, ending)
