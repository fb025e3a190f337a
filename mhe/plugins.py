"""What an arrival cost of your own may build on. Everything here works on CasADi ``SX`` expressions."""

from mhe.algebra.kalman import Linearized
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.linalg.householder import triangular
from mhe.window.arrival import ArrivalCost, Departure

__all__ = ["ArrivalCost", "Belief", "Departure", "Interval", "Linearized", "Reading", "System", "triangular"]
