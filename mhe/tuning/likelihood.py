"""What a fit minimises: the negative log density of the readings, or of the true states, under the filter."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from mhe.accuracy import nearest
from mhe.arrays import Array, Flags
from mhe.errors import DataError, NotFiniteError
from mhe.log import Log, inputs_of, whole_truth
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.nodes import FailedCallError
from mhe.tuning.experiment import BREAKDOWN, Experiment
from mhe.tuning.passes import Passes
from mhe.tuning.plan import Planner
from mhe.tuning.stage import Family, Stage
from mhe.tuning.truth import normalised, slips, worth

# Where there are none, derivatives are central differences over this share of each value.
_NUDGE = 1e-5
# The slopes of a numeric function are differences already, so theirs need a longer step.
_NUMERIC_NUDGE = 1e-3
# The least share of their promised variance that innovations may have at no cost.
_LEAST_MISFIT = 1e-6
# Beside a few true values, the readings count as so many.
_LEAST_READINGS = 30


class Likelihood:
    """A sum of terms ``e²/2 + log σ``, for the first ``rows`` of each experiment. ``prepare`` must come first.

    A term is a reading's innovation. ``against_truth``, the error of each estimate is one too. Errors last over many
    rows, so their terms get a ``weight`` below 1, which makes them count as the independent values that they are worth.
    The readings then count as much in all, and settle what the truth leaves open. Their innovations may be smaller
    than the noises promise, by a common factor, at no cost: the truth can show errors that no innovation does.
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
        self._fields = ("e", "log_std", "mean", "std")[: 4 if against_truth else 2]
        self._first, self._rough, self._numeric = first, passes.rough, stage.system.equations.numeric
        self.kinked = self._numeric or stage.system.equations.kinked
        self._known = [~np.isnan(each.truth) for each in self.experiments]
        #: The true values that are left out as mistakes.
        self.slips = [np.zeros_like(each) for each in self._known]

    @property
    def counted(self) -> list[Flags]:
        """For each experiment, by row and by channel or state, what gives a term."""
        return self._known if self.against_truth else [each.used for each in self.experiments]

    def __len__(self) -> int:
        return sum(int(each[:rows].sum()) for each, rows in zip(self.counted, self.rows, strict=True))

    def prepare(self, theta: Array) -> bool:
        """Plan the experiments at θ. Tells whether that changed what the likelihood is."""
        changed, before, count = [each.prepare(theta) for each in self.experiments], self.weight, len(self)
        if self.against_truth:
            self._weigh_truth(theta)
        return any(changed) or (self.against_truth and len(self) != count) or not 0.5 < self.weight / before < 2

    def _weigh_truth(self, theta: Array) -> None:
        courses = [(each.course(theta), each.truth) for each in self.experiments]
        e = [(it.mean - nearest(self.model, x, it.mean)) / np.where(it.std > 0, it.std, np.nan) for it, x in courses]
        self.slips = slips(e)
        e = [np.where(slipped, np.nan, each) for each, slipped in zip(e, self.slips, strict=True)]
        self._known, self.weight = [~np.isnan(each) for each in e], worth(e)
        if not self.weight:
            raise DataError(
                "All the true values are of states whose variance is zero there, so no noise can explain their errors. "
                "Give those states a P0 or a Q above zero, or add later true values."
            )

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
        with np.errstate(over="ignore", invalid="ignore"):
            (e, log_std), (weights, shrink) = terms, self._weights(terms[0])
            cost = float(weights @ (((e / shrink) ** 2 + math.log(2 * math.pi)) / 2 + log_std + np.log(shrink)))
        return math.inf if math.isnan(cost) else cost

    def _weights(self, e: Array) -> tuple[Array, Array]:
        """Each term's weight, and the factor by which its ``σ`` may shrink. The truth's terms come first."""
        if not self.against_truth:
            return np.ones(len(e)), np.ones(len(e))
        known = len(self)
        read, misfit = np.arange(len(e)) >= known, e[known:] @ e[known:] / max(len(e) - known, 1)
        weights = np.where(
            read, min(max(self.weight * known, _LEAST_READINGS) / max(len(e) - known, 1), 1), self.weight
        )
        return weights, np.where(read, np.clip(misfit, _LEAST_MISFIT, 1) ** 0.5, 1)

    def terms(self, theta: Array) -> Array:
        """``e``, and ``log σ``."""
        return self._terms(theta, [])[0]

    def slopes(self, theta: Array, free: Flags) -> tuple[Array, Array, float]:
        """The cost's gradient and the Fisher information, both zero where θ is not ``free``; and the mean of ``e²``."""
        exact, rough = (np.flatnonzero(free & each).tolist() for each in (~self._rough, self._rough))
        here, *along = self._terms(theta, exact)
        along += [self._difference(theta, i, here) for i in rough]
        slopes = np.zeros((len(theta), *here.shape))
        for i, slope in zip(exact + rough, along, strict=True):
            slopes[i] = slope
        return *self._quadratic(here, slopes), float(np.mean(here[0] ** 2))

    def secants(self, theta: Array, axes: Array) -> tuple[Array, Array, Array]:
        """The gradient and the information by differences over these columns; and the costs ahead, then behind."""
        here, probes = self.terms(theta), [self.terms(theta + step) for step in (*axes.T, *-axes.T)]
        ahead, behind = np.reshape(probes, (2, -1, *here.shape))
        unit = np.linalg.norm(axes, axis=1, keepdims=True) + 1e-300
        slopes = (
            np.tensordot(np.linalg.pinv(axes / unit).T * axes.any(axis=1, keepdims=True) / unit, ahead - behind, 1) / 2
        )
        return *self._quadratic(here, slopes), np.array(list(map(self._cost, probes)))

    def _quadratic(self, terms: Array, slopes: Array) -> tuple[Array, Array]:
        weights, shrink = self._weights(terms[0])
        e, B = terms[0] / shrink, slopes[:, 1].copy()
        A = slopes[:, 0] / shrink + e * B
        gradient = A @ (weights * e) + B @ (weights * (1 - e**2))
        if (free := shrink < 1).any():
            B[:, free] -= B[:, free].mean(axis=1, keepdims=True)
        return gradient, weights * A @ A.T + 2 * weights * B @ B.T

    def _terms(self, theta: Array, entries: list[int]) -> Array:
        """The terms, and then their derivatives with respect to these entries of θ."""
        of_truth, of_readings = [], []
        for each, rows, known in zip(self.experiments, self.rows, self._known, strict=True):
            if not rows:
                continue
            tables = np.array(
                [each.values(theta, self._fields, rows), *each.slopes(theta, self._fields, rows, entries)]
            )
            channels, states = np.split(tables, [2 * len(self.model.outputs)], axis=2)
            of_readings.append(np.stack(np.split(channels, 2, axis=2), axis=1)[..., each.used[:rows]])
            if self.against_truth:
                found = np.stack(np.split(states, 2, axis=2), axis=1)
                found[0, 0] -= nearest(self.model, each.truth[:rows], found[0, 0])
                of_truth.append(normalised(found[..., known[:rows]]))
        return np.concatenate(of_truth + of_readings, axis=2)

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
