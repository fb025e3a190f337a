"""From the first guess to the maximum, and back to the guess for what the data leave open."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mhe.arrays import Array, Expression, Flags
from mhe.errors import SolverError
from mhe.model.model import Model
from mhe.model.values import Names
from mhe.runtime.progress import tracked
from mhe.tuning.experiment import BREAKDOWN
from mhe.tuning.likelihood import Likelihood
from mhe.tuning.plan import Plan
from mhe.tuning.scoring import Iterate, Limits, climb, invert, roughness
from mhe.tuning.stage import Family

# Starting points are ranked on the rows that hold the first so many of each log's terms, or on so many rows.
_GLIMPSE = 1000
# Two of them are about as good if they differ by no more than this in log-likelihood per term.
_AS_GOOD = 0.1
# How often the experiments are planned again at the values reached.
_ROUNDS = 8
# A loss in log-likelihood that is still within two standard errors, and one that is within one.
_COMPATIBLE, _NEGLIGIBLE = 2.0, 0.5
#: A variance this many times what it would be with all else known marks an entry that others can stand in for.
INFLATED = 10


class Search(NamedTuple):
    """What to fit. ``labels`` name θ's entries, ``report`` gives the values to show, and ``model_at`` the result.

    ``given`` is θ for the model as it is. ``sensors`` marks the variances of ``R``.
    """

    family: Family
    labels: Names
    given: Array
    starts: list[Array]
    limits: Limits
    sensors: Flags
    report: Callable[[Expression], Mapping[str, Expression]]
    model_at: Callable[[Array], Model]


class Found(NamedTuple):
    """The ``best`` values. Some were ``kept`` as given, and some variances ``lifted`` from zero.

    Those that ``collapsed`` fell to nothing, with nothing left to measure them by. ``plans`` are those at the guess.
    """

    best: Iterate
    kept: Flags
    lifted: Flags
    collapsed: Flags
    plans: list[Plan] | None


def find(likelihood: Likelihood, search: Search, progress: bool) -> Found:
    plans = _prepare(likelihood, search)
    theta = _start(likelihood, search.starts)
    if not np.array_equal(theta, search.given):
        with contextlib.suppress(SolverError, *BREAKDOWN):
            likelihood.prepare(theta)
    settling = _Settling(likelihood, search, progress, _maximum(likelihood, theta, search.limits, progress))
    settling.settle()
    return Found(settling.best, settling.kept, settling.lifted, settling.collapsed, plans)


def _start(likelihood: Likelihood, starts: list[Array]) -> Array:
    """The first that is about as good as the best. A far one may lie in a corner that the search cannot leave."""
    if len(starts) == 1:
        return starts[0]
    rows = [int(np.searchsorted(counted.any(axis=1).cumsum(), _GLIMPSE)) + 1 for counted in likelihood.counted]
    costs = np.array(list(map((glimpse := likelihood.over(rows)).cost, starts)))
    return starts[np.argmax(costs <= costs.min() + _AS_GOOD * likelihood.weight * len(glimpse))]


def _prepare(likelihood: Likelihood, search: Search) -> list[Plan] | None:
    """Plan at the first guess, and give those plans; or else at the first start from which the logs can be followed."""
    failures: list[Exception] = []
    for start in (search.given, *search.starts):
        try:
            likelihood.prepare(start)
            return None if failures else [each.plan for each in likelihood.experiments]
        except (SolverError, *BREAKDOWN) as error:
            failures.append(error)
    raise SolverError(f"No estimator can follow this log from the first guess, so nothing is fitted. {failures[0]}")


def _maximum(likelihood: Likelihood, theta: Array, limits: Limits, progress: bool) -> Iterate:
    """The values reached may call for more integration steps, another lead, or other outliers. Then climb on."""
    for attempt in range(_ROUNDS):
        first, *rest = tracked(climb(likelihood, theta, limits), None, "Fitting", progress)
        best = rest[-1] if rest else first
        best = best._replace(jitter=roughness(likelihood, best, limits))
        theta, gained = best.theta, first.cost - best.cost
        slight = max(_NEGLIGIBLE, 2 * best.jitter) if likelihood.kinked else 1e-3
        if attempt and gained < slight:
            return best
        try:
            changed = likelihood.prepare(theta)
        except (SolverError, *BREAKDOWN):
            return best._replace(converged=False)
        led = any(each.plan.lead for each in likelihood.experiments)
        if not (changed or (led and abs(likelihood.cost(theta) - best.cost) > slight / 10)):
            return best
    return best._replace(converged=best.converged and gained < max(_COMPATIBLE, slight))


class _Settling:
    """Where the likelihood is flat, its maximum is an accident, and a variance may vanish or explode for nothing."""

    def __init__(self, likelihood: Likelihood, search: Search, progress: bool, best: Iterate) -> None:
        self._likelihood, self._search, self._progress, self.best = likelihood, search, progress, best
        self.kept, self.lifted, self.collapsed, self._tried, self._held = np.zeros((5, len(best.theta)), bool)
        self._theta, self._cost = best.theta, best.cost

    def settle(self) -> None:
        while self._settle_some():
            limits = self._search.limits.holding(self.kept | self.lifted | self._held, self._theta)
            self.best = _maximum(self._likelihood, self._theta, limits, self._progress)
        if (self.kept | self.lifted | self._held).any():
            with contextlib.suppress(*BREAKDOWN):
                everything = np.ones(len(self.kept), bool)
                self.best = self.best._replace(information=self._likelihood.slopes(self.best.theta, everything)[1])

    def _settle_some(self) -> bool:
        """Put the doubtful entries of θ where they belong, and tell whether the others must be fitted again."""
        (theta, cost, information, _, jitter), search = self.best, self._search
        (lower, upper, variances, _), given = search.limits, search.given
        covariance, inflation = invert(information)
        std, alone, free = np.sqrt(covariance.diagonal()), self.best.alone, ~self._tried & (lower < upper)
        self._theta, self._cost = theta.copy(), cost

        # Without noise in the data, all variances fall together, and their standard errors with them.
        collapsed = free & variances & (theta < 10 * lower) & (alone < 1e4 * lower) & search.sensors
        if collapsed.any():
            self.collapsed, self.kept, self._tried = (it | collapsed for it in (self.collapsed, self.kept, self._tried))
            self._theta = np.where(collapsed | (free & variances & (theta < 1e4 * lower)), given, theta)
            return True
        vanished = free & variances & (theta < 0.01 * alone)
        loose = free & (std > np.abs(theta) / 2) & (std > 10 * np.abs(given)) & (given != 0)
        loose |= free & (np.isinf(inflation) | (variances & (theta > upper / 10)))
        # Among kinks, the slopes and so the standard errors may be accidents too.
        loose |= free & variances & (jitter > _NEGLIGIBLE) & ((theta > 10 * given) | (theta < given / 10))
        for i in np.flatnonzero(vanished | loose).tolist():
            self._tried[i] = True
            if vanished[i] and search.sensors[i] and given[i] < 0.01 * alone[i] and not np.isinf(inflation[i]):
                self._theta[i], self.lifted[i] = alone[i], True
            elif self._move(i, given[i], _COMPATIBLE + 2 * jitter):
                self.kept[i] = True
            elif inflation[i] > INFLATED and self._refit(i):
                self.kept[i] = True
                return True
            elif vanished[i]:
                self._lift(i, alone[i])
            elif variances[i] and jitter <= _NEGLIGIBLE:
                self._lower(i)
        return not np.array_equal(self._theta, theta)

    def _move(self, i: int, value: float, allowed: float, base: float | None = None) -> bool:
        """Give an entry this value, if that costs no more than is ``allowed``."""
        trial = self._theta.copy()
        trial[i] = value
        if moved := (cost := self._likelihood.cost(trial)) < (self._cost if base is None else base) + allowed:
            self._theta, self._cost = trial, cost
        return moved

    def _refit(self, i: int) -> bool:
        """Give an entry its first value, if others can make up for that."""
        trial, held = self._theta.copy(), self.kept | self.lifted | self._held
        trial[i], held[i] = self._search.given[i], True
        if math.isinf(self._likelihood.cost(trial)):
            return False
        try:
            *_, best = climb(self._likelihood, trial, self._search.limits.holding(held, trial), done=0.01)
        except SolverError:
            return False
        if made_up := best.cost < self._cost + _COMPATIBLE:
            self._theta = best.theta
        return made_up

    def _lift(self, i: int, error: float) -> None:
        """Raise a variance from zero to its standard error, the least that the data could have shown."""
        self._theta[i] = min(error, given := self._search.given[i])
        (self.lifted if error < given else self.kept)[i] = True
        self._cost = self._likelihood.cost(self._theta)

    def _lower(self, i: int) -> None:
        """Bring a variance down from a plateau, on which all large values fit alike."""
        base = self._cost
        while self._theta[i] > 10 * self._search.given[i] and self._move(i, self._theta[i] / 10, _NEGLIGIBLE, base):
            self._held[i] = True
