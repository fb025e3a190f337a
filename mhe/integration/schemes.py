"""One step of each method, as CasADi expressions of either kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca

from mhe.arrays import Array, Expression
from mhe.integration.exponential import discretizer
from mhe.linalg.matrices import product, solve
from mhe.model.equations import Equations, Integrator
from mhe.model.newton import if_converged, newton
from mhe.model.values import count


class Stepping(ABC):
    """An integration method applied to one model.

    ``typical`` is a size for each state, below which its digits do not matter. The first column of ``z`` is the state,
    and any others are its sensitivities. ``seeds`` has the matching sensitivities of the held noises.
    """

    #: The noise's covariance takes so many steps for each of the state's.
    noise_steps: int

    def __init__(self, model: Equations, typical: Array, kind: Any, by_lapack: bool) -> None:
        self.model = model
        self.kind = kind
        self._typical = typical
        self._by_lapack = by_lapack

    @abstractmethod
    def share(self, k: Expression, steps: Expression) -> Expression:
        """The share of the interval that step ``k`` takes."""

    @abstractmethod
    def step(self, z: Expression, u: Expression, w: Expression, h: Expression, seeds: Expression) -> list[Expression]:
        """``z`` after ``h``; and by state, an error that a comparison with shorter steps may not show."""

    @abstractmethod
    def spread(self, z: Expression, u: Expression, dt: Expression, k: Expression, steps: Expression) -> Expression:
        """``z`` after step ``k``, where ``z`` is the state beside the covariance that white noise has built up."""


class RungeKutta(Stepping):
    # The covariance moves at twice the state's rates, and its error is not damped as the state's is.
    noise_steps = 4

    def share(self, k: Expression, steps: Expression) -> Expression:
        return 1 / steps

    def step(self, z: Expression, u: Expression, w: Expression, h: Expression, seeds: Expression) -> list[Expression]:
        def rate(z: Expression) -> Expression:
            x, S = split(z)
            if not S.numel():
                return self.model.dynamics(x, u, w)
            f, J, B = self.model.slopes(x, u, w)
            return ca.horzcat(f, product(J, S) + B @ seeds if seeds.nnz() else product(J, S))

        ahead, rates = _runge_kutta(rate, z, h)
        # Beside a jump, the four rates may flip to and fro and cancel. Steps of any length then stay where they are.
        k1, k2, k3, k4 = (split(rate)[0] for rate in rates)
        flips = ca.fabs(k3 - k1) + ca.fabs(k4 - k2) < 0.02 * ca.fabs(k3 - k2)
        return [ahead, flips * ca.fabs(h * (k3 - k2)) / 4]

    def spread(self, z: Expression, u: Expression, dt: Expression, k: Expression, steps: Expression) -> Expression:
        return _runge_kutta(lambda z: ca.horzcat(*moment_rates(self.model, *split(z), u)), z, dt / steps)[0]


def graded(k: float, steps: float) -> float:
    """The share of the interval that Radau's step ``k`` takes. The steps start short, for a fast mode to decay in."""
    return (3 * k * (k + 1) + 1) / steps**3


class Collocation(Stepping):
    noise_steps = 2

    def share(self, k: Expression, steps: Expression) -> Expression:
        return graded(k, steps)

    def step(self, z: Expression, u: Expression, w: Expression, h: Expression, seeds: Expression) -> list[Expression]:
        (x, S), n, (solver, next_step, slopes) = split(z), z.shape[0], self._newton
        # Each state is solved for in a unit of its own, so that a small one keeps its digits.
        unit = ca.fabs(x) + self._typical
        moves = solver(ca.DM.zeros(3 * n), given := ca.vertcat(x, u, w, h, unit))
        ahead = if_converged(x + unit * moves[-n:], next_step(moves, given), 1 + ca.fabs(moves))
        if S.numel():
            K, pushes = slopes(moves, given)
            changes = solve(K, ca.repmat(ca.diag(1 / unit) @ S, 3) + pushes @ seeds, self._by_lapack)
            ahead = ca.horzcat(ahead, ca.diag(unit) @ changes[-n:, :])
        return [ahead, ca.DM(n, 1)]

    def spread(self, z: Expression, u: Expression, dt: Expression, k: Expression, steps: Expression) -> Expression:
        # A fast state's variance is settled in the last moments, so here the steps shorten again toward the end.
        (x, P), calm, h = split(z), ca.DM(0, 1), dt / 2 * self.share(ca.fmin(k, steps - 1 - k), steps / 2)
        ahead = self.step(x, u, calm, h, ca.DM(0, 0))[0]
        A, Qc = self.model.slopes((x + ahead) / 2, u, calm)[1], self.model.noise((x + ahead) / 2, u)
        Phi, added = discretizer(A.sparsity(), Qc.sparsity(), self.kind)(A, Qc, h)
        return ca.horzcat(ahead, product(product(Phi, P), Phi.T) + added)

    @cached_property
    def _newton(self) -> tuple[ca.Function, ...]:
        """Newton's solver for the three stages' increments, its next step, and the Jacobians of its equations."""
        model, n = self.model, len(self._typical)
        sizes = [0, n, model.dynamics.numel_in(1), model.inner_noises, 1, n]
        moves, given = symbols = [self.kind.sym("moves", 3 * n), self.kind.sym("given", sum(sizes))]
        x, u, w, h, unit = ca.vertsplit(given, [sum(sizes[: i + 1]) for i in range(len(sizes))])
        points = [x + unit * move for move in ca.vertsplit(moves, n)]
        blend = h * ca.kron(_radau_matrix(), ca.DM.eye(n)) @ ca.diag(ca.repmat(1 / unit, 3))
        residual = moves - blend @ ca.vertcat(*(model.dynamics(point, u, w) for point in points))
        rates, Js, Bs = zip(*(model.slopes(point, u, w) for point in points), strict=True)
        K = ca.DM.eye(3 * n) - blend @ ca.diagcat(*(J @ ca.diag(unit) for J in Js))
        return (
            *newton(
                ca.Function("residual", symbols, [residual]),
                ca.Function("slopes", symbols, [K, moves - blend @ ca.vertcat(*rates)]),
            ),
            ca.Function("slopes", symbols, [K, blend @ ca.vertcat(*Bs)]),
        )


@dataclass(frozen=True)
class RK4(Integrator):
    """The classical Runge-Kutta method of order 4, with a fixed number of equal ``steps`` per sampling interval."""

    steps: int = 1

    def __post_init__(self) -> None:
        count("RK4's steps", self.steps, 1, 10_000)


@dataclass(frozen=True)
class Radau(Integrator):
    """Implicit Radau IIA collocation of order 5, for stiff models, with a fixed number of ``steps`` per interval.

    The steps get longer along the interval, because noise starts each interval with a fast transient.
    """

    steps: int = 4

    def __post_init__(self) -> None:
        count("Radau's steps", self.steps, 1, 10_000)


def split(z: Expression) -> tuple[Expression, Expression]:
    """The first column, and the others."""
    first, others = ca.horzsplit(z, [0, 1, z.shape[1]])
    return first, others


def moment_rates(model: Equations, x: Expression, P: Expression, u: Expression) -> tuple[Expression, Expression]:
    """``dx/dt`` and ``dP/dt = A P + P A' + Qc`` under white noise."""
    rate, A, _ = model.slopes(x, u, 0)
    AP = product(A, P)
    return rate, AP + AP.T + model.noise(x, u)


def _runge_kutta(
    rate: Callable[[Expression], Expression], z: Expression, h: Expression
) -> tuple[Expression, list[Expression]]:
    k1 = rate(z)
    k2 = rate(z + h / 2 * k1)
    k3 = rate(z + h / 2 * k2)
    k4 = rate(z + h * k3)
    return z + h / 6 * (k1 + k4 + 2 * (k2 + k3)), [k1, k2, k3, k4]


def _radau_matrix() -> Expression:
    """The Butcher matrix: the one that integrates polynomials of degree 2 exactly up to each node."""
    nodes = ca.collocation_points(3, "radau")
    powers = ca.DM([[c**k for k in range(3)] for c in nodes])
    return ca.DM([[c ** (k + 1) / (k + 1) for k in range(3)] for c in nodes]) @ ca.inv(powers)
