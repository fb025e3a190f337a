"""The EKF's likelihood of a log as a function of what is to be fitted, with its gradient and Fisher information."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.algebra.sequential import absorb, decorrelate
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Array, Expression
from mhe.errors import NotFiniteError
from mhe.estimators.base import recorded
from mhe.estimators.filters import EKF
from mhe.estimators.stepping import Moved
from mhe.filtering.kernels import prior_of
from mhe.linalg.roots import cholesky
from mhe.log import Log
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout
from mhe.runtime.nodes import FailedCallError, UndefinedError

# Stages per call, which bounds the memory that a long log needs; and the stages on which starting points are ranked.
_CHUNK, _LARGE_CHUNK, _GLIMPSE = 500, 10, 1000
# Where there are none, derivatives are central differences over this share of each value.
_NUDGE = 1e-5
# The slopes of a numeric function are differences already, so theirs need a longer step.
_NUMERIC_NUDGE = 1e-3


class Family(NamedTuple):
    """Models that differ in a vector θ: the last inputs of ``model`` stand for it, and ``R`` is a function of it."""

    model: Model
    R: Callable[[Expression], Expression]


class Likelihood:
    """The log's negative log-likelihood. ``plan`` must come first; ``missed`` then counts the inaccurate intervals."""

    def __init__(self, family: Family, log: Log, inputs: Array, jit: bool) -> None:
        self._log, self._inputs, self._compiler = log, inputs, Compiler(jit)
        system = self._system = System(family.model, self._compiler)
        self._theta = slice(inputs.shape[1], len(family.model.inputs))
        theta = ca.SX.sym("theta", self._theta.stop - self._theta.start)
        self._R = ca.Function("R", [theta], [family.R(theta)])
        self._stage = Layout(y=system.ny, seen=system.ny, u=system.nu, held=system.nu, dt=1, level=1)
        self._carried = Layout(theta=theta.numel(), mean=system.n, root=ca.Sparsity.lower(system.n))
        prior = prior_of(family.model, ca.DM)
        self._prior = self._carried.pack(theta=ca.DM.zeros(theta.numel()), **_fields(prior)).full().ravel()
        self._ekf = lru_cache(1)(lambda R: EKF(family.model.replace(R=np.array(R)), history=0))
        self._first = np.zeros(theta.numel())
        self._kernel, self._rows, self.missed = cache(self._build), np.zeros((0, 0, self._stage.size)), 0

    def plan(self, theta: Array) -> bool:
        """Take the intervals and their levels as the EKF chooses them at ``theta``. Tells whether it needs more."""
        self._first = self._first if self._rows.size else theta
        rows, stage, before = self._record(theta), self._stage, self._rows
        chunk = min(_LARGE_CHUNK if self._system.large else _CHUNK, len(rows))
        # Padding has no reading and no length, so it changes nothing.
        padding = np.tile(rows[-1], (-len(rows) % chunk, 1))
        padding[:, stage["seen"]] = 0
        self._rows = np.vstack((rows, padding)).reshape(-1, chunk, stage.size)
        if before.shape != self._rows.shape:
            return True
        change = self._rows - before
        return bool(change[..., stage["dt"]].any() or (change[..., stage["level"]] > 0).any())

    def cost(self, theta: Array, glimpse: bool = False) -> float:
        """Of the whole log, or a ``glimpse`` of its start. Infinite where the filter breaks down."""
        try:
            e, log_std = self._pass(theta, None, _GLIMPSE // self._rows.shape[1] if glimpse else None)
        except (NotFiniteError, UndefinedError):
            return math.inf
        with np.errstate(over="ignore"):
            return float((e @ e + len(e) * math.log(2 * math.pi)) / 2 + log_std.sum())

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """The cost's gradient, and the Fisher information.

        Each channel's innovation is ``N(0, σ²)`` given all before it, and ``e`` is that innovation over ``σ``.
        """
        means, spreads, numeric = [], [], self._system.large or self._system.flow.remembers
        along = self._differences if numeric else self._pass
        if self._system.equations.numeric:
            along = self._coarse_differences
        for direction in np.eye(len(theta)):
            e, _, de, dlog_std = along(theta, direction)
            means.append(de + e * dlog_std)
            spreads.append(dlog_std)
        A, B = np.array(means), np.array(spreads)
        return A @ e + B @ (1 - e**2), A @ A.T + 2 * B @ B.T

    def _record(self, theta: Array) -> Array:
        """A row for each reading and the interval after it, so that gaps and repeated times are as the EKF has them."""
        log, stage, system, self.missed = self._log, self._stage, self._system, 0
        inputs = np.hstack((self._inputs, np.tile(theta, (len(log), 1))))
        rows = [np.zeros(stage.size)]
        rows[0][stage["u"]] = rows[0][stage["held"]] = np.append(inputs[0], system.equations.guesses)
        for row in recorded(self._ekf(tuple(map(tuple, self._R(theta).full()))), Log(log.t, inputs, log.y)):
            for step in row.steps:
                if not isinstance(step, Moved):
                    rows[-1][: stage["u"].stop] = step[: stage["u"].stop]
                    continue
                interval, effort, following = step.prediction.interval, step.prediction.effort, np.zeros(stage.size)
                rows[-1][stage["dt"]], rows[-1][stage["level"]] = interval[system.interval["dt"]], effort.level
                rows[-1][stage["held"]] = following[stage["u"]] = following[stage["held"]] = interval[
                    system.interval["u"]
                ]
                rows.append(following)
                self.missed += not effort.accurate
        return np.array(rows)

    def _differences(self, theta: Array, direction: Array) -> Array:
        """As ``_pass``, for a filter with numeric nodes, which have no derivatives."""
        nudge = _NUDGE * (abs(theta @ direction) or 1)
        ahead, behind = (self._pass(theta + sign * nudge * direction, None) for sign in (1, -1))
        return np.vstack(((ahead + behind) / 2, (ahead - behind) / (2 * nudge)))

    def _coarse_differences(self, theta: Array, direction: Array) -> Array:
        """The same for a numeric function. Near zero, and where one side is undefined, they are one-sided."""
        value, first = float(theta @ direction), abs(self._first @ direction)
        near_zero = abs(value) <= _NUMERIC_NUDGE * first
        nudge = math.copysign(_NUDGE * (first or 1), value) if near_zero else _NUMERIC_NUDGE * value
        here, slopes = self._pass(theta, None), []
        for step in (nudge, -nudge):
            try:
                slopes.append((self._pass(theta + step * direction, None) - here) / step)
            except (NotFiniteError, FailedCallError):
                if step != nudge and not slopes:
                    raise
            if near_zero and slopes:
                break
        return np.vstack((here, np.mean(slopes, axis=0)))

    def _pass(self, theta: Array, direction: Array | None, chunks: int | None = None) -> Array:
        """``e`` and ``log σ`` for each channel that was read; then their derivatives along ``direction``, if any."""
        kernel, carried = self._kernel(self._rows.shape[1], direction is not None), self._prior.copy()
        carried[: len(theta)] = theta
        if direction is not None:
            carried = np.concatenate((carried, direction, np.zeros(len(carried) - len(theta))))
        results = []
        for rows in self._rows[:chunks]:
            carried, terms = kernel(carried, rows)
            seen = rows[:, self._stage["seen"]] > 0
            results.append(terms.reshape(len(rows), -1, seen.shape[1]).transpose(1, 0, 2)[:, seen])
        return np.hstack(results)

    def _build(self, chunk: int, tangent: bool) -> Kernel:
        carried, row = (layout.symbol("column", self._system.kind) for layout in (self._carried, self._stage))
        results = self._step(carried, row)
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

    def _step(self, carried: Expression, row: Expression) -> list[Expression]:
        theta, mean, root = self._carried.unpack(carried).values()
        y, seen, *inputs, dt, level = self._stage.unpack(row).values()
        u, held = (ca.vertcat(it[: self._theta.start, 0], theta, it[self._theta.stop :, 0]) for it in inputs)
        system, R = self._system.at(level), self._R(theta)
        if system.additive_output:
            R = R * (seen @ seen.T) + ca.diag(1 - seen)
        r, H, unit = decorrelate(*system.linear_output(mean, Reading(y, seen, u, cholesky(R))))
        # One channel at a time, but all linearised at the prediction: the joint update, at a fraction of its cost.
        belief, e, log_std = Belief(mean, root), [], []
        for i in range(system.ny):
            residual = r[i] - H[i, :] @ (belief.mean - mean)
            belief, std = absorb(belief, residual, H[i, :])
            e.append(residual / std)
            log_std.append(ca.log(std * unit[i]))
        ahead = Linearized().predict(system, belief, Interval(held, dt, system.noise_root(belief.mean, held, dt)))
        return [self._carried.pack(theta=theta, **_fields(ahead)), ca.vertcat(*e, *log_std)]


def _fields(belief: Belief) -> dict[str, Expression]:
    return {"mean": belief.mean, "root": belief.root}
