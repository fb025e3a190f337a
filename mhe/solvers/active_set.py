"""Solving the QP: sweeps along the window, with the active set changed until the KKT conditions hold."""

import math

import numpy as np

from mhe.runtime.compiler import Compiler
from mhe.solvers.dense import DenseSweep
from mhe.solvers.elimination import ChainedSweep, Elimination, WrittenSweep
from mhe.solvers.kkt import KKT, unit
from mhe.solvers.linearization import StagewiseQP
from mhe.solvers.termination import RUNNING, Status, Step
from mhe.window.problem import LONG

Sweep = WrittenSweep | ChainedSweep | DenseSweep

# Block pivoting may fail to lower the number of violations so many times in a row.
_PATIENCE = 3
# Active rows that give way by more than this, squared, contradict each other.
_CONTRADICTION = 1e-10
# After so many sweeps, a window of more stages than this is better served by a fresh guess of its active set.
_SLOW = 8
_MANY_STAGES = 40
# That guess weighs the active rows by each of these factors in turn, for at most so many sweeps.
_WEIGHTS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_SWEEPS_PER_WEIGHT = 6
# A whole log has too many rows to allow a sweep for each.
_MOST_SWEEPS_OF_A_LOG = 160


class ActiveSet:
    """Block principal pivoting, which is quick but can cycle, backed by Lawson and Hanson's method, which cannot."""

    name = "Gauss-Newton"

    def __init__(self, linear: StagewiseQP, compiler: Compiler) -> None:
        self.kkt = KKT(linear)
        self._linear = linear
        self._most_sweeps = 40 + 2 * self.kkt.active.size
        self._multipliers = np.zeros_like(self.kkt.multipliers)
        self._constrained = _sweep(linear, linear.rows > 0, self.kkt, compiler)
        #: The sweep for an empty active set, which takes far less work. Cuts always have active rows.
        self.unconstrained = self._constrained
        if linear.rows and not linear.duals:
            self.unconstrained = _sweep(linear, False, self.kkt, compiler)

    def start(self) -> None:
        """The first guess of the active set is the rows that are at a limit."""
        self.kkt.active[...] = self._linear.at_limit

    def is_empty(self) -> bool:
        return not self._linear.rows or np.count_nonzero(self.kkt.active) == 0

    def solve(self) -> Step:
        kkt = self.kkt
        fewest = math.inf
        patience = _PATIENCE
        for sweeps in range(self._most_sweeps):
            sound = self._sweep()
            square, cost, violations, slack = kkt.summary.tolist()
            if not sound or not math.isfinite(square + cost):
                return Step(Status.NOT_FINITE)
            if violations == 0:
                status = Status.INFEASIBLE_QP if slack > _CONTRADICTION else RUNNING
                return Step(status, math.sqrt(square), cost + self._linear.offset.item(0))
            if patience > 0:
                patience = _PATIENCE if violations < fewest else patience - 1
                fewest = min(fewest, violations)
                self._multipliers[...] = 0
            if self._linear.stages > _MANY_STAGES and sweeps == _SLOW:
                self._guess_by_penalties()
                fewest = math.inf
                patience = _PATIENCE
            elif patience > 0:
                kkt.active += np.sign(kkt.violation)
            else:
                self._lawson_hanson_step()
        return Step(Status.CYCLING)

    def _sweep(self) -> bool:
        return self.unconstrained.solve() if self.is_empty() else self._constrained.solve()

    def _guess_by_penalties(self) -> None:
        """Where many stages in a row lie on a limit, exact rows leave one per sweep. Penalised ones leave together."""
        kkt = self.kkt
        for i in range(len(_WEIGHTS)):
            for _ in range(_SWEEPS_PER_WEIGHT):
                kkt.active[...] = _WEIGHTS[i] * np.sign(kkt.active)
                if not self._sweep() or not kkt.violation.any():
                    break
                kkt.active += _WEIGHTS[i] * np.sign(kkt.violation)
        kkt.active[...] = np.sign(kkt.active)

    def _lawson_hanson_step(self) -> None:
        """It keeps multipliers of its own, which stay positive."""
        kkt = self.kkt
        own = self._multipliers
        negative = (kkt.violation != 0) & (kkt.active != 0)
        if not negative.any():
            kkt.active += np.sign(kkt.violation)
            own[...] = np.maximum(kkt.multipliers, 0)
            return
        # The ratio test: go toward this solution's multipliers until the first reaches zero, and drop its row.
        ratios = np.where(negative, own / np.where(negative, own - kkt.multipliers, 1), math.inf)
        least = ratios.min()
        kkt.active[...] = np.where(ratios == least, 0, kkt.active)
        own[...] = np.maximum(own + least * (kkt.multipliers - own), 0) * (kkt.active != 0)


class LongActiveSet(ActiveSet):
    """For a whole log. It runs in Python alone."""

    def __init__(self, linear: StagewiseQP, compiler: Compiler) -> None:
        super().__init__(linear, compiler)
        self._most_sweeps = _MOST_SWEEPS_OF_A_LOG

    def start(self) -> None:
        """The start is filtered estimates, whose long stretches on a limit would leave the set one row per sweep."""
        self.kkt.active[...] = 0

    def solve(self) -> Step:
        # The sum over the stages would grow with the log, so the norm is that of the longest stage's step.
        work = self._linear.work
        change, x = (table[:, : len(work.scale)] for table in (work.step, work.point))
        step = super().solve()
        return step._replace(norm=math.sqrt(np.square(change / unit(np.abs(x), work.scale)).sum(axis=1).max()))


def active_set(linear: StagewiseQP, compiler: Compiler) -> ActiveSet:
    return (LongActiveSet if linear.stages > LONG else ActiveSet)(linear, compiler)


def _sweep(linear: StagewiseQP, constrained: bool, kkt: KKT, compiler: Compiler) -> Sweep:
    if linear.is_large(constrained) and not compiler.portable:
        return DenseSweep(linear, constrained, kkt, compiler)
    if linear.stages > LONG or compiler.portable:
        return ChainedSweep(Elimination(linear, constrained), kkt)
    return WrittenSweep(Elimination(linear, constrained), kkt, compiler)
