"""How far a trajectory lies from the truth."""

from typing import NamedTuple

import numpy as np

from mhe.accuracy import nearest, whitened_squares
from mhe.arrays import Array
from mhe.errors import DataError
from mhe.log import whole_truth
from mhe.results import Trajectory


class Score(NamedTuple):
    """One run in numbers. ``violations`` and ``failed_steps`` count samples."""

    mse: float
    nees: float
    converged: bool
    violations: int
    failed_steps: int


def errors(trajectory: Trajectory) -> Array:
    """Estimate less truth, the short way for angles and quaternions; NaN where the truth is not known.

    If the truth leaves out the last states, so does this.
    """
    model, truth = trajectory.model, trajectory.log.x
    if truth is None:
        raise DataError("The log has no true states x, so there is no error to measure.")
    difference = trajectory.x - nearest(model, whole_truth(model, trajectory.log), trajectory.x)
    return difference[:, : truth.shape[1]]


def nees(trajectory: Trajectory) -> Array:
    """Each sample's ``e' inv(P) e``, over the states whose truth is known in it. NaN if there are none."""
    return whitened_squares(errors(trajectory), trajectory.P)


def score(trajectory: Trajectory, skip: int, tolerance: float) -> Score:
    """The mean squared error is over all states, and the samples from ``skip`` on whose truth is known.

    Convergence is judged by each state's last true value.
    """
    model, error = trajectory.model, errors(trajectory)
    outside = (trajectory.x < model.lower) | (trajectory.x > model.upper)
    return Score(
        mse=float(np.nanmean(error[skip:] ** 2)),
        nees=float(np.nanmean(nees(trajectory)[skip:])),
        converged=all(abs(it) < tolerance for column in error.T for it in column[~np.isnan(column)][-1:]),
        violations=int(outside.any(axis=1).sum()),
        failed_steps=int(np.sum(trajectory.status != "ok")),
    )
