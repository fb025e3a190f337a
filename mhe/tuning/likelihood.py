"""What a fit minimises: the negative log density of the readings, or of the true states, under the filter."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import NotFiniteError
from mhe.log import Log, inputs_of, whole_truth
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.nodes import FailedCallError
from mhe.tuning.experiment import BREAKDOWN, Experiment
from mhe.tuning.passes import Passes
from mhe.tuning.plan import Planner
from mhe.tuning.stage import Family, Stage
from mhe.tuning.truth import errors, worth

# Where there are none, derivatives are central differences over this share of each value.
_NUDGE = 1e-5
# The slopes of a numeric function are differences already, so theirs need a longer step.
_NUMERIC_NUDGE = 1e-3


class Likelihood:
    """A sum of terms ``e²/2 + log σ``, for the first ``rows`` of each experiment. ``prepare`` must come first.

    A term is a reading's innovation; or ``against_truth``, the error of an estimate. Errors last over many rows, so
    their terms get a ``weight`` below 1, which makes them count as the independent values that they are worth.
    """

    def __init__(
        self, model: Model, family: Family, logs: Sequence[Log], first: Array, against_truth: bool, jit: bool
    ) -> None:
        logs, compiler = _alike([replace(log, u=inputs_of(model, log.u, len(log))) for log in logs]), Compiler(jit)
        stage = Stage(family, len(first), max(0 if log.R is None else log.R[0].size for log in logs), compiler)
        planner = Planner(family, stage)
        passes = Passes(family, stage, max(map(len, logs)), planner.chooses, compiler)
        self.model, kept = family.model, [model.states.index(name) for name in family.model.states]
        self.experiments = [
            Experiment(log, whole_truth(model, log)[:, kept], stage, planner, passes, against_truth) for log in logs
        ]
        self.rows, self.weight, self.against_truth = [len(log) for log in logs], 1.0, against_truth
        self._fields = ("mean", "std") if against_truth else ("e", "log_std")
        self._first, self._rough, self._numeric = first, passes.rough, stage.system.equations.numeric
        self.kinked = self._numeric or stage.system.equations.kinked
        self._known = [~np.isnan(each.truth) for each in self.experiments]

    @property
    def counted(self) -> list[Flags]:
        """For each experiment, by row and by channel or state, what gives a term."""
        return self._known if self.against_truth else [each.used for each in self.experiments]

    def __len__(self) -> int:
        return sum(np.count_nonzero(each[:rows]) for each, rows in zip(self.counted, self.rows, strict=True))

    def prepare(self, theta: Array) -> bool:
        """Plan the experiments at θ. Tells whether that changed what the likelihood is."""
        changed, before = [each.prepare(theta) for each in self.experiments], self.weight
        if self.against_truth:
            courses = [(each.course(theta), each.truth) for each in self.experiments]
            e = [errors(self.model, it.mean, truth) / np.where(it.std > 0, it.std, np.nan) for it, truth in courses]
            self._known, self.weight = [~np.isnan(each) for each in e], worth(e)
        return any(changed) or not 0.5 < self.weight / before < 2

    def over(self, rows: Sequence[int]) -> Self:
        """The same for so many rows of each experiment."""
        other = copy.copy(self)
        other.rows = list(map(min, self.rows, rows))
        return other

    def cost(self, theta: Array) -> float:
        """Infinite where the filter breaks down."""
        try:
            return self._cost(self.terms(theta))
        except BREAKDOWN:
            return math.inf

    def _cost(self, terms: Array) -> float:
        e, log_std = terms
        with np.errstate(over="ignore"):
            cost = self.weight * float((e @ e + len(e) * math.log(2 * math.pi)) / 2 + log_std.sum())
        return math.inf if math.isnan(cost) else cost

    def terms(self, theta: Array) -> Array:
        """``e``, and ``log σ``."""
        return np.hstack([self._terms(i, theta, [])[0] for i, rows in enumerate(self.rows) if rows])

    def slopes(self, theta: Array, free: Flags) -> tuple[Array, Array, float]:
        """The cost's gradient and the Fisher information, both zero where θ is not ``free``; and the mean of ``e²``."""
        exact = np.flatnonzero(free & ~self._rough).tolist()
        here, *along = np.concatenate([self._terms(i, theta, exact) for i, rows in enumerate(self.rows) if rows], 2)
        along += [self._difference(theta, i, here) for i in np.flatnonzero(free & self._rough)]
        slopes = np.zeros((len(theta), *here.shape))
        for i, slope in zip([*exact, *np.flatnonzero(free & self._rough)], along, strict=True):
            slopes[i] = slope
        return *self._quadratic(here, slopes), float(np.mean(here[0] ** 2))

    def secants(self, theta: Array, axes: Array) -> tuple[Array, Array, Array]:
        """The gradient and the information by differences over these columns; and the costs ahead, then behind."""
        here, probes = self.terms(theta), [self.terms(theta + step) for step in (*axes.T, *-axes.T)]
        ahead, behind = np.reshape(probes, (2, -1, *here.shape))
        unit = np.linalg.norm(axes, axis=1, keepdims=True) + 1e-300
        slopes = np.tensordot(np.linalg.pinv(axes / unit).T * axes.any(axis=1)[:, None] / unit, ahead - behind, 1) / 2
        return *self._quadratic(here, slopes), np.array(list(map(self._cost, probes)))

    def _quadratic(self, terms: Array, slopes: Array) -> tuple[Array, Array]:
        e, B = terms[0], slopes[:, 1]
        A = slopes[:, 0] + e * B
        return self.weight * (A @ e + B @ (1 - e**2)), self.weight * (A @ A.T + 2 * B @ B.T)

    def _terms(self, i: int, theta: Array, entries: list[int]) -> Array:
        """An experiment's terms, and then their derivatives with respect to these entries of θ."""
        experiment, rows = self.experiments[i], self.rows[i]
        counted, here = self.counted[i][:rows], experiment.values(theta, self._fields, rows)
        tables = [np.hsplit(each, 2) for each in (here, *experiment.slopes(theta, self._fields, rows, entries))]
        if self.against_truth:
            tables[0][0] = errors(self.model, tables[0][0], experiment.truth[:rows])
        found = np.array([[half[counted] for half in halves] for halves in tables])
        if self.against_truth:
            with np.errstate(divide="ignore", invalid="ignore"):
                found /= (std := found[0, 1].copy())
                found[1:, 0] -= found[0, 0] * found[1:, 1]
                found[0, 1] = np.log(std)
        return found

    def _difference(self, theta: Array, i: int, here: Array) -> Array:
        """The terms' derivatives, where there are no exact ones. Where one side is undefined, it is one-sided."""
        share, first = _NUMERIC_NUDGE if self._numeric else _NUDGE, abs(self._first[i])
        near_zero = abs(theta[i]) <= _NUMERIC_NUDGE * first
        # Near zero they are one-sided too, as many parameters must keep their sign.
        nudge = math.copysign(_NUDGE * (first or 1), theta[i]) if near_zero else share * theta[i]
        slopes = []
        for step in (nudge, -nudge):
            try:
                slopes.append((self.terms(theta + step * np.eye(len(theta))[i]) - here) / step)
            except (NotFiniteError, FailedCallError):
                if step != nudge and not slopes:
                    raise
            if near_zero and slopes:
                break
        return np.mean(slopes, axis=0)


def _alike(logs: list[Log]) -> list[Log]:
    """If one log has a matrix ``R`` for each row, the variances of the others become matrices too."""
    if all(log.R is None or log.R.ndim == 2 for log in logs):
        return logs
    return [
        replace(log, R=np.where(np.eye(log.R.shape[1], dtype=bool), log.R[:, None], np.nan))
        if log.R is not None and log.R.ndim == 2
        else log
        for log in logs
    ]
