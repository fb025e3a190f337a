"""The constant arrival cost, kept as a baseline."""

from dataclasses import dataclass
from typing import Any

from mhe.plugins import ArrivalCost, Belief, Departure, System, on_matrices


@dataclass(frozen=True)
class FixedArrival(ArrivalCost):
    """An arrival cost with a constant covariance, whose mean is the previous window's second state.

    That state has seen readings which are still in the window, so this is not exact even on a linear model.

    Args:
        P: The covariance, in any form that ``P0`` takes. By default the model's ``P0``.
    """

    P: Any = None
    name = "fixed"

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        return Belief(leaving.following, system.root_of(system.model.P0 if self.P is None else self.P))
