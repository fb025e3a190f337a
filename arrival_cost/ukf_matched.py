"""A sigma-point arrival cost whose covariance survives clipping."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from mhe.algebra.roots import safe_inverse
from mhe.algebra.unscented import step_lengths
from mhe.arrays import Array, Expression
from mhe.model.equations import wrap
from mhe.plugins import ArrivalCost, Belief, Departure, System, triangular

# Points this far out match a Gaussian's fourth moment.
_REACH = math.sqrt(3)
# A shorter step, in standard deviations, would give a slope that is mostly rounding error.
_LEAST = 1e-3


@dataclass(frozen=True)
class MatchedArrival(ArrivalCost):
    """Fits a parabola through the centre and the two clipped points along each column of the root.

    Its slope ``d`` and second derivative ``c`` add ``d d' + c c' / 2`` to the covariance. That is never
    indefinite, and on a linear model it is exact however much the points are clipped.
    """

    name = "ukf-matched"

    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        model, reading, interval, x = system.model, leaving.reading, leaving.interval, leaving.filtered
        bounds, angles = (model.lower, model.upper), [name in model.angles for name in model.outputs]

        _, H, Sv = system.linear_output(x, reading)
        residual = system.residual(x, reading)
        d, c = _parabolas(lambda at: wrap(residual - system.residual(at, reading), angles), x, H, prior.root, bounds)
        noise = ca.horzcat(Sv, c)
        S = triangular(ca.blockcat(noise, d, ca.SX(system.n, noise.shape[1]), prior.root))[system.ny :, system.ny :]

        calm = ca.SX.zeros(system.nw)
        centre, A, G = system.linear_step(x, interval, calm)
        blocks = _parabolas(lambda at: system.step(at, interval) - centre, x, A, S, bounds)
        if system.equations.inner_noises:
            blocks += _parabolas(
                lambda w: system.step(x, interval, w) - centre, calm, G, interval.root, system.w_bounds
            )
        else:
            blocks = (G @ interval.root, *blocks)
        return Belief(centre, triangular(*blocks))


def _parabolas(
    change: Callable[[Expression], Expression],
    centre: Expression,
    jacobian: Expression,
    root: Expression,
    bounds: tuple[Array, Array] | None,
) -> tuple[Expression, ...]:
    """``d`` and ``c / √2`` for each column of ``root``, where ``change`` is zero at ``centre``."""
    slopes, curvatures = [], []
    for column in ca.horzsplit(ca.densify(root)):
        sides = []
        for sign in (1, -1):
            length = step_lengths(centre, sign * column, bounds, _REACH)
            length = ca.if_else(length < _LEAST, 0, length)
            secant = sign * change(centre + sign * length * column) * safe_inverse(length)
            sides.append((length, ca.if_else(length > 0, secant, jacobian @ column)))
        (a, ahead), (b, behind) = sides
        c = 2 * (ahead - behind) * safe_inverse(a + b)
        slopes.append(ahead - c * a / 2)
        curvatures.append(c / math.sqrt(2))
    return ca.horzcat(*slopes), ca.horzcat(*curvatures)
