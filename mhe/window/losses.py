"""What a residual costs. Losses act on whitened residuals, so their thresholds are in standard deviations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Expression
from mhe.errors import ModelError
from mhe.model.tracing import trace
from mhe.model.values import number, one_of


class Loss(ABC):
    """The cost of one whitened residual ``r``. The squared loss is ``r**2 / 2``."""

    #: The cost also holds this many times ``|r|``, which the solver treats exactly rather than by derivatives.
    kink = 0.0
    #: The most that a reading can weigh, against least squares.
    heaviest = 1.0
    #: Whether a linear model is known to have one minimum under it.
    convex = True

    @abstractmethod
    def __call__(self, r: Expression) -> Expression:
        """The differentiable part of the cost, entry by entry."""

    def whole(self, r: Expression) -> Expression:
        """The cost with its kink, entry by entry."""
        return self(r) + self.kink * ca.fabs(r)

    def slope(self, r: Expression) -> Expression:
        s = ca.SX.sym("r", r.numel())
        return ca.substitute(ca.gradient(ca.sum1(ca.SX(self.whole(s))), s), s, ca.SX(r))

    def parabola(self, r: Expression, blend: Expression) -> tuple[Expression, Expression]:
        """The slope at ``r``, and as curvature the larger of the weight and the second derivative, times ``blend``."""
        s = ca.SX.sym("r", r.numel())
        second = ca.substitute(ca.gradient(ca.sum1(self.slope(s)), s), s, r)
        return self.slope(r), ca.fmax(blend[0] * self.weight(r), blend[1] * second)

    def weight(self, r: Expression) -> Expression:
        """The share of its information that a reading keeps: slope over residual, at most ``heaviest``."""
        s = ca.SX.sym("r")
        ratio = ca.Function("ratio", [s], [self.slope(s) / s])
        entries = (ratio(ca.if_else(ca.fabs(entry) < 1e-8, 1e-8, entry)) for entry in ca.vertsplit(ca.SX(r)))
        return ca.fmin(ca.fmax(ca.vertcat(*entries), 1e-30), self.heaviest)


@dataclass(frozen=True)
class Squared(Loss):
    """Least squares."""

    def __call__(self, r: Expression) -> Expression:
        return r**2 / 2

    def parabola(self, r: Expression, blend: Expression) -> tuple[Expression, Expression]:
        return r, ca.DM.ones(r.shape)

    def weight(self, r: Expression) -> Expression:
        return ca.DM.ones(r.shape)


@dataclass(frozen=True)
class Huber(Loss):
    """The Huber loss: quadratic up to ``threshold`` standard deviations, and linear beyond.

    An outlier therefore has bounded influence. The default keeps 95% of the efficiency of least squares on Gaussian
    noise.
    """

    threshold: float = 1.345

    def __post_init__(self) -> None:
        number("Huber's threshold", self.threshold, above=0)

    def __call__(self, r: Expression) -> Expression:
        k = self.threshold
        return ca.if_else(ca.fabs(r) <= k, r**2 / 2, k * (ca.fabs(r) - k / 2))


@dataclass(frozen=True)
class L1(Loss):
    """The absolute value, ``|r|``."""

    kink = 1.0

    def __call__(self, r: Expression) -> Expression:
        return 0 * r


class Custom(Loss):
    """A user's function of one residual."""

    convex = False

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = trace("loss", lambda r: function(r[0]), {"r": {"r": 1.0}}, ("r",)).function
        costs = self(ca.DM([0, -1, 1])).full().ravel()
        if not (np.isfinite(costs).all() and costs[0] < costs[1:].min()):
            raise ModelError("loss must be finite and grow away from a residual of zero, as r**2 / 2 does.")
        self.heaviest = math.inf
        near, nearer = ca.evalf(self.weight(ca.DM([1e-4, 1e-7]))).full().ravel()
        if nearer > 100 * near:
            raise ModelError("loss has a kink at zero, which a solver cannot settle on. Pass loss='l1' for abs(r).")
        self.heaviest = max(1.0, float(near))

    def __call__(self, r: Expression) -> Expression:
        return self._function(r.T).T - self._function(0)

    def __repr__(self) -> str:
        return f"Custom({self._function(ca.SX.sym('r'))})"


def resolve(loss: str | Loss | Callable[[Any], Any]) -> Loss:
    if isinstance(loss, type):
        raise ModelError(f"loss must be an object, not a class. Write {loss.__name__}().")
    if isinstance(loss, Loss):
        return loss
    if callable(loss):
        return Custom(loss)
    named: dict[str, Loss] = {"squared": Squared(), "huber": Huber(), "l1": L1()}
    one_of("loss", loss, named)
    return named[loss]
