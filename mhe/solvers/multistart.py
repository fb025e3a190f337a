"""Multistart: looking for a lower minimum than the one that the warm start leads to."""

import math

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.model.graphs import linear
from mhe.solvers.linearization import Linearization
from mhe.solvers.local import SAME_COST, LocalSolver
from mhe.solvers.refinement import MeshRefinement
from mhe.solvers.solution import Solution
from mhe.solvers.sqp import SQP
from mhe.solvers.starts import families
from mhe.solvers.termination import Status
from mhe.window import schedule
from mhe.window.problem import Problem
from mhe.window.window import Window


def may_have_several_minima(problem: Problem) -> bool:
    """A linear model has one, under a convex loss. An angle's reading has one for each turn."""
    equations = problem.system.equations
    model = problem.system.model
    limits = equations.constraints, equations.soft_constraints, equations.equalities
    is_linear = equations.affine and linear(equations.output, (0, 2)) and all(linear(it, (0,)) for it in limits)
    return not (is_linear and problem.loss.convex and not model.angles and not model.quaternions)


class Multistart:
    """``rough`` solves from at ``most`` so many other starts, of which the ``local`` solver finishes the best."""

    def __init__(self, linear: Linearization, rough: SQP, local: LocalSolver, most: int) -> None:
        problem = linear.problem
        equations = problem.system.equations
        self._linear = linear
        self._work = linear.work
        self._rough = rough
        self._local = local
        self._refinement = local if isinstance(local, MeshRefinement) else None
        self._most = most
        self._families = families(linear)
        self._best = np.zeros_like(linear.work.point)
        self._outputs = problem.system.ny
        self._convex_loss = problem.loss.convex
        x, u = equations.constraints.sx_in()
        limits = ca.vertcat(equations.constraints(x, u), equations.soft_constraints(x, u))
        self._curved_limits = ca.depends_on(ca.jacobian(limits, x), x)

    def improve(self, window: Window, belief: Array, solution: Solution) -> Solution:
        """The solution that the window and the belief hold; or if a search is due and finds one, a lower minimum."""
        if not schedule.is_due(window.schedule, solution.cost, solution.readings, self._outputs):
            return solution
        self._work.load(window)
        lowest = self._explore()
        if lowest < solution.cost - SAME_COST:
            self._work.start[...] = self._work.point[...] = self._best
            self._work.memory[...] = 0
            found = self._local.solve(cold=False)
            if found.usable and found.cost < solution.cost - SAME_COST:
                self._work.store(window, belief)
                schedule.restart(window.schedule, found.cost)
                return found._replace(local_cost=solution.cost)
        schedule.postpone(window.schedule, solution.cost, solution.readings, self._outputs, not math.isnan(lowest))
        return solution

    def _explore(self) -> float:
        """The lowest cost that a start leads to, whose iterate is kept. It is NaN if no start was worth a solve."""
        if self._refinement is not None and self._refinement.at_a_jump():
            return math.nan
        self._work.point[...] = self._work.start
        self._linear.reweight()
        # A loss or a constraint can have several minima of its own, even where the model is linear.
        convex = self._convex_loss and not (self._curved_limits and self._linear.at_limit.any())
        for family in self._families:
            family.screen(only_nonlinear=convex)
        lowest = math.inf
        solved = 0
        for family in self._families:
            while solved < self._most and family.take():
                solved += 1
                result = self._rough.minimize()
                if result.status < Status.NO_STEP and result.cost < lowest:
                    lowest = result.cost
                    self._best[...] = self._work.target
        return lowest if solved > 0 else math.nan
