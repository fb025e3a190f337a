"""The arrival cost of uMHE, in the letters of Qu and Hahn (2009). Each covariance is held as a triangular root."""

import math
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any, Literal

import casadi as ca
import numpy as np

from mhe import plugins
from mhe.plugins import ArrivalCost, Belief, Box, Departure, Reading, System, on_matrices


@dataclass(frozen=True)
class UKFArrival(ArrivalCost):
    """The UKF arrival cost: sigma points over ``(x, w, v)``, clipped to the bounds and reweighted.

    This is Eqs. (15)-(20) of Qu and Hahn (2009). The points that give ``P(j|j-1)`` are remembered, and give ``P(j|j)``
    when sample ``j`` leaves. The prior on the next sample has ``P(j+1|j)``: the paper's ``P(k|k)`` would count a
    reading in the window twice.

    Negative weights can make a covariance indefinite. Their terms are then left out, which widens it, and the
    estimate's ``message`` says so.

    Args:
        kappa: The paper's κ. None means its rule ``n + κ = 3``, where ``n`` counts ``x``, ``w`` and ``v``.
        root: The square root whose columns the points follow, ``"symmetric"`` or ``"cholesky"``.
    """

    kappa: float | None = None
    root: Literal["symmetric", "cholesky"] = "symmetric"
    name = "ukf"

    def __post_init__(self) -> None:
        if self.root not in ("symmetric", "cholesky"):
            raise plugins.ModelError(f"root must be 'symmetric' or 'cholesky'; got {self.root!r}.")
        if self.kappa is not None and not (isinstance(self.kappa, Real) and math.isfinite(self.kappa)):
            raise plugins.ModelError(f"kappa must be a finite number; got {self.kappa!r}.")

    @on_matrices
    def start(self, system: System, prior: Belief) -> Belief:
        chi_x, _, chi_v, W = self._sigma_points(system, prior.mean, prior.root, ca.DM(system.nw, system.nw))
        return prior._replace(memory=_memory(chi_x, chi_v, W))

    @on_matrices
    def resume(self, system: System, prior: Belief) -> Belief:
        return self.start(system, prior) if type(self).start is UKFArrival.start else prior

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        x, interval = leaving.filtered, leaving.interval
        root_P, repaired = _update(system, prior.memory, leaving.reading)
        chi_x, chi_w, chi_v, W = self._sigma_points(system, x, root_P, interval.root)
        chi_x = system.step(chi_x, interval, chi_w)  # Eq. (18): χx = f(χx, χw, u)
        # Eq. (19): x̂(k|k-1) = Σ W χx, and P(k|k-1) = Σ W (χx - x̂)(χx - x̂)'.
        root_P, again = plugins.weighted_root(chi_x, _mean(chi_x, W), W, ca.DM(system.n, 0))
        # The centre of θ in Eq. (20) is the estimator's own prediction, which has seen the bounds.
        return Belief(system.step(x, interval), root_P, _memory(chi_x, chi_v, W), repaired + again)

    def _sigma_points(self, system: System, x: Any, root_P: Any, root_Q: Any) -> tuple[Any, ...]:
        """``χx``, ``χw`` and ``χv``, with a column for each point and the centre first; and the weights ``W``."""
        n_a = system.n + system.nw + system.nv
        kappa = 3 - n_a if self.kappa is None else self.kappa
        if n_a + kappa <= 0:
            raise plugins.ModelError(f"kappa must exceed {-n_a}, as the points span {n_a} dimensions; got {kappa}.")
        # The directions s are ± the columns of a root of diag(P, Q, R).
        s_x, s_w = map(plugins.symmetric_root if self.root == "symmetric" else ca.densify, (root_P, root_Q))
        s_v = ca.DM(np.linalg.cholesky(system.model.R))
        w_box, v_box = (bounds and Box.of(*bounds) for bounds in (system.w_bounds, system.v_bounds))
        blocks = [(x, s_x, system.box), (ca.DM.zeros(system.nw), s_w, w_box), (ca.DM.zeros(system.nv), s_v, v_box)]
        reach = math.sqrt(n_a + kappa)
        r = ca.vertcat(*(step_lengths(centre, sign * s, box, reach) for sign in (1, -1) for centre, s, box in blocks))
        # Eq. (6) with the steps of Eq. (15): χ = (x̂, 0, 0) + r s. χv stays whitened, as its reading is still to come.
        steps = ca.horzcat(ca.DM(n_a, 1), ca.diag(r[:n_a]), -ca.diag(r[n_a:]))
        r_x, r_w, r_v = ca.vertsplit(steps, [0, system.n, system.n + system.nw, n_a])
        return ca.repmat(x, 1, 2 * n_a + 1) + s_x @ r_x, s_w @ r_w, r_v, weights(r, kappa)


def step_lengths(x: Any, s: Any, box: Box | None, reach: float) -> Any:
    """Eq. (15): ``r = min(√(n_a + κ), (x_U - x) / s, (x_L - x) / s)`` for each column of ``s``.

    Only the bounds that a direction approaches count. As printed, the others would make the step negative.
    """
    r = ca.DM.ones(1, s.shape[1]) * reach
    for sign, bound, i in zip((-1, 1), (box.lower, box.upper), box.finite, strict=True) if box else ():
        if i:
            room = ca.fmax(sign * (bound[i] - x[i]), 0)
            approach = sign * s[i, :]
            # An entry that is only rounding error must not stop a point that runs along the bound.
            approaches = approach > 1e-12 * plugins.spread(s[i, :])
            r = reduce(ca.fmin, ca.vertsplit(ca.if_else(approaches, room * plugins.safe_inverse(approach), reach)), r)
    return r.T


def weights(r: Any, kappa: float) -> Any:
    """Eqs. (16) and (17). The centre has ``r = 0``: with the weight printed for it, the sum would not be one."""
    n_a = r.numel() // 2
    S_r = ca.sum1(r)
    shortfall = S_r - (2 * n_a + 1) * math.sqrt(n_a + kappa)
    a = (2 * kappa - 1) / (2 * (n_a + kappa) * shortfall)
    b = 1 / (2 * (n_a + kappa)) - (2 * kappa - 1) / (2 * math.sqrt(n_a + kappa) * shortfall)
    return a * ca.vertcat(0, r) + b


def _update(system: System, memory: Any, reading: Reading) -> tuple[Any, Any]:
    """A root of ``P(k|k)`` from the points of the last prediction, and whether it was repaired."""
    table = ca.reshape(memory, system.n + system.nv + 1, -1)
    chi_x, chi_v, W = table[: system.n, :], table[system.n : -1, :], table[-1, :].T
    _, gamma = system.outputs(chi_x, reading, reading.root @ chi_v)  # Eq. (18): gamma = h(χx, χv, u)
    # Eq. (19): the means ŷ and x̂(k|k-1), and one root of [[P_y, P_xy'], [P_xy, P(k|k-1)]]. An output that was not
    # read gets noise of its own, and so no gain.
    points = ca.vertcat(gamma, chi_x)
    unread = ca.vertcat(ca.diag(1 - reading.seen), ca.DM(system.n, system.ny))
    joint, repaired = plugins.weighted_root(points, _mean(points, W), W, unread)
    # Eq. (20): K = P_xy inv(P_y), and P(k|k) = P(k|k-1) - K P_y K'. The root is [[√P_y, 0], [K √P_y, √P(k|k)]].
    return joint[system.ny :, system.ny :], repaired


def _mean(points: Any, W: Any) -> Any:
    """``Σ W χ``, summed as offsets from the centre so that a large common value costs no digits."""
    return points[:, 0] + (points - ca.repmat(points[:, 0], 1, points.shape[1])) @ W


def _memory(chi_x: Any, chi_v: Any, W: Any) -> Any:
    return ca.vec(ca.densify(ca.vertcat(chi_x, chi_v, W.T)))
