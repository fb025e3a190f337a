"""What an arrival cost of your own may build on. Everything here works on CasADi ``SX`` and ``MX`` expressions."""

from mhe.algebra.box import Box
from mhe.algebra.kalman import Linearized
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.algebra.unscented import weighted_root
from mhe.errors import ModelError
from mhe.linalg.householder import triangular
from mhe.linalg.matrices import product
from mhe.linalg.roots import safe_inverse, solve_lower, spread, symmetric_root
from mhe.window.arrival import ArrivalCost, Departure, on_matrices

__all__ = ["ArrivalCost", "Belief", "Box", "Departure", "Interval", "ModelError", "Reading", "System", "on_matrices"]
__all__ += ["Linearized", "solve_lower", "symmetric_root", "triangular", "weighted_root"]  # the algebra of roots
__all__ += ["product", "safe_inverse", "spread"]
