"""The window problem, linearised along an iterate: a row of a table for each stage."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Expression
from mhe.linalg.matrices import product, rows_of, thinned
from mhe.linalg.roots import solve_lower, spread
from mhe.runtime.compiler import Compiler, written_out
from mhe.runtime.kernel import Buffered, stagewise
from mhe.runtime.layout import Layout
from mhe.runtime.size import is_large
from mhe.solvers.workspace import Workspace
from mhe.window.losses import Squared
from mhe.window.problem import Problem, Stage

# A limit this near, in standard deviations of the states, is guessed to be active.
_NEAR = 1e-7
# With each full step, the share of a robust loss's weight in its curvature falls by this factor, down to the least.
_TRUST = 10
_LEAST_SHARE = 1e-4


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


class StagewiseQP:
    """A QP as a ``table`` of ``Linear`` stages. Of each stage's ``rows``, the first ``soft`` are soft."""

    rows: int
    soft: int
    #: -1 or 1 where a row is at its lower or upper limit, and else 0.
    at_limit: np.ndarray
    #: Its one entry is what the QP's cost leaves out.
    offset: np.ndarray
    #: The layout of a stage's multipliers, if they are wanted.
    duals: Layout | None = None

    def __init__(self, problem: Problem, work: Workspace) -> None:
        self.problem = problem
        self.work = work
        self.stages = work.stages

    def is_large(self, constrained: bool) -> bool:
        """Whether a sweep is too long to write out, with its rows or without them."""
        return is_large(self.problem.system.n, self.problem.readings + self.rows * constrained)

    def write(self, stage: Linear) -> Expression:
        """A stage's column. Its pattern of zeros becomes the table's ``layout``."""
        parts = {name: thinned(part) for name, part in stage._asdict().items()}
        self.layout = Layout(**{name: part.sparsity() for name, part in parts.items()})
        self.table = np.zeros((self.stages, self.layout.size))
        return self.layout.pack(**parts)

    def read(self, column: Expression) -> Linear:
        return Linear(**self.layout.unpack(column))


class Linearization(StagewiseQP):
    """The QP at the work space's iterate. ``merit`` holds the cost there, and the infeasibility.

    A robust loss is replaced by a parabola. Its curvature is the larger of ``blend[0]`` times the loss's weight, as in
    iteratively reweighted least squares, and ``blend[1]`` times its second derivative, as in Newton's method.
    """

    def __init__(self, problem: Problem, work: Workspace, compiler: Compiler) -> None:
        super().__init__(problem, work)
        self.robust = not isinstance(problem.loss, Squared)
        self._blend = np.zeros(2)
        self._sums = np.zeros(4)
        self.merit, self.offset, self.readings = np.split(self._sums, [2, 3])
        first = self._first()
        stage = self._stage()
        self.at_limit = np.zeros((self.stages, self.rows))
        self._whole = None
        if compiler.portable:
            self._bind_stagewise(first, stage)
        else:
            function = compiler.staged(self._function(first, stage, compiler), written_out(stage, self.stages))
            inputs = [work.arrival, work.newest, work.data, work.point, self._blend]
            self._whole = Buffered(function, inputs, [self.table, work.scale, self.at_limit, self._sums])

    def start(self) -> None:
        """Linearise for the first iteration of a solve."""
        if self.robust:
            self._blend[...] = 1, 1
        self.evaluate()

    def reweight(self) -> None:
        """Linearise with just the weight that the loss gives each reading, as a covariance needs."""
        if self.robust:
            self._blend[...] = 1, 0
        self.evaluate()

    def trust_curvature(self) -> None:
        """Reweighting is safe but slow, and Newton's method fast but rash: lean toward it with each step."""
        if self.robust:
            self._blend[0] = max(self._blend[0] / _TRUST, _LEAST_SHARE)

    def distrust_curvature(self) -> None:
        if self.robust:
            self._blend[0] = 1

    def evaluate(self) -> None:
        """Where the model cannot be evaluated, all is NaN: a line search then backs away, and a QP fails."""
        sound = self._stagewise() if self._whole is None else self._whole.attempt()
        if not sound:
            self.table[...] = math.nan
            self._sums[...] = math.nan

    def _stagewise(self) -> bool:
        """In C, one function for the whole window would only take memory for copies of its tables."""
        sound = self._arrival.attempt() and self._last.attempt()
        self._sums[...] = self._arrival.outputs[1] + self._last.outputs[2]
        if self._early is not None:
            sound = sound and self._early.attempt()
            self._sums += self._early.outputs[2]
        return sound

    def _bind_stagewise(self, first: ca.Function, stage: ca.Function) -> None:
        work = self.work
        self._arrival = Buffered(first, [work.arrival, work.newest, work.point[0, : len(work.scale)]], [work.scale])
        inputs = [work.data[-1], work.point[-1], work.point[-1], work.scale, self._blend]
        self._last = Buffered(self._without_interval(stage), inputs, [self.table[-1], self.at_limit[-1]])
        self._early = None
        if self.stages > 1:
            inputs = [work.data[:-1], work.point[:-1], work.point[1:], work.scale, self._blend]
            along = stagewise(stage, self.stages - 1, shared=[3, 4], summed=[2])
            self._early = Buffered(along, inputs, [self.table[:-1], self.at_limit[:-1]])

    def _function(self, first: ca.Function, stage: ca.Function, compiler: Compiler) -> ca.Function:
        """In Python, one function saves the calls between the parts."""
        problem = self.problem
        arrival = ca.MX.sym("arrival", self.work.arrival.size)
        newest = ca.MX.sym("newest", self.work.newest.size)
        data, iterate = problem.tables(self.stages)
        blend = ca.MX.sym("blend", 2)
        scale, own = first(arrival, newest, iterate[: problem.system.n, 0])
        following = ca.horzcat(iterate[:, 1:], iterate[:, -1])
        along = self._mapped(stage)
        if problem.system.large:
            # The arrival cost's part calls LAPACK, so the whole cannot be compiled.
            along = compiler(ca.Function("stages", symbols := along.mx_in(), along.call(symbols)))
        table, at_limit, sums = along(data, iterate, following, scale, blend)
        return ca.Function("linearize", [arrival, newest, data, iterate, blend], [table, scale, at_limit, own + sums])

    def _mapped(self, stage: ca.Function) -> ca.Function:
        """The stage mapped over the window."""
        whole = stage.map("along", "serial", self.stages, [3, 4], [2])
        last = self._without_interval(stage)
        if self.stages == 1 or last is stage:
            return whole
        given = whole.mx_in()
        early, late = zip(*(ca.horzsplit(table, [0, self.stages - 1, self.stages]) for table in given[:3]), strict=True)
        table, at_limit, sums = stage.map("early", "serial", self.stages - 1, [3, 4], [2])(*early, *given[3:])
        ends = last(*late, *given[3:])
        results = [ca.horzcat(table, ends[0]), ca.horzcat(at_limit, ends[1]), sums + ends[2]]
        return ca.Function("along", given, results, {"always_inline": True})

    def _without_interval(self, stage: ca.Function) -> ca.Function:
        """The function of the last stage. Where it is written out, that costs little."""
        if not stage.is_a("SXFunction"):
            return stage
        data, *rest = stage.sx_in()
        still = ca.SX(data)
        still[self.problem.data["interval"].start + self.problem.system.nu : self.problem.data["J"].stop] = 0
        return ca.Function("last", [data, *rest], stage.call([still, *rest]))

    def _first(self) -> ca.Function:
        """The units of the states, and the arrival cost's part of the sums."""
        kind = self.problem.system.kind
        arrival = self.work.arrival_layout.symbol("arrival", kind)
        newest = self.work.belief_layout.symbol("newest", kind)
        x = kind.sym("x", self.problem.system.n)
        prior = self.work.arrival_layout.read(arrival)
        scale = self.problem.scale(prior, self.work.belief_layout.read(newest))
        e = solve_lower(prior.root, x - prior.mean, floor=1e-7 * scale)
        sums = ca.vertcat(ca.sumsqr(e) / 2, ca.norm_1((x - prior.mean - prior.root @ e) / scale), 0, 0)
        return ca.Function("first", [arrival, newest, x], [ca.densify(scale), sums])

    def _stage(self) -> ca.Function:
        problem = self.problem
        kind = problem.system.kind
        data = problem.data.symbol("data", kind)
        iterate = problem.iterate.symbol("iterate", kind)
        later = problem.iterate.symbol("later", kind)
        following = later[: problem.system.n]
        scale = kind.sym("scale", problem.system.n)
        blend = kind.sym("blend", 2)
        stage = problem.stage(data, iterate)
        ahead, A, G = stage.system.linear_step(stage.x, stage.interval, stage.w)
        residual, H, Sv, *rows, at_limit, sums = self._sample()(data, iterate, scale, blend)
        linear = Linear(residual, ahead - following - G @ stage.w, H, Sv, A, product(G, stage.interval.root), *rows)
        sums += ca.vertcat(0, ca.norm_1((ahead - following) / scale), 0, 0)
        inputs = [data, iterate, later, scale, blend]
        return ca.Function("stage", inputs, [self.write(linear), at_limit, sums], {"cse": kind is ca.SX})

    def _sample(self) -> ca.Function:
        """All of a stage but its dynamics: the fields of ``Linear``, the rows at a limit, and the sums."""
        problem = self.problem
        system = problem.system
        data, iterate = problem.symbols()
        scale = ca.SX.sym("scale", system.n)
        blend = ca.SX.sym("blend", 2)
        stage = problem.stage(data, iterate)

        slope, curvature = problem.loss.parabola(stage.nu, blend)
        nu = stage.nu - slope / curvature
        dnu = ca.diag(curvature**-0.5)
        residual, H, Sv = system.linear_output(stage.x, stage.reading, stage.v)
        leading = Sv.shape[1] - system.nv
        residual = residual - Sv[:, leading:] @ nu
        Sv = Sv @ ca.diagcat(ca.SX.eye(leading), dnu)

        value, lower, upper = self._rows(stage, scale)
        g, equality_std = problem.equalities(stage, self._typical, scale)
        size = spread(Sv)
        if g.numel():
            residual = ca.vertcat(residual, -g)
            H = ca.vertcat(H, ca.jacobian(g, stage.x))
            Sv = ca.blockcat(ca.DM(system.ny, g.numel()), Sv, ca.diag(equality_std), ca.DM(g.numel(), Sv.shape[1]))
            leading += g.numel()
        Jx = ca.jacobian(value, stage.x)
        Jw = ca.jacobian(value, stage.omega)
        Jv = ca.SX(value.numel(), system.nv) if system.additive_output else ca.jacobian(value, stage.nu)
        explicit = 0 if system.additive_output else system.nv  # An additive noise is the residual, and no unknown.
        fields = (
            *(residual, H, Sv),
            *(value - Jw @ stage.omega + Jv @ (nu - stage.nu), lower, upper),
            *(Jx, ca.horzcat(ca.SX(value.numel(), leading), Jv @ dnu), Jw),
            *(nu[:explicit, 0], ca.horzcat(ca.SX(system.nv, leading), dnu)[:explicit, :]),
        )

        excess = ca.fmax(ca.fmax(value - upper, lower - value), 0)
        at_upper = value >= upper - _NEAR
        at_lower = ca.logic_and(value <= lower + _NEAR, ca.logic_not(at_upper))
        at_limit = ca.densify(at_upper - at_lower)
        infeasibility = ca.sum1(excess[self.soft :, 0]) + ca.norm_1(g)
        if not system.additive_output:
            infeasibility += ca.norm_1(system.residual(stage.x, stage.reading, stage.v) / size)
        cost = problem.smooth_cost(stage) + problem.loss.kink * ca.norm_1(stage.nu)
        cost += ca.sumsqr(excess[: self.soft, 0]) / 2
        offset = ca.sum1(problem.loss.whole(stage.nu) - slope**2 / curvature / 2)
        sums = ca.densify(ca.vertcat(cost, infeasibility, offset, ca.sum1(stage.reading.seen)))
        outputs = ca.substitute([*map(ca.sparsify, fields), at_limit, sums], [self._typical], [stage.x])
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
        self.soft = soft.numel()
        self.rows = len(rows)
        return tuple(ca.vertcat(ca.SX(0, 1), *(row[k] for row in rows)) for k in range(3))
