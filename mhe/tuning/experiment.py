"""One log in a fit: how its filter is led, which readings it leaves out, and what the filter makes of it."""

import contextlib
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import NotFiniteError, SolverError
from mhe.filtering.saturation import sides
from mhe.log import Log
from mhe.model.graphs import linear
from mhe.model.values import Names
from mhe.runtime.nodes import UndefinedError
from mhe.tuning.outliers import Pass, outliers
from mhe.tuning.passes import Passes
from mhe.tuning.plan import Plan, Planner
from mhe.tuning.stage import Stage

#: What a pass raises where the filter breaks down.
BREAKDOWN = (NotFiniteError, UndefinedError)
# MHE leads for twice as long as the prior takes to fade, within these numbers of rows.
_LEAST_LEAD, _MOST_LEAD = 40, 1000
# It must make those rows this much more likely, in the logarithm, than the EKF does.
_MISLED = 5


class Course(NamedTuple):
    """The fields of ``Stage.step``, with a row for each of the log's. A reading that was not taken has NaN."""

    e: Array
    log_std: Array
    r: Array
    r_std: Array
    mean: Array
    std: Array

    @property
    def log_density(self) -> Array:
        """That of each reading."""
        return -(self.e**2 + math.log(2 * math.pi)) / 2 - self.log_std


class Experiment:
    """``prepare`` must come first. ``used`` marks the readings that count: all but the ``outliers``.

    If it is ``for_truth``, the estimates themselves are judged. So MHE always leads, and the noises, which may be far
    larger than the innovations then, say what an outlier is.
    """

    def __init__(self, log: Log, truth: Array, stage: Stage, planner: Planner, passes: Passes, for_truth: bool) -> None:
        self._for_truth = for_truth
        self.log, self.truth, self._stage, self._planner, self._passes = log, truth, stage, planner, passes
        model, equations = stage.system.model, stage.system.equations
        self.used: Flags = ~np.isnan(log.y)
        self.ordinary: Flags = self.used & (sides(model, log.y) == 0)
        self.outliers: Flags = np.zeros(log.y.shape, bool)
        self._plain: Plan | None = None
        self.plan = Plan(np.zeros((0, stage.row.size)), np.zeros(0), 0, 0)
        # A quaternion's filter finds its way from any guess.
        straight = equations.affine and linear(equations.output, (0, 2))
        self._may_mislead = model.P0.any() and not (straight or model.quaternions)

    def prepare(self, theta: Array) -> bool:
        """Plan the rows and judge the readings at θ. Tells whether that changed what the likelihood is."""
        before, left_out = self.plan, self.outliers
        self.plan = self._planned(theta)
        with contextlib.suppress(*BREAKDOWN):
            self.outliers = outliers(self.log.y, self.ordinary, partial(self._gated, theta), self._for_truth)
        self.used = ~np.isnan(self.log.y) & ~self.outliers
        return self._planner.outgrown(before, self.plan) or not np.array_equal(left_out, self.outliers)

    def values(self, theta: Array, fields: Names, rows: int, plan: Plan | None = None) -> Array:
        """The fields side by side, for the first ``rows``."""
        return self._passes.values(self._table(theta, plan or self.plan), theta, fields, rows)

    def slopes(self, theta: Array, fields: Names, rows: int, entries: list[int]) -> list[Array]:
        return self._passes.slopes(self._table(theta, self.plan), theta, fields, rows, entries)

    def course(self, theta: Array, plan: Plan | None = None) -> Course:
        ny, found = self.log.y.shape[1], self.values(theta, Course._fields, len(self.log), plan)
        channels, states = np.hsplit(found[:, : 4 * ny], 4), np.hsplit(found[:, 4 * ny :], 2)
        return Course(*(np.where(self.used, each, np.nan) for each in channels), *states)

    def _planned(self, theta: Array) -> Plan:
        shown, plain = np.where(self.outliers, np.nan, self.log.y), self._plain
        try:
            plain = plain if plain and self._planner.constant else self._planner.make(theta, self.log, shown, 0)
            self._plain = plain
            if not self._may_mislead:
                return plain
            course = self.course(theta, plain)
        except (SolverError, *BREAKDOWN):
            if not self._may_mislead:
                raise
            return self._planner.make(theta, self.log, shown, min(5 * _LEAST_LEAD, len(self.log)))
        lead = min(self.plan.lead or _fading(course.std), len(self.log))
        with contextlib.suppress(SolverError, *BREAKDOWN):
            led = self._planner.make(theta, self.log[:lead], shown[:lead], lead)
            own = _cost(self.used[:lead], course.e[:lead], course.log_std[:lead])
            guided = _cost(self.used[:lead], *np.hsplit(self.values(theta, ("e", "log_std"), lead, led), 2))
            if self._for_truth or guided < own - _MISLED:
                if self._planner.constant:
                    return self._planner.guided(plain, led)
                return self._planner.make(theta, self.log, shown, lead) if lead < len(self.log) else led
        return plain

    def _table(self, theta: Array, plan: Plan) -> Array:
        table, at = self._planner.table(plan, theta), self._stage.row
        if self.outliers.any():
            table = table.copy()
            table[:, at["seen"]] *= self._by_stage(table, ~self.outliers)
        return table

    def _gated(self, theta: Array, limits: Array) -> Pass:
        table = self._planner.table(self.plan, theta).copy()
        table[:, self._stage.row["limit"]] = self._by_stage(table, limits)
        return Pass(*np.hsplit(self._passes.values(table, theta, ("r", "r_std", "taken"), len(self.log), True), 3))

    def _by_stage(self, table: Array, by_row: Array | Flags) -> Array:
        return by_row[table[:, self._stage.row["place"].start].astype(int) - 1]


def _fading(std: Array) -> int:
    """The number of rows for MHE to lead."""
    wide = (std[: len(std) // 2] > 3 * np.nanmedian(std, axis=0)).any(axis=1)
    return int(np.clip(2 * np.flatnonzero(wide).max(initial=0), _LEAST_LEAD, _MOST_LEAD))


def _cost(used: Flags, e: Array, log_std: Array) -> float:
    return float(np.nansum(np.where(used, e**2 / 2 + log_std, 0)))
