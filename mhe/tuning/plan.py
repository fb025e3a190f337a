"""A log as the EKF took it: the rows over which the likelihood runs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhe.algebra.system import System
from mhe.arrays import Array, Expression
from mhe.estimators.base import parts, recorded
from mhe.estimators.filters import EKF
from mhe.filtering.saturation import sides
from mhe.integration.delays import Line
from mhe.log import Log, noises_read
from mhe.model.model import Model
from mhe.runtime.layout import Layout


class Family(NamedTuple):
    """Models that differ in a vector θ: the last inputs of ``model`` stand for it, and ``R`` is a function of it.

    ``delays`` has the place in θ of each input's dead time that is fitted.
    """

    model: Model
    R: Callable[[Expression], Expression]
    delays: Mapping[str, int] = {}

    def dead_times(self, theta: Array) -> dict[str, float]:
        return {
            name: max(theta[self.delays[name]], 0) if name in self.delays else it
            for name, it in self.model.delays.items()
        }


class Plan:
    """``stage`` is the layout of a row. ``missed`` counts the intervals whose integration is inaccurate."""

    def __init__(self, family: Family, system: System, log: Log, inputs: Array) -> None:
        self._family, self._system, self._log, self._inputs = family, system, log, inputs
        own = {"sides": len(system.saturating), "R": 0 if log.R is None else log.R[0].size}
        self.stage = Layout(y=system.ny, seen=system.ny, u=system.nu, **own, held=system.nu, dt=1, level=1)
        self._ekf, self.missed = EKF(family.model, history=0), 0
        self._rows: Array = np.zeros((0, self.stage.size))

    def __len__(self) -> int:
        return len(self._rows)

    def make(self, theta: Array, R: Array) -> bool:
        """Take the intervals and their levels as the EKF chooses them at ``theta``. Tells whether it needs more."""
        stage, before = self.stage, self._rows
        self._rows, self._given = self._record(theta, R)
        if before.shape != self._rows.shape:
            return True
        change = self._rows - before
        return bool(change[:, stage["dt"]].any() or (change[:, stage["level"]] > 0).any())

    def rows(self, theta: Array, chunk: int) -> Array:
        """Those for ``theta``, in chunks of this length."""
        table = np.array(list(self._delayed(theta))) if self._family.delays else self._rows
        # Padding has no reading and no length, so it changes nothing.
        padding = np.tile(table[-1], (-len(table) % chunk, 1))
        padding[:, self.stage["seen"]] = padding[:, self.stage["sides"]] = 0
        return np.vstack((table, padding)).reshape(-1, chunk, self.stage.size)

    def _record(self, theta: Array, R: Array) -> tuple[Array, Array]:
        """A row for each reading and the interval after it, so that gaps and repeated times are as the EKF has them.

        Beside each, for dead times: its time, and the inputs that were given at its reading and over its interval.
        """
        log, stage, system, self.missed = self._log, self.stage, self._system, 0
        model = self._family.model.replace(R=R, delays=self._family.dead_times(theta))
        self._ekf.reset()
        self._ekf.switch(model)
        inputs = np.hstack((self._inputs, np.tile(theta, (len(log), 1))))
        rows, given, ekf = (
            [np.zeros(stage.size)],
            [np.concatenate(([0], inputs[0], inputs[0]))],
            parts(self._ekf).stepper,
        )
        layout = ekf.method.filter.system.interval
        for k, row in enumerate(recorded(self._ekf, replace(log, u=inputs))):
            for step in row.steps:
                interval, effort = step.prediction.interval, step.prediction.effort
                rows[-1][stage["dt"]], rows[-1][stage["level"]] = interval[layout["dt"]], effort.level
                rows.append(np.zeros(stage.size))
                rows[-2][stage["held"]] = rows[-1][stage["u"]] = interval[: system.nu]
                given[-1][-inputs.shape[1] :] = inputs[k - 1]
                given.append(np.concatenate(([row.state.t], inputs[k - 1], inputs[k - 1])))
                self.missed += not effort.accurate
            if not np.isnan(log.y[k]).all():
                self._note(rows[-1], k)
            elif row.state.read:
                continue
            rows[-1][stage["u"]] = rows[-1][stage["held"]] = ekf.held(row.state, inputs[k])[0][: system.nu]
            given[-1][1:] = np.tile(inputs[k], 2)
        return np.array(rows), np.array(given)

    def _note(self, row: Array, k: int) -> None:
        """Write in the log's reading ``k``. Where its ``R`` is the model's, or is of no effect, that is zero."""
        log, stage, model = self._log, self.stage, self._family.model
        row[stage["y"]], row[stage["seen"]] = np.nan_to_num(np.clip(log.y[k], *model._ranges)), ~np.isnan(log.y[k])
        row[stage["sides"]] = sides(model, log.y[k])[self._system.saturating]
        if log.R is not None:
            read = noises_read(model, log.y[k])
            known = ~np.isnan(log.R[k]) & (read if log.R.ndim == 2 else read & read[:, None])
            # A covariance that is given as zero must not pass for one that is left to the model.
            row[stage["R"]] = np.where(known, log.R[k] + 1e-300, 0).ravel()

    def _delayed(self, theta: Array) -> Iterator[Array]:
        """The planned rows, with the inputs that act under these dead times."""
        stage, equations = self.stage, self._system.equations
        line = Line(self._family.dead_times(theta), self._family.model.dt, equations)
        past, guesses = line.empty, slice(equations.inputs, equations.weight)
        for planned, (t, *inputs) in zip(self._rows, self._given.tolist(), strict=True):
            (u, held), dt, row = np.reshape(inputs, (2, -1)), planned[stage["dt"]].item(), planned.copy()
            past = line.after(past, u, 0)
            row[stage["u"]] = line.now(past, u, t)
            if equations.changes:  # A row that is not a sample stays none.
                row[stage["u"]][equations.weight] = planned[stage["u"]][equations.weight]
            for acting, length in line.ahead(past, held, dt, t, line.weight(planned[stage["held"]])):
                row[stage["held"]], row[stage["dt"]] = acting, length
                for name in ("u", "held"):
                    row[stage[name]][guesses] = planned[stage[name]][guesses]
                yield row.copy()
                row[: stage["held"].start], row[stage["u"]] = 0, acting
            past = line.after(past, held, dt)
