"""The square-root Kalman update, and the rule that feeds it by linearising the model."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Expression
from mhe.linalg.householder import triangular
from mhe.linalg.matrices import product
from mhe.linalg.roots import solve_lower, spread


class Innovation(NamedTuple):
    """What a reading said beyond its prediction. Channels that were not seen count for nothing."""

    value: Expression
    std: Expression
    nis: Expression
    log_likelihood: Expression


def condition(
    mean: Expression, joint: Expression, innovation: Expression, seen: Expression
) -> tuple[Belief, Innovation]:
    """Condition on a reading, given the lower-triangular root ``joint`` of the covariance of ``(y, x)``."""
    m = innovation.numel()
    Sy, gain, S = joint[:m, :m], joint[m:, :m], joint[m:, m:]
    whitened = solve_lower(Sy, innovation)
    nis = ca.sumsqr(whitened)
    report = Innovation(innovation, spread(Sy), nis, log_density(nis, ca.diag(Sy), seen))
    return Belief(mean + gain @ whitened, S), report


def log_density(nis: Expression, pivots: Expression, seen: Expression) -> Expression:
    """The Gaussian log density of a reading, given the diagonal of a triangular root of its covariance."""
    return -(nis + ca.sum1(seen) * math.log(2 * math.pi)) / 2 - ca.sum1(ca.log(ca.fabs(pivots)))


class Rule(ABC):
    """How a filter carries a Gaussian belief through the model."""

    #: Whether it works on ``MX`` too, as a large model needs.
    takes_matrices = True

    def points(self, system: System, belief: Belief) -> Expression | None:
        """The states from which ``predict`` takes the model's step, if there are others than the mean."""
        return None

    def start(self, system: System, belief: Belief) -> Belief:
        """Add to a bare mean and root whatever ``correct`` expects to find in ``memory``."""
        return belief

    @abstractmethod
    def correct(self, system: System, belief: Belief, reading: Reading) -> tuple[Belief, Innovation]:
        """From ``x(k|k-1)`` to ``x(k|k)``."""

    @abstractmethod
    def predict(self, system: System, belief: Belief, interval: Interval) -> Belief:
        """From ``x(k|k)`` to ``x(k+1|k)``."""


@dataclass(frozen=True)
class Linearized(Rule):
    """The extended Kalman filter. It linearises at the mean with zero noise, or at the ``x``, ``v``, ``w`` given."""

    def correct(
        self, system: System, belief: Belief, reading: Reading, x: Expression = None, v: Expression = None
    ) -> tuple[Belief, Innovation]:
        innovation, H, Sv = self.output(system, belief, reading, x, v)
        S = belief.root
        joint = triangular(ca.blockcat(Sv, product(H, S), ca.DM(system.n, Sv.shape[1]), S))
        return condition(belief.mean, joint, innovation, reading.seen)

    def output(
        self, system: System, belief: Belief, reading: Reading, x: Expression = None, v: Expression = None
    ) -> tuple[Expression, ...]:
        """The innovation, and ``H`` and ``Sv`` such that it is ``H δx + Sv ν``, with ``δx`` from the mean."""
        x = belief.mean if x is None else x
        residual, H, Sv = system.linear_output(x, reading, v)
        return residual - H @ (belief.mean - x), H, Sv

    def predict(
        self, system: System, belief: Belief, interval: Interval, x: Expression = None, w: Expression = None
    ) -> Belief:
        x = belief.mean if x is None else x
        w = ca.DM.zeros(system.nw) if w is None else w
        ahead, A, G = system.linear_step(x, interval, w)
        root = triangular(product(G, interval.root), product(A, belief.root))
        return Belief(ahead + A @ (belief.mean - x) - G @ w, root)
