"""The EKF's prediction as an ODE for the mean and covariance, solved with steps that adapt as it goes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from mhe.arrays import Array, Expression
from mhe.integration.schemes import moment_rates
from mhe.linalg.roots import cholesky
from mhe.model.equations import Equations
from mhe.model.values import number
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout
from mhe.runtime.quiet import quietly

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
        packed, u, length = moments.symbol("moments"), equations.noise.sx_in(1), ca.SX.sym("dt")
        x, S = moments.unpack(packed).values()
        x, P = solve_moments(equations, x, S @ S.T, u, length, self.rtol, self.atol)
        kernel = Kernel("cvodes", [packed, u, length], [moments.pack(mean=x, root=cholesky(P))])

        def solve(start: Array, u: Array, dt: float) -> Array:
            with quietly():
                return kernel(start, u, dt)[0]

        return solve


def solve_moments(
    model: Equations, x: Expression, P: Expression, u: Expression, dt: Expression, rtol: float, atol: float
) -> tuple[Expression, Expression]:
    """The mean and covariance after ``dt``, by CVODES."""
    (mean, held), lower = model.noise.sx_in(), ca.Sparsity.lower(x.numel())
    half = ca.SX.sym("P", lower)

    def column(x: Expression, P: Expression) -> Expression:
        return ca.densify(ca.vertcat(x, *ca.project(ca.SX(P), lower).nonzeros()))

    rates = column(*moment_rates(model, mean, ca.tril2symm(half), held))
    end = cvodes(column(mean, half), held, rates, rtol, atol)(column(x, P), u, dt)
    return end[: x.numel()], ca.tril2symm(ca.SX(lower, end[x.numel() :]))


def cvodes(x: Expression, held: Expression, rate: Expression, rtol: float, atol: float) -> Callable[..., Expression]:
    """The silent adaptive solution of ``dx/dt = rate``, as a function of the start, the held values and ``dt``."""
    options = {"reltol": rtol, "abstol": atol, "max_num_steps": 100_000}
    quiet = {"show_eval_warnings": False, "disable_internal_warnings": True}
    dt = ca.SX.sym("dt")
    problem = {"x": x, "p": ca.vertcat(held, dt), "ode": dt * rate}
    solver = ca.integrator("flow", "cvodes", problem, 0, 1, options | quiet)
    return lambda start, held, dt: solver(x0=start, p=ca.vertcat(held, dt))["xf"]
