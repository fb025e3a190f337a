"""Fisher's method of scoring within bounds, damped as Levenberg and Marquardt would."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import SolverError
from mhe.tuning.experiment import BREAKDOWN
from mhe.tuning.likelihood import Likelihood

MOST_ITERATIONS = 200
# The gain in log-likelihood still to be had. A gain g lies √(2g) standard errors away.
DONE, _CLOSE = 1e-7, 1e-3
# The same for each value that is fitted to the truth, whose worth is known only roughly.
_TRUTH_DONE = 5e-3
_LEAST_DAMPING = 1e-10
# So many of the last steps correct the curvature.
_SECANTS = 6
# A step changes a parameter by at most this factor. One may change its sign below this share of its first size.
_FACTOR, _CROSSING = 3, 0.05
# Where the likelihood jumps, it is probed these numbers of standard errors away, until a round gains so little.
_PROBES, _ROUGH = (4, 1), 0.1


class Limits(NamedTuple):
    """Bounds on θ, and the ``sizes`` that its entries were given. Its ``variances`` stay above zero."""

    lower: Array
    upper: Array
    variances: Flags
    sizes: Array

    def holding(self, held: Flags, theta: Array) -> "Limits":
        """With these entries fixed at their values in θ."""
        return self._replace(lower=np.where(held, theta, self.lower), upper=np.where(held, theta, self.upper))

    def room(self, theta: Array, trusted: bool = False) -> tuple[Array, Array]:
        """How far each entry may step down and up. A step that is ``trusted`` stays near enough for its slopes."""
        size, free = np.abs(theta), self.variances | (self.sizes == 0) | (not trusted)
        outward = np.where(free, np.inf, (_FACTOR - 1) * np.maximum(size, _CROSSING * self.sizes))
        inward = np.where(free | (size <= _CROSSING * self.sizes), outward, size - size / _FACTOR)
        inward = np.where(self.variances, 0.99 * size, inward)
        down, up = np.where(theta < 0, (outward, inward), (inward, outward))
        return np.maximum(self.lower - theta, -down), np.minimum(self.upper - theta, up)


class Iterate(NamedTuple):
    """Differences in ``cost`` that are below the ``jitter`` mean nothing."""

    theta: Array
    cost: float
    information: Array
    converged: bool
    jitter: float = 0.0

    @property
    def alone(self) -> Array:
        """Each entry's standard error, if all the others were known."""
        return np.maximum(self.information.diagonal(), 1e-300) ** -0.5


def climb(likelihood: Likelihood, theta: Array, limits: Limits, done: float = DONE) -> Iterator[Iterate]:
    """The iterates from ``theta``, ending at the maximum or where no step gains any more.

    Variances are stepped as they are. In their logarithms, one that starts far too small would sit on a plateau.
    """
    cost, damping, free, crawling = likelihood.cost(theta), 1e-6, limits.lower < limits.upper, 0
    done = max(done, _TRUTH_DONE * np.count_nonzero(free) * likelihood.against_truth)
    passed: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS + 1)
    for _ in range(MOST_ITERATIONS):
        try:
            gradient, information, misfit = likelihood.slopes(theta, free)
        except BREAKDOWN:
            raise SolverError("The likelihood has no finite gradient. Start closer, or give bounds.") from None
        room, scale = limits.room(theta, trusted=True), max(misfit, 1)
        within_reach = _step(gradient, information, limits.room(theta), _LEAST_DAMPING)[1] / scale
        yield (here := Iterate(theta, cost, information, within_reach < max(done, _CLOSE)))
        if within_reach < done:
            return
        passed.append((theta, gradient))
        # The information is the cost's curvature only if the model is right. Else steps fall short, or swing.
        curvature = _corrected(information, passed) if within_reach < 0.01 * len(likelihood) + 1 else information
        least = max(done / 100, (1e-3 if likelihood.kinked else 1e-7) * within_reach) * scale
        theta, cost, damping = _descend(likelihood, here, limits, (gradient, curvature), room, damping, least)
        if cost == here.cost and curvature is not information:
            passed.clear()
            theta, cost, damping = _descend(likelihood, here, limits, (gradient, information), room, 1e-6, least)
        crawling = (crawling + 1) * (likelihood.kinked and here.cost - cost < 0.02 * within_reach * scale)
        if cost == here.cost or crawling > 1:
            if not here.converged:
                yield from _probed(likelihood, here._replace(theta=theta, cost=cost), limits, scale)
            return


def _descend(
    likelihood: Likelihood,
    here: Iterate,
    limits: Limits,
    slopes: tuple[Array, Array],
    room: tuple[Array, Array],
    damping: float,
    least: float,
) -> tuple[Array, float, float]:
    """A lower point, its cost and the next damping; or ``here`` itself, once steps promise less than ``least``."""
    failed = np.inf
    while True:
        step, promised = _step(*slopes, room, damping)
        if promised > 0.7 * failed:  # This is much the same step.
            damping *= 4
            continue
        trial, failed = np.clip(here.theta + step, limits.lower, limits.upper), promised
        gained = here.cost - (cost := likelihood.cost(trial))
        damping = max(damping / 10, _LEAST_DAMPING) if gained > 0.5 * promised else max(4 * damping, 1e-4)
        if gained > 1e-4 * promised:
            return trial, cost, damping
        if promised < least:
            return here.theta, here.cost, damping


def _probed(likelihood: Likelihood, here: Iterate, limits: Limits, scale: float) -> Iterator[Iterate]:
    """Go on by secants over a few standard errors. Where a path meets a kink, the likelihood is a fine staircase,
    whose own slopes mislead. It has converged when no probe, and no step by their secants, gains any more.
    """
    least = max(_ROUGH * scale, roughness(likelihood, here, limits))
    for size in _PROBES:
        for _ in range(MOST_ITERATIONS // 5):
            room = limits.room(here.theta, trusted=True)
            axes = _axes(here.information, room, size * scale**0.5)
            try:
                gradient, information, costs = likelihood.secants(here.theta, axes)
            except BREAKDOWN:
                break
            theta, cost, _ = _descend(likelihood, here, limits, (gradient, information), room, 1e-6, least)
            if costs.min(initial=cost) < cost:
                theta, cost = here.theta + np.hstack((axes, -axes))[:, costs.argmin()], costs.min()
            # What the probes did not reach keeps its information.
            reached = axes.any(axis=1)
            known = information if (reached == (here.information.diagonal() > 0)).all() else here.information
            settled = here.cost - cost < least
            yield (here := Iterate(theta, cost, known, settled and size == _PROBES[-1]))
            if settled:
                break


def roughness(likelihood: Likelihood, here: Iterate, limits: Limits) -> float:
    """How much the cost jumps between points that are all but the same, as it does where a path meets many kinks."""
    if not likelihood.kinked:
        return 0.0
    axes = _axes(here.information, limits.room(here.theta, trusted=True), 0.2)
    steps = axes @ np.cos(np.outer(np.arange(axes.shape[1]) + 1, (1, 2))) / max(axes.shape[1], 1) ** 0.5
    sums = [likelihood.cost(here.theta + step) + likelihood.cost(here.theta - step) for step in steps.T]
    return max((abs(it / 2 - here.cost) for it in sums if np.isfinite(it)), default=0.0)


def _axes(information: Array, room: tuple[Array, Array], size: float) -> Array:
    """Steps of ``size`` standard errors along the principal axes, a column each, cut down to the room on both sides."""
    reach = np.minimum(-room[0], room[1])
    free = (information.diagonal() > 0) & (reach > 0)
    unit = information.diagonal()[free] ** -0.5
    # An entry that is close to a bound must not cut short the steps of the others.
    held = np.diag((size * unit / reach[free]) ** 2)
    eigenvalues, vectors = np.linalg.eigh(unit[:, None] * information[np.ix_(free, free)] * unit + held)
    axes = np.zeros((len(reach), len(unit)))
    axes[free] = size * unit[:, None] * vectors / np.sqrt(np.maximum(eigenvalues, 1e-12))
    return axes


def _corrected(information: Array, passed: Iterable[tuple[Array, Array]]) -> Array:
    """The information after a BFGS update for each step between these points and their gradients."""
    H, (points, gradients) = information, (np.diff(each, axis=0) for each in zip(*passed, strict=True))
    for s, y in zip(points, gradients, strict=True):
        expected = s @ (Hs := H @ s)
        if 0.02 * expected < s @ y < 50 * expected:
            H = H - np.outer(Hs, Hs) / expected + np.outer(y, y) / (s @ y)
    return H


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


def invert(information: Array) -> tuple[Array, Array]:
    """The covariance, and each variance over what it would be with all else known: infinite if undetermined."""
    known = information.diagonal() > 0
    unit = np.where(known, information.diagonal(), 1) ** -0.5
    eigenvalues, axes = np.linalg.eigh(unit[:, None] * information * unit)
    scaled = axes / np.maximum(eigenvalues, 1e-14) @ axes.T
    return unit[:, None] * scaled * unit, np.where(scaled.diagonal() > 1e11, np.inf, scaled.diagonal())
