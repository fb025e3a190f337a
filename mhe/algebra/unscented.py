"""Sigma points, their weights, and the unscented rules built on them."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import casadi as ca

from mhe.algebra.kalman import Innovation, Rule, condition
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Expression
from mhe.errors import ModelError
from mhe.linalg.householder import triangular
from mhe.linalg.matrices import product, thinned
from mhe.linalg.roots import downdate, safe_sqrt, solve_lower, spread, symmetric_root
from mhe.model.values import number, one_of

RootKind = Literal["symmetric", "cholesky"]


def weighted_root(
    points: Expression, mean: Expression, weights: Expression, noise: Expression
) -> tuple[Expression, Expression]:
    """A triangular root of the points' weighted covariance plus ``noise noise'``, and whether it was repaired.

    ``points`` has a column for each entry of the column ``weights``, and ``noise`` may have none.
    Negative weights can make the sum indefinite. The repair leaves out their terms, which only widens it.
    """
    deviations = points - ca.repmat(mean, 1, points.shape[1])
    positive, negative = (deviations @ thinned(ca.diag(safe_sqrt(ca.fmax(sign * weights, 0)))) for sign in (1, -1))
    S = triangular(noise, positive)
    if negative.nnz() == 0:
        return S, 0
    return downdate(S, negative, floor=1e-13 * (ca.fabs(mean) + spread(S)))


class Cloud(NamedTuple):
    """Sigma points of the state (a column each, the centre first), of the whitened measurement noise, and weights."""

    x: Expression
    nu: Expression
    weights: Expression


@dataclass(frozen=True)
class Unscented(Rule):
    """The unscented Kalman filter, with the noises added to the covariances where the model adds them.

    ``augmented`` draws one set of points over ``(x, w, v)`` for a prediction and the update after it.
    ``clip`` moves the points onto the bounds before they go through the dynamics, and keeps their weights.
    ``kappa=None`` means ``n + kappa = 3``, where ``n`` counts all that the points span.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float | None = 0.0
    root: RootKind = "cholesky"
    augmented: bool = False
    clip: bool = False

    def __post_init__(self) -> None:
        one_of("root", self.root, ("symmetric", "cholesky"))
        number("alpha", self.alpha, above=0)
        number("beta", self.beta)
        number("kappa", self.kappa or 0)

    def points(self, system: System, belief: Belief) -> Expression:
        return self._clipped(system, self._draw_ahead(system, belief, _idle(system))[0].x)

    def start(self, system: System, belief: Belief) -> Belief:
        if not self.augmented:
            return belief
        return belief._replace(memory=_remember(self._draw_ahead(system, belief, _idle(system))[0]))

    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        cloud, w, noise = self._draw_ahead(system, belief, interval)
        x = ca.if_else(interval.dt > 0, self._clipped(system, cloud.x), cloud.x) if self.clip else cloud.x
        cloud = cloud._replace(x=system.step(x, interval, w))
        ahead = self.gather(cloud, noise)
        return ahead._replace(memory=_remember(cloud)) if self.augmented else ahead

    def correct(self, system: System, belief: Belief, reading: Reading) -> tuple[Belief, Innovation]:
        seen = self._observe(system, belief, reading)
        posterior, report = condition(belief.mean, seen.joint, seen.innovation, reading.seen)
        return posterior._replace(memory=belief.memory, repaired=seen.repaired), report

    def correct_points(self, system: System, belief: Belief, reading: Reading) -> tuple[Cloud, Expression]:
        """Each point corrected by its own innovation, and a root of the noise ``K R K'`` that they leave out."""
        seen, m = self._observe(system, belief, reading), system.ny
        whitened = solve_lower(seen.joint[:m, :m], ca.horzcat(seen.noise, seen.innovations))
        moves = product(seen.joint[m:, :m], whitened)
        return seen.cloud._replace(x=seen.cloud.x + moves[:, m:]), moves[:, :m]

    def gather(self, cloud: Cloud, noise: Expression) -> Belief:
        """The mean and covariance of the points, with ``noise noise'`` added."""
        mean = _mean(cloud.x, cloud.weights)
        covariance_weights = ca.vertcat(cloud.weights[0] + 1 - self.alpha**2 + self.beta, cloud.weights[1:])
        root, repaired = weighted_root(cloud.x, mean, covariance_weights, noise)
        return Belief(mean, root, repaired=repaired)

    def _clipped(self, system: System, x: Expression) -> Expression:
        return system.box.clip(x) if self.clip else x

    def _observe(self, system: System, belief: Belief, reading: Reading) -> "_Observed":
        spans_v = self.augmented or not system.additive_output
        cloud = _recall(system, belief) if self.augmented else self._draw(system, belief, None, spans_v)[0]
        residual, y = system.outputs(cloud.x, reading, reading.root @ cloud.nu)
        noise = ca.diag(1 - reading.seen) if spans_v else reading.root
        both = self.gather(cloud._replace(x=ca.vertcat(y, cloud.x)), ca.vertcat(noise, ca.DM(system.n, system.ny)))
        expected = both.mean[: system.ny]
        innovation = system.wrap(residual - expected)
        innovations = ca.repmat(innovation + expected, 1, y.shape[1]) - y
        return _Observed(cloud, innovation, innovations, noise, both.root, both.repaired)

    def _draw_ahead(self, system: System, belief: Belief, interval: Interval) -> tuple[Cloud, Expression, Expression]:
        """The points of a prediction, their ``w``, and a root of the process noise that they leave to be added."""
        if self.augmented or system.equations.inner_noises:
            return *self._draw(system, belief, interval, self.augmented), ca.DM(system.n, 0)
        return *self._draw(system, belief, None, with_v=False), interval.root

    def _draw(
        self, system: System, belief: Belief, interval: Interval | None, with_v: bool
    ) -> tuple[Cloud, Expression]:
        """Points over the state, over ``w`` if an interval is given, and over ``v`` if asked; and their ``w``."""
        nw = 0 if interval is None else system.nw
        n = system.n + nw + system.nv * with_v
        lam = self._lambda(n)
        steps = math.sqrt(n + lam) * ca.horzcat(ca.DM(n, 1), ca.DM.eye(n), -ca.DM.eye(n))
        directions = symmetric_root if self.root == "symmetric" else ca.densify
        x = ca.repmat(belief.mean, 1, 2 * n + 1) + directions(belief.root) @ steps[: system.n, :]
        w = ca.DM(system.nw, 2 * n + 1)
        if interval is not None:
            w = directions(interval.root) @ steps[system.n : system.n + nw, :]
        # The reading is still to come, so these points are whitened.
        nu = steps[n - system.nv :, :] if with_v else ca.DM(system.nv, 2 * n + 1)
        return Cloud(x, nu, ca.DM([lam] + [0.5] * 2 * n) / (n + lam)), w

    def _lambda(self, n: int) -> float:
        kappa = 3 - n if self.kappa is None else self.kappa
        if n + kappa <= 0:
            raise ModelError(f"kappa must exceed {-n}, as the sigma points span {n} dimensions; got {kappa}.")
        return self.alpha**2 * (n + kappa) - n


class _Observed(NamedTuple):
    """The points, the mean's innovation and each point's, the noise added to them, and the root of ``(y, x)``."""

    cloud: Cloud
    innovation: Expression
    innovations: Expression
    noise: Expression
    joint: Expression
    repaired: Expression


def _idle(system: System) -> Interval:
    return Interval(ca.DM.zeros(system.nu), 0, ca.DM(system.nw, system.nw))


def _mean(points: Expression, weights: Expression) -> Expression:
    """Summed as offsets from the centre, so that a large common value costs no digits."""
    return points[:, 0] + (points - ca.repmat(points[:, 0], 1, points.shape[1])) @ weights


def _remember(cloud: Cloud) -> Expression:
    return ca.vec(ca.densify(ca.vertcat(cloud.x, cloud.nu, cloud.weights.T)))


def _recall(system: System, belief: Belief) -> Cloud:
    table = ca.reshape(belief.memory, system.n + system.nv + 1, -1)
    return Cloud(table[: system.n, :], table[system.n : -1, :], table[-1, :].T)
