"""The window problem, linearised along an iterate: a row of a table for each stage."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.arrays import Expression
from mhe.linalg.matrices import product, rows_of, thinned
from mhe.linalg.roots import solve_lower, spread
from mhe.runtime.compiler import Compiler, written_out
from mhe.runtime.layout import Layout
from mhe.runtime.portable import offer
from mhe.runtime.size import is_large
from mhe.window.problem import Problem, Stage

# A limit this near, in units of the state's uncertainty, is guessed to be active.
_NEAR = 1e-7


class Linear(NamedTuple):
    """One stage, in the change ``δ`` of its state and in its new noises ``ν`` and ``ω``, which have unit cost:

        residual = H δ + Sv ν
        δ(next)  = gap + A δ + G ω
        lower   <= value + Jx δ + Jv ν + Jw ω <= upper

    The equalities are the last rows of the first equation, with noises that come before all others in ``ν``.
    The loss is replaced by a parabola, so the measurement noise of the iterate is ``nu + dnu ν``.
    """

    residual: Expression
    gap: Expression
    H: Expression
    Sv: Expression
    A: Expression
    G: Expression
    value: Expression
    lower: Expression
    upper: Expression
    Jx: Expression
    Jv: Expression
    Jw: Expression
    nu: Expression
    dnu: Expression


class Stages:
    """A table of ``Linear`` stages, as a sweep takes it. Of each stage's ``rows``, the first ``soft`` are soft."""

    rows: int
    soft: int
    #: So many of the first rows are the problem's own limits, which are mostly reached for many stages on end.
    lasting: int
    #: The layout of a stage's multipliers, if they are wanted.
    duals: Layout | None = None

    def __init__(self, problem: Problem, stages: int, arrival: BeliefLayout, newest: BeliefLayout) -> None:
        self.problem, self.stages, self.arrival, self.newest = problem, stages, arrival, newest

    def is_large(self, holding: bool) -> bool:
        """Whether a sweep is too long to write out, with the rows that it may hold or without them."""
        return is_large(self.problem.system.n, self.problem.readings + self.rows * holding)

    def write(self, stage: Linear) -> Expression:
        """A stage's column. Its pattern of zeros becomes the table's ``layout``."""
        parts = {name: thinned(part) for name, part in stage._asdict().items()}
        self.layout = Layout(**{name: part.sparsity() for name, part in parts.items()})
        return self.layout.pack(**parts)

    def read(self, column: Expression) -> Linear:
        return Linear(**self.layout.unpack(column))


class Linearization(Stages):
    """``function`` takes ``(arrival, newest, data, iterate, blend)`` to ``(table, scale, sides, merit)``.

    The parabola's curvature is the larger of ``blend[0]`` times the loss's weight, and ``blend[1]`` times its
    second derivative. ``sides`` is -1 or 1 where a row is at its lower or upper limit, else 0. ``merit`` holds the
    cost, the part of it that the parabolas leave out, the infeasibility, and the numbers of rows at a limit
    and of readings.
    """

    def __init__(
        self, problem: Problem, stages: int, arrival: BeliefLayout, newest: BeliefLayout, compiler: Compiler
    ) -> None:
        super().__init__(problem, stages, arrival, newest)
        n, kind = problem.system.n, problem.system.kind
        packed, last = arrival.symbol("arrival", kind), newest.symbol("newest", kind)
        x, prior = kind.sym("x", n), arrival.read(packed)
        scale = problem.scale(prior, newest.read(last))
        e = solve_lower(prior.root, x - prior.mean, floor=1e-7 * scale)
        merit = ca.vertcat(ca.sumsqr(e) / 2, 0, ca.norm_1((x - prior.mean - prior.root @ e) / scale), 0, 0)
        first = ca.Function("first", [packed, last, x], [ca.densify(scale), merit])

        inputs = [ca.MX.sym("arrival", arrival.size), ca.MX.sym("newest", newest.size), *problem.tables(stages)]
        data, iterate, blend = *inputs[2:], ca.MX.sym("blend", 2)
        scale, merit = first(*inputs[:2], iterate[:n, 0])
        stage = self._stage()
        offer(opening=first, stage=stage, TABLE=self.layout.size, TABLE_G=self.layout["G"].start, ROWS=self.rows)
        self.instructions = written_out(stage, stages)
        along = self._along(stage)
        if problem.system.large:
            # The first stage's part calls LAPACK, so the whole cannot be compiled.
            along = compiler(ca.Function("stages", symbols := along.mx_in(), along.call(symbols)))
        table, sides, merits = along(data, iterate, problem.following(iterate), scale, blend)
        self.function = ca.Function("linearize", [*inputs, blend], [table, scale, sides, merit + merits])

    def _along(self, stage: ca.Function) -> ca.Function:
        """The stage mapped over the window. The last has no interval, and when written out it then costs little."""
        problem, whole = self.problem, stage.map("along", "serial", self.stages, [3, 4], [2])
        if self.stages == 1 or not stage.is_a("SXFunction"):
            return whole
        (data, *rest), given = stage.sx_in(), whole.mx_in()
        still = ca.SX(data)
        still[problem.data["interval"].start + problem.system.nu : problem.data["J"].stop] = 0
        last = ca.Function("last", [data, *rest], stage.call([still, *rest]))
        early, late = zip(*(ca.horzsplit(table, [0, self.stages - 1, self.stages]) for table in given[:3]), strict=True)
        table, sides, merit = stage.map("early", "serial", self.stages - 1, [3, 4], [2])(*early, *given[3:])
        ends = last(*late, *given[3:])
        results = [ca.horzcat(table, ends[0]), ca.horzcat(sides, ends[1]), merit + ends[2]]
        return ca.Function("along", given, results, {"always_inline": True})

    def _stage(self) -> ca.Function:
        problem, n, kind = self.problem, self.problem.system.n, self.problem.system.kind
        data, iterate = problem.data.symbol("data", kind), problem.iterate.symbol("iterate", kind)
        following, scale, blend = kind.sym("following", n), kind.sym("scale", n), kind.sym("blend", 2)
        stage = problem.stage(data, iterate)
        ahead, A, G = stage.system.linear_step(stage.x, stage.interval, stage.w)
        residual, H, Sv, *rows, sides, merit = self._sample()(data, iterate, scale, blend)
        linear = Linear(residual, ahead - following - G @ stage.w, H, Sv, A, product(G, stage.interval.root), *rows)
        merit += ca.vertcat(0, 0, ca.norm_1((ahead - following) / scale), 0, 0)
        inputs = [data, iterate, following, scale, blend]
        return ca.Function("stage", inputs, [self.write(linear), sides, merit], {"cse": kind is ca.SX})

    def _sample(self) -> ca.Function:
        """All of a stage but its dynamics: the fields of ``Linear``, the sides, and the merit."""
        problem, system = self.problem, self.problem.system
        (data, iterate), scale, blend = problem.symbols(), ca.SX.sym("scale", system.n), ca.SX.sym("blend", 2)
        stage = problem.stage(data, iterate)

        slope, curvature = problem.loss.parabola(stage.nu, blend)
        nu, dnu = stage.nu - slope / curvature, ca.diag(curvature**-0.5)
        residual, H, Sv = system.linear_output(stage.x, stage.reading, stage.v)
        spare = Sv.shape[1] - system.nv
        residual, Sv = residual - Sv[:, spare:] @ nu, Sv @ ca.diagcat(ca.SX.eye(spare), dnu)

        value, lower, upper = self._rows(stage, scale)
        (g, give), size = problem.equalities(stage, self._typical, scale), spread(Sv)
        if g.numel():
            residual, H = ca.vertcat(residual, -g), ca.vertcat(H, ca.jacobian(g, stage.x))
            Sv = ca.blockcat(ca.DM(system.ny, g.numel()), Sv, ca.diag(give), ca.DM(g.numel(), Sv.shape[1]))
            spare += g.numel()
        Jx, Jw = ca.jacobian(value, stage.x), ca.jacobian(value, stage.omega)
        Jv = ca.SX(value.numel(), system.nv) if system.additive_output else ca.jacobian(value, stage.nu)
        unknown = 0 if system.additive_output else system.nv
        fields = (
            *(residual, H, Sv),
            *(value - Jw @ stage.omega + Jv @ (nu - stage.nu), lower, upper),
            *(Jx, ca.horzcat(ca.SX(value.numel(), spare), Jv @ dnu), Jw),
            *(nu[:unknown, 0], ca.horzcat(ca.SX(system.nv, spare), dnu)[:unknown, :]),
        )

        excess = ca.fmax(ca.fmax(value - upper, lower - value), 0)
        sides = ca.densify((value >= upper - _NEAR) - (value <= lower + _NEAR) * (value < upper - _NEAR))
        infeasibility = ca.sum1(excess[self.soft :, 0]) + ca.norm_1(g)
        if not system.additive_output:
            infeasibility += ca.norm_1(system.residual(stage.x, stage.reading, stage.v) / size)
        cost = problem.smooth_cost(stage) + problem.loss.kink * ca.norm_1(stage.nu)
        merit = ca.vertcat(
            cost + ca.sumsqr(excess[: self.soft, 0]) / 2,
            ca.sum1(problem.loss.whole(stage.nu) - slope**2 / curvature / 2),
            infeasibility,
            ca.sumsqr(sides),
            ca.sum1(stage.reading.seen),
        )
        outputs = ca.substitute([*map(ca.sparsify, fields), sides, ca.densify(merit)], [self._typical], [stage.x])
        return ca.Function("sample", [data, iterate, scale, blend], outputs, {"cse": True})

    def _rows(self, stage: Stage, scale: Expression) -> tuple[Expression, ...]:
        """The soft constraints, the limits and the bounded states, each with its lower and upper end."""
        box = stage.system.box
        # The limits' units are set at the iterate, but are not to be differentiated with it.
        self._typical = ca.SX.sym("typical", scale.numel())
        soft = self.problem.soft(stage)
        general = ca.vertcat(soft, *self.problem.limits(stage, self._typical, scale).values())
        rows: list[tuple[Expression, ...]] = [(entry, -np.inf, 0) for entry in rows_of(general)]
        for i in box.bounded:
            ends = [
                ca.if_else(stage.enforced, (end[i] - self._typical[i]) / scale[i], free) if i in finite else free
                for end, finite, free in zip(box[:2], box.finite, (-np.inf, np.inf), strict=True)
            ]
            rows.append(((stage.x[i] - self._typical[i]) / scale[i], *ends))
        self.soft, self.rows, self.lasting = soft.numel(), len(rows), len(rows)
        return tuple(ca.vertcat(ca.SX(0, 1), *(row[k] for row in rows)) for k in range(3))
