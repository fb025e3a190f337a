"""Choosing each interval's level of the default integrator, by comparing it with steps about half as long."""

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import NotFiniteError
from mhe.integration.flow import LADDER, Flow, Piecewise, Stepped
from mhe.integration.schemes import RK4, Radau, split
from mhe.model.graphs import may_jump, uses
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, Kernel
from mhe.runtime.portable import offer

_STEPS = [rung.steps for rung in LADDER]
_IMPLICIT = LADDER.index(Radau(2))
# The costlier levels may leave more error, up to this factor: at a kink, it falls only slowly with the steps.
_SLACK = [min(max(rung.steps / (8 if isinstance(rung, RK4) else 2), 1) ** 2, 100) for rung in LADDER]
# From this level on, Radau may be the cheaper. It is where a mode is so many times as fast as the interval.
_MANY, _STIFF = LADDER.index(RK4(64)), 120
#: Rates that still flip to and fro at this level are sliding along a jump, where no number of steps would do.
SLIDING = LADDER.index(RK4(512))
# An error of so many tolerances, 3% of the state's movement and uncertainty, is still fit for use.
_ROUGH = 3e4
# A step follows a mode that grows or turns by this much in it. One that decays by this much in an interval is gone.
_RESOLVED, _GONE = 3, 12
# A step's error grows with the fifth power of the slopes. So much of a change in those calls for a new check.
_CHANGED = 0.25


@dataclass(slots=True)
class Trial:
    """A level's ``error`` as a multiple of its tolerance; and for Radau, the fastest mode's ``rate`` per interval."""

    error: float
    level: int
    flips: bool = False
    rate: float = 0.0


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


#: The choice where there is none to make.
EXACT = Choice(0, 0)


class Effort:
    """The default integrator's error control: it chooses the level, which sets the method and its steps.

    The tolerance is 1e-6 of each state's movement plus its uncertainty ``std``. The sensitivity to a displacement by
    ``std`` must also be accurate to 1e-4: at rest, the state alone would hide an unstable scheme.
    """

    def __init__(self, flow: Stepped, compiler: Compiler) -> None:
        model, kind, self._flow = flow.model, flow.kind, flow
        self._n, self._kinked = model.dynamics.numel_in(0), any(model.kinks[1])
        self.may_jump = may_jump(model.dynamics)
        x, std, u = (kind.sym(*it) for it in (("x", self._n), ("std", self._n), ("u", model.dynamics.numel_in(1))))
        dt, level = kind.sym("dt"), kind.sym("level")
        probe = ca.Function("probe", [x, std, u, dt, level], self._errors(x, std, u, dt, level))
        self._probe = Buffered(compiler(probe))
        ahead = flow.methods[Radau].step(x, u, ca.DM.zeros(model.inner_noises), dt, ca.DM(model.inner_noises, 0))[0]
        self._radau = Kernel("radau", [x, u, dt], [ahead], compiler)
        self._slopes = Kernel("slopes", [x, u], [model.slopes(x, u, 0)[1]])
        self._noise, self._varying = None, model.white and uses(model.noise, 0)
        if model.white:
            end = _in_two(lambda z, dt: flow.moments(level, z, u, 0, dt), ca.horzcat(x, ca.DM(self._n, self._n)), dt)
            coarse, fine = ca.diag(flow.noise(x, u, dt, level)), ca.diag(split(end)[1])
            error = ca.fabs(coarse - fine) / (5e-5 * (ca.fabs(fine) + 1e-8 * std**2) + 1e-200)
            self._noise = Kernel("noise", [x, std, u, dt, level], [_worst(error)], compiler)
        offer(probe=probe, KINKED_RATE=self._kinked, MAY_JUMP=self.may_jump, VARYING_NOISE=self._varying)

    def unaided(self, x: Array, u: Array, dt: Array) -> list[int]:
        """The level for a state with no known uncertainty or hint. The arguments are matrices, as a ``Node`` passes."""
        return [self.choose(x[:, 0], 0 * x[:, 0], u[:, 0], dt.item(), 0).level]

    def at_a_jump(self, levels: Iterable[int]) -> bool:
        """Whether one of these levels has so many steps that the rate probably jumps within its interval."""
        return self.may_jump and any(_STEPS[level] >= _STEPS[SLIDING] for level in levels)

    def change(self) -> ca.Function:
        """``(x, checked, std, u, dt)`` to above 1 if the level chosen at ``checked`` may not serve at ``x``."""
        (x, u, _), slopes = self._flow.model.slopes.sx_in(), self._flow.model.slopes
        checked, std, dt = ca.SX.sym("checked", self._n), ca.SX.sym("std", self._n), ca.SX.sym("dt")
        unit = self._unit(checked, std)
        here, there = (ca.diag(dt / unit) @ slopes(point, u, 0)[1] @ ca.diag(unit) for point in (x, checked))
        return ca.Function(
            "change", [x, checked, std, u, dt], [_largest(here - there) / (_CHANGED * (_largest(there) + 0.1))]
        )

    def choose(self, x: Array, std: Array, u: Array, dt: float, hint: int, ease: bool = True) -> Choice:
        """The search starts at ``hint``, and goes down only if ``ease``."""
        given = self._probe.inputs
        given[0][...], given[1][...], given[2][...], given[3][0] = x, std, u, dt
        trial = self._try(hint)
        if trial.error <= 1:
            return EXACT if not hint else self._eased(trial) if ease else Choice(hint, hint)
        trials = [trial]
        self._climb(trials, hint, _MANY)
        last = trials[-1]
        if last.error > 1 and (last.level >= _IMPLICIT or self._stiff(last)):
            self._climb(trials, max(last.level, _IMPLICIT - 1), len(LADDER) - 1)
        self._climb(trials, last.level if last.level < _IMPLICIT else _MANY - 1, _IMPLICIT - 1)
        best = min(trials, key=lambda trial: trial.error)
        if best.error <= 1:
            return Choice(best.level, best.level)
        if math.isfinite(best.error) and (self.may_jump or best.flips):
            return Choice(max(best.level, SLIDING), SLIDING, accurate=False, jumps=True)
        return Choice(best.level, best.level, accurate=False, usable=best.error * _SLACK[best.level] <= _ROUGH)

    def _eased(self, trial: Trial) -> Choice:
        """Go down from a level that is accurate: at once if that saves most of its steps, else on the next interval."""
        level, error = trial.level, trial.error * _SLACK[trial.level]
        if level >= _IMPLICIT and trial.rate < 0.8 * _STIFF:
            return Choice(level, bisect.bisect(_STEPS, trial.rate / 2, hi=_MANY))
        lower = level
        while (
            lower not in (0, _IMPLICIT) and 1.5 * error * (_STEPS[level] / _STEPS[lower - 1]) ** 4 <= _SLACK[lower - 1]
        ):
            lower -= 1
        if 4 * _STEPS[lower] > _STEPS[level]:
            return Choice(level, max(lower, level - 1))
        return Choice(lower, lower) if self._try(lower).error <= 1 else Choice(level, level - 1)

    def _climb(self, trials: list[Trial], level: int, top: int) -> None:
        """Try levels above ``level``, up to ``top``, until one is accurate."""
        while level < top and trials[-1].error > 1:
            if self.may_jump and trials[-1].flips and trials[-1].level >= SLIDING:
                return
            level += 2 if len(trials) > 1 and trials[-1].error > 5 and level + 1 < _MANY else 1
            trials.append(self._try(level))

    def _try(self, level: int) -> Trial:
        probe = self._probe
        probe.inputs[4][0], probe.outputs[0][0], probe.outputs[1][0] = level, math.nan, math.nan
        try:
            probe.evaluate()
            state, slope, hidden = probe.outputs[0].tolist()
            # A sensitivity jumps at a kink. Elsewhere, more steps mend it quickly.
            slack, rate = _SLACK[level] if self._kinked else min(_SLACK[level], 10), 0.0
            error = max((state + hidden) / _SLACK[level], slope / slack) if math.isfinite(state + slope) else math.inf
            if level >= _IMPLICIT and error <= _ROUGH:
                rate, resolved = self._modes(level)
                error = error if resolved else math.inf
            if self._noise and error <= 1 and (level >= _IMPLICIT or self._varying):
                error = max(error, self._noise(*probe.inputs)[0].item() / slack)
        except NotFiniteError:
            return Trial(math.inf, level)
        return Trial(error, level, hidden > _SLACK[level], rate)

    def _stiff(self, trial: Trial) -> bool:
        """Whether Radau may do better than the last trial."""
        x, _, u, dt, _ = self._probe.inputs
        try:
            fastest = np.abs(np.linalg.eigvals(self._jacobians([x, self._probe.outputs[1]], u))).max()
        except NotFiniteError:
            return True
        # Without a jump, rates that flip have a steep slope between them, which the path may never land on.
        return fastest * dt > _STIFF or (trial.flips and not self.may_jump)

    def _modes(self, level: int) -> tuple[float, bool]:
        """The fastest mode's rate along Radau's path, per interval; and whether its steps follow all that last.

        Radau damps each mode that is far faster than its step, even one that grows or swings, and so do half steps.
        """
        (x, _, u, (dt,), _), steps = self._probe.inputs, _STEPS[level]
        lengths, path = self._flow.methods[Radau].share(np.arange(steps), steps), [x]
        for share in lengths:
            path += self._radau(path[-1], u, share * dt)
        slopes = self._jacobians(path, u) * dt
        # Bendixson's bounds on the eigenvalues cost far less than those, and for diffusion they are enough.
        even, odd = (slopes + sign * slopes.transpose(0, 2, 1) for sign in (1, -1))
        growth = np.abs(even).sum(axis=2) + 2 * np.minimum(even.diagonal(0, 1, 2), 0)
        if max(growth.max(), np.abs(odd).sum(axis=2).max()) / 2 * lengths[-1] <= _RESOLVED:
            return np.abs(slopes).sum(axis=2).max(), True
        modes = np.linalg.eigvals(slopes)
        pace = np.where(modes.real > -_GONE, np.maximum(modes.real, np.abs(modes.imag)), 0).max(axis=1)
        return np.abs(modes).max(), (np.maximum(pace[:-1], pace[1:]) * lengths).max() <= _RESOLVED

    def _jacobians(self, points: list[Array], u: Array) -> Array:
        if not np.isfinite(points).all():
            raise NotFiniteError
        return np.array([self._slopes(x, u)[0].reshape(self._n, -1) for x in points])

    def _unit(self, x: Expression, std: Expression) -> Expression:
        """How far to displace each state. One that is known exactly counts too, for the noise that may reach it."""
        return std + 1e-5 * ca.fabs(x) + self._flow.typical

    def _errors(
        self, x: Expression, std: Expression, u: Expression, dt: Expression, level: Expression
    ) -> list[Expression]:
        """The errors of the state, of a displacement and from chattering rates, in tolerances; and the final state."""
        # Uneven, so that the displacement misses no mode of a symmetric plant.
        unit, probe = self._unit(x, std), self._flow.probe()
        z = ca.horzcat(x, unit * np.cos(1 + 2.4 * np.arange(self._n)))
        coarse, hidden = probe(level, z, u, 0, dt)
        fine = _in_two(lambda z, dt: probe(level, z, u, 0, dt)[0], z, dt)
        (end, moved), (state, slope) = split(fine), split(ca.fabs(coarse - fine))
        size = ca.fabs(end - x) + std + 1e-5 * ca.fabs(x) + 1e-6 * self._flow.typical
        errors = state / (1e-6 * size), slope / (1e-4 * (unit + ca.fabs(moved))), hidden / (1e-6 * size)
        return [ca.vertcat(*map(_worst, errors)), end]


class PiecewiseEffort(Effort):
    """One level for all the pieces into which delayed inputs cut an interval."""

    def choose(self, x: Array, std: Array, u: Array, dt: float, hint: int, ease: bool = True) -> Choice:
        pieces = [piece for piece in self._flow.model.pieces(u, dt) if piece[1] > 0] or [(u, dt)]
        choices = self._along(x, std, pieces, hint, ease)
        hint = max(choice.hint for choice in choices)
        # Few Radau steps may not do for a piece that took many of RK4.
        if len({choice.level >= _IMPLICIT for choice in choices}) > 1:
            choices = self._along(x, std, pieces, max(choice.level for choice in choices), ease=False)
        levels, _, accurate, usable, jumps = zip(*choices, strict=True)
        return Choice(max(levels), hint, all(accurate), all(usable), any(jumps))

    def _along(self, x: Array, std: Array, pieces: list[tuple[Array, float]], hint: int, ease: bool) -> list[Choice]:
        choices = []
        for u, dt in pieces:
            choices.append(super().choose(x, std, u, dt, hint, ease))
            x = end.copy() if np.isfinite(end := self._probe.outputs[1]).all() else x
        return choices


def effort_of(flow: Flow, compiler: Compiler) -> Effort | None:
    """None if the flow has no levels to choose from."""
    kind, flow = (PiecewiseEffort, flow.flow) if isinstance(flow, Piecewise) else (Effort, flow)
    return kind(flow, compiler) if isinstance(flow, Stepped) and len(flow.rungs) > 1 else None


def _in_two(run: Callable[[Expression, Expression], Expression], z: Expression, dt: Expression) -> Expression:
    """A run over two parts of the interval. They are uneven, so that no period of the plant fits all steps alike."""
    return run(run(z, dt / math.sqrt(5)), dt - dt / math.sqrt(5))


def _largest(M: Expression) -> Expression:
    return ca.norm_inf(M) if M.nnz() else 0


def _worst(errors: Expression) -> Expression:
    """The largest; or NaN if one is, which ``mmax`` would pass over."""
    return ca.mmax(ca.densify(errors)) + 1e-300 * ca.sum1(errors)
