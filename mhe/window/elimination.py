"""Solving the linearised window by one pass forward and one back, at a cost linear in its length.

Write a stage's state as ``mean + S ξ``. All its unknowns ``(ν, ω, ξ)`` then have unit cost, and the reading and
the next state are linear in them. Triangularising that map is the square-root Kalman filter's step; undoing
the same reflections is the smoother's. Neither inverts a covariance, so any of them may be singular.

A row that is held at its limit is one more reading, with a noise ``η`` of almost no variance. The sign of ``η``
is that of the row's multiplier, and the little variance lets rows that repeat each other share it.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from mhe.algebra.system import Belief
from mhe.arrays import Array, Expression
from mhe.linalg.householder import factorize, triangular
from mhe.linalg.roots import solve_lower
from mhe.model.values import lower_entries
from mhe.runtime.kernel import Buffered
from mhe.runtime.layout import Layout
from mhe.runtime.portable import offer
from mhe.window.chain import Chain
from mhe.window.linearization import Linear, Stages
from mhe.window.verdict import FIELDS, give, unknowns, verdict


class Sweep:
    """``function`` takes ``(arrival, iterate, table, scale, u, sides)`` to
    ``(step, target, belief, wrong, summary, forces)``.

    ``step`` leads from the iterate to the solution with the rows held that ``sides`` marks, and ``target`` is that
    solution within the bounds that ``u`` holds. ``belief`` is in the newest state. ``wrong`` is zero for a row that
    is held or free as it should be; else it has the size of the fault, and the sign of the change that its side needs.
    ``summary`` holds the squared length of the step, the solution's cost, the number of wrong rows, and the
    squared distance by which hard rows yield. ``forces`` are the held rows' multipliers, which should be positive.
    Where the table has ``duals``, a last result holds those.

    Unless ``holding``, it takes all sides for zero, which saves most of the work.
    """

    def __init__(self, linear: Stages, holding: bool) -> None:
        self._linear, self._held, self._duals = linear, linear.rows if holding else 0, linear.duals is not None
        n, self._kind = linear.problem.system.n, ca.MX if linear.is_large(holding) else ca.SX
        self._carried = Layout(mean=n, S=ca.Sparsity.lower(n))
        self.forward, self.backward = self._forward(), self._backward()
        self.instructions = linear.stages * (self.forward.n_instructions() + self.backward.n_instructions())

        packed, x = linear.arrival.symbol("arrival", self._kind), self._kind.sym("x", n)
        prior, carried = linear.arrival.read(packed), self._carried.symbol("S", self._kind)
        self.first = ca.Function("first", [packed, x], [self._carried.pack(mean=prior.mean - x, S=prior.root)])
        newest = Belief(x, self._carried.unpack(carried)["S"])
        self.last = ca.Function("last", [carried, x], [linear.newest.write(newest)])
        name = "cut" if self._duals else "holding" if holding else "free"
        offer(f"{name}_", first=self.first, forward=self.forward, backward=self.backward, last=self.last)

    def function(self) -> ca.Function:
        linear, first, forward, backward, last = self._linear, self.first, self.forward, self.backward, self.last
        problem, stages, n = linear.problem, linear.stages, linear.problem.system.n
        arrival, iterate = ca.MX.sym("arrival", linear.arrival.size), problem.tables(stages)[1]
        table, sides = ca.MX.sym("table", linear.layout.size, stages), ca.MX.sym("sides", linear.rows, stages)
        scale, u = ca.MX.sym("scale", n), ca.MX.sym("u", problem.system.nu)
        carried, kept = _along(forward, stages)(first(arrival, iterate[:n, 0]), table, sides)
        tables = kept[:, ::-1], iterate[:, ::-1], sides[:, ::-1]
        passed, *results = _along(backward, stages)(
            ca.MX.zeros(backward.size1_in(0)), *tables, ca.repmat(scale, 1, stages), ca.repmat(u, 1, stages)
        )
        step, target, wrong, *more = (each[:, ::-1] for each in results)
        outputs = [step, target, last(carried[:, -1], target[:n, -1]), wrong, passed[-4:, -1], *more]
        return ca.Function("sweep", [arrival, iterate, table, scale, u, sides], outputs)

    def _forward(self) -> ca.Function:
        linear, held = self._linear, self._held
        carried, column = self._carried.symbol("carried", self._kind), linear.layout.symbol("row", self._kind)
        sides = self._kind.sym("sides", linear.rows)
        (mean, S), stage = self._carried.unpack(carried).values(), linear.read(column)
        innovation, on, gives = stage.residual - stage.H @ mean, ca.DM(0, linear.rows), ca.DM(0, 0)
        if held:
            on, gives = ca.diag(ca.fabs(sides)), ca.diag(ca.if_else(sides, ca.DM(give(linear)), 1))
            ends = ca.if_else(sides > 0, stage.upper, 0) + ca.if_else(sides < 0, stage.lower, 0)
            innovation = ca.vertcat(innovation, on @ (ends - stage.value - stage.Jx @ mean))

        factors = self._factors = factorize(_stage_map(stage, S, on, gives))
        L, m = factors.lower, innovation.numel()
        whitened = solve_lower(L[:m, :m], ca.densify(innovation))
        ahead = self._carried.pack(mean=stage.gap + stage.A @ mean + L[m:, :m] @ whitened, S=L[m:, m:])
        kept = {"mean": mean, "S": S, "whitened": whitened, "reflections": factors.reflections}
        kept |= {name: getattr(stage, name) for name in FIELDS}
        if self._duals:
            kept |= {"gain": L[:, :m], "H": stage.H, "A": stage.A}
        self._kept = Layout(**{name: part.sparsity() for name, part in kept.items()})
        return ca.Function("forward", [carried, column, sides], [ahead, self._kept.pack(**kept)])

    def _backward(self) -> ca.Function:
        linear, held, n = self._linear, self._held, self._linear.problem.system.n
        passed = self._kind.sym("passed", n * (1 + self._duals) + 4)
        column, scale = self._kept.symbol("kept", self._kind), self._kind.sym("scale", n)
        iterate, sides = linear.problem.iterate.symbol("iterate", self._kind), self._kind.sym("sides", linear.rows)
        kept, u = self._kept.unpack(column), self._kind.sym("u", linear.problem.system.nu)

        factors = self._factors._replace(reflections=kept["reflections"])
        z = factors.restore(ca.vertcat(kept["whitened"], passed[:n]))
        found = unknowns(linear, held).unpack(z)
        xi, found["x"] = found["x"], kept["mean"] + kept["S"] @ found["x"]
        *results, sums = verdict(linear, kept, found, iterate, sides, scale, linear.problem.system.under(u).box)
        sums[1] = ca.sumsqr(kept["whitened"]) / 2
        adjoint, *duals = self._multipliers(kept, passed[n:-4]) if self._duals else [ca.DM(0, 1)]
        outputs = [ca.vertcat(xi, adjoint, passed[-4:] + sums), *results, *duals]
        return ca.Function("backward", [passed, column, iterate, sides, scale, u], list(map(ca.densify, outputs)))

    def _multipliers(self, kept: dict[str, Expression], following: Expression) -> list[Expression]:
        """The multiplier of the stage's state, and all of the stage's own, from that of the next state."""
        m, ny, L = kept["whitened"].numel(), kept["H"].shape[0], kept["gain"]
        right, back = ca.densify(kept["whitened"] - L[m:, :].T @ following), slice(None, None, -1)
        own = solve_lower(L[:m, :].T[back, back], right[back])[back]
        adjoint = kept["H"].T @ own[:ny] + kept["Jx"].T @ own[ny:, 0] + kept["A"].T @ following
        return [adjoint, ca.vertcat(own, following)]


class LongSweep:
    """A ``Sweep`` over a whole log, piece by piece. ``given`` hold its arguments but for the ``sides``."""

    def __init__(self, sweep: Sweep, given: list[Array], sides: Array) -> None:
        stages, (arrival, iterate, table, scale, u) = len(sides), given
        self._iterate, self._table, self._sides = iterate.reshape(stages, -1), table.reshape(stages, -1), sides
        self._first, self._last = Buffered(sweep.first, [arrival, self._iterate[0, : len(scale)]]), Buffered(sweep.last)
        self._forward, self._backward = Chain(sweep.forward, stages), Chain(sweep.backward, stages)
        self._kept, self._passed = np.zeros((stages, sweep.forward.nnz_out(1))), np.zeros(sweep.backward.nnz_in(0))
        self._shared = [np.broadcast_to(it, (stages, len(it))) for it in (scale, u)]
        self._results = [np.zeros((stages, sweep.backward.nnz_out(i))) for i in range(1, sweep.backward.n_out())]
        self.step, self.target, self.wrong, self.forces, *self.duals = self._results
        self.belief, self.summary = self._last.outputs[0], np.zeros(4)

    def evaluate(self) -> None:
        self._first.evaluate()
        carried = self._forward(self._first.outputs[0], [self._table, self._sides], [self._kept])
        given = [it[::-1] for it in (self._kept, self._iterate, self._sides, *self._shared)]
        self.summary[...] = self._backward(self._passed, given, [it[::-1] for it in self._results])[-4:]
        self._last.load(carried, self.target[-1, : self._shared[0].shape[1]])
        self._last.evaluate()


def smoothed_covariances(linear: Stages) -> Callable[[Array, Array], Array]:
    """``(root of the arrival cost, table)`` to each stage's covariance given the whole window."""
    system, stages = linear.problem.system, linear.stages
    n, lower, kind = system.n, ca.Sparsity.lower(system.n), ca.MX if linear.is_large(holding=False) else ca.SX
    roots = Layout(S=lower)
    earlier, column = roots.symbol("earlier", kind), linear.layout.symbol("row", kind)
    S = roots.unpack(earlier)["S"]
    factors = factorize(_stage_map(linear.read(column), S, ca.DM(0, linear.rows), ca.DM(0, 0)))
    # ξ in terms of what the reading fixes, the next stage's ξ, and what no data will ever tell.
    width = factors.reflections.shape[0] - 1
    blend = ca.densify(factors.restore(kind.eye(width)[:, linear.problem.readings :])[width - n :, :])
    kept = Layout(S=lower, blend=blend.sparsity())
    ahead = [roots.pack(S=factors.lower[-n:, -n:]), kept.pack(S=S, blend=blend)]
    onward = ca.Function("forward", [earlier, column], ahead)

    later, column = roots.symbol("later", kind), kept.symbol("kept", kind)
    S, weights = kept.unpack(column).values()
    root = ca.project(triangular(weights[:, :n] @ roots.unpack(later)["S"], weights[:, n:]), lower)
    behind = [roots.pack(S=root), ca.vec(ca.densify((S @ root) @ (S @ root).T))]
    back = ca.Function("backward", [later, column], behind)
    offer(spread_forward=onward, spread_backward=back)
    forward, backward, identity = Chain(onward, stages), Chain(back, stages), lower_entries(np.eye(n))

    def covariances(first: Array, table: Array) -> Array:
        between, P = np.zeros((stages, kept.size)), np.zeros((stages, n * n))
        forward(first, [table.reshape(stages, -1)], [between])
        backward(identity, [between[::-1]], [P[::-1]])
        return P

    return covariances


def _along(stage: ca.Function, stages: int) -> ca.Function:
    """``mapaccum`` nests its calls in groups, and copies each group's results. Short windows do without."""
    return stage.mapaccum(stages, {"base": 32})


def _stage_map(stage: Linear, S: Expression, on: Expression, give: Expression) -> Expression:
    """The map from ``(ν, η, ω, ξ)`` to the reading, the rows that ``on`` picks, and the next state."""
    (m, v), (n, w), held = stage.Sv.shape, stage.G.shape, give.shape[0]
    noises = ca.blockcat(
        [
            [stage.Sv, ca.DM(m, held), ca.DM(m, w)],
            [on @ stage.Jv, give, on @ stage.Jw],
            [ca.DM(n, v), ca.DM(n, held), stage.G],
        ]
    )
    return ca.horzcat(noises, ca.vertcat(stage.H, on @ stage.Jx, stage.A) @ S)
