"""Fisher's method of scoring within bounds, damped as Levenberg and Marquardt would."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import NotFiniteError, SolverError
from mhe.tuning.likelihood import Likelihood

MOST_ITERATIONS = 200
# The gain in log-likelihood still to be had. A gain g lies √(2g) standard errors away.
_DONE, _CLOSE = 1e-7, 1e-3
_LEAST_DAMPING = 1e-10


class Limits(NamedTuple):
    """Bounds on θ. Its ``variances`` stay above zero, where their roots have no slope."""

    lower: Array
    upper: Array
    variances: Flags


class Iterate(NamedTuple):
    theta: Array
    cost: float
    information: Array
    converged: bool


def climb(likelihood: Likelihood, theta: Array, limits: Limits) -> Iterator[Iterate]:
    """The iterates from ``theta``, ending at the maximum or where no step gains any more.

    Variances are stepped as they are. In their logarithms, one that starts far too small would sit on a plateau.
    """
    cost, damping = likelihood.cost(theta), 1e-6
    for _ in range(MOST_ITERATIONS):
        try:
            gradient, information = likelihood.slopes(theta)
        except NotFiniteError:
            raise SolverError("The likelihood has no finite gradient. Start closer, or give bounds.") from None
        room = np.where(limits.variances, theta / 100, limits.lower) - theta, limits.upper - theta
        within_reach = _step(gradient, information, room, _LEAST_DAMPING)[1]
        yield Iterate(theta, cost, information, within_reach < _CLOSE)
        if within_reach < _DONE:
            return
        while True:
            step, promised = _step(gradient, information, room, damping)
            trial = np.clip(theta + step, limits.lower, limits.upper)
            gained = cost - (reached := likelihood.cost(trial))
            damping = max(damping / 10, _LEAST_DAMPING) if gained > 0.5 * promised else max(4 * damping, 1e-4)
            if gained > 1e-4 * promised:
                theta, cost = trial, reached
                break
            if promised < _DONE / 100:
                return


def _step(gradient: Array, information: Array, room: tuple[Array, Array], damping: float) -> tuple[Array, float]:
    """The best step within ``room`` by the damped quadratic model, and the gain that the undamped one promises."""
    from scipy.optimize import lsq_linear

    free = (information.diagonal() > 0) & (room[0] < room[1])
    step, unit = np.zeros(len(gradient)), information.diagonal()[free] ** -0.5
    if free.any():
        L = np.linalg.cholesky(unit[:, None] * information[np.ix_(free, free)] * unit + damping * np.eye(len(unit)))
        target = -np.linalg.solve(L, unit * gradient[free])
        step[free] = unit * lsq_linear(L.T, target, [side[free] / unit for side in room], method="bvls").x
    return step, float(-gradient @ step - step @ information @ step / 2)
