"""The EKF's likelihood of a log as a function of what is to be fitted, with its gradient and Fisher information."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.censoring import censored
from mhe.algebra.kalman import Linearized
from mhe.algebra.manifold import manifold_of
from mhe.algebra.sequential import absorb, decorrelate
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Array, Expression
from mhe.errors import NotFiniteError
from mhe.estimators.base import parts, recorded
from mhe.estimators.filters import EKF
from mhe.estimators.stepping import Moved
from mhe.filtering.kernels import prior_of
from mhe.filtering.saturation import sides
from mhe.integration.delays import Line
from mhe.linalg.matrices import product
from mhe.linalg.roots import cholesky
from mhe.log import Log, noises_read
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout

# Stages per call, which bounds the memory that a long log needs; and the stages on which starting points are ranked.
_CHUNK, _LARGE_CHUNK, _GLIMPSE = 500, 10, 1000
# Where there are none, derivatives are central differences over this share of each value.
_NUDGE = 1e-5
# The linearisations that find the state on a curved equality.
_ROUNDS = 4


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


class Likelihood:
    """The log's negative log-likelihood. ``plan`` must come first; ``missed`` then counts the inaccurate intervals."""

    def __init__(self, family: Family, log: Log, inputs: Array, jit: bool) -> None:
        self._family, self._log, self._inputs, self._compiler = family, log, inputs, Compiler(jit)
        system = self._system = System(family.model, self._compiler)
        self._theta = slice(inputs.shape[1], len(family.model.inputs))
        theta = ca.SX.sym("theta", self._theta.stop - self._theta.start)
        self._R = ca.Function("R", [theta], [family.R(theta)])
        self._channels = [family.model.outputs.index(name) for name in family.model.saturation]
        own = {"sides": len(self._channels), "R": 0 if log.R is None else log.R[0].size}
        self._stage = Layout(y=system.ny, seen=system.ny, u=system.nu, **own, held=system.nu, dt=1, level=1)
        self._carried = Layout(theta=theta.numel(), mean=system.n, root=ca.Sparsity.lower(system.n))
        prior = prior_of(family.model, ca.DM)
        self._prior = self._carried.pack(theta=ca.DM.zeros(theta.numel()), **_fields(prior)).full().ravel()
        self._ekf, self._kernel, self.missed = EKF(family.model, history=0), cache(self._build), 0
        self._rows: Array = np.zeros((0, self._stage.size))

    def plan(self, theta: Array) -> bool:
        """Take the intervals and their levels as the EKF chooses them at ``theta``. Tells whether it needs more."""
        stage, before = self._stage, self._rows
        self._rows, self._given = self._record(theta)
        self._chunk = min(_LARGE_CHUNK if self._system.large else _CHUNK, len(self._rows))
        if before.shape != self._rows.shape:
            return True
        change = self._rows - before
        return bool(change[..., stage["dt"]].any() or (change[..., stage["level"]] > 0).any())

    def cost(self, theta: Array, glimpse: bool = False) -> float:
        """Of the whole log, or a ``glimpse`` of its start. Infinite where the filter breaks down."""
        try:
            e, log_std = self._pass(theta, None, _GLIMPSE // self._chunk if glimpse else None)
        except NotFiniteError:
            return math.inf
        with np.errstate(over="ignore"):
            return float((e @ e + len(e) * math.log(2 * math.pi)) / 2 + log_std.sum())

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """The cost's gradient, and the Fisher information.

        Each channel's innovation is ``N(0, σ²)`` given all before it, and ``e`` is that innovation over ``σ``.
        """
        means, spreads = [], []
        for i, direction in enumerate(np.eye(len(theta))):
            numeric = self._system.large or self._system.flow.remembers or i in self._family.delays.values()
            e, _, de, dlog_std = (self._differences if numeric else self._pass)(theta, direction)
            means.append(de + e * dlog_std)
            spreads.append(dlog_std)
        A, B = np.array(means), np.array(spreads)
        return A @ e + B @ (1 - e**2), A @ A.T + 2 * B @ B.T

    def _record(self, theta: Array) -> tuple[Array, Array]:
        """A row for each reading and the interval after it, so that gaps and repeated times are as the EKF has them.

        Beside each, for dead times: its time, and the inputs that were given at its reading and over its interval.
        """
        log, stage, system, self.missed = self._log, self._stage, self._system, 0
        model = self._family.model.replace(R=self._R(theta).full(), delays=self._family.dead_times(theta))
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
                if isinstance(step, Moved):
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
        log, stage, model = self._log, self._stage, self._family.model
        row[stage["y"]], row[stage["seen"]] = np.nan_to_num(np.clip(log.y[k], *model._ranges)), ~np.isnan(log.y[k])
        row[stage["sides"]] = sides(model, log.y[k])[self._channels]
        if log.R is not None:
            read = noises_read(model, log.y[k])
            known = ~np.isnan(log.R[k]) & (read if log.R.ndim == 2 else read & read[:, None])
            # A covariance that is given as zero must not pass for one that is left to the model.
            row[stage["R"]] = np.where(known, log.R[k] + 1e-300, 0).ravel()

    def _delayed(self, theta: Array) -> Iterator[Array]:
        """The planned rows, with the inputs that act under these dead times."""
        stage, equations = self._stage, self._system.equations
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

    def _differences(self, theta: Array, direction: Array) -> Array:
        """As ``_pass``, for a filter with numeric nodes, which have no derivatives; and for a dead time."""
        nudge = _NUDGE * (abs(theta @ direction) or 1)
        ahead, behind = (self._pass(theta + sign * nudge * direction, None) for sign in (1, -1))
        return np.vstack(((ahead + behind) / 2, (ahead - behind) / (2 * nudge)))

    def _pass(self, theta: Array, direction: Array | None, chunks: int | None = None) -> Array:
        """``e`` and ``log σ`` for each channel that was read; then their derivatives along ``direction``, if any."""
        kernel, carried = self._kernel(self._chunk, direction is not None), self._prior.copy()
        carried[: len(theta)] = theta
        if direction is not None:
            carried = np.concatenate((carried, direction, np.zeros(len(carried) - len(theta))))
        results, table = [], np.array(list(self._delayed(theta))) if self._family.delays else self._rows
        # Padding has no reading and no length, so it changes nothing.
        padding = np.tile(table[-1], (-len(table) % self._chunk, 1))
        padding[:, self._stage["seen"]] = padding[:, self._stage["sides"]] = 0
        for rows in np.vstack((table, padding)).reshape(-1, self._chunk, self._stage.size)[:chunks]:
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
        (theta, mean, root), given = self._carried.unpack(carried).values(), self._stage.unpack(row)
        u, held = (
            ca.vertcat(it[: self._theta.start, 0], theta, it[self._theta.stop :, 0])
            for it in (given["u"], given["held"])
        )
        system, R, seen, dt = (
            self._system.at(given["level"]),
            _completed(self._R(theta), given["R"]),
            given["seen"],
            given["dt"],
        )
        if system.additive_output:
            R = R * (seen @ seen.T) + ca.diag(1 - seen)
        belief = self._on_equalities(Belief(mean, root), u, known=0)
        belief, terms = self._corrected(belief, Reading(given["y"], seen, u, cholesky(R)), given["sides"])
        belief = self._on_equalities(belief, u, known=1)
        ahead = Linearized().predict(system, belief, Interval(held, dt, system.noise_root(belief.mean, held, dt)))
        return [self._carried.pack(theta=theta, **_fields(ahead)), terms]

    def _on_equalities(self, belief: Belief, u: Expression, known: int) -> Belief:
        manifold, after = manifold_of(self._system), belief
        for _ in range(0 if manifold is None else _ROUNDS if manifold.curved else 1 - known):
            assert manifold is not None
            after = manifold.conditioned(belief, u, after.mean, known)[0]
        return after

    def _corrected(self, belief: Belief, reading: Reading, sides: Expression) -> tuple[Belief, Expression]:
        """The belief after a reading; and ``e`` for each channel, then ``log σ``."""
        (mean, S, *_), (r, H, Sv) = belief, self._system.linear_output(belief.mean, reading)
        if self._channels:
            rows = ca.horzcat(Sv, product(H, S)), ca.horzcat(ca.DM(S.shape[0], Sv.shape[1]), S)
            change, e, log_std, _, _ = censored(r, *rows, self._channels, sides)
            return Belief(mean + change.mean, change.root), ca.vertcat(e, log_std)
        # One channel at a time, but all linearised at the prediction: the joint update, at a fraction of its cost.
        (r, H, unit), e, log_std = decorrelate(r, H, Sv), [], []
        for i in range(self._system.ny):
            residual = r[i] - H[i, :] @ (belief.mean - mean)
            belief, std = absorb(belief, residual, H[i, :])
            e.append(residual / std)
            log_std.append(ca.log(std * unit[i]))
        return belief, ca.vertcat(*e, *log_std)


def _completed(usual: Expression, own: Expression) -> Expression:
    """A reading's ``R``, from its ``own`` variances or matrix. Zeros get the usual variance or correlation."""
    if not own.numel():
        return usual
    whole = own.numel() > usual.shape[0]
    own = ca.reshape(own, usual.shape) if whole else own
    variances, before = ca.diag(own) if whole else own, ca.densify(ca.diag(usual))
    scale = ca.diag(ca.sqrt(ca.if_else(variances > 0, variances, before) / before))
    return ca.if_else(own != 0, own, scale @ usual @ scale) if whole else scale @ usual @ scale


def _fields(belief: Belief) -> dict[str, Expression]:
    return {"mean": belief.mean, "root": belief.root}
