"""Refusing outputs that, for want of a noise of their own, only repeat other outputs."""

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.errors import ModelError
from mhe.model.values import Names, listed


def require_independent(output: ca.Function, names: Names, x0: Array, lower: Array, upper: Array) -> None:
    """Where the rows of ``dy/d(x, v)`` are dependent, the innovation's covariance is singular under any prior."""
    x, u, v = output.sx_in()
    slopes = ca.Function("slopes", [x, u, v], [ca.jacobian(output(x, u, v), ca.vertcat(x, v))])
    # At one point the rows can be dependent by chance, so only what holds at several counts.
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(8):
        state = np.clip(x0 + rng.standard_normal(len(x0)) * np.where(x0 == 0, 1, x0), lower, upper)
        J = slopes(state, rng.standard_normal(u.numel()), 0).full()
        if np.isfinite(J).all():
            verdicts.append(_dependent(J))
    if verdicts and (repeated := np.array(names)[np.all(verdicts, axis=0)]).size:
        raise ModelError(
            f"The outputs {listed(repeated)} repeat one another, noise included, so no estimator can weigh them. "
            "Give each a noise of its own in output_noises, or leave one out."
        )


def _dependent(J: Array) -> Array:
    """The rows that are combinations of others, whatever the units. A row of zeros may be a saturated sensor."""
    for axis in (1, 0):
        sizes = np.abs(J).max(axis=axis, keepdims=True)
        J = J / np.where(sizes > 0, sizes, 1)
    mixes, strengths, _ = np.linalg.svd(J)
    return J.any(axis=1) & (np.linalg.norm(mixes[:, np.count_nonzero(strengths > 1e-13) :], axis=1) > 1e-6)
