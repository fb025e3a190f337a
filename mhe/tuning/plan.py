"""A log as an estimator took it: the rows over which the likelihood runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.estimators.base import Estimator, Row, hand_over, parts, recorded
from mhe.estimators.filters import EKF
from mhe.estimators.moving_horizon import MHE
from mhe.estimators.stepping import Stepper
from mhe.filtering.saturation import sides
from mhe.integration.delays import Line
from mhe.log import Log, noises_read
from mhe.tuning.stage import Family, Stage

# The pilots leave out readings so many standard deviations off, from which they might not recover.
_GROSS = 30
_HORIZON, _LARGE_HORIZON = 20, 5
# Under wrong values, a window may take seconds to settle on a kink. MHE gives up after so many failed windows.
_KINKED_ITERATIONS, _FAILURES = 10, 3


@dataclass(slots=True)
class _Moment:
    """A stage as a pilot met it: the ``u`` that acts at its reading, and the one ``held`` for ``dt`` after it.

    ``count`` is the number of earlier times. ``rows`` are those of the log whose inputs were given for the two.
    """

    u: Array
    held: Array
    t: float
    count: int
    rows: tuple[int, int]
    dt: float = 0.0
    level: int = 0


@dataclass(frozen=True, eq=False)
class Plan:
    """A ``table`` with a row for each reading and the interval after it, so that gaps are as estimators have them.

    Beside each, for dead times, are its time and the inputs that were ``given`` at its reading and after it.
    ``missed`` counts the intervals whose integration is inaccurate. MHE took the first ``lead`` rows of the log.
    """

    table: Array
    given: Array
    missed: int
    lead: int


class Planner:
    """It runs a pilot over a log: the constrained EKF, after MHE where the prior would mislead that."""

    def __init__(self, family: Family, stage: Stage) -> None:
        self._family, self._stage, self._system, self._at = family, stage, stage.system, stage.row
        self._ekf = EKF(family.model, constrain=True, gate=_GROSS, history=0)
        #: Whether the integrator's level is chosen for each interval.
        self.chooses = getattr(parts(self._ekf).stepper.method.filter, "control", None) is not None
        #: Whether a plan without MHE is the same for every θ.
        self.constant = not (self.chooses or self._system.equations.guesses or family.delays)

    @cached_property
    def _mhe(self) -> Estimator:
        horizon = _LARGE_HORIZON if self._system.large else _HORIZON
        most = _KINKED_ITERATIONS if self._system.equations.kinked else None
        return MHE(self._family.model, horizon, "smoothed", "riccati", max_iterations=most, gate=_GROSS, history=0)

    def make(self, theta: Array, log: Log, shown: Array, lead: int) -> Plan:
        """The plan at θ, for a log with inputs. The pilot is ``shown`` these of its readings."""
        inputs, nu = np.column_stack((np.asarray(log.u), np.tile(theta, (len(log), 1)))), self._system.nu
        moments, places = [_Moment(np.zeros(nu), np.zeros(nu), 0.0, 0, (0, 0))], []
        path, missed, taken, read = np.zeros((0, self._system.n)), 0, False, np.asarray(~np.isnan(log.y).all(axis=1))
        for k, (row, stepper) in enumerate(self._flown(theta, replace(log, u=inputs, y=shown), lead)):
            for step in row.steps:
                last, interval, choice = moments[-1], step.prediction.interval, step.prediction.choice
                last.held, last.level, last.rows = interval[:nu], choice.level, (last.rows[0], k - 1)
                last.dt = interval.item(stepper.method.filter.system.nu)
                moments.append(_Moment(last.held, last.held, row.state.t, last.count + (last.dt > 0), (k - 1, k - 1)))
                missed, taken = missed + (not choice.accurate), False
            if taken and read[k]:
                moments.append(replace(moments[-1]))
            if read[k] or not taken:
                last, taken = moments[-1], read[k]
                last.u = last.held = stepper.held(row.state, inputs[k])[0][:nu]
                last.rows = k, k
            places.append(len(moments) - 1)
            if row.state.window is not None:
                states = row.state.window.states()[-moments[-1].count - 1 :]
                path = np.vstack((path[: moments[-1].count + 1 - len(states)], states))
        given = inputs[[moment.rows for moment in moments]].reshape(len(moments), -1)
        times = [moment.t for moment in moments]
        return Plan(self._table(log, moments, places, path), np.column_stack((times, given)), missed, lead)

    def _flown(self, theta: Array, log: Log, lead: int) -> Iterator[tuple[Row, Stepper]]:
        model = self._family.model.replace(R=self._stage.R(theta).full(), delays=self._family.dead_times(theta))
        pilot = self._mhe if lead else self._ekf
        for each in {pilot, self._ekf}:
            each.reset()
            each.switch(model)
        failures = 0
        for k, row in enumerate(recorded(pilot, log), 1):
            if (failures := failures + (k <= lead and row.estimate.status == "fallback")) > _FAILURES:
                raise SolverError(row.estimate.message)
            yield row, parts(pilot).stepper
            if k == lead:
                hand_over(pilot, self._ekf)

    def _table(self, log: Log, moments: list[_Moment], places: list[int], path: Array) -> Array:
        at, model, table = self._at, self._family.model, np.zeros((len(moments), self._at.size))
        for name in ("u", "held", "dt", "level"):
            table[:, at[name]] = np.reshape([getattr(moment, name) for moment in moments], (len(moments), -1))
        counts = np.array([moment.count for moment in moments])
        guided = counts < len(path)
        table[guided, at["at"]], table[guided, at["guided"]] = path[counts[guided]], 1

        # Rows without a reading may share the stage of one that has.
        read = ~np.isnan(log.y).all(axis=1)
        rows, y = np.array(places)[read], log.y[read]
        table[places, at["place"].start] = np.arange(len(places)) + 1
        table[rows, at["place"].start] = np.flatnonzero(read) + 1
        table[rows, at["y"]], table[rows, at["seen"]] = np.nan_to_num(np.clip(y, *model._ranges)), ~np.isnan(y)
        table[rows, at["sides"]] = sides(model, y)[:, self._system.saturating]
        if log.R is not None:
            noises, R = noises_read(model, y), log.R[read]
            known = ~np.isnan(R) & (noises if R.ndim == 2 else noises[:, None] & noises[:, :, None])
            # Zero leaves an entry to the model. So a covariance that is given as zero must not be quite that.
            table[rows, at["R"].start : at["R"].start + R[0].size] = np.where(known, R + 1e-300, 0).reshape(len(R), -1)
        return table

    def guided(self, plain: Plan, led: Plan) -> Plan:
        """A ``constant`` plan, with the path that MHE took through its first rows."""
        table, path = plain.table.copy(), slice(self._at["at"].start, self._at["guided"].stop)
        table[: len(led.table), path] = led.table[:, path]
        return replace(plain, table=table, lead=led.lead)

    def table(self, plan: Plan, theta: Array) -> Array:
        """The planned rows, with the inputs that act under the dead times in θ."""
        return np.array(list(self._delayed(plan, theta))) if self._family.delays else plan.table

    def _delayed(self, plan: Plan, theta: Array) -> Iterator[Array]:
        at, equations = self._at, self._system.equations
        line = Line(self._family.dead_times(theta), self._family.model.dt, equations)
        past, guesses = line.empty, slice(equations.inputs, equations.weight)
        for planned, (t, *inputs) in zip(plan.table, plan.given.tolist(), strict=True):
            (u, held), dt, row = np.reshape(inputs, (2, -1)), planned[at["dt"]].item(), planned.copy()
            past = line.after(past, u, 0)
            row[at["u"]] = line.now(past, u, t)
            if equations.changes:  # A row that is not a sample stays none.
                row[at["u"]][equations.weight] = planned[at["u"]][equations.weight]
            for acting, length in line.ahead(past, held, dt, t, line.weight(planned[at["held"]])):
                row[at["held"]], row[at["dt"]] = acting, length
                for name in ("u", "held"):
                    row[at[name]][guesses] = planned[at[name]][guesses]
                yield row.copy()
                row[: at["held"].start], row[at["u"]] = 0, acting
            past = line.after(past, held, dt)

    def outgrown(self, before: Plan, after: Plan) -> bool:
        """Whether the later plan has other intervals, more integration steps, or another lead."""
        if before.table.shape != after.table.shape or bool(before.lead) != bool(after.lead):
            return True
        change = after.table - before.table
        return bool(change[:, self._at["dt"]].any() or (change[:, self._at["level"]] > 0).any())
