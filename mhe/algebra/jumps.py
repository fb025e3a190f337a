"""The noise that a jump needs across the surface of the equalities.

An exact change leads from a curved surface back onto it at a few places only. Taken as readings, the equalities would
then tell that the state is at one of those. With noise across the surface, they carry the changed state back to it
and tell nothing. A quaternion needs no such noise, since it is rescaled.
"""

import casadi as ca
import numpy as np

from mhe.algebra.manifold import Manifold
from mhe.algebra.system import Belief
from mhe.arrays import Array

# The noise, in multiples of how far the belief tilts out of the surface and of how far its mean misses it. With these,
# the equalities move the mean along the surface by at most 1 / (4 · 30 · 3) of a standard deviation.
_TILT, _MISS = 30, 3


def jump_roots(manifold: Manifold, before: Belief, change: Array, root: Array, u: Array) -> tuple[Array, Array]:
    """The triangular ``root`` of a jump's covariance with that noise added: for a filter, and for a window.

    The window's also holds the widening that a filter adds whenever it imposes the equalities.
    """
    after = Belief(ca.DM(before.mean + change), ca.DM(np.hstack((before.root, root))))
    g_before, G_before = map(np.array, manifold.tangent(before.mean, u))
    g, G = map(np.array, manifold.tangent(after.mean, u))
    usual = np.array(manifold.widened(after, u).root[:, -manifold.count :])[:, manifold.bent]
    if not all(np.isfinite(part).all() for part in (g, G, usual)):
        return root, root  # Imposing the equalities will name the fault.

    # Each of these directions changes one equality alone. Else the others would forbid a move along it.
    units = np.sqrt(manifold.metric)
    slopes = np.linalg.norm(G * units, axis=1)
    slopes[slopes == 0] = np.inf
    across = units[:, None] * np.linalg.pinv(G * units / slopes[:, None], 1e-8)

    miss = np.abs(g - g_before).ravel()
    tilt = np.linalg.norm((G - G_before) @ before.root, axis=1)
    given = np.linalg.norm(G @ root, axis=1)
    lacking = (_TILT * tilt + _MISS * miss) ** 2 - given**2 - np.sum((G @ usual) ** 2, axis=1)
    # All curved equalities get the largest, because a move that mends one of them disturbs the others.
    added = across[:, manifold.bent] * np.sqrt((lacking / slopes**2)[manifold.bent].max(initial=0))
    # A filter is moved onto a linear equality that the jump contradicts. A window would bend the past to meet it.
    broken = manifold.linear & (given < 1e-9 * miss)
    return _triangular(root, added), _triangular(root, added, usual, (across * miss / slopes)[:, broken])


def _triangular(root: Array, *more: Array) -> Array:
    """A square root of the sum, with no more nonzero columns than the parts have: each may cost a window's stage."""
    if not np.hstack(more).any():
        return root
    columns = np.hstack((root, *more))
    lower = np.linalg.qr(columns[:, columns.any(axis=0)].T).R.T
    return np.pad(lower, ((0, 0), (0, len(root) - lower.shape[1])))
