"""The EKF's likelihood of a log as a function of what is to be fitted, with its gradient and Fisher information."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.algebra.roots import cholesky
from mhe.algebra.sequential import absorb, decorrelate
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Array, Expression
from mhe.estimators.filters import EKF
from mhe.filtering.kernels import Prediction, prior_of
from mhe.history.state import Outcome, State
from mhe.log import Log
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel, NotFiniteError
from mhe.runtime.layout import Layout
from mhe.window.problem import Window

# Stages per call. It bounds the memory that a long log needs.
_CHUNK = 500


class Family(NamedTuple):
    """Models that differ in a vector θ: the last inputs of ``model`` stand for it, and ``R`` is a function of it."""

    model: Model
    R: Callable[[Expression], Expression]


class Likelihood:
    """The log's negative log-likelihood. ``plan`` must come first."""

    def __init__(self, family: Family, log: Log, inputs: Array, jit: bool) -> None:
        self._family, self._log, self._inputs, self._compiler = family, log, inputs, Compiler(jit)
        model, nu = family.model, inputs.shape[1]
        n, ny = len(model.states), len(model.outputs)
        self._stage = Layout(y=ny, seen=ny, u=nu, held=nu, dt=1)
        self._carried = Layout(theta=len(model.inputs) - nu, mean=n, root=ca.Sparsity.lower(n))
        self._prior = ca.evalf(
            self._carried.pack(theta=ca.DM.zeros(len(model.inputs) - nu), **_fields(prior_of(model)))
        )
        self._kernel = cache(self._build)
        self._plan: tuple[int, int] | None = None

    def plan(self, theta: Array) -> bool:
        """Take the intervals and the integrator that the EKF chooses at ``theta``. Tells whether they changed."""
        log, recorder = self._log, _Recorder(self._family.model.replace(R=ca.evalf(self._family.R(ca.SX(theta)))))
        inputs = np.hstack((self._inputs, np.tile(theta, (len(log), 1))))
        rows, level, self._systems = recorder.record(Log(log.t, inputs, log.y), self._stage)
        chunk = min(_CHUNK, len(rows))
        # Padding has no reading and no length, so it changes nothing.
        padding = np.tile(rows[-1], (-len(rows) % chunk, 1))
        padding[:, self._stage["seen"]] = 0
        self._rows = np.vstack((rows, padding)).reshape(-1, chunk, self._stage.size)
        before, self._plan = self._plan, (level, len(rows))
        return before != self._plan

    def cost(self, theta: Array, chunks: int | None = None) -> float:
        """Of the whole log, or its first ``chunks``. Infinite where the filter breaks down."""
        try:
            e, log_std = self._pass(theta, None, chunks)
        except NotFiniteError:
            return math.inf
        with np.errstate(over="ignore"):
            return float((e @ e + len(e) * math.log(2 * math.pi)) / 2 + log_std.sum())

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """The cost's gradient, and the Fisher information.

        Each channel's innovation is ``N(0, σ²)`` given all before it, and ``e`` is that innovation over ``σ``.
        """
        means, spreads = [], []
        for direction in np.eye(len(theta)):
            e, _, de, dlog_std = self._pass(theta, direction)
            means.append(de + e * dlog_std)
            spreads.append(dlog_std)
        A, B = np.array(means), np.array(spreads)
        return A @ e + B @ (1 - e**2), A @ A.T + 2 * B @ B.T

    def _pass(self, theta: Array, direction: Array | None, chunks: int | None = None) -> Array:
        """``e`` and ``log σ`` for each channel that was read; then their derivatives along ``direction``, if any."""
        assert self._plan is not None
        kernel = self._kernel(self._plan[0], self._rows.shape[1], direction is not None)
        carried = self._prior.full().ravel()
        carried[: len(theta)] = theta
        if direction is not None:
            carried = np.concatenate((carried, direction, np.zeros(len(carried) - len(theta))))
        results = []
        for rows in self._rows[:chunks]:
            carried, terms = kernel(carried, rows)
            seen = rows[:, self._stage["seen"]] > 0
            results.append(terms.reshape(len(rows), -1, seen.shape[1]).transpose(1, 0, 2)[:, seen])
        return np.hstack(results)

    def _build(self, level: int, chunk: int, tangent: bool) -> Kernel:
        carried, row = self._carried.symbol("carried"), self._stage.symbol("row")
        results = self._step(self._systems[level], carried, row)
        if tangent:
            seed = self._carried.symbol("seed")
            (slopes,) = ca.forward(results, [carried], [[seed]])
            carried, results = (
                ca.vertcat(carried, seed),
                [ca.vertcat(*pair) for pair in zip(results, slopes, strict=True)],
            )
        step = ca.Function("stage", [carried, row], [ca.densify(result) for result in results])
        first, rows = ca.MX.sym("first", carried.numel()), ca.MX.sym("rows", row.numel(), chunk)
        path, terms = step.mapaccum(chunk)(first, rows)
        return Kernel("likelihood", [first, rows], [path[:, -1], terms], self._compiler)

    def _step(self, system: System, carried: Expression, row: Expression) -> list[Expression]:
        (theta, mean, root), (y, seen, u, held, dt) = (
            self._carried.unpack(carried).values(),
            self._stage.unpack(row).values(),
        )
        R = self._family.R(theta)
        if system.additive_output:
            R = R * (seen @ seen.T) + ca.diag(1 - seen)
        r, H, unit = decorrelate(*system.linear_output(mean, Reading(y, seen, ca.vertcat(u, theta), cholesky(R))))
        # One channel at a time, but all linearised at the prediction: the joint update, at a fraction of its cost.
        belief, e, log_std = Belief(mean, root), [], []
        for i in range(system.ny):
            residual = r[i] - H[i, :] @ (belief.mean - mean)
            belief, std = absorb(belief, residual, H[i, :])
            e.append(residual / std)
            log_std.append(ca.log(std * unit[i]))
        held = ca.vertcat(held, theta)
        ahead = Linearized().predict(system, belief, Interval(held, dt, system.noise_root(belief.mean, held, dt)))
        return [self._carried.pack(theta=theta, **_fields(ahead)), ca.vertcat(*e, *log_std)]


def _fields(belief: Belief) -> dict[str, Expression]:
    return {"mean": belief.mean, "root": belief.root}


class _Recorder(EKF):
    """An EKF that notes its steps, so that gaps, repeated times and long intervals are treated as it treats them."""

    def record(self, log: Log, stage: Layout) -> tuple[Array, int, list[System]]:
        """A row for each reading and the interval after it; the finest integrator's rung; and all rungs."""
        self._layout, self._level, self._rows = stage, 0, [np.zeros(stage.size)]
        assert log.u is not None
        self._own = stage["u"].stop - stage["u"].start
        self._rows[0][stage["u"]] = self._rows[0][stage["held"]] = log.u[0, : self._own]
        for _ in self.iterate(log):
            pass
        return np.array(self._rows), self._level, self._filter.systems

    def _refine(self, state: State, filtered: Array, reading: Array) -> tuple[State, Outcome]:
        self._rows[-1][: self._layout["u"].stop] = reading[: self._layout["u"].stop]
        return super()._refine(state, filtered, reading)

    def _follow(self, state: State, prediction: Prediction) -> tuple[Window | None, Outcome]:
        stage, following = self._layout, np.zeros(self._layout.size)
        u, dt = prediction.interval[: self._own], prediction.interval[self._filter.systems[0].interval["dt"]]
        self._rows[-1][stage["dt"]] = dt
        self._rows[-1][stage["held"]] = following[stage["u"]] = following[stage["held"]] = u
        self._rows.append(following)
        self._level = max(self._level, prediction.level)
        return super()._follow(state, prediction)
