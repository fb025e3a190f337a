"""Gauss-Newton on the window problem. The arithmetic is in CasADi functions; this file only decides what runs next."""

import math
import time
from functools import cached_property

import numpy as np

from mhe.arrays import Array
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, NotFiniteError
from mhe.window.elimination import Sweep
from mhe.window.linearization import Linearization
from mhe.window.losses import Squared
from mhe.window.problem import Settings, Solution, Window

# The distance from the solution at which to stop, in units of the state's uncertainty.
_TOLERANCE = 1e-7
# Below this length a step is taken on trust: the merit function would reject good ones for their curvature.
_SHORT = 0.1
_MOST_ITERATIONS = 60
_MOST_HALVINGS = 12


class StuckError(Exception):
    """The method can go no further on this window. The argument says why."""


class Riccati:
    """Linearises, solves by sweeps until the right limits are held, and searches along the step."""

    def __init__(self, linear: Linearization, settings: Settings, compiler: Compiler) -> None:
        self._linear, self._settings, self._compiler = linear, settings, compiler
        self._robust, self._n = not isinstance(linear.problem.loss, Squared), linear.problem.system.n
        self._linearize = Buffered(compiler.staged(linear.function, linear.instructions))
        self._arrival, self._newest, self._data, self._point, self._blend = self._linearize.inputs
        self._table, self._scale, self._at_limit, self._merit = self._linearize.outputs
        self._sides = np.zeros_like(self._at_limit)
        self._shape = (linear.stages, linear.problem.iterate.size)
        self._limited = bool(settings.reached(math.inf, math.inf))
        self._free = self._sweep(holding=False)
        if settings.solver == "riccati" and linear.rows:
            self._holding  # noqa: B018 - built now, rather than in the middle of a run

    def solve(self, window: Window, newest: Array, started: float) -> Solution:
        """The solution with its belief, or a ``failure`` that says why there is none."""
        self._load(window, window.iterate, newest, blend=1)
        try:
            sweep, limit = self._iterate(started)
            _, target, belief, _, _ = sweep.outputs
            iterate = target.copy() if target.ndim == 2 else target[None].copy()
            plain = sweep is self._free and not self._robust
            belief = belief.copy() if plain else self.belief(window, iterate, newest)
        except StuckError as stuck:
            return Solution(window.iterate, window.memory, "riccati", failure=str(stuck))
        except NotFiniteError:
            return Solution(window.iterate, window.memory, "riccati", failure="its step was not finite")
        return Solution(iterate, window.memory, "riccati", "", limit, "", belief)

    def belief(self, window: Window, iterate: Array, newest: Array) -> Array:
        """The newest state, with the covariance of the Kalman recursion along the iterate. No limit narrows it."""
        self.table(window, iterate, newest)
        self._free.evaluate()
        belief = self._free.outputs[2].copy()
        belief[: self._n] = iterate[-1, : self._n]
        if not math.isfinite(belief.sum()):
            raise NotFiniteError
        return belief

    def table(self, window: Window, iterate: Array, newest: Array) -> Array:
        """The linearisation in which each reading has the weight that the loss gives it."""
        self._load(window, iterate, newest, blend=0)
        return self._table

    def _load(self, window: Window, iterate: Array, newest: Array, blend: float) -> None:
        self._arrival[...], self._newest[...] = window.arrival, newest
        self._data[...], self._point[...] = window.data, iterate
        if self._robust:
            self._blend[:] = 1, blend
        self._linearize.evaluate()

    def _iterate(self, started: float) -> tuple[Buffered, str]:
        """The sweep that holds the answer, and the limit that cut the search short, if one did."""
        settings, held = self._settings, self._merit.item(3) > 0
        self._sides[...] = self._at_limit
        before, last, share, penalty = math.nan, None, 1.0, 0.0
        for iteration in range(1, (settings.max_iterations or _MOST_ITERATIONS) + 1):
            sweep, length, cost = self._settle(held)
            # Steps shrink by a steady ratio, so the last two tell how far is left to go.
            rate = length / before
            if length <= _TOLERANCE or (share == 1 and length < 1e-3 and length * rate <= _TOLERANCE * (1 - rate)):
                return sweep, ""
            if self._limited and (limit := settings.reached(iteration, time.perf_counter() - started)):
                return sweep, limit
            step, held = sweep.outputs[0], sweep is not self._free
            if self._robust:
                # Reweighting is safe but slow, and Newton's method fast but rash: trust it more after each full step.
                self._blend[0] = max(self._blend[0] / 10, 1e-4)
            if length > _SHORT:
                (share, penalty), last = self._search(step, cost, penalty), None
            else:
                share, last = self._damped(step, last, share), step.copy() if iteration > 2 else None
                self._point += step if share == 1 else share * step
                self._linearize.evaluate()
            before = length
        raise StuckError(f"it had not converged after {_MOST_ITERATIONS} iterations")

    def _settle(self, held: bool) -> tuple[Buffered, float, float]:
        """Solve the linearised problem by block principal pivoting: the sweep, its step's length and its cost.

        All wrong rows change side at once. That can cycle, so when it stops gaining, only the worst one does.
        """
        fewest, patience = math.inf, 0
        for _ in range(40 + 2 * self._sides.size):
            sweep = self._holding if held else self._free
            sweep.evaluate()
            square, cost, count, yielded = sweep.outputs[4].tolist()
            if not math.isfinite(square + cost):
                raise NotFiniteError
            if not count:
                if yielded > 1e-10:
                    raise StuckError("the linearised limits contradict each other")
                return sweep, math.sqrt(square), cost
            fewest, patience = (count, 3) if count < fewest else (fewest, patience - 1)
            wrong = sweep.outputs[3]
            if patience > 0:
                self._sides += np.sign(wrong)
            else:
                worst = np.abs(wrong).argmax()
                self._sides.flat[worst] += np.sign(wrong.flat[worst])
            held = bool(self._sides.any())
        raise StuckError("it could not tell which limits are active")

    def _damped(self, step: Array, last: Array | None, share: float) -> float:
        """Large residuals make Gauss-Newton overshoot. Two steps in a row show by how much."""
        if last is None:
            return 1.0
        a, b = (each.reshape(self._shape)[:, : self._n] / self._scale for each in (last, step))
        shrunk = 1 - np.vdot(a, b) / np.vdot(a, a)
        return 1.0 if shrunk <= 1.2 * share else max(share / shrunk, 0.02)

    def _search(self, step: Array, model: float, penalty: float) -> tuple[float, float]:
        """Move by a share of the step, halved until cost plus penalised infeasibility falls; and linearise there."""
        cost, offset, infeasibility, _ = self._merit.tolist()
        if infeasibility > 1e-9:
            # The least penalty at which the step leads downhill, doubled.
            penalty = max(penalty / 2, 2 * (model + offset - cost) / infeasibility)
        merit = cost + penalty * infeasibility
        promised, share = merit - model - offset, 1.0
        self._point += step
        for _ in range(_MOST_HALVINGS):
            self._linearize.evaluate()
            cost, _, infeasibility, _ = self._merit.tolist()
            if cost + penalty * infeasibility <= merit - 1e-4 * share * promised:
                return share, penalty
            share /= 2
            self._point -= share * step
            self._blend[0] = 1
        raise StuckError("no step along its direction lowered the cost")

    @cached_property
    def _holding(self) -> Buffered:
        return self._sweep(holding=True)

    def _sweep(self, holding: bool) -> Buffered:
        shared = [self._arrival, self._point, self._table, self._scale, self._sides]
        sweep = Sweep(self._linear, holding)
        return Buffered(self._compiler.staged(sweep.function, sweep.instructions), shared)
