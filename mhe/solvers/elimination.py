"""Solving the QP for a given active set, by one sweep forward and back, at a cost linear in the window's length.

Write a stage's state as ``mean + S ξ``. All its unknowns ``(ν, ω, ξ)`` then have unit cost, and the reading and
the next state are linear in them. Triangularising that map is the square-root Kalman filter's step, a Riccati
recursion; undoing the same reflections is the smoother's. Neither inverts a covariance, so any of them may be singular.

An active row is one more reading, with a noise ``η`` of almost no variance. The sign of ``η`` is that of the row's
multiplier, and the little variance lets rows that repeat each other share it.

A sweep reads the work space and ``kkt.active``. Its ``solve`` writes the step, the target and the rest of ``kkt``.
``filter`` needs to run only the pass forward, after which ``write_belief`` writes the newest state's covariance.
"""

import casadi as ca
import numpy as np

from mhe.algebra.system import Belief
from mhe.arrays import Expression
from mhe.linalg.householder import factorize
from mhe.linalg.roots import solve_lower
from mhe.runtime.chain import Chain
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.runtime.layout import Layout
from mhe.solvers.kkt import FIELDS, KKT, active_std, check, unknowns
from mhe.solvers.linearization import Linear, StagewiseQP


class Elimination:
    """The functions of a sweep: ``first``, one stage ``forward``, one stage ``backward``, and ``last``.

    Unless ``constrained``, they take the active set for empty, which saves most of the work.
    """

    def __init__(self, linear: StagewiseQP, constrained: bool) -> None:
        n = linear.problem.system.n
        self.linear = linear
        self._rows = linear.rows if constrained else 0
        self._with_duals = linear.duals is not None
        self._kind = ca.MX if linear.is_large(constrained) else ca.SX
        self._carried = Layout(mean=n, S=ca.Sparsity.lower(n))
        self.forward = self._forward()
        self.backward = self._backward()

        x = self._kind.sym("x", n)
        arrival = linear.work.arrival_layout.symbol("arrival", self._kind)
        prior = linear.work.arrival_layout.read(arrival)
        self.first = ca.Function("first", [arrival, x], [self._carried.pack(mean=prior.mean - x, S=prior.root)])
        carried = self._carried.symbol("S", self._kind)
        newest = Belief(x, self._carried.unpack(carried)["S"])
        self.last = ca.Function("last", [carried, x], [linear.work.belief_layout.write(newest)])

    def _forward(self) -> ca.Function:
        linear = self.linear
        carried = self._carried.symbol("carried", self._kind)
        column = linear.layout.symbol("row", self._kind)
        active = self._kind.sym("active", linear.rows)
        mean, S = self._carried.unpack(carried).values()
        stage = linear.read(column)
        innovation = stage.residual - stage.H @ mean
        selection = ca.DM(0, linear.rows)
        stds = ca.DM(0, 0)
        if self._rows:
            selection = ca.diag(ca.fabs(active))
            stds = ca.diag(ca.if_else(active, ca.DM(active_std(linear)), 1))
            limits = ca.if_else(active > 0, stage.upper, 0) + ca.if_else(active < 0, stage.lower, 0)
            innovation = ca.vertcat(innovation, selection @ (limits - stage.value - stage.Jx @ mean))

        self._factors = factorize(stage_map(stage, S, selection, stds))
        L = self._factors.lower
        m = innovation.numel()
        whitened = solve_lower(L[:m, :m], ca.densify(innovation))
        ahead = self._carried.pack(mean=stage.gap + stage.A @ mean + L[m:, :m] @ whitened, S=L[m:, m:])
        kept = {"mean": mean, "S": S, "whitened": whitened, "reflections": self._factors.reflections}
        kept |= {name: getattr(stage, name) for name in FIELDS}
        if self._with_duals:
            kept |= {"gain": L[:, :m], "H": stage.H, "A": stage.A}
        self._kept = Layout(**{name: part.sparsity() for name, part in kept.items()})
        return ca.Function("forward", [carried, column, active], [ahead, self._kept.pack(**kept)])

    def _backward(self) -> ca.Function:
        """It passes on ``ξ``, the state's multiplier if duals are wanted, and the sums of the summary."""
        linear = self.linear
        system = linear.problem.system
        passed = self._kind.sym("passed", system.n * (1 + self._with_duals) + 4)
        column = self._kept.symbol("kept", self._kind)
        iterate = linear.problem.iterate.symbol("iterate", self._kind)
        active = self._kind.sym("active", linear.rows)
        scale = self._kind.sym("scale", system.n)
        u = self._kind.sym("u", system.nu)

        kept = self._kept.unpack(column)
        factors = self._factors._replace(reflections=kept["reflections"])
        found = unknowns(linear, self._rows).unpack(factors.restore(ca.vertcat(kept["whitened"], passed[: system.n])))
        xi = found["x"]
        found["x"] = kept["mean"] + kept["S"] @ xi
        *results, sums = check(linear, kept, found, iterate, active, scale, system.under(u).box)
        sums[1] = ca.sumsqr(kept["whitened"]) / 2
        adjoint, *duals = _duals(kept, passed[system.n : -4]) if self._with_duals else [ca.DM(0, 1)]
        outputs = [ca.vertcat(xi, adjoint, passed[-4:] + sums), *results, *duals]
        return ca.Function("backward", [passed, column, iterate, active, scale, u], list(map(ca.densify, outputs)))


class WrittenSweep:
    """The whole sweep as one CasADi function. In Python, that saves the calls between its parts."""

    def __init__(self, parts: Elimination, kkt: KKT, compiler: Compiler) -> None:
        linear = parts.linear
        work = linear.work
        instructions = linear.stages * (parts.forward.n_instructions() + parts.backward.n_instructions())
        inputs = [work.arrival, work.point, linear.table, work.scale, work.u, kkt.active]
        outputs = [work.belief, kkt.summary, work.step, work.target, kkt.violation, kkt.multipliers, *kkt.duals]
        whole = Buffered(compiler.staged(self._function(parts), instructions), inputs, outputs)
        self.solve = self.filter = whole.attempt

    def write_belief(self) -> None:
        """Each sweep has written it already."""

    @staticmethod
    def _function(parts: Elimination) -> ca.Function:
        linear = parts.linear
        stages = linear.stages
        n = linear.problem.system.n
        arrival = linear.work.arrival_layout.symbol("arrival", ca.MX)
        iterate = linear.problem.tables(stages)[1]
        table = ca.MX.sym("table", linear.layout.size, stages)
        scale = ca.MX.sym("scale", n)
        u = ca.MX.sym("u", linear.problem.system.nu)
        active = ca.MX.sym("active", linear.rows, stages)
        # A recursion nests its calls in groups, and copies each group's results. Short windows do without.
        forward, backward = (it.mapaccum(stages, {"base": 32}) for it in (parts.forward, parts.backward))

        carried, kept = forward(parts.first(arrival, iterate[:n, 0]), table, active)
        given = [*(it[:, ::-1] for it in (kept, iterate, active)), *(ca.repmat(it, 1, stages) for it in (scale, u))]
        passed, *results = backward(ca.MX.zeros(backward.size1_in(0)), *given)
        step, target, *rest = (it[:, ::-1] for it in results)
        outputs = [parts.last(carried[:, -1], target[:n, -1]), passed[-4:, -1], step, target, *rest]
        return ca.Function("sweep", [arrival, iterate, table, scale, u, active], outputs)


class ChainedSweep:
    """The sweep stage by stage: for a whole log, and for C."""

    def __init__(self, parts: Elimination, kkt: KKT) -> None:
        linear = parts.linear
        work = linear.work
        n = linear.problem.system.n
        self._summary = kkt.summary
        self._first = Buffered(parts.first, [work.arrival, work.point[0, :n]])
        self._forward = Chain(parts.forward, linear.stages)
        self._backward = Chain(parts.backward, linear.stages)
        (self._carried,) = self._first.outputs
        self._last = Buffered(parts.last, [self._carried, work.point[-1, :n]], [work.belief])
        self._passed = np.zeros(parts.backward.nnz_in(0))

        self._table = linear.table
        self._active = kkt.active
        self._kept = work.scratch(parts.forward.nnz_out(1))
        shared = [np.broadcast_to(it, (linear.stages, len(it))) for it in (work.scale, work.u)]
        self._given = tuple(it[::-1] for it in (self._kept, work.point, kkt.active, *shared))
        self._results = tuple(it[::-1] for it in (work.step, work.target, kkt.violation, kkt.multipliers, *kkt.duals))

    def filter(self) -> bool:
        return self._first.attempt() and self._forward.run(self._carried, (self._table, self._active), (self._kept,))

    def solve(self) -> bool:
        self._passed[...] = 0
        sound = self.filter() and self._backward.run(self._passed, self._given, self._results)
        self._summary[...] = self._passed[-4:]
        return sound

    def write_belief(self) -> None:
        self._last.attempt()


def stage_map(stage: Linear, S: Expression, selection: Expression, stds: Expression) -> Expression:
    """The map from ``(ν, η, ω, ξ)`` to the reading, the rows that ``selection`` picks, and the next state."""
    m, v = stage.Sv.shape
    n, w = stage.G.shape
    rows = stds.shape[0]
    noises = ca.blockcat(
        [
            [stage.Sv, ca.DM(m, rows), ca.DM(m, w)],
            [selection @ stage.Jv, stds, selection @ stage.Jw],
            [ca.DM(n, v), ca.DM(n, rows), stage.G],
        ]
    )
    return ca.horzcat(noises, ca.vertcat(stage.H, selection @ stage.Jx, stage.A) @ S)


def _duals(kept: dict[str, Expression], following: Expression) -> list[Expression]:
    """The multiplier of the stage's state, and all of the stage's own, from that of the next state."""
    m = kept["whitened"].numel()
    ny = kept["H"].shape[0]
    L = kept["gain"]
    right = ca.densify(kept["whitened"] - L[m:, :].T @ following)
    # An upper triangular system is a lower one in reverse order.
    own = solve_lower(L[:m, :].T[::-1, ::-1], right[::-1])[::-1]
    adjoint = kept["H"].T @ own[:ny] + kept["Jx"].T @ own[ny:, 0] + kept["A"].T @ following
    return [adjoint, ca.vertcat(own, following)]
