"""Settling a whole log on its kinks. The bundle method would be exact, but its sweeps grow in number with the rows."""

import math
from collections import deque

import numpy as np

from mhe.arrays import Array
from mhe.solvers.active_set import ActiveSet
from mhe.solvers.linearization import Linearization
from mhe.solvers.termination import AndersonTermination, Progress, Status, Step

_MEMORY = 8
# A step that was taken elsewhere counts as wrong by this share of its squared distance from the iterate.
_DISTRUST = 0.1


class Anderson:
    """Anderson's acceleration, with weights that are not negative so that the bounds hold. It runs in Python alone.

    Steps from the two sides of a kink point against each other. The average in which they cancel leads along it.
    """

    name = "Anderson acceleration"

    def __init__(self, linear: Linearization, qp: ActiveSet) -> None:
        self._linear = linear
        self._work = linear.work
        self._qp = qp
        self._past: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)
        self._last_norm = math.inf

    def start(self) -> None:
        self._past.clear()
        self._last_norm = math.inf

    def solve(self) -> Step:
        """The QP's step if that is short enough. Else the averaged one, which must be short twice in a row."""
        step = self._qp.solve()
        if step.status != Status.RUNNING or step.norm < AndersonTermination.GOAL.tolerance:
            return step
        norm = self._average()
        longer = max(norm, self._last_norm)
        self._last_norm = norm
        return Step(Status.RUNNING, longer, self._linear.merit.item(0))

    def advance(self, step: Step, progress: Progress) -> Progress:
        self._work.point[...] = self._work.target
        self._linear.evaluate()
        return Progress(progress.iteration + 1, step.norm, step.cost)

    def _average(self) -> float:
        """Replace the target. The result is the longest move to it, or what is left of the steps, in any one stage."""
        from scipy.optimize import nnls

        work = self._work
        x, goal = (table[:, : len(work.scale)] / work.scale for table in (work.point, work.target))
        self._past.append((x, goal - x, work.target.copy()))
        places, steps, targets = zip(*self._past, strict=True)
        gram = np.array([[np.vdot(a, b) for a in steps] for b in steps])
        gram += _DISTRUST * np.diag([np.square(place - x).sum() for place in places])
        L = np.linalg.cholesky(gram + 1e-12 * (1 + gram.trace()) * np.eye(len(gram)))
        weights = nnls(L.T, np.linalg.solve(L, np.ones(len(L))))[0]
        place, step, work.target[...] = (np.average(it, axis=0, weights=weights) for it in (places, steps, targets))
        moved, left = (np.sqrt(np.square(it).sum(axis=1).max()) for it in (place + step - x, step))
        if moved < left / 10:
            # The old steps lead back to this point, and would go on doing so.
            for _ in range(len(self._past) // 2):
                self._past.popleft()
        return float(max(moved, left))
