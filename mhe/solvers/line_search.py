"""How far to go along the QP's step."""

import numpy as np

from mhe.solvers.linearization import Linearization
from mhe.solvers.termination import Progress, Step

#: The merit must fall by this share of what the QP predicts.
ARMIJO = 1e-4
_MOST_HALVINGS = 12
# A step that is shorter than this, in standard deviations, is taken without a search. The merit function would reject
# good ones for the curvature of the constraints, which is the Maratos effect.
_SHORT = 0.1
# An infeasibility below this is rounding error, and must not raise the penalty.
_FEASIBLE = 1e-9
# Damping waits for the steps to line up. It sets in once they overshoot by this factor, and has a shortest length.
_UNDAMPED_ITERATIONS = 3
_OVERSHOOT = 1.2
_LEAST_ALPHA = 0.02


class LineSearch:
    """Backtracking on the l1 merit function, cost + penalty * infeasibility. Short steps are ``damped``, if asked.

    Given a ``neighbour``, it leaves there the point most likely to lie across a kink from the new iterate.
    """

    def __init__(self, linear: Linearization, damped: bool, neighbour: np.ndarray | None) -> None:
        work = linear.work
        self._linear = linear
        self._damped = damped
        self._neighbour = neighbour
        self._point = work.point
        self._step = work.step
        self._scale = work.scale
        self._change = work.step[:, : len(work.scale)]
        # That change in standard deviations, now and in the iteration before.
        self._scaled = np.zeros(self._change.shape)
        self._now = self._scaled.reshape(-1)
        self._last = np.zeros_like(self._now)

    def advance(self, step: Step, progress: Progress) -> Progress:
        """Move the iterate along the step, and linearise there."""
        self._linear.trust_curvature()
        penalty = progress.penalty
        if step.norm > _SHORT:
            penalty = max(penalty, self._least_penalty(step))
            alpha = self._backtrack(step, penalty)
        else:
            alpha = self._damping(progress)
            self._move(alpha)
        if self._neighbour is not None:
            # That is where a full step came from, or else the last trial that was rejected.
            away = -1.0 if alpha == 1 else max(alpha, 0.5**_MOST_HALVINGS)
            self._neighbour[...] = self._point + away * self._step
        return Progress(progress.iteration + 1, step.norm, step.cost, alpha, penalty)

    def _least_penalty(self, step: Step) -> float:
        """Twice the penalty from which the step is a descent direction of the merit function."""
        cost, infeasibility = self._linear.merit.tolist()
        if infeasibility <= _FEASIBLE:
            return 0.0
        return 2 * (step.cost - cost) / infeasibility

    def _backtrack(self, step: Step, penalty: float) -> float:
        """Halve the step length until Armijo's condition holds. It is zero if none will do."""
        merit = self._merit(penalty)
        predicted = merit - step.cost
        alpha = 1.0
        self._move(alpha)
        for halving in range(1, _MOST_HALVINGS + 1):
            if self._merit(penalty) <= merit - ARMIJO * alpha * predicted:
                return alpha
            self._linear.distrust_curvature()
            shorter = alpha / 2 if halving < _MOST_HALVINGS else 0.0
            self._move(shorter - alpha)
            alpha = shorter
        return alpha

    def _merit(self, penalty: float) -> float:
        cost, infeasibility = self._linear.merit.tolist()
        return cost + penalty * infeasibility

    def _damping(self, progress: Progress) -> float:
        """With large residuals, Gauss-Newton overshoots. The secant through two short steps shows by how much."""
        if not self._damped or progress.iteration < _UNDAMPED_ITERATIONS:
            return 1.0
        alpha = 1.0
        self._scaled[...] = self._change / self._scale
        if progress.iteration > _UNDAMPED_ITERATIONS and progress.norm <= _SHORT:
            shrinkage = 1 - float(self._last @ self._now) / float(self._last @ self._last)
            if shrinkage > _OVERSHOOT * progress.alpha:
                alpha = max(progress.alpha / shrinkage, _LEAST_ALPHA)
        self._last[...] = self._now
        return alpha

    def _move(self, alpha: float) -> None:
        if alpha == 1:
            self._point += self._step
        else:
            self._point += alpha * self._step
        self._linear.evaluate()
