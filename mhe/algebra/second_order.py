"""What the curvature of a function adds to the mean and covariance of a Gaussian that goes through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from mhe.algebra.kalman import Linearized
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Expression
from mhe.linalg.householder import triangular


def curvature(function: Callable[..., Expression], *beliefs: Belief) -> tuple[Expression, Expression]:
    """The shift ``tr(Hi P) / 2`` of the mean, and a root of the extra covariance ``tr(Hi P Hj P) / 2``.

    ``function`` takes one argument for each of the independent beliefs. The result is exact if it is quadratic.
    """
    noises = [ca.SX.sym("e", belief.root.shape[1]) for belief in beliefs]
    value = function(*(belief.mean + belief.root @ e for belief, e in zip(beliefs, noises, strict=True)))
    e = ca.vertcat(*noises)
    slopes = ca.horzsplit(ca.jacobian(value, e))
    rows = ca.substitute([ca.jacobian(slope, e[i:]) for i, slope in enumerate(slopes)], [e], [ca.SX.zeros(e.shape)])
    squares = ca.horzcat(*(row[:, 0] for row in rows))
    products = [column for row in rows for column in ca.horzsplit(row)[1:] if column.nnz()]
    return ca.sum2(squares) / 2, ca.horzcat(squares / math.sqrt(2), *products)


@dataclass(frozen=True)
class SecondOrder(Linearized):
    """The Gaussian second-order filter. For a product of two states it gives Solberg's formula."""

    takes_matrices = False

    def output(
        self, system: System, belief: Belief, reading: Reading, x: Expression = None, v: Expression = None
    ) -> tuple[Expression, ...]:
        r, H, Sv = super().output(system, belief, reading, x, v)
        shift, extra = curvature(lambda x, v: system.residual(x, reading, v), belief, Belief(0, reading.root))
        return r + shift, H, ca.horzcat(Sv, extra)

    def predict(
        self, system: System, belief: Belief, interval: Interval, x: Expression = None, w: Expression = None
    ) -> Belief:
        linear = super().predict(system, belief, interval, x, w)
        shift, extra = curvature(lambda x, w: system.step(x, interval, w), belief, Belief(0, interval.root))
        return Belief(linear.mean + shift, triangular(linear.root, extra))
