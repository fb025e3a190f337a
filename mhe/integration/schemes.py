"""Fixed-step integrators as CasADi expressions, and the ladder that the default climbs until it is accurate."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import casadi as ca

from mhe.arrays import Expression
from mhe.model.equations import Equations
from mhe.model.newton import implicit
from mhe.model.values import count


class Integrator(ABC):
    """Carries a state over an interval with the input held."""

    @abstractmethod
    def flow(self, model: Equations, x: Expression, u: Expression, w: Expression, dt: Expression) -> Expression:
        """The state after ``dt``."""

    def noise(self, model: Equations, x: Expression, u: Expression, dt: Expression) -> Expression:
        """The covariance that white noise builds up over ``dt``, along the path from ``x``."""
        raise NotImplementedError

    def error(self, model: Equations, x: Expression, u: Expression, dt: Expression, std: Expression) -> Expression:
        """The error of ``flow`` as a multiple of its tolerance, from a comparison with two half steps.

        The tolerance is 1e-6 of the state's movement plus its uncertainty ``std``. A displacement by ``std``
        must also be carried to 1e-4, since at a steady state the state alone would hide an unstable scheme.
        """
        start = ca.SX.sym("x", x.numel())
        coarse = self.flow(model, start, u, ca.SX.zeros(model.inner_noises), dt)
        fine = start
        for _ in range(2):
            fine = self.flow(model, fine, u, ca.SX.zeros(model.inner_noises), dt / 2)
        # Uneven, so that the displacement misses no mode of a symmetric plant.
        displacement = std * ca.DM([math.cos(1 + 2.4 * i) for i in range(x.numel())])
        tangents = ca.vertsplit(ca.jtimes(ca.vertcat(coarse - fine, fine), start, displacement), x.numel())
        size = ca.fabs(fine - start) + std + 1e-5 * ca.fabs(start) + 1e-100
        errors = ca.fabs(coarse - fine) / (1e-6 * size) + ca.fabs(tangents[0]) / (1e-4 * (size + ca.fabs(tangents[1])))
        return ca.substitute(ca.norm_2(errors), start, x)


@dataclass(frozen=True)
class Discrete(Integrator):
    """A ``step`` model is its own flow."""

    def flow(self, model: Equations, x: Expression, u: Expression, w: Expression, dt: Expression) -> Expression:
        return model.dynamics(x, u, w)


@dataclass(frozen=True)
class RK4(Integrator):
    """The classical Runge-Kutta method, in ``steps`` equal steps per interval."""

    steps: int = 1

    def __post_init__(self) -> None:
        count("RK4's steps", self.steps, 1, 10_000)

    def flow(self, model: Equations, x: Expression, u: Expression, w: Expression, dt: Expression) -> Expression:
        return _runge_kutta(model.dynamics, x, [u, w], dt, self.steps)

    def noise(self, model: Equations, x: Expression, u: Expression, dt: Expression) -> Expression:
        n = x.numel()
        z, held = ca.SX.sym("z", n + n * n), ca.SX.sym("u", u.numel())
        P = ca.tril2symm(ca.tril(ca.reshape(z[n:], n, n)))
        rates = ca.Function("moments", [z, held], [ca.veccat(*model.moment_rates(z[:n], held, P))])
        # The covariance moves at twice the state's rates, and its error is not damped as the state's is.
        end = _runge_kutta(rates, ca.vertcat(x, ca.SX.zeros(n * n)), [u], dt, 4 * self.steps)
        return ca.reshape(end[n:], n, n)


@dataclass(frozen=True)
class Radau(Integrator):
    """Radau IIA collocation of order 5, for stiff models.

    The ``steps`` lengthen along the interval, because noise starts each interval with a fast transient.
    """

    steps: int = 4

    def __post_init__(self) -> None:
        count("Radau's steps", self.steps, 1, 10_000)

    def flow(self, model: Equations, x: Expression, u: Expression, w: Expression, dt: Expression) -> Expression:
        step = _collocation(model.dynamics)
        for share in self._shares():
            x = step(x, u, w, share * dt)
        return x

    def noise(self, model: Equations, x: Expression, u: Expression, dt: Expression) -> Expression:
        step, P = _collocation(model.dynamics), ca.SX(x.numel(), x.numel())
        # A fast state's variance is settled in the last moments, so here the steps shorten again toward the end.
        for share in (share / 2 for share in self._shares() + self._shares()[::-1]):
            ahead = step(x, u, 0, share * dt)
            middle = (x + ahead) / 2
            A = model.linear_dynamics(middle, u, 0)[1]
            Phi, added = Exponential(32).discretize(A, model.noise(middle, u), share * dt)
            x, P = ahead, Phi @ P @ Phi.T + added
        return P

    def _shares(self) -> list[float]:
        return [((k + 1) ** 3 - k**3) / self.steps**3 for k in range(self.steps)]


@dataclass(frozen=True)
class Exponential(Integrator):
    """The exact solution of a linear ODE, however stiff: a series on ``dt / 2**doublings``, then doubling.

    It carries ``exp(A h) - I``, which keeps the digits of slow modes that ``exp(A h)`` would round away.
    """

    doublings: int
    _TERMS = 6

    def flow(self, model: Equations, x: Expression, u: Expression, w: Expression, dt: Expression) -> Expression:
        rate, A = model.linear_dynamics(x, u, w)
        h = dt / 2**self.doublings
        integral = self._series(A, h)
        E, move = A @ integral, integral @ rate
        for _ in range(self.doublings):
            E, move = 2 * E + E @ E, 2 * move + E @ move
        return x + move

    def noise(self, model: Equations, x: Expression, u: Expression, dt: Expression) -> Expression:
        return self.discretize(model.linear_dynamics(x, u, 0)[1], model.noise(x, u), dt)[1]

    def discretize(self, A: Expression, Qc: Expression, dt: Expression) -> tuple[Expression, Expression]:
        """``exp(A dt)``, and the covariance that noise of intensity ``Qc`` builds up under ``A``."""
        h, identity = dt / 2**self.doublings, ca.SX.eye(A.shape[0])
        E, P = A @ self._series(A, h), Qc * h
        for k in range(self._TERMS + 1, 1, -1):
            P = (Qc + (A @ P + (A @ P).T) / k) * h
        for _ in range(self.doublings):
            E, P = 2 * E + E @ E, P + (identity + E) @ P @ (identity + E).T
        return identity + E, P

    def error(self, model: Equations, x: Expression, u: Expression, dt: Expression, std: Expression) -> Expression:
        # While |A| h is under 0.05, what the series leaves out is under 1e-11.
        return ca.norm_fro(model.linear_dynamics(x, u, 0)[1]) * dt / 2**self.doublings / 0.05

    def _series(self, A: Expression, h: Expression) -> Expression:
        """The integral of ``exp(A s)`` over ``h``."""
        identity = ca.SX.eye(A.shape[0])
        total = identity
        for k in range(self._TERMS, 1, -1):
            total = identity + A @ total * (h / k)
        return total * h


def ladder(model: Equations, chosen: Integrator | None) -> list[tuple[Integrator, float]]:
    """Integrators by rising cost, each with the ``error`` that it may leave. Infinity means no check.

    The costly ones may leave more: at a kink in the model no number of steps would reach the tolerance.
    """
    if not model.continuous:
        return [(Discrete(), math.inf)]
    if chosen is not None:
        return [(chosen, math.inf)]
    if model.affine and not (model.white and ca.depends_on(model.noise(*(s := model.noise.sx_in())), s[0])):
        return [(Exponential(doublings), 1) for doublings in (8, 20, 50)]
    explicit = [(RK4(1), 1), (RK4(2), 1), (RK4(4), 1), (RK4(8), 1), (RK4(16), 3), (RK4(32), 100)]
    return [*explicit, (Radau(4), 3), (Radau(12), 30), (Radau(36), 1000)]


def _runge_kutta(rate: ca.Function, x: Expression, held: list[Expression], dt: Expression, steps: int) -> Expression:
    h, (z, *rest) = ca.SX.sym("h"), rate.sx_in()
    k1 = rate(z, *rest)
    k2 = rate(z + h / 2 * k1, *rest)
    k3 = rate(z + h / 2 * k2, *rest)
    k4 = rate(z + h * k3, *rest)
    step = ca.Function("rk4", [z, h, *rest], [z + h / 6 * (k1 + k4 + 2 * (k2 + k3))])
    length = dt / steps
    for _ in range(steps):
        x = step(x, length, *held)
    return x


def _collocation(rate: ca.Function) -> ca.Function:
    """One Radau step ``(x, u, w, h) -> x``."""
    h, (x, u, w) = ca.SX.sym("h"), rate.sx_in()
    moves = ca.SX.sym("moves", x.numel(), 3)
    rates = ca.horzcat(*(rate(x + move, u, w) for move in ca.horzsplit(moves)))
    residual = moves - h * rates @ _radau_matrix().T
    solved = implicit(ca.vec(residual), ca.vec(moves), ca.SX.zeros(moves.numel()), ca.repmat(x, 3, 1))
    return ca.Function("radau", [x, u, w, h], [x + solved[-x.numel() :]])


@cache
def _radau_matrix() -> Expression:
    """The Butcher matrix: the one that integrates polynomials of degree 2 exactly up to each node."""
    nodes = ca.collocation_points(3, "radau")
    powers = ca.DM([[c**k for k in range(3)] for c in nodes])
    return ca.DM([[c ** (k + 1) / (k + 1) for k in range(3)] for c in nodes]) @ ca.inv(powers)
