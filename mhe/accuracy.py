"""Estimates against true values, on arrays with a row per sample. NaN stands for a truth that is not known."""

import casadi as ca
import numpy as np

from mhe.arrays import Array, Flags
from mhe.model.model import Model

# So many entries of covariances are inverted at once.
_BATCH = 100_000


def nearest(model: Model, truth: Array, x: Array) -> Array:
    """The whole truth, with each angle in the turn, and each quaternion of the sign, that lies nearest ``x``."""
    truth, angles = truth.copy(), [name in model.angles for name in model.states]
    truth[:, angles] += 2 * np.pi * np.floor((x - truth)[:, angles] / (2 * np.pi) + 0.5)
    for group in map(list, model.equations.quaternions):
        truth[:, group] *= np.where(np.nansum(x[:, group] * truth[:, group], axis=1, keepdims=True) < 0, -1, 1)
    return truth


def whitened_squares(error: Array, P: Array) -> Array:
    """Each row's ``e' inv(P) e``, over the states known in it and the directions in which their ``P`` is not zero."""
    n, squares = error.shape[1], np.full(len(error), np.nan)
    known = np.flatnonzero(~np.isnan(error).all(axis=1))
    for rows in np.array_split(known, len(known) * n * n // _BATCH + 1):
        own, missing = P[rows, :n, :n], np.isnan(error[rows])
        std = np.sqrt(own.diagonal(axis1=1, axis2=2))
        # An endless unit leaves a row and a column of zeros, and so the marginal covariance of the others.
        std = np.where((std > 0) & ~missing, std, np.inf)
        inverse = np.linalg.pinv(own / std[:, None] / std[:, :, None], 1e-12, hermitian=True)
        z = np.where(missing, 0, error[rows]) / std
        squares[rows] = np.einsum("ki,kij,kj->k", z, inverse, z)
    return squares


def depends(function: ca.Function) -> Flags:
    """Which states each of its entries depends on."""
    table = np.zeros((function.numel_out(0), function.numel_in(0)), bool)
    table[tuple(function.jac_sparsity(0, 0).get_triplet())] = True
    return table


def read_alone(model: Model, read: Flags) -> Flags:
    """The states that are the only one in an output that was ``read``. In the others, errors can hide each other."""
    sensors = depends(model.equations.output)[read]
    return sensors[sensors.sum(axis=1) == 1].any(axis=0)


def autocorrelation(z: Array, lags: int) -> Array:
    """At lags 1 to ``lags``, about zero."""
    size = 1 << (len(z) + lags).bit_length()
    sums = np.fft.irfft(np.abs(np.fft.rfft(z, size)) ** 2, size)
    return sums[1 : lags + 1] / sums[0] if sums[0] > 0 else np.zeros(lags)


def memory(z: Array) -> float:
    """Over how many values a series' square stays correlated: 1 for white noise."""
    rho = autocorrelation(z, len(z) - 1)
    lasting = rho[: np.argmax(np.append(rho, 0) < 0.05)]
    return float(1 + 2 * lasting @ lasting)
