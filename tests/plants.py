"""Small models and lists of estimators that many tests share."""

from functools import partial

import numpy as np
import pytest

import mhe

EXACT_COSTS = ["ekf", "ukf", "ukf-matched", "smoothed"]
SOLVERS = ["ipopt", "riccati"]

HORIZONS = {
    f"{cost}-{horizon}-{solver}": partial(mhe.MHE, horizon=horizon, arrival_cost=cost, solver=solver)
    for solver in SOLVERS
    for cost, horizon in [("ekf", 0), ("ekf", 10), ("ukf", 1), ("ukf-matched", 2), ("smoothed", 1)]
}
ESTIMATORS = {"EKF": mhe.EKF, "UKF": mhe.UKF, **HORIZONS}

every_estimator = pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
every_mhe = pytest.mark.parametrize("make", HORIZONS.values(), ids=HORIZONS)
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def slow(*values):
    """Cases that only ``make test-all`` runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def walk(**changes):
    """x+ = x + w and y = x + v, with unit variances and the prior N(0, 1)."""
    settings = {"states": ["x"], "outputs": ["y"], "output": lambda x, u, p: [x.x], "x0": 0, "P0": 1, "R": 1}
    if "ode" not in changes:
        settings["step"] = lambda x, u, p: [x.x]
    if "Qc" not in changes:
        settings["Q"] = 1
    return mhe.Model(**settings | changes)


def bent_step(x):
    return np.array([0.9 * x[0] + 0.2 * x[1] - 0.05 * x[0] * x[1], 0.8 * x[1] + 0.1 * x[0] ** 2])


def bent_output(x):
    return np.array([x[0] + 0.3 * x[1] ** 2])


def bent(**changes):
    """A small nonlinear plant whose functions also work on NumPy arrays."""
    settings = {"x0": [0.5, 0.4], "P0": [[0.3, 0.1], [0.1, 0.2]], "Q": [0.02, 0.01], "R": 0.05}
    return mhe.Model(
        states=["a", "b"],
        outputs=["y"],
        step=lambda x, u, p: bent_step(x),
        output=lambda x, u, p: bent_output(x),
        **settings | changes,
    )
