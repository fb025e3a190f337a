"""The window problem as vectors and sparse derivatives, the form that a general solver takes.

Derivatives are taken of one stage and mapped along the window, so building costs little at any horizon.
States enter as deviations from the warm start, in units of their own uncertainty.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.algebra.roots import spread
from mhe.arrays import Array, Expression
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout
from mhe.window.problem import Problem, Standing, Window


class Program:
    """The unknowns are ``e`` and then each stage's; the constraints, the arrival's and then each stage's.

    The last stage has no interval, so its process noise and its dynamics are cut off the two vectors' ends.
    """

    def __init__(
        self, problem: Problem, stages: int, arrival: BeliefLayout, newest: BeliefLayout, compiler: Compiler
    ) -> None:
        system, self._problem, self._stages, self._arrival = problem.system, problem, stages, arrival
        self._n, self._nw, self._compiler = system.n, system.nw, compiler
        self._unknowns = Layout(
            d=system.n,
            nu=0 if system.additive_output else system.nv,
            size=system.nv if problem.loss.kink else 0,
            excess=system.equations.soft_constraints.numel_out(0),
            omega=system.nw,
        )
        self._parameters = Layout(data=problem.data.size, guess=system.n, following=system.n, scale=system.n)
        self._state_stage()
        first, last = arrival.symbol("arrival"), newest.symbol("newest")
        self._scale = Kernel("scale", [first, last], [problem.scale(arrival.read(first), newest.read(last))])
        self.multipliers = self._unknowns.size + self._rows.size

    def _state_stage(self) -> None:
        problem, system = self._problem, self._problem.system
        z, p = self._unknowns.symbol("z"), self._parameters.symbol("p")
        unknown, given = self._unknowns.unpack(z), self._parameters.unpack(p)
        x = given["guess"] + given["scale"] * unknown["d"]
        stage = problem.stage(given["data"], problem.iterate.pack(x=x, nu=unknown["nu"], omega=unknown["omega"]))

        limits = problem.limits(stage, given["guess"], given["scale"])
        inequalities = [*limits.values(), problem.soft(stage) - unknown["excess"]]
        if problem.loss.kink:
            inequalities += [stage.nu - unknown["size"], -stage.nu - unknown["size"]]
        outputs = ca.SX(0, 1)
        if not system.additive_output:
            _, H, Sv = system.linear_output(given["guess"], stage.reading)
            size = spread(ca.horzcat(Sv, H @ ca.diag(given["scale"])))
            outputs = system.residual(x, stage.reading, stage.v) / ca.if_else(size > 0, size, 1)
        dynamics = (system.step(x, stage.interval, stage.w) - given["following"]) / given["scale"]
        g = ca.densify(ca.vertcat(*inequalities, outputs, dynamics))
        cost = problem.smooth_cost(stage) + ca.sumsqr(unknown["excess"]) / 2
        cost += problem.loss.kink * ca.sum1(unknown["size"])

        self._rows = Layout(limits=g.numel() - outputs.numel() - system.n, outputs=outputs.numel(), dynamics=system.n)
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
        z, p, cost, g = self._stage
        sigma, lam = ca.SX.sym("sigma"), ca.SX.sym("lam", height)
        hessian = ca.triu(ca.jacobian(ca.gradient(sigma * cost + ca.dot(lam, g), z), z, {"symmetric": True}))

        def mapped(name: str, outputs: list[Expression], *more: tuple[Expression, Expression]) -> list[Expression]:
            stage = ca.Function(name, [z, p, *(symbol for symbol, _ in more)], outputs, {"cse": True})
            return stage.map(stages).call([Z, P, *(value for _, value in more)])

        def block_diagonal(blocks: Expression, block: Expression) -> Expression:
            return ca.sparsity_cast(blocks, ca.diagcat(*[block.sparsity()] * stages))

        X = ca.MX.sym("x", n + stages * width - self._nw)
        given = ca.MX.sym("p", self._arrival.size + stages * self._parameters.size)
        e, Z = X[:n], ca.reshape(ca.vertcat(X[n:, 0], ca.MX.zeros(self._nw)), width, stages)
        P = ca.reshape(given[self._arrival.size :], -1, stages)
        offset, S = self._first_state()(given[: self._arrival.size], P[:, 0])
        rows, columns = stages * height, X.numel()

        # Each state's deviation d closes the constraint before it: the arrival's, or the last stage's dynamics.
        k, i = np.divmod(np.arange(stages * n), n)
        link = ca.DM(ca.Sparsity.triplet(rows, columns, (k * height + i).tolist(), (n + k * width + i).tolist()), 1)

        def objective(costs: Expression) -> Expression:
            return ca.sumsqr(e) / 2 + ca.sum2(costs)

        def constraints(G: Expression) -> Expression:
            return ca.vertcat(offset + S @ e, ca.vec(G))[:rows] - link @ X

        costs, gradients = mapped("gradient", [cost, ca.densify(ca.gradient(cost, z))])
        gradient = ca.vertcat(e, ca.vec(gradients))[:columns]
        G, blocks = mapped("jacobian", [g, jacobian := ca.jacobian(g, z)])
        J = ca.diagcat(S, block_diagonal(blocks, jacobian))[:rows, :columns] - link
        Sigma, Lam = ca.MX.sym("sigma"), ca.MX.sym("lam", rows)
        by_stage = ca.reshape(ca.vertcat(Lam[n:, 0], ca.MX.zeros(n)), height, stages)
        (blocks,) = mapped("hessian", [hessian], (sigma, Sigma), (lam, by_stage))
        H = ca.diagcat(Sigma * ca.DM.eye(n), block_diagonal(blocks, hessian))[:columns, :columns]

        def function(name: str, outputs: list[Expression], *more: Expression) -> ca.Function:
            return self._compiler(ca.Function(name, [X, given, *more], outputs))

        f, g = function("f", [objective(*mapped("cost", [cost]))]), function("g", [constraints(*mapped("rows", [g]))])
        return {"x": X, "p": given, "f": f(X, given), "g": g(X, given)}, {
            "grad_f": function("grad_f", [objective(costs), gradient]),
            "jac_g": function("jac_g", [constraints(G), J]),
            "hess_lag": function("hess_lag", [H], Sigma, Lam),
        }

    def _first_state(self) -> ca.Function:
        """The arrival cost's centre and root, in the units of the first stage's deviation."""
        packed, p = self._arrival.symbol("arrival"), self._parameters.symbol("p")
        prior, given = self._arrival.read(packed), self._parameters.unpack(p)
        per_unit = ca.diag(1 / given["scale"])
        return ca.Function("first", [packed, p], [per_unit @ (prior.mean - given["guess"]), per_unit @ prior.root])

    def pose(self, window: Window, newest: Array) -> list[Array]:
        """The arguments of ``nlpsol`` in its order: x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0."""
        problem, unknowns, rows, n = self._problem, self._unknowns, self._rows, self._n
        model, (scale,) = problem.system.model, self._scale(window.arrival, newest)
        guess = window.iterate[:, :n]
        P = np.empty((self._stages, self._parameters.size))
        P[:, : -3 * n], P[:, -3 * n : -2 * n], P[:, -n:] = window.data, guess, scale
        P[:-1, -2 * n : -n], P[-1, -2 * n : -n] = guess[1:], guess[-1]

        Z, lower, upper = np.zeros((3, self._stages, unknowns.size))
        Z[:, unknowns["nu"]] = window.iterate[:, problem.iterate["nu"]]
        Z[:, unknowns["omega"]] = window.iterate[:, problem.iterate["omega"]]
        enforced = window.data[:, problem.data["standing"]] >= Standing.SUSPECT
        lower[:], upper[:] = -np.inf, np.inf
        lower[:, :n] = np.where(enforced, (model.lower - guess) / scale, -np.inf)
        upper[:, :n] = np.where(enforced, (model.upper - guess) / scale, np.inf)

        below, above = np.zeros((2, self._stages, rows.size))
        below[:, rows["limits"]] = -np.inf
        if not problem.system.additive_output:
            below[:, rows["outputs"]] = np.where(window.data[:, problem.system.reading["seen"]], 0, -np.inf)
            above[:, rows["outputs"]] = -below[:, rows["outputs"]]

        def joined(first: float, table: Array, cut: int) -> Array:
            return np.concatenate((np.full(n, first), table.ravel()[:-cut]))

        return [
            joined(0, Z, self._nw),
            np.concatenate((window.arrival, P.ravel())),
            joined(-np.inf, lower, self._nw),
            joined(np.inf, upper, self._nw),
            joined(0, below, n),
            joined(0, above, n),
            joined(0, window.memory[:, : unknowns.size], self._nw),
            joined(0, window.memory[:, unknowns.size :], n),
        ]

    def read(self, window: Window, p: Array, X: Array, on_bounds: Array, on_rows: Array) -> tuple[Array, Array]:
        """The iterate and the warm start that a solver's unknowns and multipliers stand for."""
        n, unknowns, model = self._n, self._unknowns, self._problem.system.model
        Z = self._by_stage(X, self._nw)
        x = np.clip(window.iterate[:, :n] + p[-n:] * Z[:, :n], model.lower, model.upper)
        iterate = np.hstack((x, Z[:, unknowns["nu"]], Z[:, unknowns["omega"]]))
        return iterate, np.hstack((self._by_stage(on_bounds, self._nw), self._by_stage(on_rows, n)))

    def culprit(self, g: Array) -> str:
        """The end of a sentence that names the constraint furthest from being met, if one is."""
        excess = self._by_stage(g, self._n)
        excess[:, self._rows["limits"].stop :] = np.abs(excess[:, self._rows["limits"].stop :])
        worst = np.nan_to_num(excess).max(axis=0)
        names = [name for row, name in self._names.items() if worst[row] > max(1e-6, 0.01 * worst.max())]
        return f": it could not meet {' and '.join(names[:3])}" if names else ""

    def _by_stage(self, vector: Array, cut: int) -> Array:
        return np.concatenate((vector[self._n :], np.zeros(cut))).reshape(self._stages, -1)
