"""The arrival cost of eMHE."""

from dataclasses import dataclass

from mhe.plugins import ArrivalCost, Belief, Departure, System
from mhe.window.arrival import kalman_step, on_matrices


@dataclass(frozen=True)
class EKFArrival(ArrivalCost):
    """The EKF arrival cost: the Riccati recursion, linearised at the estimator's own filtered estimates.

    This is Eq. (4) of Qu and Hahn (2009).
    """

    name = "ekf"

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        return kalman_step(system, prior, leaving)
