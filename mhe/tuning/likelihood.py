"""The EKF's likelihood of a log as a function of what is to be fitted, with its gradient and Fisher information."""

import math
from functools import cache

import casadi as ca
import numpy as np

from mhe.algebra.censoring import censored
from mhe.algebra.kalman import Linearized
from mhe.algebra.manifold import Manifold, manifold_of
from mhe.algebra.sequential import absorb, decorrelate
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Array, Expression
from mhe.errors import NotFiniteError
from mhe.filtering.kernels import prior_of
from mhe.linalg.matrices import product
from mhe.linalg.roots import cholesky
from mhe.log import Log
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout
from mhe.runtime.nodes import FailedCallError, UndefinedError
from mhe.tuning.plan import Family, Plan

# Stages per call, which bounds the memory that a long log needs; and the stages on which starting points are ranked.
_CHUNK, _LARGE_CHUNK, _GLIMPSE = 500, 10, 1000
# Where there are none, derivatives are central differences over this share of each value.
_NUDGE = 1e-5
# The linearisations that find the state on a curved equality.
_ROUNDS = 4
# The slopes of a numeric function are differences already, so theirs need a longer step.
_NUMERIC_NUDGE = 1e-3


class Likelihood:
    """The log's negative log-likelihood. ``plan`` must come first."""

    def __init__(self, family: Family, log: Log, inputs: Array, jit: bool) -> None:
        self._delays, self._compiler = family.delays.values(), Compiler(jit)
        system = self._system = System(family.model, self._compiler)
        self._theta = slice(inputs.shape[1], len(family.model.inputs))
        theta = ca.SX.sym("theta", self._theta.stop - self._theta.start)
        self._R = ca.Function("R", [theta], [family.R(theta)])
        self._carried = Layout(theta=theta.numel(), mean=system.n, root=ca.Sparsity.lower(system.n))
        prior = prior_of(family.model, ca.DM)
        self._prior = self._carried.pack(theta=ca.DM.zeros(theta.numel()), **_fields(prior)).full().ravel()
        self._plan, self._kernel = Plan(family, system, log, inputs), cache(self._build)
        self._stage, self._first, self._chunk = self._plan.stage, np.zeros(theta.numel()), 1

    @property
    def missed(self) -> int:
        """The number of intervals whose integration is inaccurate."""
        return self._plan.missed

    def plan(self, theta: Array) -> bool:
        """Take the intervals and their levels as the EKF chooses them at ``theta``. Tells whether it needs more."""
        self._first = self._first if len(self._plan) else theta
        changed = self._plan.make(theta, self._R(theta).full())
        self._chunk = min(_LARGE_CHUNK if self._system.large else _CHUNK, len(self._plan))
        return changed

    def cost(self, theta: Array, glimpse: bool = False) -> float:
        """Of the whole log, or a ``glimpse`` of its start. Infinite where the filter breaks down."""
        try:
            e, log_std = self._pass(theta, None, _GLIMPSE // self._chunk if glimpse else None)
        except (NotFiniteError, UndefinedError):
            return math.inf
        with np.errstate(over="ignore"):
            return float((e @ e + len(e) * math.log(2 * math.pi)) / 2 + log_std.sum())

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """The cost's gradient, and the Fisher information.

        Each channel's innovation is ``N(0, σ²)`` given all before it, and ``e`` is that innovation over ``σ``.
        """
        means, spreads, system = [], [], self._system
        for i, direction in enumerate(np.eye(len(theta))):
            along = self._differences if system.large or system.flow.remembers or i in self._delays else self._pass
            e, _, de, dlog_std = (self._coarse_differences if system.equations.numeric else along)(theta, direction)
            means.append(de + e * dlog_std)
            spreads.append(dlog_std)
        A, B = np.array(means), np.array(spreads)
        return A @ e + B @ (1 - e**2), A @ A.T + 2 * B @ B.T

    def _differences(self, theta: Array, direction: Array) -> Array:
        """As ``_pass``, for a filter with numeric nodes, which have no derivatives; and for a dead time."""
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
        kernel, carried = self._kernel(self._chunk, direction is not None), self._prior.copy()
        carried[: len(theta)] = theta
        if direction is not None:
            carried = np.concatenate((carried, direction, np.zeros(len(carried) - len(theta))))
        results = []
        for rows in self._plan.rows(theta, self._chunk)[:chunks]:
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
        reading, manifold = Reading(given["y"], seen, u, cholesky(R)), manifold_of(system)
        belief = Belief(mean, root) if manifold and manifold.last else _on(manifold, Belief(mean, root), u, known=0)
        belief, terms = self._corrected(belief, reading, given["sides"])
        belief = _on(manifold, belief, u, known=1)
        ahead = Linearized().predict(system, belief, Interval(held, dt, system.noise_root(belief.mean, held, dt)))
        return [self._carried.pack(theta=theta, **_fields(ahead)), terms]

    def _corrected(self, belief: Belief, reading: Reading, sides: Expression) -> tuple[Belief, Expression]:
        """The belief after a reading; and ``e`` for each channel, then ``log σ``."""
        (mean, S, *_), (r, H, Sv) = belief, self._system.linear_output(belief.mean, reading)
        if channels := self._system.saturating:
            rows = ca.horzcat(Sv, product(H, S)), ca.horzcat(ca.DM(S.shape[0], Sv.shape[1]), S)
            change, e, log_std, _, _ = censored(r, *rows, channels, sides)
            return Belief(mean + change.mean, change.root), ca.vertcat(e, log_std)
        # One channel at a time, but all linearised at the prediction: the joint update, at a fraction of its cost.
        (r, H, unit), e, log_std = decorrelate(r, H, Sv), [], []
        for i in range(self._system.ny):
            residual = r[i] - H[i, :] @ (belief.mean - mean)
            belief, std = absorb(belief, residual, H[i, :])
            e.append(residual / std)
            log_std.append(ca.log(std * unit[i]))
        return belief, ca.vertcat(*e, *log_std)


def _on(manifold: Manifold | None, belief: Belief, u: Expression, known: int) -> Belief:
    """The belief given the equalities, as the EKF finds it."""
    if manifold is None:
        return belief
    after = belief
    for _ in range(_ROUNDS if manifold.curved else 1 - known):
        after = manifold.conditioned(belief, u, after.mean, known)[0]
    return after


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
