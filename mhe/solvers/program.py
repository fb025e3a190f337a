"""The window problem as vectors and sparse derivatives, the form that a general solver takes.

Derivatives are taken of one stage and mapped along the window, so building costs little at any horizon.
States enter as deviations from the warm start, in units of their own uncertainty.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.arrays import Array, Expression
from mhe.linalg.matrices import product, thinned
from mhe.linalg.roots import solve_lower, spread
from mhe.runtime.compiler import Compiler, written_out
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout
from mhe.window.problem import Problem, Stage


class Program:
    """The unknowns are ``e`` and then each stage's; the constraints, the arrival's and then each stage's.

    The last stage has no interval, so its process noise and its dynamics are cut off the two vectors' ends.
    """

    def __init__(
        self, problem: Problem, stages: int, arrival: BeliefLayout, newest: BeliefLayout, compiler: Compiler
    ) -> None:
        system = problem.system
        self._problem = problem
        self._stages = stages
        self._arrival = arrival
        self._compiler = compiler
        self._n = system.n
        self._nw = system.nw
        self._unknowns = Layout(
            d=system.n,
            nu=0 if system.additive_output else system.nv,
            size=system.nv if problem.loss.kink else 0,
            excess=system.equations.soft_constraints.numel_out(0),
            give=problem.readings - system.ny,
            omega=system.nw,
        )
        self._parameters = Layout(data=problem.data.size, guess=system.n, following=system.n, scale=system.n)
        self._state_stage()
        first, last = arrival.symbol("arrival", system.kind), newest.symbol("newest", system.kind)
        self.scale = Kernel("scale", [first, last], [problem.scale(arrival.read(first), newest.read(last))])
        self.multipliers = self._unknowns.size + self._rows.size

    def _read(self, z: Expression, p: Expression) -> tuple[Stage, dict[str, Expression], dict[str, Expression]]:
        unknown, given = self._unknowns.unpack(z), self._parameters.unpack(p)
        x = given["guess"] + given["scale"] * unknown["d"]
        iterate = self._problem.iterate.pack(x=x, nu=unknown["nu"], omega=unknown["omega"])
        return self._problem.stage(given["data"], iterate), unknown, given

    def _dynamics(self, z: Expression, p: Expression) -> tuple[Expression, Expression, Expression]:
        """The dynamics' constraints by ``step``; the same by ``linear_step``; and their Jacobian."""
        stage, _, given = self._read(z, p)
        ahead, A, G = stage.system.linear_step(stage.x, stage.interval, stage.w)
        between = ca.DM(self._n, self._unknowns.size - self._n - self._nw)
        J = ca.horzcat(A @ ca.diag(given["scale"]), between, product(G, stage.interval.root))
        alone = stage.system.step(stage.x, stage.interval, stage.w)
        per_unit = ca.diag(1 / given["scale"])
        return per_unit @ (alone - given["following"]), per_unit @ (ahead - given["following"]), thinned(per_unit @ J)

    def _state_stage(self) -> None:
        """Build the cost and the constraints of one stage, except its dynamics."""
        problem, system = self._problem, self._problem.system
        z, p = self._unknowns.symbol("z"), ca.vertcat(problem.symbols()[0], ca.SX.sym("p", 3 * system.n))
        stage, unknown, given = self._read(z, p)
        x = stage.x
        self._iterate = problem.iterate.pack(x=stage.system.box.clip(x), nu=unknown["nu"], omega=unknown["omega"])

        limits = problem.limits(stage, given["guess"], given["scale"])
        inequalities = [*limits.values(), problem.soft(stage) - unknown["excess"]]
        if problem.loss.kink:
            inequalities += [stage.nu - unknown["size"], -stage.nu - unknown["size"]]
        outputs = ca.SX(0, 1)
        if not system.additive_output:
            _, H, Sv = system.linear_output(given["guess"], stage.reading)
            size = spread(ca.horzcat(Sv, H @ ca.diag(given["scale"])))
            outputs = system.residual(x, stage.reading, stage.v) / ca.if_else(size > 0, size, 1)
        equalities, give = problem.equalities(stage, given["guess"], given["scale"])
        g = ca.densify(ca.vertcat(*inequalities, outputs, equalities - give * unknown["give"]))
        cost = problem.smooth_cost(stage) + (ca.sumsqr(unknown["excess"]) + ca.sumsqr(unknown["give"])) / 2
        cost += problem.loss.kink * ca.sum1(unknown["size"])

        counts = {"outputs": outputs.numel(), "equalities": equalities.numel()}
        self._rows = Layout(limits=g.numel() - sum(counts.values()), **counts, dynamics=system.n)
        self._names = dict(enumerate(limits))
        self._names |= {
            self._rows["outputs"].start + i: f"the output {system.model.outputs[i]}" for i in range(outputs.numel())
        }
        self._names |= {
            self._rows["dynamics"].start + i: f"the dynamics of {name} within its bounds"
            for i, name in enumerate(system.model.states)
        }
        self._stage = (z, p, cost, g)

    @cached_property
    def nlp(self) -> tuple[dict[str, Expression], dict[str, Any]]:
        """The program for ``nlpsol``, and the options that hand it the derivatives."""
        n, stages, width, height = self._n, self._stages, self._unknowns.size, self._rows.size
        kind = self._problem.system.kind
        z, p = self._unknowns.symbol("z", kind), self._parameters.symbol("p", kind)
        sigma, lam = kind.sym("sigma"), kind.sym("lam", height)
        cost, slope, own, own_slopes = self._first_derivatives()(z, p)
        hessian = self._hessian()(z, p, sigma, lam)
        alone, ahead, moving = self._dynamics(z, p)
        g, jacobian = ca.vertcat(own, alone), ca.vertcat(own_slopes, moving)

        def mapped(name: str, outputs: list[Expression], *more: tuple[Expression, Expression]) -> list[Expression]:
            stage = ca.Function(name, [z, p, *(symbol for symbol, _ in more)], outputs, {"cse": kind is ca.SX})
            return stage.map(stages).call([Z, P, *(value for _, value in more)])

        def block_diagonal(blocks: Expression, block: Expression) -> Expression:
            return ca.sparsity_cast(blocks, ca.diagcat(*[block.sparsity()] * stages))

        X = ca.MX.sym("x", n + stages * width - self._nw)
        given = ca.MX.sym("p", self._arrival.size + stages * self._parameters.size)
        e, Z = X[:n], self._by_stage(X, self._nw)
        P = self._parameters_by_stage(given)
        offset, S = self._first_state(given[: self._arrival.size], P[:, 0])
        rows, columns = stages * height, X.numel()

        # Each state's deviation d closes the constraint before it: the arrival's, or the last stage's dynamics.
        k, i = np.divmod(np.arange(stages * n), n)
        link = ca.DM(ca.Sparsity.triplet(rows, columns, (k * height + i).tolist(), (n + k * width + i).tolist()), 1)

        def objective(costs: Expression) -> Expression:
            return ca.sumsqr(e) / 2 + ca.sum2(costs)

        def constraints(G: Expression) -> Expression:
            return ca.vertcat(offset + S @ e, ca.vec(G))[:rows] - link @ X

        costs, gradients = mapped("gradient", [cost, slope])
        gradient = ca.vertcat(e, ca.vec(gradients))[:columns]
        G, blocks = mapped("jacobian", [ca.vertcat(own, ahead), jacobian])
        J = ca.diagcat(S, block_diagonal(blocks, jacobian))[:rows, :columns] - link
        Sigma, Lam = ca.MX.sym("sigma"), ca.MX.sym("lam", rows)
        (blocks,) = mapped("hessian", [hessian], (sigma, Sigma), (lam, self._by_stage(Lam, n)))
        H = ca.diagcat(Sigma * ca.DM.eye(n), block_diagonal(blocks, hessian))[:columns, :columns]

        instructions = written_out(ca.Function("all", [z, p, sigma, lam], [cost, g, jacobian, hessian]), stages)

        def function(name: str, outputs: list[Expression], *more: Expression) -> ca.Function:
            return self._compiler.staged(ca.Function(name, [X, given, *more], outputs), instructions)

        f, g = function("f", [objective(*mapped("cost", [cost]))]), function("g", [constraints(*mapped("rows", [g]))])
        return {"x": X, "p": given, "f": f(X, given), "g": g(X, given)}, {
            "grad_f": function("grad_f", [objective(costs), gradient]),
            "jac_g": function("jac_g", [constraints(G), J]),
            "hess_lag": function("hess_lag", [H], Sigma, Lam),
        }

    def _first_derivatives(self) -> ca.Function:
        """The cost and its gradient; and all rows but the dynamics, and their Jacobian."""
        z, p, cost, g = self._stage
        return ca.Function("derivatives", [z, p], [cost, ca.densify(ca.gradient(cost, z)), g, ca.jacobian(g, z)])

    def _hessian(self) -> ca.Function:
        """The Hessian of one stage's Lagrangian.

        On a large model that leaves out the curvature of the dynamics, as Gauss-Newton does: it would cost more
        than all the iterations that it saves.
        """
        (z, p, cost, g), system = self._stage, self._problem.system
        sigma, lam = ca.SX.sym("sigma"), ca.SX.sym("lam", self._rows.size)
        H = ca.hessian(sigma * cost + ca.dot(lam[: g.numel(), 0], g), z)[0]
        if not (system.large or system.equations.affine or system.equations.numeric):
            stage, _, given = self._read(z, p)
            T = ca.jacobian(ca.vertcat(stage.x, system.equations.split_noise(stage.w)[0]), z)
            H += T.T @ stage.system.curvature(stage.x, stage.interval, stage.w, lam[-self._n :] / given["scale"]) @ T
        return ca.Function("hessian", [z, p, sigma, lam], [ca.triu(H)])

    @cached_property
    def _first_state(self) -> ca.Function:
        """The arrival cost's centre and root, in the units of the first stage's deviation."""
        kind = self._problem.system.kind
        packed, p = self._arrival.symbol("arrival", kind), self._parameters.symbol("p", kind)
        prior, given = self._arrival.read(packed), self._parameters.unpack(p)
        per_unit = ca.diag(1 / given["scale"])
        return ca.Function("first", [packed, p], [per_unit @ (prior.mean - given["guess"]), per_unit @ prior.root])

    def pose(self) -> ca.Function:
        """``(arrival, scale, data, iterate, memory)`` to ``nlpsol``'s x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0."""
        problem, n, stages = self._problem, self._n, self._stages
        arrival, scale = self._arrival.symbol("arrival", ca.MX), ca.MX.sym("scale", n)
        (data, iterate), memory = problem.tables(stages), ca.MX.sym("memory", self.multipliers, stages)
        start, P, lower, upper, below, above = self._posed().map(stages)(
            data, iterate, problem.following(iterate), scale
        )
        on_bounds, on_rows = ca.vertsplit(memory, [0, self._unknowns.size, self.multipliers])
        e = 0
        if problem.system.large:
            # Gauss-Newton has solved the window already. With the ``e`` that goes with it, IPOPT needs one iteration.
            offset, S = self._first_state(arrival, P[:, 0])
            e = solve_lower(S, -offset, floor=ca.DM.ones(n) * 1e-7)
        outputs = [self._joined(e, start, self._nw), ca.vertcat(arrival, ca.vec(P))]
        outputs += [self._joined(-np.inf, lower, self._nw), self._joined(np.inf, upper, self._nw)]
        outputs += [self._joined(0, below, n), self._joined(0, above, n)]
        outputs += [self._joined(0, on_bounds, self._nw), self._joined(0, on_rows, n)]
        return ca.Function("pose", [arrival, scale, data, iterate, memory], outputs)

    def _posed(self) -> ca.Function:
        """One stage's part of x0, p, lbx, ubx, lbg and ubg."""
        problem, system, n = self._problem, self._problem.system, self._n
        data, iterate = problem.data.symbol("data", system.kind), problem.iterate.symbol("iterate", system.kind)
        following, scale = system.kind.sym("following", n), system.kind.sym("scale", n)
        stage = problem.stage(data, iterate)

        start = system.kind.zeros(self._unknowns.size)
        for name in ("nu", "omega"):
            if (entries := iterate[problem.iterate[name], 0]).numel():
                start[self._unknowns[name], 0] = entries
        parts = [start, self._parameters.pack(data=data, guess=stage.x, following=following, scale=scale)]
        for bound, free in zip(stage.system.box[:2], (-np.inf, np.inf), strict=True):
            states = ca.if_else(stage.enforced, (bound - stage.x) / scale, free)
            parts.append(ca.vertcat(states, np.full(self._unknowns.size - n, free)))
        slack = system.kind(0, 1) if system.additive_output else ca.if_else(stage.reading.seen, 0, np.inf)
        limits, exact = self._rows["limits"].stop, np.zeros(self._rows.size - self._rows["outputs"].stop)
        parts += [ca.vertcat(np.full(limits, -np.inf), -slack, exact), ca.vertcat(np.zeros(limits), slack, exact)]
        return ca.Function("posed", [data, iterate, following, scale], [ca.densify(part) for part in parts])

    def read(self) -> ca.Function:
        """``nlpsol``'s p, x, lam_x and lam_g to the iterate and the warm start that they stand for."""
        iterate, n = ca.Function("iterate", self._stage[:2], [self._iterate]), self._n

        X, p = self.nlp[0]["x"], self.nlp[0]["p"]
        on_bounds, on_rows = ca.MX.sym("lam_x", X.numel()), ca.MX.sym("lam_g", self._stages * self._rows.size)
        memory = ca.vertcat(self._by_stage(on_bounds, self._nw), self._by_stage(on_rows, n))
        outputs = [iterate.map(self._stages)(self._by_stage(X, self._nw), self._parameters_by_stage(p)), memory]
        return ca.Function("read", [p, X, on_bounds, on_rows], outputs)

    def culprit(self, g: Array) -> str:
        """The end of a sentence that names the constraint furthest from being met, if one is."""
        excess = self._by_stage(ca.DM(g), self._n).full().T
        excess[:, self._rows["limits"].stop :] = np.abs(excess[:, self._rows["limits"].stop :])
        worst = np.nan_to_num(excess).max(axis=0)
        names = [name for row, name in self._names.items() if worst[row] > max(1e-6, 0.01 * worst.max())]
        return f": it could not meet {' and '.join(names[:3])}" if names else ""

    def _parameters_by_stage(self, p: Expression) -> Expression:
        return ca.reshape(p[self._arrival.size :], -1, self._stages)

    def _joined(self, first: Expression, table: Expression, cut: int) -> Expression:
        """The vector of the arrival's entries and then a table's, but for the last ``cut``."""
        return ca.vertcat(ca.DM.ones(self._n) * first, ca.vec(table))[: self._n + table.numel() - cut]

    def _by_stage(self, vector: Expression, cut: int) -> Expression:
        """The table in such a vector, with zeros for what was cut."""
        return ca.reshape(ca.vertcat(vector[self._n :, 0], np.zeros(cut)), -1, self._stages)
