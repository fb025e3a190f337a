"""Checking the integrator again where a solve has moved a state far from the point at which it was checked."""

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.integration.effort import SLIDING, Effort
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.runtime.portable import offer
from mhe.window.linearization import Stages
from mhe.window.window import Window


class Refiner:
    def __init__(self, linear: Stages, effort: Effort, scale: Array, compiler: Compiler) -> None:
        """``scale`` is the array in which the solver keeps the states' uncertainties."""
        problem, stages = linear.problem, linear.stages
        (data, iterate), std = problem.symbols(), ca.SX.sym("std", problem.system.n)
        stage = problem.stage(data, iterate)
        change = effort.change()(stage.x, stage.filtered, std, stage.interval.u, stage.interval.dt)
        tables, units = problem.tables(stages), ca.MX.sym("std", std.numel())
        offer(change=(one := ca.Function("change", [data, iterate, std], [change])))
        changes = one.map(stages)(*tables, units).T
        function = ca.Function("changes", [*tables, units], [changes, ca.mmax(changes)])
        self._effort, self._changes, self._scale = effort, Buffered(compiler(function)), scale

    def refined(self, window: Window, iterate: Array) -> tuple[Window | None, bool]:
        """The window with the higher levels that this iterate needs, if any; and whether those are accurate."""
        std, (changes, worst) = self._scale, self._changes.outputs
        self._changes.load(window.data, iterate, std)
        self._changes.evaluate()
        levels, accurate = {}, True
        for k in np.flatnonzero(changes > 1).tolist() if worst.item() > 1 else ():
            u, dt, level = window.interval(k)
            choice = self._effort.choose(iterate[k, : len(std)], std, u, dt, level, ease=False)
            if choice.accurate and choice.level != level:
                levels[k] = choice.level
            accurate &= choice.accurate
        return window.at_levels(levels), accurate

    def at_cliffs(self, window: Window, iterate: Array) -> Window | None:
        """The window with higher levels wherever the rate jumps close to this iterate, if it does anywhere.

        In few steps, such a jump is a cliff in the next state. No slope shows it, and a solver stops at its edge.
        """
        std, levels = self._scale, {}
        for k, x in enumerate(iterate[:-1, : len(std)]):
            u, dt, level = window.interval(k)
            choices = (self._effort.choose(x + side * std, std, u, dt, level, ease=False) for side in (0, -0.05, 0.05))
            if dt and (needed := max(choice.level if choice.usable else 0 for choice in choices)) > level:
                levels[k] = max(needed, SLIDING)
        return window.at_levels(levels)
