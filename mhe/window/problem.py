"""The window problem, stated once for all solvers.

Over ``e``, and each stage's state ``x`` and whitened process noise ``ω``, minimise

    |e|²/2 + Σ (|ω|²/2 + loss(ν) + |soft constraints' excess|²/2)

subject to ``x(first) = centre + S e``, ``x(next) = step(x, u, Sq ω)``, the bounds, the limits and the
equalities. Here ``ν`` is the whitened measurement noise.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.manifold import manifold_of
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Expression
from mhe.linalg.roots import safe_inverse, solve_lower, spread
from mhe.window.losses import Loss
from mhe.window.window import Standing, layouts

#: A window of more stages than this is a whole log. Whatever costs time or memory in each stage is spared there.
LONG = 2000


class Stage(NamedTuple):
    """A column of a window, as expressions. Its ``system`` integrates at the stage's own level."""

    system: System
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
        self.system, self.loss, self.manifold = system, loss, manifold_of(system)
        #: The rows of a stage that are like readings: the outputs, and then the equalities.
        self.readings = system.ny + system.equations.equalities.numel_out(0)
        self.data, self.iterate = layouts(system)
        #: The layouts of a window's arrays and of their parts, by the names that a checkpoint gives them.
        self.layouts = {
            "data": self.data,
            "data/reading": system.reading,
            "data/interval": system.interval,
            "iterate": self.iterate,
        }

    def symbols(self) -> tuple[Expression, Expression]:
        """``SX`` symbols for a stage's data and iterate, for all but its dynamics.

        On a large model the root of the process noise, which is most of the data, is left out unless a limit needs it.
        """
        system, end = self.system, self.data["interval"].stop
        start = end - system.interval.patterns["root"].nnz() * (system.large and not system.w_bounds)
        data = ca.vertcat(ca.SX.sym("data", start), ca.SX(end - start, 1), ca.SX.sym("rest", self.data.size - end))
        return data, self.iterate.symbol("iterate")

    def tables(self, stages: int) -> list[Expression]:
        """Symbols for a window's ``data`` and ``iterate``, a column per stage."""
        return [ca.MX.sym("data", self.data.size, stages), ca.MX.sym("iterate", self.iterate.size, stages)]

    def following(self, iterate: Expression) -> Expression:
        """Each stage's next state, from the table of iterates. The last stage has none, and repeats its own."""
        stages = iterate.shape[1]
        return iterate[: self.system.n, [*range(1, stages), stages - 1]]

    def stage(self, data: Expression, iterate: Expression, jumps: bool = True) -> Stage:
        system, given, unknown = self.system, self.data.unpack(data), self.iterate.unpack(iterate)
        reading = Reading(**system.reading.unpack(given["reading"]))
        if system.additive_output:
            unknown["nu"] = solve_lower(reading.root, system.residual(unknown["x"], reading))
        interval = Interval(**system.interval.unpack(given["interval"]))
        enforced = given["standing"] >= Standing.SUSPECT
        system = system.at(given["level"]).under(reading.u)
        system = system.jumping(given["jump"], given["J"]) if jumps else system
        return Stage(system, reading, interval, given["filtered"], enforced, **unknown)

    def smooth_cost(self, stage: Stage) -> Expression:
        """The cost of a stage, but for the loss's kink and the soft constraints."""
        return ca.sumsqr(stage.omega) / 2 + ca.sum1(self.loss(stage.nu))

    def weighted(self, stage: Stage) -> Reading:
        """The reading with the noise under which least squares would pull as the loss does."""
        nu = ca.SX.sym("nu", stage.nu.numel())
        widening = ca.Function("widening", [nu], [self.loss.weight(nu) ** -0.5])
        return stage.reading._replace(root=stage.reading.root @ ca.diag(widening(stage.nu)))

    def soft(self, stage: Stage) -> Expression:
        """The soft constraints."""
        return _where(stage.enforced, self.system.equations.soft_constraints(stage.x, stage.reading.u))

    def equalities(self, stage: Stage, typical: Expression, scale: Expression) -> tuple[Expression, Expression]:
        """Scaled like the limits; and the standard deviation by which each may give, so that they may repeat."""
        if self.manifold is None:
            return ca.SX(0, 1), ca.DM(0, 1)
        g = self.manifold.tangent(stage.x, stage.reading.u)[0] / self.manifold.size(typical, stage.reading.u, scale)
        # A quaternion's length is held in every stage. Where it was free, it would stretch the arrival cost.
        return ca.if_else(ca.fmax(stage.enforced, self.manifold.turning), g, 0), self.manifold.give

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
        for what, bounds, names, whitened, root, applies in (
            ("w_bounds", system.w_bounds, model.w_names, stage.omega, stage.interval.root, moving),
            ("v_bounds", system.v_bounds, model.v_names, stage.nu, stage.reading.root, seen),
        ):
            for side, sign, values in zip(("lower", "upper"), (-1, 1), bounds or (), strict=False):
                for i in np.flatnonzero(np.isfinite(values)).tolist():
                    std = spread(root[i, :])
                    excess = sign * (root[i, :] @ whitened - values[i]) * safe_inverse(std)
                    on = stage.enforced * applies[i] * (std > 0)
                    limits[f"the {side} {what} of {names[i]}"] = _where(on, excess)
        return limits

    def scale(self, arrival: Belief, newest: Belief) -> Expression:
        """The unit in which to measure each state: its uncertainty, unless that is lost in rounding."""
        size = ca.fmax(ca.fmax(spread(newest.root), 1e-6 * spread(arrival.root)), 1e-8 * ca.fabs(newest.mean))
        # The largest entry of a quaternion has almost no variance, but moves with the others.
        for group in map(list, self.system.equations.quaternions):
            size[group] = ca.mmax(spread(newest.root[group, :])) + 1e-8
        return ca.if_else(size > 0, size, 1)


def _where(on: Expression, limit: Expression) -> Expression:
    """The limit, or a constant that meets it."""
    return ca.if_else(on, limit, -1) if limit.numel() else limit
