"""The slope and the bend of a function over a covariance, from points that stay within the bounds."""

import math
from collections.abc import Callable

import casadi as ca

from mhe.algebra.roots import safe_inverse
from mhe.algebra.system import Reading, System
from mhe.algebra.unscented import step_lengths
from mhe.arrays import Array, Expression
from mhe.model.equations import wrap

# Points this far out match a Gaussian's fourth moment.
_REACH = math.sqrt(3)
# A shorter step, in standard deviations, would give a slope that is mostly rounding error.
_LEAST = 1e-3


def parabolas(
    change: Callable[[Expression], Expression],
    centre: Expression,
    jacobian: Expression,
    root: Expression,
    bounds: tuple[Array, Array] | None,
) -> tuple[Expression, ...]:
    """The slopes ``d``, and a root ``c / √2`` of the variance that the bends ``c`` add, by column of ``root``.

    A parabola is fitted through ``centre``, where ``change`` is zero, and a point on each side.
    """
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
        # The bend counts only as far as the bounds let the state go, which may be far less than its Gaussian would.
        curvatures.append(c / math.sqrt(2) * (ca.fmax(a, b) / _REACH) ** 2)
    return ca.horzcat(*slopes), ca.horzcat(*curvatures)


def output_parabolas(system: System, x: Expression, reading: Reading, root: Expression) -> tuple[Expression, ...]:
    """``parabolas`` of the outputs around the state ``x``."""
    model, residual, H = system.model, system.residual(x, reading), system.linear_output(x, reading)[1]
    angles, bounds = [name in model.angles for name in model.outputs], (model.lower, model.upper)
    return parabolas(lambda at: wrap(residual - system.residual(at, reading), angles), x, H, root, bounds)
