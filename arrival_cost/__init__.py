"""The arrival costs that come with ``mhe``. Pass one's name to ``MHE``, or an instance to set its options."""

from arrival_cost.ekf import EKFArrival
from arrival_cost.fixed import FixedArrival
from arrival_cost.smoothed import SmoothedArrival
from arrival_cost.ukf import UKFArrival
from arrival_cost.ukf_matched import MatchedArrival

__all__ = ["EKFArrival", "FixedArrival", "MatchedArrival", "SmoothedArrival", "UKFArrival"]
