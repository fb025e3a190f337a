"""The window problem, stated once for all solvers.

Over ``e``, and each stage's state ``x`` and whitened process noise ``ω``, minimise

    |e|²/2 + Σ (|ω|²/2 + loss(ν) + |soft constraints' excess|²/2)

subject to ``x(first) = centre + S e``, ``x(next) = step(x, u, Sq ω)``, the bounds and the limits. Here ``ν``
is the whitened measurement noise. A window always has ``horizon + 1`` stages, the newest last. At start-up the
leading ones are idle: they have no reading, and an interval of length zero. So has the last stage's interval.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.roots import safe_inverse, solve_lower, spread
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Array, Expression
from mhe.runtime.layout import Layout
from mhe.window.doubt import Doubt
from mhe.window.losses import Loss


class Standing:
    """Whether a stage's bounds and limits apply, which they do from ``SUSPECT`` up.

    These are plain numbers, because NumPy takes 10 µs to compare with a member of an enum.
    """

    IDLE = 0
    RELAXED = 1  # they could not be met, and were given up so that later windows can be solved
    SUSPECT = 2  # every solve that included them has failed
    NEW = 3
    SOLVED = 4


class Settings(NamedTuple):
    """How windows are solved."""

    horizon: int
    solver: str
    max_iterations: int | None
    deadline: float | None
    restarts: bool

    def reached(self, iterations: float, seconds: float) -> str:
        """A sentence on the limit that so many iterations or seconds reach, if they reach one."""
        if self.max_iterations is not None and iterations >= self.max_iterations:
            return f"Stopped at max_iterations = {self.max_iterations}."
        if self.deadline is not None and seconds >= self.deadline:
            return f"Stopped at the deadline of {self.deadline:g} s."
        return ""


@dataclass(slots=True)
class Window:
    """The arrival cost, and a row per stage of data, of the latest solution, and of the solver's warm start.

    ``doubt`` says when next to look for a lower minimum.
    """

    arrival: Array
    data: Array
    iterate: Array
    memory: Array
    doubt: Doubt


@dataclass(slots=True)
class Solution:
    """What a solver found. ``failure`` says why the iterate is of no use, ``limit`` why it is not the optimum."""

    iterate: Array
    memory: Array
    solver: str
    failure: str = ""
    limit: str = ""
    note: str = ""
    belief: Array | None = None
    misfit: tuple[float, float] = (0.0, 0.0)  # twice the cost, and the number of readings
    on_a_kink: bool = False


class Stage(NamedTuple):
    reading: Reading
    interval: Interval
    filtered: Expression
    enforced: Expression
    x: Expression
    omega: Expression
    nu: Expression

    @property
    def w(self) -> Expression:
        return self.interval.root @ self.omega

    @property
    def v(self) -> Expression:
        return self.reading.root @ self.nu


class Problem:
    """The layout of a stage, and its cost and limits as expressions."""

    def __init__(self, system: System, loss: Loss) -> None:
        self.system, self.loss = system, loss
        self.data = Layout(
            reading=system.reading.size, interval=system.interval.size, filtered=system.n, standing=1, level=1
        )
        # Additive measurement noise follows from the state; any other is an unknown of its own.
        self.iterate = Layout(x=system.n, nu=0 if system.additive_output else system.nv, omega=system.nw)

    def tables(self, stages: int) -> list[Expression]:
        """Symbols for a window's ``data`` and ``iterate``, a column per stage."""
        return [ca.MX.sym("data", self.data.size, stages), ca.MX.sym("iterate", self.iterate.size, stages)]

    def following(self, iterate: Expression) -> Expression:
        """Each stage's next state, from the table of iterates. The last stage has none, and repeats its own."""
        stages = iterate.shape[1]
        return iterate[: self.system.n, [*range(1, stages), stages - 1]]

    def stage(self, data: Expression, iterate: Expression) -> Stage:
        system, given, unknown = self.system, self.data.unpack(data), self.iterate.unpack(iterate)
        reading = Reading(**system.reading.unpack(given["reading"]))
        if system.additive_output:
            unknown["nu"] = solve_lower(reading.root, system.residual(unknown["x"], reading))
        interval = Interval(**system.interval.unpack(given["interval"]))
        return Stage(reading, interval, given["filtered"], given["standing"] >= Standing.SUSPECT, **unknown)

    def smooth_cost(self, stage: Stage) -> Expression:
        """The cost of a stage, but for the loss's kink and the soft constraints."""
        return ca.sumsqr(stage.omega) / 2 + ca.sum1(self.loss(stage.nu))

    def weighted(self, stage: Stage) -> Reading:
        """The reading with the noise under which least squares would pull as the loss does."""
        return stage.reading._replace(root=stage.reading.root @ ca.diag(self.loss.weight(stage.nu) ** -0.5))

    def soft(self, stage: Stage) -> Expression:
        """The soft constraints."""
        return _where(stage.enforced, self.system.equations.soft_constraints(stage.x, stage.reading.u))

    def limits(self, stage: Stage, typical: Expression, scale: Expression) -> dict[str, Expression]:
        """All that is kept at or below zero beside the bounds on ``x``, under the names that users know.

        Each is scaled to change by about 1 when the state moves by ``scale`` from ``typical``.
        """
        system, model = self.system, self.system.model
        x, u = system.equations.constraints.sx_in()
        g = system.equations.constraints(x, u)
        slope = ca.substitute(ca.jacobian(g, x), ca.vertcat(x, u), ca.vertcat(typical, stage.reading.u))
        size = spread(slope @ ca.diag(scale)) + 1e-3 * ca.fabs(system.equations.constraints(typical, stage.reading.u))
        g = system.equations.constraints(stage.x, stage.reading.u) / ca.if_else(size > 0, size, 1)
        limits = {f"constraints[{i}]": _where(stage.enforced, g[i]) for i in range(g.numel())}

        moving = ca.repmat(stage.interval.dt > 0, system.nw)
        seen = stage.reading.seen if system.additive_output else ca.repmat(ca.mmax(stage.reading.seen), system.nv)
        for what, bounds, names, noise, root, applies in (
            ("w_bounds", system.w_bounds, model.w_names, stage.w, stage.interval.root, moving),
            ("v_bounds", system.v_bounds, model.v_names, stage.v, stage.reading.root, seen),
        ):
            for side, sign, values in zip(("lower", "upper"), (-1, 1), bounds or (), strict=False):
                for i in np.flatnonzero(np.isfinite(values)).tolist():
                    std = spread(root[i, :])
                    excess = sign * (noise[i] - values[i]) * safe_inverse(std)
                    on = stage.enforced * applies[i] * (std > 0)
                    limits[f"the {side} {what} of {names[i]}"] = _where(on, excess)
        return limits

    def scale(self, arrival: Belief, newest: Belief) -> Expression:
        """The unit in which to measure each state: its uncertainty, unless that is lost in rounding."""
        size = ca.fmax(ca.fmax(spread(newest.root), 1e-6 * spread(arrival.root)), 1e-8 * ca.fabs(newest.mean))
        return ca.if_else(size > 0, size, 1)


def _where(on: Expression, limit: Expression) -> Expression:
    """The limit, or a constant that meets it."""
    return ca.if_else(on, limit, -1) if limit.numel() else limit
