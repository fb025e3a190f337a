"""A sigma-point arrival cost whose covariance survives clipping."""

from dataclasses import dataclass

import casadi as ca

from mhe.algebra.box import Box
from mhe.algebra.parabolas import output_parabolas, parabolas
from mhe.linalg.matrices import product
from mhe.plugins import ArrivalCost, Belief, Departure, System, triangular
from mhe.window.arrival import on_matrices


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
        if system.equations.inner_noises:
            box = system.w_bounds and Box.of(*system.w_bounds)
            blocks += parabolas(lambda w: system.step(x, interval, w) - centre, calm, G, interval.root, box)
        else:
            blocks = (product(G, interval.root), *blocks)
        return Belief(centre, triangular(*blocks))
