"""Settling a whole log on its kinks. Cuts would be exact, but their sweeps grow in number with the rows."""

from collections import deque

import numpy as np

from mhe.arrays import Array

# So many steps are remembered. One taken elsewhere counts as wrong by this share of its squared distance from here.
_MEMORY, _DISTRUST = 8, 0.1


class Averages:
    """Anderson's acceleration with weights that are not negative, so that the bounds hold.

    Steps from the two sides of a kink point against each other. The average in which they cancel leads along it.
    """

    def __init__(self, scale: Array) -> None:
        self._scale = scale
        self._past: deque[tuple[Array, Array, Array]] = deque(maxlen=_MEMORY)

    def following(self, point: Array, target: Array) -> tuple[Array, float]:
        """The next point; and the move to it or what is left of the steps, whichever is longer in any one stage.

        ``target`` solves the linearisation at ``point``. Each has a row per stage, which starts with the state.
        """
        from scipy.optimize import nnls

        x, goal = (each[:, : len(self._scale)] / self._scale for each in (point, target))
        self._past.append((x, goal - x, target.copy()))
        places, steps, targets = zip(*self._past, strict=True)
        gram = np.array([[np.vdot(a, b) for a in steps] for b in steps])
        gram += _DISTRUST * np.diag([np.square(place - x).sum() for place in places])
        L = np.linalg.cholesky(gram + 1e-12 * (1 + gram.trace()) * np.eye(len(gram)))
        weights = nnls(L.T, np.linalg.solve(L, np.ones(len(L))))[0]
        place, step, target = (np.average(each, axis=0, weights=weights) for each in (places, steps, targets))
        moved, left = (np.sqrt(np.square(each).sum(axis=1).max()) for each in (place + step - x, step))
        if moved < left / 10:
            # The old steps lead back to this point, and would go on doing so.
            for _ in range(len(self._past) // 2):
                self._past.popleft()
        return target, float(max(moved, left))
