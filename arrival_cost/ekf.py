"""The arrival cost of eMHE."""

from dataclasses import dataclass

import casadi as ca

from mhe.plugins import ArrivalCost, Belief, Departure, System, on_matrices, product, triangular


@dataclass(frozen=True)
class EKFArrival(ArrivalCost):
    """The EKF arrival cost: Eq. (4) of Qu and Hahn (2009), linearised at the estimator's own filtered estimates.

    Π(j+1) = G Q G' + A (Π - Π C' inv(C Π C' + H R H') C Π) A'
    """

    name = "ekf"

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        _, C, H_root_R = system.linear_output(leaving.filtered, leaving.reading)
        ahead, A, G = system.linear_step(leaving.filtered, leaving.interval, ca.DM.zeros(system.nw))
        # Eq. (4), on roots: Π = S S'. The bracket is a Schur complement in the covariance of (y, x), so its root is
        # the last block of that covariance's triangular root.
        S = prior.root
        joint = triangular(ca.blockcat(H_root_R, product(C, S), ca.DM(system.n, H_root_R.shape[1]), S))
        bracket = joint[system.ny :, system.ny :]
        return Belief(ahead, triangular(product(G, leaving.interval.root), product(A, bracket)))
