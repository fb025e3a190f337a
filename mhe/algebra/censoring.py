"""What a reading at the end of its range says: that the signal, with its noise, was at least that far."""

import math
from typing import NamedTuple

import casadi as ca

from mhe.algebra.system import Belief
from mhe.arrays import Expression
from mhe.linalg.householder import triangular
from mhe.linalg.matrices import product
from mhe.linalg.roots import safe_sqrt, solve_lower, spread

# A prediction so many standard deviations beyond the end learns nothing more from the reading.
_BEYOND = 6
# From here on, erf loses the digits of a tail, and a continued fraction of so many terms has them.
_TAIL, _TERMS = 4, 20


class Censored(NamedTuple):
    """The ``change`` of the state, with the Gaussian's first two moments matched to those that the reading leaves.

    By channel, the reading's log density is ``-(e² + log 2π) / 2 - log_std``. For each channel that may saturate,
    an ordinary reading further on by ``offset``, with ``variance`` more noise, would have the same effect.
    """

    change: Belief
    e: Expression
    log_std: Expression
    offset: Expression
    variance: Expression


def censored(r: Expression, Sy: Expression, Sx: Expression, channels: list[int], sides: Expression) -> Censored:
    """For the innovations ``r``, and the root ``[Sy; Sx]`` of the covariance of the readings and the state.

    ``sides`` is -1 or 1 for each of the ``channels`` that is at its lower or upper end, and else 0.
    """
    m, k = r.numel(), len(channels)
    chosen = ca.DM.eye(m)[:, channels]
    plain = 1 - ca.densify(chosen @ ca.fabs(sides))
    # The ordinary channels come first, so that each of the others is judged in their light.
    rows = ca.vertcat(ca.diag(plain) @ Sy, Sy[channels, :], Sx)
    L = triangular(ca.vertcat(ca.diag(1 - plain), ca.DM(rows.shape[0] - m, m)), rows)
    whitened = solve_lower(L[:m, :m], plain * r)
    mean, S, parts = product(L[m:, :m], whitened), L[m:, m:], []
    for i, channel in enumerate(channels):
        std = ca.if_else(sides[i], spread(S[i, :]), 1)
        shift, lost, *rest = cut_off(r[channel] - mean[i], std, sides[i])
        along = S @ (direction := S[i, :] / std).T
        mean, S = mean + along * shift, S - (1 - safe_sqrt(1 - lost)) * along @ direction
        parts.append(ca.horzcat(*rest))
    e, offset, variance = ca.horzsplit(ca.vertcat(*parts))
    log_std = ca.log(ca.fabs(ca.diag(L[:m, :m]))) - (1 - plain) * math.log(2 * math.pi) / 2
    return Censored(Belief(mean[k:, 0], S[k:, :]), whitened + chosen @ e, log_std, offset, variance)


def cut_off(short: Expression, std: Expression, side: Expression) -> list[Expression]:
    """The effect of learning that a Gaussian lies beyond an end of a range, on this ``side``.

    ``short`` is the end minus the mean. The results are the shift of the mean in standard deviations, the share of the
    variance that is lost, and the ``e``, ``offset`` and ``variance`` of ``Censored``. All are zero where ``side`` is
    zero.
    """
    past, shift, log_chance = _tail(ca.fmax(side * short / std, -_BEYOND))
    lost = ca.fmin(shift * past, 1)
    parts = side * shift, lost, safe_sqrt(-2 * log_chance), side * std / past - short, std**2 * (1 / lost - 1)
    return [ca.fabs(side) * part for part in parts]


def _tail(a: Expression) -> tuple[Expression, Expression, Expression]:
    """Of a standard Gaussian above ``a``: how far its mean lies past ``a``, that mean, and its log probability."""
    near, far, fraction = ca.fmin(a, _TAIL), ca.fmax(a, _TAIL), 0
    for term in range(_TERMS, 0, -1):
        fraction = term / (far + fraction)
    chance = (1 - ca.erf(near / math.sqrt(2))) / 2
    mean = ca.if_else(a < _TAIL, ca.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) / chance, far + fraction)
    remote = -(far**2) / 2 - ca.log((far + fraction) * math.sqrt(2 * math.pi))
    return ca.if_else(a < _TAIL, mean - near, fraction), mean, ca.if_else(a < _TAIL, ca.log(chance), remote)
