"""Keeping a Gaussian within limits: by matching the moments of what they leave, or by moving its mean alone."""

import math
from typing import Any

import casadi as ca

from mhe.plugins import Belief, safe_inverse, spread

# Further out than this, in standard deviations, the mass of a tail is lost in the rounding of erf.
_TAIL = 5


def truncated(belief: Belief, first: int, lower: Any, upper: Any) -> Belief:
    """The mean and a root of the covariance, given that the entries from ``first`` on lie within these bounds.

    They are cut one at a time, which is exact if they are independent. An entry with no variance is passed over.
    """
    mean, S = belief.mean, belief.root
    for i, ends in enumerate(zip(lower, upper, strict=True), first):
        per_std = safe_inverse(spread(S[i, :]))
        shift, variance = _standard(*(end if math.isinf(end) else (end - mean[i]) * per_std for end in ends))
        direction = per_std * S[i, :]
        along = S @ direction.T
        mean, S = mean + along * shift, S - (1 - ca.sqrt(ca.fmax(variance, 0))) * along @ direction
    return Belief(mean, S)


def pushed(values: Any, rows: Any, lower: Any, upper: Any, forces: Any) -> tuple[Any, Any]:
    """A short ``e`` that brings ``values + rows e`` within the bounds, and the multipliers that go with it.

    This is one pass of Hildreth's method, from the multipliers ``forces`` that ``values`` already include.
    """
    e, found = ca.DM(rows.shape[1], 1), [ca.DM(0, 1)]
    for i, row in enumerate(ca.vertsplit(rows) if rows.shape[0] else []):
        variance = ca.densify(ca.sumsqr(row))
        free = values[i] + row @ e - variance * forces[i]
        # A value that is known to rounding error cannot be moved.
        force = (ca.fmin(ca.fmax(free, lower[i]), upper[i]) - free) * safe_inverse(variance, (1e-12 * free) ** 2)
        e = e + row.T * (force - forces[i])
        found.append(force)
    return e, ca.vertcat(*found)


def _standard(a: Any, b: Any) -> tuple[Any, Any]:
    """The mean and variance of a standard Gaussian between ``a`` and ``b``."""
    # A range far out in a tail is moved in, and its mean back out. That overstates its small variance.
    moved = ca.fmax(a - _TAIL, 0) + ca.fmin(b + _TAIL, 0)
    low = ca.fmax(a - moved, -2 * _TAIL)
    high = ca.fmax(ca.fmin(b - moved, 2 * _TAIL), low + 1e-3)
    mass = (ca.erf(high / math.sqrt(2)) - ca.erf(low / math.sqrt(2))) / 2
    at_low, at_high = (ca.exp(-(end**2) / 2) / math.sqrt(2 * math.pi) / mass for end in (low, high))
    mean = at_low - at_high
    return ca.fmin(ca.fmax(mean + moved, a), b), 1 + low * at_low - high * at_high - mean**2
