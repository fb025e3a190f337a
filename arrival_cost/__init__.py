"""The arrival costs that come with ``mhe``. Pass one's name to ``MHE``, or an instance to set its options."""

from .ekf import EKFArrival
from .fixed import FixedArrival
from .smoothed import SmoothedArrival
from .ukf import UKFArrival
from .ukf_matched import MatchedArrival

__all__ = ["EKFArrival", "FixedArrival", "MatchedArrival", "SmoothedArrival", "UKFArrival"]
