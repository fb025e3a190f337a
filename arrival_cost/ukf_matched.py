"""A sigma-point arrival cost whose covariance survives clipping."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

from mhe import plugins
from mhe.plugins import ArrivalCost, Belief, Box, Departure, Reading, System, on_matrices, triangular

from .ukf import step_lengths

# Points this far out match a Gaussian's fourth moment.
_REACH = math.sqrt(3)
# A shorter step, in standard deviations, would give a slope that is mostly rounding error.
_LEAST = 1e-3


@dataclass(frozen=True)
class MatchedArrival(ArrivalCost):
    """A sigma-point arrival cost whose covariance is not shrunk by clipping the points to the bounds.

    Along each column of the covariance's Cholesky factor, it fits a parabola through the mean and the two clipped
    points. The parabola's first derivative ``d`` and second derivative ``c`` add ``d d' + c c' / 2`` to the covariance.
    Where both points are clipped, ``c`` is scaled by the square of the fraction that is left of the longer step. The
    sum is never indefinite, and on a linear model it is exact however much the points are clipped.
    """

    name = "ukf-matched"

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        reading, interval, x = leaving.reading, leaving.interval, leaving.filtered
        d, c = output_parabolas(system, x, reading, prior.root)
        noise = ca.horzcat(system.linear_output(x, reading)[2], c)
        S = triangular(ca.blockcat(noise, d, ca.DM(system.n, noise.shape[1]), prior.root))[system.ny :, system.ny :]

        calm = ca.DM.zeros(system.nw)
        centre, A, G = system.linear_step(x, interval, calm)
        blocks = parabolas(lambda at: system.step(at, interval) - centre, x, A, S, system.box)
        if not system.additive_step:
            box = system.w_bounds and Box.of(*system.w_bounds)
            blocks += parabolas(lambda w: system.step(x, interval, w) - centre, calm, G, interval.root, box)
        else:
            blocks = (plugins.product(G, interval.root), *blocks)
        return Belief(centre, triangular(*blocks))


def parabolas(change: Callable[[Any], Any], centre: Any, jacobian: Any, root: Any, box: Box | None) -> tuple[Any, ...]:
    """The slopes ``d``, and a root ``c / √2`` of the variance that the bends ``c`` add, by column of ``root``.

    A parabola is fitted through ``centre``, where ``change`` is zero, and a point on each side. ``change``
    takes a column for each point.
    """
    root = ca.densify(root)
    sides = []
    for sign in (1, -1):
        lengths = step_lengths(centre, sign * root, box, _REACH)
        lengths = ca.if_else(lengths < _LEAST, 0, lengths)
        secants = change(centre + root @ ca.diag(sign * lengths)) @ ca.diag(sign * plugins.safe_inverse(lengths))
        moved = ca.repmat(lengths.T > 0, secants.shape[0])
        sides.append((lengths, ca.if_else(moved, secants, plugins.product(jacobian, root))))
    (a, ahead), (b, behind) = sides
    c = (ahead - behind) @ ca.diag(2 * plugins.safe_inverse(a + b))
    # The bend counts only as far as the bounds let the state go, which may be far less than its Gaussian would.
    return ahead - c @ ca.diag(a / 2), c @ ca.diag((ca.fmax(a, b) / _REACH) ** 2 / math.sqrt(2))


def output_parabolas(system: System, x: Any, reading: Reading, root: Any) -> tuple[Any, ...]:
    """``parabolas`` of the outputs around the state ``x``."""
    residual, H = system.residual(x, reading), system.linear_output(x, reading)[1]
    return parabolas(lambda at: system.wrap(residual - system.residual(at, reading)), x, H, root, system.box)
