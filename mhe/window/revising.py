"""Judging a window's saturated readings again, in the light of all its other readings.

Each stands in the window as the ordinary reading that taught the filter as much. Later data may show that the state
was far beyond the end, and that reading must then let go; or that it was barely there, and it must then hold. So it is
taken out of the smoothed estimate, and matched anew to what is left. This is Minka's expectation propagation.
"""

import math
from dataclasses import replace

import casadi as ca

from mhe.algebra.censoring import cut_off
from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.linalg.matrices import product
from mhe.linalg.roots import cholesky, solve_lower
from mhe.runtime.kernel import Kernel
from mhe.runtime.portable import is_portable
from mhe.window.elimination import smoothed_covariances
from mhe.window.problem import Solution
from mhe.window.solving import WindowSolver
from mhe.window.window import Window

# A revision that would move the estimate by fewer standard deviations than this is not worth a solve.
_SETTLED = 0.02


class Reviser:
    def __init__(self, solver: WindowSolver) -> None:
        self._solver, self._revise = solver, self._build(solver)
        if is_portable():
            smoothed_covariances(solver.linear)

    def revised(self, window: Window, solution: Solution, newest: Array, most: int) -> tuple[Window, Solution]:
        """The window and its solution, after at ``most`` so many revisions."""
        stages, share, before = window.saturated(), 1.0, math.inf
        for _ in range(most if stages and solution.belief is not None else 0):
            try:
                P = self._solver.riccati.covariances(window, solution.iterate, newest)
                given = [(window.data[k], solution.iterate[k], P[k]) for k in stages]
                change = max(self._revise(*it, 1)[1].item() for it in given)
                if change < _SETTLED:
                    break
                # Readings of nearly the same state all let go at once, and then all hold at once.
                share, before = share if change < 0.8 * before else max(share / 2, 0.1), change
                other = window.with_readings(stages, [self._revise(*it, share)[0] for it in given])
            except NotFiniteError:
                break
            other, found = self._solver.solve(replace(other, iterate=solution.iterate, memory=solution.memory), newest)
            if found.belief is None:
                break
            window, solution = other, replace(found, note=solution.note or found.note)
        return window, solution

    @staticmethod
    def _build(solver: WindowSolver) -> Kernel:
        """``(data, iterate, P, share)`` to the stage's reading, revised by that share; and what that changes."""
        problem, system, kind = solver.problem, solver.problem.system, solver.problem.system.kind
        sizes = problem.data.size, problem.iterate.size, system.n**2, 1
        data, iterate, P, share = symbols = [kind.sym("x", size) for size in sizes]
        stage, channels = problem.stage(data, iterate), system.saturating
        side, end, own = ca.vertsplit(data[problem.data["ends"]], len(channels))
        (r, H, L), (y, _, _, root) = system.linear_output(stage.x, problem.weighted(stage)), stage.reading

        # By channel, the precision of its innovation given all other readings, and its pull on the estimate.
        inverse, spread = solve_lower(L, kind.eye(system.ny)), product(product(H, ca.reshape(P, system.n, -1)), H.T)
        weights = product(inverse.T, inverse[:, channels])
        precision = ca.sum1(inverse[:, channels] ** 2).T - ca.sum1(weights * product(spread, weights)).T
        variance = ca.fmax(1 / precision - ca.sum2(L[channels, :] ** 2) + own, 1e-6 * own)
        *_, offset, extra = cut_off(weights.T @ r / precision - (y[channels] - end), ca.sqrt(variance), side)

        R = kind(ca.densify(product(root, root.T)))
        old, new = 1 / ca.diag(R)[channels], 1 / (own + extra)
        blend, shift = old + share * (new - old), end + offset - y[channels]
        y, doubt = kind(y), ca.densify(ca.diag(spread))[channels]
        y[channels] += ca.if_else(side, share * new * shift / blend, 0)
        for i, channel in enumerate(channels):
            R[channel, channel] = ca.if_else(side[i], 1 / blend[i], R[channel, channel])
        pull = new * (shift + r[channels]) - old * r[channels]
        change = ca.if_else(side, ca.fabs(pull) * ca.sqrt(doubt) + ca.fabs(new - old) * doubt / 2, 0)
        reading = system.reading.pack(**stage.reading._replace(y=y, root=cholesky(R))._asdict())
        return Kernel("revise", symbols, [reading, ca.mmax(change)])
