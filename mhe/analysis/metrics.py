"""How far a trajectory lies from the truth."""

from typing import NamedTuple

import numpy as np

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.results import Trajectory


class Score(NamedTuple):
    """One run in numbers. ``violations`` and ``failed_steps`` count samples."""

    mse: float
    nees: float
    converged: bool
    violations: int
    failed_steps: int


def errors(trajectory: Trajectory) -> Array:
    """Estimate less truth, the short way for angles and quaternions. The truth may leave out the unknowns."""
    model, truth = trajectory.model, trajectory.log.x
    if truth is None:
        raise DataError("The log has no true states x, so there is no error to measure.")
    known = min(truth.shape[1], len(model.states))
    difference = trajectory.x[:, :known] - truth[:, :known]
    for group in map(list, model.equations.quaternions):
        opposed = (trajectory.x[:, group] * truth[:, group]).sum(axis=1, keepdims=True) < 0
        difference[:, group] += 2 * opposed * truth[:, group]
    angles = [name in model.angles for name in model.states[:known]]
    return np.where(angles, (difference + np.pi) % (2 * np.pi) - np.pi, difference)


def nees(trajectory: Trajectory) -> Array:
    """Each sample's ``e' inv(P) e``, over the directions in which ``P`` is not zero. NaN where the truth is."""
    error = errors(trajectory)
    n = error.shape[1]
    std = np.where(trajectory.std[:, :n] > 0, trajectory.std[:, :n], np.inf)
    inverse = np.linalg.pinv(trajectory.P[:, :n, :n] / std[:, None] / std[:, :, None], 1e-12, hermitian=True)
    return np.einsum("ki,kij,kj->k", error / std, inverse, error / std)


def score(trajectory: Trajectory, skip: int, tolerance: float) -> Score:
    """The mean squared error is over all states, and the samples from ``skip`` on whose truth is known."""
    model, error = trajectory.model, errors(trajectory)
    outside = (trajectory.x < model.lower) | (trajectory.x > model.upper)
    return Score(
        mse=float(np.nanmean(error[skip:] ** 2)),
        nees=float(np.nanmean(nees(trajectory)[skip:])),
        converged=bool((np.abs(error[-1]) < tolerance).all()),
        violations=int(outside.any(axis=1).sum()),
        failed_steps=int(np.sum(trajectory.status != "ok")),
    )
