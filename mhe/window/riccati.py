"""Gauss-Newton on the window problem. The arithmetic is in CasADi functions; this file only decides what runs next."""

import math
import time
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.runtime.portable import offer
from mhe.window.averages import Averages
from mhe.window.bundle import Bundle
from mhe.window.dense import DenseSweep
from mhe.window.elimination import smoothed_covariances
from mhe.window.linearization import Linearization
from mhe.window.losses import Squared
from mhe.window.pivoting import Pivoting, StuckError, Swept
from mhe.window.problem import LONG, Settings, Solution
from mhe.window.window import Window

# The distance from the solution at which to stop, in units of the state's uncertainty; and the most iterations.
_EXACT, _ROUGH, _BRIEF = (1e-7, 60), (1e-2, 25), (1e-3, 8)
UNSETTLED = "The solve did not settle, as the ode jumps within the window."
_ASTRAY = "The solve did not settle, as its steps went to and fro across the model's kinks."
# Below this length a step is taken on trust: the merit function would reject good ones for their curvature.
_SHORT = 0.1
_MOST_HALVINGS = 12
# A whole log is held up by kinks after so many iterations. Its averages end when they move this little, or so late.
_PATIENCE, _CLOSE, _MOST_AVERAGES = 10, 0.02, 200
# A restart over more stages than this ends in averages too.
_MANY = 200
# Where a rate has a kink, each step of the integrator has one of its own. Its slopes are no more exact than this.
_RIPPLED = 1e-4
# A numeric function's own noise keeps steps from shrinking. That ends the search if they are about this short.
_NOISY = 1e-2

#: The sweep that holds the answer, its cost, the limit that cut the search short, and whether that is on a kink.
_End = tuple[Swept, float, str, bool]


class Riccati:
    """Linearises, solves by sweeps until the right limits are held, and searches along the step."""

    def __init__(self, linear: Linearization, settings: Settings, compiler: Compiler) -> None:
        problem, self._linear, self._settings = linear.problem, linear, settings
        self._robust, self._n = not isinstance(problem.loss, Squared), problem.system.n
        self._linearize = Buffered(compiler.staged(linear.function, linear.instructions))
        self._arrival, self._newest, self._data, self._point, self._blend = self._linearize.inputs
        self._table, self.scale, self._at_limit, self._merit = self._linearize.outputs
        self._shape = (linear.stages, problem.iterate.size)
        # The distance sums over all states and stages, so a large model is allowed up to ten times as much.
        slack = min(max(0.4 * math.sqrt(self._n * linear.stages), 1), 10) if problem.system.large else 1
        self._exact = slack * _EXACT[0], _EXACT[1]
        self._noisy = slack * _NOISY * problem.system.equations.numeric
        self._rippled = _RIPPLED * (problem.system.equations.continuous and any(problem.system.equations.kinks[1]))
        offer(TOLERANCE=self._exact[0], RIPPLE=self._rippled, ROBUST=self._robust)
        resumes = problem.system.flow.remembers and settings.solver == "riccati" and not problem.loss.kink
        #: The columns of a window's ``memory``: each stage's last linearisation point, and 1 if it is a warm start.
        self.width = problem.iterate.size + 1 if resumes else 0
        self._limited = bool(settings.reached(math.inf, math.inf))
        u = self._data.reshape(linear.stages, -1)[-1, problem.data["reading"]][problem.system.reading["u"]]
        given = [self._arrival, self._point, self._table, self.scale, u]
        self._pivoting = Pivoting(linear, given, compiler)
        self._free, self._kinked = self._pivoting.free, problem.system.equations.kinked
        self._at_limit = self._at_limit.reshape(self._pivoting.sides.shape)
        self._bundle = cache(partial(Bundle, linear, self._data, given, compiler))
        self._long = linear.stages > LONG
        if self._kinked and not self._long:
            self._bundle()  # No later step is to wait for it.

    @property
    def misfit(self) -> tuple[float, float]:
        """Twice the cost at the last linearisation, and the number of readings."""
        return 2 * self._merit.item(0), self._merit.item(4)

    @property
    def at_a_limit(self) -> bool:
        """Whether the last linearisation was at a bound or a constraint."""
        return self._merit.item(3) > 0

    def solve(self, window: Window, newest: Array, started: float, brief: bool = False) -> Solution:
        """The solution with its belief, or a ``failure`` that says why there is none. A ``brief`` solve ends soon."""
        memory, start = window.memory, window.iterate
        if self.width:
            # The last points are as good a start as the solution that they led to, and their integration is remembered.
            start = np.where(memory[:, -1:], memory[:, :-1], start)
        self._load(window, start, newest, blend=1)
        try:
            tolerance, most = _BRIEF if brief else self._exact
            sweep, cost, limit, on_a_kink = self._iterate(started, tolerance, most, brief)
            if self.width:
                memory = np.column_stack((self._point.reshape(self._shape), np.full(len(memory), not limit)))
                memory[-1] = 0
            _, offset, _, _, readings = self._merit.tolist()
            iterate, plain = sweep.target.copy(), sweep is self._free and not self._robust
            belief = sweep.belief.copy() if plain else self.belief(window, iterate, newest)
        except StuckError as stuck:
            return Solution(window.iterate, window.memory, "riccati", failure=str(stuck))
        except NotFiniteError:
            return Solution(window.iterate, window.memory, "riccati", failure="its step was not finite")
        misfit = 2 * (cost + offset), readings
        return Solution(iterate, memory, "riccati", "", limit, "", belief, misfit, on_a_kink)

    def explore(self, window: Window, start: Array, newest: Array) -> tuple[float, Array]:
        """Twice the cost of the minimum that a start leads to, roughly, and its iterate. Infinite if none was found."""
        try:
            self._load(window, start, newest, blend=1)
            sweep, cost, _, _ = self._iterate(time.perf_counter(), *_ROUGH)
        except (StuckError, NotFiniteError):
            return math.inf, start
        return 2 * (cost + self._merit.item(1)), sweep.target.copy()

    def belief(self, window: Window, iterate: Array, newest: Array) -> Array:
        """The newest state, with the covariance of the Kalman recursion along the iterate. No limit narrows it."""
        self.table(window, iterate, newest)
        self._free.evaluate()
        belief = self._free.belief.copy()
        belief[: self._n] = iterate[-1, : self._n]
        if not math.isfinite(belief.sum()):
            raise NotFiniteError
        return belief

    def covariances(self, window: Window, iterate: Array, newest: Array) -> Array:
        """The covariance of each stage's state given the whole window, a flattened row each."""
        self.table(window, iterate, newest)
        if isinstance(self._free, DenseSweep):
            return self._free.covariances()
        return self._smoother(self._arrival[self._linear.arrival["root"]], self._table)

    @cached_property
    def _smoother(self) -> Callable[[Array, Array], Array]:
        return smoothed_covariances(self._linear)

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

    def _iterate(self, started: float, tolerance: float, most: int, brief: bool = False) -> _End:
        pivoting, kinked, held = self._pivoting, self._kinked, self.at_a_limit
        # A whole log starts from filtered estimates, whose long stretches on a limit would let go one row per sweep.
        pivoting.sides[...] = 0 if self._long else self._at_limit
        before, last, share, penalty, behind = math.nan, None, 1.0, 0.0, self._point
        # Cuts are dear in a whole log, so they are kept for the exact solves of a short one, and for IPOPT.
        rough = tolerance >= _ROUGH[0] and self._linear.stages > _MANY
        averaged = (kinked and rough) or (self._long and (brief or (kinked and self._settings.solver == "riccati")))
        for iteration in range(1, (most := self._settings.max_iterations or most) + 1):
            sweep, length, cost = self._measured(*pivoting.settle(held))
            # Steps shrink by a steady ratio, so the last two tell how far is left to go.
            rate = length / before
            if length <= tolerance or (share == 1 and length < 1e-3 and length * rate <= tolerance * (1 - rate)):
                return sweep, cost, "", False
            if self._noisy and self._stalled(before, length, iteration):
                return sweep, cost, "", True
            if self._limited and (limit := self._settings.reached(iteration, time.perf_counter() - started)):
                return sweep, cost, limit, False
            # A whole log crosses many kinks on its way, which slows the first steps without stopping them.
            held_up = not share or iteration >= min(most, _PATIENCE) or (rate > 0.5 and before < 2 * _SHORT)
            if averaged and held_up:
                return self._by_averages(sweep, length, cost)
            if brief and (iteration == most or not share):
                return sweep, cost, UNSETTLED, False
            if kinked and not (brief or averaged) and (held_up if self._long else rate > 0.5 or share < 1):
                rest = range(iteration, (self._settings.max_iterations or 2 * most) + 1)
                return self._with_cuts(self._bundle(), behind, started, tolerance, rest)
            step, held = sweep.step, sweep is not self._free
            self._trust_newton()
            if length > _SHORT:
                (share, penalty), last = self._search(step, cost, penalty), None
                if not (share or kinked or brief):
                    raise StuckError("no step along its direction lowered the cost")
            else:
                share, last = self._damped(step, last, share), step.copy() if iteration > 2 else None
                self._point += step if share == 1 else share * step
                self._linearize.evaluate()
            if kinked:
                behind = self._across(step, share)
            before = length
        raise StuckError(f"it had not converged after {most} iterations")

    def _with_cuts(self, bundle: Bundle, behind: Array, started: float, tolerance: float, iterations: range) -> _End:
        """Go on from steps that have stopped shrinking, as they do when they cross a kink to and fro."""
        bundle.start(self._pivoting.sides)
        penalty, before, settled = 0.0, math.inf, math.nan
        for iteration in iterations:
            bundle.remember(behind)
            sweep, length, cost = self._measured(*bundle.solve())
            trusted = not bundle.draw_in(length)
            if self._stalled(before, length, iteration) or (tolerance < length < self._rippled):
                return sweep, cost, "", True
            if length <= tolerance or 0.7 * before < length <= 100 * tolerance:
                # Far points leave a doubt, and so do steps that rounding keeps from shrinking. The same cost ends it.
                if (trusted and length <= tolerance) or abs(cost - settled) <= 1e-3 * tolerance * (1 + cost):
                    return sweep, cost, "", bundle.on_a_kink
                settled = cost
            if self._limited and (limit := self._settings.reached(iteration, time.perf_counter() - started)):
                return sweep, cost, limit, False
            step, share, before = sweep.step, 1.0, length
            self._trust_newton()
            if length > _SHORT:
                share, penalty = self._search(step, cost, penalty)
            else:
                self._point += step
                self._linearize.evaluate()
            behind = self._across(step, share)
        raise StuckError(f"it had not converged after {iterations[-1]} iterations")

    def _by_averages(self, sweep: Swept, length: float, cost: float) -> _End:
        """Go on from the steps of a whole log that have stopped shrinking, until their average is short twice."""
        averages, point, before, limit = Averages(self.scale), self._point.reshape(self._shape), math.inf, _ASTRAY
        for _ in range(_MOST_AVERAGES):
            if length < _CLOSE:
                return sweep, cost, "", True
            point[...], left = averages.following(point, sweep.target)
            self._linearize.evaluate()
            if max(before, left) < _CLOSE:
                limit = ""
                break
            (sweep, length, cost), before = self._measured(*self._pivoting.settle(sweep is not self._free)), left
        sweep.target[...] = point
        return sweep, self._merit.item(0) - self._merit.item(1), limit, True

    def _measured(self, sweep: Swept, length: float, cost: float) -> tuple[Swept, float, float]:
        """A whole log's step is as long as its longest stage's. Their sum would grow with the rows."""
        if self._long:
            step, x = (each.reshape(self._shape)[:, : self._n] for each in (sweep.step, self._point))
            length = math.sqrt(np.square(step / (self.scale + 1e-6 * np.abs(x))).sum(axis=1).max())
        return sweep, length, cost

    def _stalled(self, before: float, length: float, iteration: int) -> bool:
        """Whether steps have stopped shrinking because of a numeric function's noise. Later iterations allow more."""
        return before <= length < self._noisy * min(max(iteration - 10, 1), 20)

    def _across(self, step: Array, share: float) -> Array:
        """The point most likely to lie across a kink: where a full step came from, or the last that was refused."""
        return self._point - step if share == 1 else self._point + max(share, 0.5**_MOST_HALVINGS) * step

    def _trust_newton(self) -> None:
        """Reweighting is safe but slow, and Newton's method fast but rash: trust it more after each full step."""
        if self._robust:
            self._blend[0] = max(self._blend[0] / 10, 1e-4)

    def _damped(self, step: Array, last: Array | None, share: float) -> float:
        """Large residuals make Gauss-Newton overshoot. Two steps in a row show by how much."""
        if last is None:
            return 1.0
        a, b = (each.reshape(self._shape)[:, : self._n] / self.scale for each in (last, step))
        shrunk = 1 - np.vdot(a, b) / np.vdot(a, a)
        return 1.0 if shrunk <= 1.2 * share else max(share / shrunk, 0.02)

    def _search(self, step: Array, model: float, penalty: float) -> tuple[float, float]:
        """Move by a share of the step, halved until cost plus penalised infeasibility falls; and linearise there.

        The share is zero if none will do.
        """
        cost, offset, infeasibility, _, _ = self._merit.tolist()
        if infeasibility > 1e-9:
            # The least penalty at which the step leads downhill, doubled.
            penalty = max(penalty / 2, 2 * (model + offset - cost) / infeasibility)
        merit = cost + penalty * infeasibility
        promised, share = merit - model - offset, 1.0
        self._point += step
        for _ in range(_MOST_HALVINGS):
            self._linearize.evaluate()
            cost, _, infeasibility, _, _ = self._merit.tolist()
            if cost + penalty * infeasibility <= merit - 1e-4 * share * promised:
                return share, penalty
            share /= 2
            self._point -= share * step
            self._blend[0] = 1
        self._point -= share * step
        self._linearize.evaluate()
        return 0.0, penalty
