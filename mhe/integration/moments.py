"""The EKF's prediction as an ODE for the mean and covariance, solved with steps that adapt as it goes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.integration.schemes import moment_rates
from mhe.linalg.roots import cholesky
from mhe.model.equations import Equations
from mhe.model.values import lower_entries, lower_matrix, number
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, Kernel
from mhe.runtime.layout import Layout
from mhe.runtime.quiet import heeding_signals, silencer

#: ``(moments, u, dt)`` to the moments after ``dt``. It raises ``NotFiniteError`` if it cannot get there.
Solve = Callable[[Array, Array, float], Array]


class MomentSolver(ABC):
    """Solves ``dx/dt = f`` and ``dP/dt = A P + P A' + Qc`` over an interval."""

    @abstractmethod
    def build(self, equations: Equations, moments: Layout, dt: float, compiler: Compiler) -> Solve:
        """``moments`` packs a ``mean`` and a lower-triangular ``root``; ``dt`` is the usual interval."""


@dataclass(frozen=True)
class CVODES(MomentSolver):
    """SUNDIALS' BDF method on the mean and covariance together, under local error control alone.

    Args:
        rtol: The relative tolerance of each step.
        atol: The absolute one. It must lie below the smallest state, and the smallest variance, that matters.
    """

    rtol: float = 1e-6
    atol: float = 1e-10

    def __post_init__(self) -> None:
        number("rtol", self.rtol, above=0)
        number("atol", self.atol, above=0)

    def build(self, equations: Equations, moments: Layout, dt: float, compiler: Compiler) -> Solve:
        flow, n = MomentFlow(equations, self.rtol, self.atol), equations.noise.numel_in(0)
        x, P = ca.SX.sym("x", n), ca.SX.sym("P", n, n)
        pack, silenced = Kernel("pack", [x, P], [moments.pack(mean=x, root=cholesky(P))]), silencer(equations.dynamics)

        def solve(start: Array, u: Array, dt: float) -> Array:
            S = lower_matrix(start[moments["root"]], n)
            with heeding_signals(), silenced():
                return pack(*flow(start[moments["mean"]], S @ S.T, u, dt))[0]

        return solve


class MomentFlow:
    """The mean and covariance after ``dt``, by CVODES."""

    def __init__(self, model: Equations, rtol: float, atol: float) -> None:
        mean, held = model.noise.sx_in()
        half = ca.SX.sym("P", lower := ca.Sparsity.lower(mean.numel()))

        def column(x: Expression, P: Expression) -> Expression:
            return ca.densify(ca.vertcat(x, *ca.project(ca.SX(P), lower).nonzeros()))

        rates = column(*moment_rates(model, mean, ca.tril2symm(half), held))
        self._flow = Cvodes(column(mean, half), held, rates, rtol, atol)

    def __call__(self, x: Array, P: Array, u: Array, dt: float) -> tuple[Array, Array]:
        end = self._flow(np.append(x, lower_entries(P)), u, dt)
        half = lower_matrix(end[len(x) :], len(x))
        return end[: len(x)], half + np.tril(half, -1).T


class Cvodes:
    """The adaptive solution of ``dx/dt = rate``, as a function of the start, the held values and ``dt``.

    It is called by itself, on arrays. As part of an expression, CasADi would print a listing whenever it failed.
    """

    def __init__(self, x: Expression, held: Expression, rate: Expression, rtol: float, atol: float) -> None:
        options = {"reltol": rtol, "abstol": atol, "max_num_steps": 100_000}
        quiet = {"show_eval_warnings": False, "disable_internal_warnings": True}
        dt = ca.SX.sym("dt")
        problem = {"x": x, "p": ca.vertcat(held, dt), "ode": dt * rate}
        self._solver = Buffered(solver := ca.integrator("flow", "cvodes", problem, 0, 1, options | quiet))
        self._start, self._held = (self._solver.inputs[solver.index_in(name)] for name in ("x0", "p"))

    def __call__(self, start: Array, held: Array, dt: float) -> Array:
        self._start[:], self._held[:-1], self._held[-1] = start, held, dt
        self._solver.evaluate_finite(self._solver.outputs[0].data)
        return self._solver.outputs[0].copy()
