"""The interface of arrival costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Expression

Method = TypeVar("Method", bound=Callable[..., Belief])


class Departure(NamedTuple):
    """The sample ``j`` that leaves the window at time ``k``.

    Attributes:
        reading: Its measurement. Under a robust loss, an outlier's noise is widened to match its weight.
        interval: The way from it to sample ``j + 1``.
        filtered: The estimator's own ``x(j|j)``.
        x: The smoothed state ``x(j|k)``.
        w: The smoothed process noise over the interval.
        v: The smoothed measurement noise.
        following: The smoothed state ``x(j+1|k)``.
    """

    reading: Reading
    interval: Interval
    filtered: Expression
    x: Expression
    w: Expression
    v: Expression
    following: Expression


def on_matrices(method: Method) -> Method:
    """Marks a method of an arrival cost that works on ``MX`` too, which is far faster on a large model.

    A marked method must read the states' bounds from ``system.box``, and pass on each ``u`` whole: it also holds the
    model's numbers, so that one set of expressions serves all models that differ only in those.
    """
    vars(method)["on_matrices"] = True
    return method


class ArrivalCost(ABC):
    """Sums up the data before the window as a Gaussian prior on its first state.

    The methods are called once, on CasADi ``SX`` symbols; the expressions that they return run at every sample.
    """

    @property
    def name(self) -> str:
        """The label in tables and plots."""
        return type(self).__name__

    @on_matrices
    def start(self, system: System, prior: Belief) -> Belief:
        """The arrival cost of the first window, from the model's prior. Override it to set up ``memory``."""
        return prior

    @on_matrices
    def resume(self, system: System, prior: Belief) -> Belief:
        """The prior, after a jump or the model's equalities have changed its mean and root.

        Override it if ``memory`` depends on those, as sigma points do.
        """
        return prior

    @abstractmethod
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        """The prior on sample ``j + 1``, from the prior on sample ``j`` and what is known of that sample."""


def takes_matrices(cost: ArrivalCost) -> bool:
    """A subclass that overrides a marked method gets ``SX`` again."""
    return all(hasattr(method, "on_matrices") for method in (cost.start, cost.resume, cost.advance))
