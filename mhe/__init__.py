"""Constrained state estimation from one CasADi model: moving horizon estimation, EKF and UKF."""

import logging

from mhe.analysis.comparison import Comparison, compare
from mhe.analysis.propagation import propagate
from mhe.analysis.simulation import simulate
from mhe.diagnosis.diagnosis import Diagnosis, diagnose
from mhe.diagnosis.finding import Finding
from mhe.errors import DataError, ModelError, SolverError
from mhe.estimators.base import Estimator
from mhe.estimators.filters import EKF, UKF
from mhe.estimators.moving_horizon import MHE
from mhe.estimators.smoothing import smooth
from mhe.filtering.gate import Gate
from mhe.integration.moments import CVODES
from mhe.integration.nirk import NIRK
from mhe.integration.schemes import RK4, Radau
from mhe.log import Log
from mhe.logs.reading import read_log
from mhe.model.design import prior_from_bounds
from mhe.model.model import Model, Unknown
from mhe.model.numeric import numeric
from mhe.model.tables import lookup
from mhe.results import Estimate, Trajectory
from mhe.tuning.fit import Fit
from mhe.tuning.noise import fit_noise
from mhe.tuning.parameters import fit_parameters
from mhe.window.arrival import ArrivalCost
from mhe.window.losses import Huber

__all__ = [
    "CVODES",
    "EKF",
    "MHE",
    "NIRK",
    "RK4",
    "UKF",
    "ArrivalCost",
    "Comparison",
    "DataError",
    "Diagnosis",
    "Estimate",
    "Estimator",
    "Finding",
    "Fit",
    "Gate",
    "Huber",
    "Log",
    "Model",
    "ModelError",
    "Radau",
    "SolverError",
    "Trajectory",
    "Unknown",
    "compare",
    "diagnose",
    "fit_noise",
    "fit_parameters",
    "lookup",
    "numeric",
    "prior_from_bounds",
    "propagate",
    "read_log",
    "simulate",
    "smooth",
]

logging.getLogger("mhe").addHandler(logging.NullHandler())
