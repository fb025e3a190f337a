"""The cutting planes of the bundle method: a linearised window that also knows the slopes beyond a kink.

At a kink, such as a table's knot or the corner of ``fmin``, the slope on each side leads to the other side. So each
stage remembers a few other points. Weighted by their multipliers, a group of the stage's functions add up to one
Lagrangian, whose tangent at such a point is a cut. For each group the stage then also pays ``t``: how far the highest
cut lies above the tangent at the iterate.

The method needs only slopes, and so serves a kink wherever in a model it sits.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Expression
from mhe.linalg.roots import safe_inverse, solve_lower
from mhe.runtime.kernel import stagewise
from mhe.runtime.layout import Layout
from mhe.solvers.linearization import Linear, Linearization, StagewiseQP
from mhe.window.problem import Problem, Stage

# A sweep takes only squares, so t costs (t + a²ρ²)² / (2 a²ρ²), where a is the size of the group's largest kink.
# That has the slope 1 at t = 0, where every solution ends. This ρ makes its curvature small beside the states'.
_SOFTNESS = 3
# A kink this small moves no solution by more than the solver's tolerance.
_NEGLIGIBLE = 1e-7
# A point is contracted toward the iterate by this factor.
_CONTRACTION = 8
# The margin, as a share of a point's distance, by which it may lie on the wrong side of its kink.
_MARGIN = 1 / 20


class _Cut(NamedTuple):
    """It lies ``depth`` below the tangent at the iterate, and its slope is larger by ``jump``, per unit of uncertainty.

    Its point is ``distance`` such units away. ``nearer`` should give the same cut from closer by.
    """

    depth: Expression
    jump: Expression
    distance: Expression
    nearer: Expression


class Cuts(StagewiseQP):
    """``function`` takes ``(table, data, iterate, scale, duals, points)`` to ``(table, cuts, offset)``.

    Each group has ``counts`` points. The new table has a noise more for each group's ``t``, a row more for each
    ``t >= 0``, and then a row for each point. ``cuts`` has each point's ``distance``, ``jump`` and ``nearer``, and
    ``offset`` is what the sweep's cost is too high by.
    """

    duals: Layout

    def __init__(self, linear: Linearization) -> None:
        problem = linear.problem
        system = problem.system
        super().__init__(problem, linear.work)
        self.offset = np.zeros(1)
        self._groups = _groups(problem)
        # Where p kinks meet it takes p cuts, and room to try others.
        self.counts = [3 if len(group) == 1 else 2 * min(system.n, 4) + 1 for group in self._groups]
        self.soft = linear.soft
        self.rows = linear.rows + len(self.counts) + sum(self.counts)
        self.duals = Layout(readings=problem.readings, rows=self.rows, following=system.n)
        stage = self._stage(linear)
        self.instructions = self.stages * stage.n_instructions()
        self.function = stagewise(stage, self.stages, shared=[3], summed=[2])

    def _stage(self, linear: Linearization) -> ca.Function:
        problem = self.problem
        n = problem.system.n
        column = linear.layout.symbol("row")
        data = problem.data.symbol("data")
        z, other, frozen = (problem.iterate.symbol(name) for name in ("iterate", "other", "frozen"))
        scale = ca.SX.sym("scale", n)
        duals = self.duals.symbol("duals")
        points = [ca.SX.sym("points", z.numel(), count) for count in self.counts]

        units = ca.vertcat(scale, ca.SX.ones(z.numel() - n))
        stage = problem.stage(data, z)
        there = problem.stage(data, other)
        terms = self._terms(there, _next_state(there, problem.stage(data, frozen)), stage, scale, duals)
        groups = []
        for members, own in zip(self._groups, points, strict=True):
            lagrangian = ca.sum1(terms[members])
            slope = ca.gradient(lagrangian, other) * units
            tangent = ca.Function("tangent", [other, frozen, data, z, scale, duals], [lagrangian, slope])
            here = z, *tangent(z, z, data, z, scale, duals)
            others = [(at, *tangent(at, at, data, z, scale, duals)) for at in ca.horzsplit(own)]
            groups.append([_cut(here, there, units) for there in others])
        wider, offset = self._widened(linear.read(column), stage, groups, units)
        cuts = ca.vertcat(*(part for group in groups for cut in group for part in (cut.distance, cut.jump, cut.nearer)))
        inputs = [column, data, z, scale, duals, ca.veccat(*points)]
        return ca.Function("cuts", inputs, [self.write(wider), ca.densify(cuts), offset], {"cse": True})

    def _terms(self, stage: Stage, ahead: Expression, now: Stage, scale: Expression, duals: Expression) -> Expression:
        """The Lagrangian's terms at another iterate than ``now``, in the order that ``_groups`` counts them."""
        problem = self.problem
        system = problem.system
        on_readings, on_rows, on_states = self.duals.unpack(duals).values()
        if system.additive_output:
            # These multipliers are known at the iterate itself. The last solution's may even have the other sign.
            on_readings = solve_lower(now.reading.root, ca.SX.eye(system.ny)).T @ problem.loss.slope(now.nu)
        limits = ca.vec(ca.vertcat(problem.soft(stage), *problem.limits(stage, now.x, scale).values()))
        return ca.vertcat(
            on_readings[: system.ny]
            * system.residual(stage.x, stage.reading, None if system.additive_output else stage.v),
            -on_states * ahead,
            -ca.dot(on_rows[: limits.numel(), 0], limits),
            problem.loss.kink * (ca.fabs(stage.nu) - ca.sign(now.nu) * stage.nu),
        )

    def _widened(
        self, line: Linear, stage: Stage, groups: list[list[_Cut]], units: Expression
    ) -> tuple[Linear, Expression]:
        """The stage with the rows ``(jump step - t) / a <= depth / a``, and the offset of its cost."""
        system = self.problem.system
        places = self.problem.iterate
        count = len(groups)
        sizes = ca.vertcat(*(ca.mmax(ca.vertcat(*(ca.norm_2(cut.jump) for cut in group))) for group in groups))
        cuts = [(cut, safe_inverse(sizes[i])) for i, group in enumerate(groups) for cut in group]
        J = ca.vertcat(ca.SX(count, units.numel()), *((cut.jump / units).T * per for cut, per in cuts))
        group_of_row = [*range(count), *np.repeat(range(count), self.counts)]
        member = ca.sparsify(ca.DM(np.eye(count)[group_of_row]))

        Jx, Jv, Jw = (J[:, places[name]] for name in ("x", "nu", "omega"))
        value = member @ sizes * _SOFTNESS**2 - Jw @ stage.omega
        if system.additive_output:
            Jv = ca.SX(J.shape[0], line.Sv.shape[1])
        else:
            value += Jv @ (line.nu - stage.nu)
            Jv = Jv @ line.dnu
        # A cut that is void has no jump, and a row that is never reached.
        upper = (ca.if_else(ca.sumsqr(cut.jump) > 0, cut.depth * per, 1) for cut, per in cuts)
        wider = line._replace(
            Sv=ca.horzcat(line.Sv, ca.SX(line.Sv.shape[0], count)),
            dnu=ca.horzcat(line.dnu, ca.SX(line.dnu.shape[0], count)),
            value=ca.vertcat(line.value, value),
            lower=ca.vertcat(line.lower, np.full(J.shape[0], -np.inf)),
            upper=ca.vertcat(line.upper, ca.SX.zeros(count), *upper),
            Jx=ca.vertcat(line.Jx, Jx),
            Jv=ca.blockcat(line.Jv, ca.SX(line.Jv.shape[0], count), Jv, -_SOFTNESS * member),
            Jw=ca.vertcat(line.Jw, Jw),
        )
        return wider, ca.densify(ca.sumsqr(sizes * _SOFTNESS) / 2)


def _next_state(stage: Stage, frozen: Stage) -> Expression:
    """It has the right value and slopes where the two stages are equal.

    The integrator's own Jacobians take far less time than CasADi's way back through its loop of steps.
    """
    system = stage.system
    if system.large or not system.equations.continuous:
        return system.step(stage.x, stage.interval, stage.w)
    ahead, A, G = system.linear_step(frozen.x, frozen.interval, frozen.w)
    return ahead + A @ (stage.x - frozen.x) + G @ (stage.w - frozen.w)


def _groups(problem: Problem) -> list[list[int]]:
    """The terms that have kinks: of each output, each next state, all limits, and the loss of each reading.

    Terms that share a kink may bend opposite ways, so only their sum tells. Any other is a group of its own, or else
    p sensors that saturate together would take a search among 2^p sets of slopes.
    """
    system = problem.system
    equations = system.equations
    outputs, states, hard, soft = equations.kinks
    if equations.continuous:
        states = [frozenset().union(*states)] * system.n
    terms = [*outputs, *states, frozenset().union(*hard, *soft, *(outputs if system.v_bounds else ()))]
    shared = [i for i, own in enumerate(terms) if sum(bool(own & other) for other in terms) > 1]
    alone = [i for i, own in enumerate(terms) if own and i not in shared]
    if problem.loss.kink:
        alone += range(len(terms), len(terms) + system.nv)
    groups = [[i] for i in alone]
    return [*groups, shared] if shared else groups


def _cut(here: tuple[Expression, ...], there: tuple[Expression, ...], units: Expression) -> _Cut:
    """From the point, value and slope of two tangents."""
    z, value, slope = here
    point, beyond, other = there
    way = (point - z) / units
    distance = ca.norm_2(way)
    jump = other - slope
    size = ca.norm_2(jump)
    # Only a kink that bends upward holds a minimum. A point at which the model is undefined fails this test too.
    valid = ca.logic_and(size > _NEGLIGIBLE, ca.dot(jump, way) > -size * (1e-9 + _MARGIN * distance))
    jump = ca.vertcat(*(ca.if_else(valid, entry, 0) for entry in ca.vertsplit(jump)))
    # The point may lie on the kink itself, where rounding picks the side. So lean toward the side of its cut.
    nearer = z + units * (way + _MARGIN * distance * jump / ca.if_else(valid, size, 1)) / _CONTRACTION
    return _Cut(ca.fabs(value - beyond + ca.dot(other, way)), jump, distance, nearer)
