"""Looking for a lower minimum than the one that the warm start leads to."""

from dataclasses import replace

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.model.graphs import linear
from mhe.runtime.portable import offer
from mhe.window.doubt import Doubt
from mhe.window.linearization import Linearization
from mhe.window.losses import Huber
from mhe.window.problem import Problem, Solution
from mhe.window.riccati import Riccati
from mhe.window.solving import WindowSolver
from mhe.window.starts import Starts
from mhe.window.window import Window

# Twice the cost must fall by this much. A smaller gain may be the same minimum, solved less exactly.
_GAIN = 0.01
FOUND = "A restart found a lower minimum"


def lowered(before: float, after: float) -> str:
    return f"{FOUND}: the cost fell from {before:.4g} to {after:.4g}."


def may_have_several_minima(problem: Problem) -> bool:
    """A linear model has one, under a convex loss. An angle's reading has one for each turn."""
    equations, model = problem.system.equations, problem.system.model
    others = ((equations.output, (0, 2)), (equations.constraints, (0,)), (equations.soft_constraints, (0,)))
    straight = equations.affine and all(linear(*it) for it in (*others, (equations.equalities, (0,))))
    return not (straight and problem.loss.convex and not model.angles and not model.quaternions)


class Restarts:
    """Rough Gauss-Newton solves from other starts, of which the window's own solver finishes the best."""

    def __init__(self, solver: WindowSolver) -> None:
        self._solver, self._starts, problem = solver, Starts(solver.linear), solver.problem
        self._scout, own = solver.riccati, solver.linear
        if problem.loss.kink:
            # Gauss-Newton is slow on |r|. Huber's loss lies just below it, and so has its minima nearby.
            rounded = Linearization(
                Problem(problem.system, Huber(1)), own.stages, own.arrival, own.newest, solver.compiler
            )
            self._scout = Riccati(rounded, solver.settings, solver.compiler)
        equations, self._outputs = problem.system.equations, problem.system.ny
        x, u = equations.constraints.sx_in()
        self._curved = ca.depends_on(
            ca.jacobian(ca.vertcat(equations.constraints(x, u), equations.soft_constraints(x, u)), x), x
        )
        offer(RESTARTS=True, CONVEX=problem.loss.convex, CURVED_LIMITS=self._curved)

    def reconsider(self, window: Window, solution: Solution, newest: Array) -> tuple[Window, Solution]:
        """The solution, or a lower one if it was in doubt. The window is the caller's own, and gets the new doubt."""
        doubt, (squares, readings) = window.doubt, solution.misfit
        if (calm := doubt.calm(squares, readings, self._outputs)) is not None:
            window.doubt = calm
            return window, solution
        starts = self.starts(window, solution, newest)
        if (lower := self.lower(window, solution, newest, starts)) is not None:
            lower[0].doubt = Doubt(squares=lower[1].misfit[0])
            return lower
        window.doubt = doubt.in_vain(squares, readings, self._outputs, searched=bool(starts))
        return window, solution

    def starts(self, window: Window, solution: Solution, newest: Array) -> list[Array]:
        """The iterates that may lead to another minimum."""
        if self._solver.at_a_jump(window):
            return []
        riccati = self._solver.riccati
        table = riccati.table(window, solution.iterate, newest)
        convex = self._solver.problem.loss.convex and not (self._curved and riccati.at_a_limit)
        return self._starts(replace(window, iterate=solution.iterate), table, riccati.scale, screened=convex)

    def lower(
        self, window: Window, solution: Solution, newest: Array, starts: list[Array]
    ) -> tuple[Window, Solution] | None:
        """The lowest minimum that the starts lead to, if it is lower than the solution."""
        before = solution.misfit[0]
        ends = (self._scout.explore(window, start, newest) for start in starts)
        squares, iterate = min(ends, key=lambda end: end[0], default=(np.inf, solution.iterate))
        if squares > before - _GAIN:
            return None
        window = replace(window, iterate=iterate, memory=np.zeros_like(window.memory))
        window, found = self._solver.solve(window, newest)
        if found.belief is None or found.misfit[0] > before - _GAIN:
            return None
        return window, replace(found, note=f"{lowered(before / 2, found.misfit[0] / 2)} {found.note}".strip())
