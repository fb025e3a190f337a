"""The slope and the bend of a function over a covariance, from points that stay within the bounds."""

import math
from collections.abc import Callable

import casadi as ca

from mhe.algebra.box import Box
from mhe.algebra.system import Reading, System
from mhe.algebra.unscented import step_lengths
from mhe.arrays import Expression
from mhe.linalg.matrices import product
from mhe.linalg.roots import safe_inverse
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
    bounds: Box | None,
) -> tuple[Expression, ...]:
    """The slopes ``d``, and a root ``c / √2`` of the variance that the bends ``c`` add, by column of ``root``.

    A parabola is fitted through ``centre``, where ``change`` is zero, and a point on each side. ``change``
    takes a column for each point.
    """
    root, sides = ca.densify(root), []
    for sign in (1, -1):
        lengths = step_lengths(centre, sign * root, bounds, _REACH)
        lengths = ca.if_else(lengths < _LEAST, 0, lengths)
        secants = change(centre + root @ ca.diag(sign * lengths)) @ ca.diag(sign * safe_inverse(lengths))
        moved = ca.repmat(lengths.T > 0, secants.shape[0])
        sides.append((lengths, ca.if_else(moved, secants, product(jacobian, root))))
    (a, ahead), (b, behind) = sides
    c = (ahead - behind) @ ca.diag(2 * safe_inverse(a + b))
    # The bend counts only as far as the bounds let the state go, which may be far less than its Gaussian would.
    return ahead - c @ ca.diag(a / 2), c @ ca.diag((ca.fmax(a, b) / _REACH) ** 2 / math.sqrt(2))


def output_parabolas(system: System, x: Expression, reading: Reading, root: Expression) -> tuple[Expression, ...]:
    """``parabolas`` of the outputs around the state ``x``."""
    residual, H = system.residual(x, reading), system.linear_output(x, reading)[1]
    return parabolas(lambda at: wrap(residual - system.residual(at, reading), system.angles), x, H, root, system.box)
