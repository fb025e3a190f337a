"""The exact solution of a linear ODE, however stiff: a series over a short time, and then doubling.

It carries ``exp(A h) - I``, which keeps the digits of slow modes that ``exp(A h)`` would round away.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca

from mhe.arrays import Expression
from mhe.integration.loops import Chain, cases
from mhe.linalg.matrices import product

# While |A| h is under this, what a series of so many terms leaves out is under 1e-11.
_SHORT, _TERMS = 0.05, 6
_DOUBLINGS = (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def exponential(pattern: ca.Sparsity, kind: Any) -> ca.Function:
    """``(A, dt)`` to ``exp(A dt)``, and its integral over ``dt``."""
    A, dt = kind.sym("A", pattern), kind.sym("dt")
    results = _doubled(A, dt, lambda h, integral: integral, lambda E, integral: 2 * integral + product(E, integral))
    return ca.Function("exponential", [A, dt], results)


def discretizer(pattern: ca.Sparsity, noise: ca.Sparsity, kind: Any) -> ca.Function:
    """``(A, Qc, dt)`` to ``exp(A dt)``, and the covariance that noise of intensity ``Qc`` builds up under ``A``."""
    A, Qc, dt = kind.sym("A", pattern), kind.sym("Qc", noise), kind.sym("dt")

    def series(h: Expression, integral: Expression) -> Expression:
        P = Qc * h
        for k in range(_TERMS + 1, 1, -1):
            AP = product(A, P)
            P = (Qc + (AP + AP.T) / k) * h
        return P

    def twice(E: Expression, P: Expression) -> Expression:
        half = P + product(E, P)
        return P + half + product(half, E.T)

    return ca.Function("discretize", [A, Qc, dt], _doubled(A, dt, series, twice))


def _doubled(
    A: Expression, dt: Expression, first: Callable[..., Expression], twice: Callable[..., Expression]
) -> list[Expression]:
    """``exp(A dt)``, and a matrix that ``first`` gives for a short time and ``twice`` for twice as long."""
    kind, identity, n = type(A), ca.DM.eye(A.shape[0]), A.shape[0]
    needed = ca.mmax(ca.densify(ca.sum2(ca.fabs(A)))) * dt / _SHORT
    enough = ca.DM([2.0**doublings for doublings in _DOUBLINGS])
    h = dt / (enough[0] + ca.dot(needed > enough[:-1], ca.diff(enough)))
    integral = identity
    for k in range(_TERMS, 1, -1):
        integral = identity + product(A, integral) * (h / k)
    start = ca.densify(ca.horzcat(product(A, integral * h), first(h, integral * h)))

    E, M = ca.horzsplit(z := kind.sym("z", n, 2 * n), n)
    chain = Chain(ca.Function("double", [z, kind.sym("k")], [ca.horzcat(2 * E + product(E, E), twice(E, M))]))
    end = cases([chain.run(doublings) for doublings in _DOUBLINGS])(ca.sum1(needed > enough[:-1]), start, 0)
    return [identity + end[:, :n], end[:, n:]]
