"""The arrival cost of eMHE."""

from dataclasses import dataclass

from mhe.plugins import ArrivalCost, Belief, Departure, System
from mhe.window.arrival import kalman_step, on_matrices


@dataclass(frozen=True)
class EKFArrival(ArrivalCost):
    """The Riccati recursion, Eq. (4) of Qu and Hahn (2009), along the estimator's own filtered estimates."""

    name = "ekf"

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        return kalman_step(system, prior, leaving)
