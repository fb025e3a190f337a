"""Judging a window's saturated readings again, in the light of all its other readings.

Each stands in the window as the ordinary reading that taught the filter as much. Later data may show that the state
was far beyond the end, and that reading must then let go; or that it was barely there, and it must then hold. So it is
taken out of the smoothed estimate, and matched anew to what is left. This is Minka's expectation propagation.
"""

import math

import casadi as ca
import numpy as np

from mhe.algebra.censoring import cut_off
from mhe.arrays import Array
from mhe.linalg.matrices import product
from mhe.linalg.roots import cholesky, solve_lower
from mhe.runtime.kernel import Kernel
from mhe.solvers.covariance import Smoother
from mhe.solvers.linearization import Linearization
from mhe.solvers.local import LocalSolver
from mhe.solvers.solution import Solution
from mhe.window.problem import Problem
from mhe.window.window import Window

# A revision that would move the estimate by fewer standard deviations than this is not worth a solve.
_SETTLED = 0.02
# Readings of nearly the same state all let go at once, and then all hold at once. So unless a revision is this much
# smaller than the last, the damping factor is halved, down to the least.
_SHRINKING = 0.8
_LEAST_DAMPING = 0.1


class ExpectationPropagation:
    """It solves a window again at ``most`` so many times."""

    def __init__(self, linear: Linearization, smoother: Smoother, local: LocalSolver, most: int) -> None:
        self._work = linear.work
        self._smoother = smoother
        self._local = local
        self._most = most
        self._ends = linear.problem.data["ends"]
        self._readings = linear.work.data[:, linear.problem.data["reading"]]
        self._revision = _revision(linear.problem)

    def revise(self, window: Window, belief: Array, solution: Solution) -> Solution:
        """The solution that the window and the belief hold, once their saturated readings agree with it."""
        if not window.data[:, self._ends].any():
            return solution
        latest = solution
        damping = 1.0
        before = math.inf
        for _ in range(self._most):
            if not self._smoother.smooth(window):
                break
            change = self._revise_readings(window, 1.0)
            if not change >= _SETTLED:
                break
            if change >= _SHRINKING * before:
                damping = max(damping / 2, _LEAST_DAMPING)
            before = change
            if damping < 1 and math.isnan(self._revise_readings(window, damping)):
                break
            found = self._local.solve(cold=False)
            if not found.usable:
                break
            self._work.store(window, belief)
            latest = found._replace(local_cost=solution.local_cost)
        return latest

    def _revise_readings(self, window: Window, damping: float) -> float:
        """Write them into the work space's data. The result is the largest change, or NaN if one is not finite."""
        largest = 0.0
        for k in range(self._work.stages):
            if np.count_nonzero(window.data[k, self._ends]) > 0:
                self._revision.load(window.data[k], window.iterate[k], self._smoother.P[k], damping)
                if not self._revision.attempt():
                    return math.nan
                self._readings[k] = self._revision.outputs[0]
                largest = max(largest, self._revision.outputs[1].item(0))
        return largest


def _revision(problem: Problem) -> Kernel:
    """``(data, iterate, P, damping)`` to the stage's reading, revised by that share; and what that changes."""
    system = problem.system
    kind = system.kind
    channels = system.saturating
    sizes = problem.data.size, problem.iterate.size, system.n**2, 1
    data, iterate, P, damping = symbols = [kind.sym("x", size) for size in sizes]
    stage = problem.stage(data, iterate)
    side, end, own = ca.vertsplit(data[problem.data["ends"]], len(channels))
    r, H, L = system.linear_output(stage.x, problem.weighted(stage))
    y, _, _, root = stage.reading

    # The cavity distribution: by channel, the precision of its innovation given all other readings, and its mean.
    inverse = solve_lower(L, kind.eye(system.ny))
    HPH = product(product(H, ca.reshape(P, system.n, -1)), H.T)
    weights = product(inverse.T, inverse[:, channels])
    precision = ca.sum1(inverse[:, channels] ** 2).T - ca.sum1(weights * product(HPH, weights)).T
    variance = ca.fmax(1 / precision - ca.sum2(L[channels, :] ** 2) + own, 1e-6 * own)
    *_, offset, extra = cut_off(weights.T @ r / precision - (y[channels] - end), ca.sqrt(variance), side)

    R = kind(ca.densify(product(root, root.T)))
    old = 1 / ca.diag(R)[channels]
    new = 1 / (own + extra)
    damped = old + damping * (new - old)
    shift = end + offset - y[channels]
    y = kind(y)
    y[channels] += ca.if_else(side, damping * new * shift / damped, 0)
    for i, channel in enumerate(channels):
        R[channel, channel] = ca.if_else(side[i], 1 / damped[i], R[channel, channel])
    pull = new * (shift + r[channels]) - old * r[channels]
    smoothed = ca.densify(ca.diag(HPH))[channels]
    change = ca.if_else(side, ca.fabs(pull) * ca.sqrt(smoothed) + ca.fabs(new - old) * smoothed / 2, 0)
    reading = system.reading.pack(**stage.reading._replace(y=y, root=cholesky(R))._asdict())
    return Kernel("revise", symbols, [reading, ca.mmax(change)])
