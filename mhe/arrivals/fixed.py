"""The constant arrival cost, kept as a baseline."""

from dataclasses import dataclass

from mhe.model.model import Values
from mhe.model.values import covariance, lower_root, sparse
from mhe.plugins import ArrivalCost, Belief, Departure, System
from mhe.window.arrival import on_matrices


@dataclass(frozen=True)
class FixedArrival(ArrivalCost):
    """An arrival cost with a constant covariance, whose mean is the previous window's second state.

    That state has seen readings which are still in the window, so this is not exact even on a linear model.

    Args:
        P: The covariance, in any form that ``P0`` takes. By default the model's ``P0``.
    """

    P: Values | None = None
    name = "fixed"

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        model = system.model
        P = model.P0 if self.P is None else covariance("P", self.P, model.states)
        return Belief(leaving.following, sparse(lower_root(P)))
