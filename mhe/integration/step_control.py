"""Step control of the default integrator: each interval's level is chosen by comparing it with steps half as long."""

import math
from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.integration.flow import LADDER, Flow, Piecewise, Stepped
from mhe.integration.modes import Modes
from mhe.integration.schemes import RK4, Radau, split
from mhe.model.graphs import may_jump, uses
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, Kernel

_STEPS = tuple(rung.steps for rung in LADDER)
_IMPLICIT = LADDER.index(Radau(2))
# The costlier levels may leave more error, up to this factor: at a kink, it falls only slowly with the steps.
_SLACK = tuple(min(max(rung.steps / (8 if isinstance(rung, RK4) else 2), 1.0) ** 2, 100.0) for rung in LADDER)
# Only at a kink does the sensitivity get all of that slack. Elsewhere, more steps mend it quickly.
_SMOOTH_SLACK = 10.0
# From this level on, Radau may be the cheaper. It is where a mode is so many times as fast as the interval.
_MANY = LADDER.index(RK4(64))
_STIFF = 120
#: Rates that still chatter at this level are sliding along a jump, where no number of steps would do.
SLIDING = LADDER.index(RK4(512))
# An error of so many tolerances, 3% of the state's movement and uncertainty, is still fit for use.
_ROUGH = 3e4
# After an error of more tolerances than this, the next level would miss too.
_FAR_OFF = 5
# A step's error grows with the fifth power of the slopes. So much of a change in those calls for a new check.
_CHANGED = 0.25


class Trial(NamedTuple):
    """A level's ``error`` as a multiple of its tolerance; and for Radau, the fastest mode's ``rate`` per interval."""

    error: float
    level: int
    chatters: bool = False
    rate: float = 0.0


class _Search(NamedTuple):
    last: Trial
    best: Trial
    trials: int


class Choice(NamedTuple):
    """The ``level`` for an interval, and the one to try first on the next.

    One that is not ``accurate`` missed its tolerance, and may not even be ``usable``. Shorter intervals may do better,
    unless the rate ``jumps``.
    """

    level: int
    hint: int
    accurate: bool = True
    usable: bool = True
    jumps: bool = False


#: The choice of the lowest level, or where there is none to make.
EXACT = Choice(0, 0)


class StepControl:
    """It chooses the level, which sets the method and its number of steps.

    The tolerance is 1e-6 of each state's movement plus its uncertainty ``std``. The sensitivity to a displacement by
    ``std`` must also be accurate to 1e-4: at rest, the state alone would hide an unstable scheme.
    """

    def __init__(self, flow: Stepped, compiler: Compiler) -> None:
        model = flow.model
        self._flow = flow
        self._n = model.dynamics.numel_in(0)
        self._kinked = any(model.kinks[1])
        self.may_jump = may_jump(model.dynamics)
        self._modes = Modes(flow, compiler)
        sizes = self._n, self._n, model.dynamics.numel_in(1), 1, 1
        symbols = [flow.kind.sym("x", size) for size in sizes]
        self._probe = Buffered(compiler(ca.Function("probe", symbols, self._errors(*symbols))))
        self._x, self._std, self._u, self._dt, self._level = self._probe.inputs
        self._found, self._end = self._probe.outputs
        self._noise = Kernel("noise", symbols, [self._noise_error(*symbols)], compiler) if model.white else None
        self._varying_noise = model.white and uses(model.noise, 0)

    def unaided(self, x: Array, u: Array, dt: float) -> int:
        """The level for a state with no known uncertainty or hint."""
        return self.choose(x, 0 * x, u, dt, 0).level

    def is_sliding(self, level: int) -> bool:
        """Whether this level has so many steps that the rate probably jumps within its interval."""
        return _STEPS[level] >= _STEPS[SLIDING]

    def change(self) -> ca.Function:
        """``(x, checked, std, u, dt)`` to above 1 if the level chosen at ``checked`` may not serve at ``x``."""
        slopes = self._flow.model.slopes
        x, u, _ = slopes.sx_in()
        checked, std, dt = (ca.SX.sym("x", size) for size in (self._n, self._n, 1))
        unit = self._unit(checked, std)
        here, there = (ca.diag(dt / unit) @ slopes(point, u, 0)[1] @ ca.diag(unit) for point in (x, checked))
        change = _largest(here - there) / (_CHANGED * (_largest(there) + 0.1))
        return ca.Function("change", [x, checked, std, u, dt], [change])

    def choose(self, x: Array, std: Array, u: Array, dt: float, hint: int, lower: bool = True) -> Choice:
        """The search starts at ``hint``, and goes down only if it may ``lower`` the level."""
        self._x[...] = x
        self._std[...] = std
        self._u[...] = u
        self._dt[0] = dt
        return self._search(hint, lower)

    def _search(self, hint: int, lower: bool) -> Choice:
        first = self._try(hint)
        if first.error <= 1:
            if hint == 0:
                return EXACT
            if lower:
                return self._lowered(first)
            return Choice(hint, hint)
        # Few steps of RK4; then Radau, if the plant is stiff; and then many of RK4.
        search = self._climb(_Search(first, first, 1), hint, _MANY)
        reached = search.last.level
        if search.last.error > 1 and (reached >= _IMPLICIT or self._is_stiff(search.last)):
            search = self._climb(search, max(reached, _IMPLICIT - 1), len(LADDER) - 1)
        best = self._climb(search, reached if reached < _IMPLICIT else _MANY - 1, _IMPLICIT - 1).best
        if best.error <= 1:
            return Choice(best.level, best.level)
        if math.isfinite(best.error) and (self.may_jump or best.chatters):
            return Choice(max(best.level, SLIDING), SLIDING, accurate=False, jumps=True)
        return Choice(best.level, best.level, accurate=False, usable=best.error * _SLACK[best.level] <= _ROUGH)

    def _climb(self, search: _Search, level: int, top: int) -> _Search:
        """Try levels above ``level``, up to ``top``, until one is accurate."""
        while level < top and search.last.error > 1:
            if self.may_jump and search.last.chatters and search.last.level >= SLIDING:
                break
            far_off = search.trials > 1 and search.last.error > _FAR_OFF and level + 1 < _MANY
            level += 2 if far_off else 1
            trial = self._try(level)
            search = _Search(trial, trial if trial.error < search.best.error else search.best, search.trials + 1)
        return search

    def _lowered(self, trial: Trial) -> Choice:
        """Go down from a level that is accurate: at once if that saves most of its steps, else on the next interval."""
        level = trial.level
        if level >= _IMPLICIT and trial.rate < 0.8 * _STIFF:
            stable = 0
            while stable < _MANY and _STEPS[stable] <= trial.rate / 2:
                stable += 1
            return Choice(level, stable)
        error = 1.5 * trial.error * _SLACK[level]  # With a safety factor. It grows with the step's fourth power.
        lower = level
        while (
            lower != 0 and lower != _IMPLICIT and error * (_STEPS[level] / _STEPS[lower - 1]) ** 4 <= _SLACK[lower - 1]
        ):
            lower -= 1
        if 4 * _STEPS[lower] > _STEPS[level]:
            return Choice(level, max(lower, level - 1))
        if self._try(lower).error <= 1:
            return Choice(lower, lower)
        return Choice(level, level - 1)

    def _try(self, level: int) -> Trial:
        self._level[0] = level
        self._end[0] = math.nan
        if not self._probe.attempt():
            return Trial(math.inf, level)
        state, sensitivity, chatter = self._found.tolist()
        slack = _SLACK[level]
        if not self._kinked:
            slack = min(slack, _SMOOTH_SLACK)
        error = math.inf
        if math.isfinite(state + sensitivity):
            error = max((state + chatter) / _SLACK[level], sensitivity / slack)
        rate = 0.0
        if level >= _IMPLICIT and error <= _ROUGH:
            rate = self._modes.along_radau(self._x, self._u, self._dt.item(0), _STEPS[level])
            error = error if rate < math.inf else math.inf
        if self._noise is not None and error <= 1 and (self._varying_noise or level >= _IMPLICIT):
            self._noise.load(self._x, self._std, self._u, self._dt, level)
            if not self._noise.attempt():
                return Trial(math.inf, level)
            error = max(error, self._noise.outputs[0].item(0) / slack)
        return Trial(error, level, chatter > _SLACK[level], rate)

    def _is_stiff(self, trial: Trial) -> bool:
        """Whether Radau may do better than the last trial."""
        # Without a jump, rates that chatter have a steep slope between them, which the path may never land on.
        if not self.may_jump and trial.chatters:
            return True
        dt = self._dt.item(0)
        return max(self._modes.at(self._x, self._u, dt).rate, self._modes.at(self._end, self._u, dt).rate) > _STIFF

    def _noise_error(
        self, x: Expression, std: Expression, u: Expression, dt: Expression, level: Expression
    ) -> Expression:
        """The error of the variances that white noise builds up, in tolerances."""
        flow = self._flow
        end = _in_two(lambda z, dt: flow.moments(level, z, u, 0, dt), ca.horzcat(x, ca.DM(self._n, self._n)), dt)
        coarse = ca.diag(flow.noise(x, u, dt, level))
        fine = ca.diag(split(end)[1])
        return _worst(ca.fabs(coarse - fine) / (5e-5 * (ca.fabs(fine) + 1e-8 * std**2) + 1e-200))

    def _unit(self, x: Expression, std: Expression) -> Expression:
        """How far to displace each state. One that is known exactly counts too, for the noise that may reach it."""
        return std + 1e-5 * ca.fabs(x) + self._flow.typical

    def _errors(
        self, x: Expression, std: Expression, u: Expression, dt: Expression, level: Expression
    ) -> list[Expression]:
        """The errors of the state, of a displacement and from chattering rates, in tolerances; and the final state."""
        # Uneven, so that the displacement misses no mode of a symmetric plant.
        unit = self._unit(x, std)
        probe = self._flow.probe()
        z = ca.horzcat(x, unit * np.cos(1 + 2.4 * np.arange(self._n)))
        coarse, hidden = probe(level, z, u, 0, dt)
        fine = _in_two(lambda z, dt: probe(level, z, u, 0, dt)[0], z, dt)
        end, moved = split(fine)
        state, slope = split(ca.fabs(coarse - fine))
        size = ca.fabs(end - x) + std + 1e-5 * ca.fabs(x) + 1e-6 * self._flow.typical
        errors = state / (1e-6 * size), slope / (1e-4 * (unit + ca.fabs(moved))), hidden / (1e-6 * size)
        return [ca.vertcat(*map(_worst, errors)), end]


class PiecewiseControl(StepControl):
    """One level for all the pieces into which delayed inputs cut an interval."""

    def __init__(self, flow: Stepped, compiler: Compiler) -> None:
        super().__init__(flow, compiler)
        u = ca.SX.sym("u", len(self._u))
        dt = ca.SX.sym("dt")
        pieces = ca.horzcat(*(ca.vertcat(length, held) for held, length in flow.model.pieces(u, dt)))
        self._cut = Buffered(ca.Function("pieces", [u, dt], [ca.densify(pieces)]))
        (self._pieces,) = self._cut.outputs
        self._lowest = np.zeros(1)  # Of the pieces' levels.

    def choose(self, x: Array, std: Array, u: Array, dt: float, hint: int, lower: bool = True) -> Choice:
        self._cut.load(u, dt)
        self._cut.attempt()
        self._std[...] = std
        first = self._along(x, hint, lower)
        if first.level < _IMPLICIT or self._lowest.item(0) >= _IMPLICIT:
            return first
        # Few Radau steps may not do for a piece that took many of RK4.
        return self._along(x, first.level, lower=False)._replace(hint=first.hint)

    def _along(self, x: Array, hint: int, lower: bool) -> Choice:
        self._x[...] = x
        self._lowest[0] = math.inf
        whole = EXACT
        for k in range(len(self._pieces)):
            if not self._pieces[k, 0] > 0:
                continue
            self._dt[0] = self._pieces[k, 0]
            self._u[...] = self._pieces[k, 1:]
            piece = self._search(hint, lower)
            self._lowest[0] = min(self._lowest.item(0), piece.level)
            whole = Choice(
                max(whole.level, piece.level),
                max(whole.hint, piece.hint),
                whole.accurate and piece.accurate,
                whole.usable and piece.usable,
                whole.jumps or piece.jumps,
            )
            if np.isfinite(self._end).all():
                self._x[...] = self._end
        return whole


def control_of(flow: Flow, compiler: Compiler) -> StepControl | None:
    """None if the flow has no levels to choose from."""
    kind, flow = (PiecewiseControl, flow.flow) if isinstance(flow, Piecewise) else (StepControl, flow)
    return kind(flow, compiler) if isinstance(flow, Stepped) and len(flow.rungs) > 1 else None


def _in_two(run: Callable[[Expression, Expression], Expression], z: Expression, dt: Expression) -> Expression:
    """A run over two parts of the interval. They are uneven, so that no period of the plant fits all steps alike."""
    return run(run(z, dt / math.sqrt(5)), dt - dt / math.sqrt(5))


def _largest(M: Expression) -> Expression:
    return ca.norm_inf(M) if M.nnz() else 0


def _worst(errors: Expression) -> Expression:
    """The largest; or NaN if one is, which ``mmax`` would pass over."""
    return ca.mmax(ca.densify(errors)) + 1e-300 * ca.sum1(errors)
