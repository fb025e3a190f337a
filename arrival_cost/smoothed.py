"""The arrival cost that eliminates the oldest stage, and keeps what its bounds said."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mhe import plugins
from mhe.plugins import ArrivalCost, Belief, Departure, System, on_matrices, product, solve_lower, spread, triangular

from ._truncation import pushed, truncated
from .ukf_matched import output_parabolas, parabolas

# A solver leaves an active limit no further off than this, in standard deviations.
_TOUCHING = 1e-4
# The point of linearisation has seen later readings too. Its error is taken to be this share of the filter's.
_SHARE = 0.3


@dataclass(frozen=True)
class SmoothedArrival(ArrivalCost):
    """The smoothed arrival cost: it linearises the oldest stage at its smoothed estimate, and eliminates it by QR.

    Later readings choose the point of linearisation only, so none of them is counted twice. That point is still
    uncertain, so an estimate of the linearisation error, from the model's curvature, is added to the noises.

    Information from bounds and constraints is kept in three ways, none of which acts until one has been active:

    - Each bounded noise's Gaussian is truncated, once, when the reading that shows it leaves the window.
    - The state that leaves is projected into its limits, so that readings beyond a bound do not wind the prior up.
    - The first state of the run stays within its bounds, however long ago it left. A plant often starts on a
      bound, and if it has little process noise, that tells about every later state.

    The last two move only the mean. Truncating a state at each sample would count one bound many times.
    """

    name = "smoothed"

    @on_matrices
    def start(self, system: System, prior: Belief) -> Belief:
        if type(self).advance is not SmoothedArrival.advance:
            return prior  # A subclass's own advance may return a belief with no memory.
        return prior._replace(memory=ca.DM.zeros(_places(system)[-1]))

    @on_matrices
    def resume(self, system: System, prior: Belief) -> Belief:
        return prior._replace(memory=0 * prior.memory) if type(self).advance is SmoothedArrival.advance else prior

    @on_matrices
    def advance(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        n, box, places = system.n, system.box, _places(system)
        remembers = prior.memory.numel() == places[-1]
        memory = ca.densify(prior.memory) if remembers else ca.DM.zeros(places[-1])
        was_reached, started, kept_mean, kept_root, forces = ca.vertsplit(memory, places)
        w = _Noise.of(system.w_bounds, leaving.w, leaving.interval.root)
        v = _Noise.of(system.v_bounds, leaving.v, leaving.reading.root)
        reached = ca.mmax(ca.densify(ca.vertcat(0, was_reached, w.reached, v.reached)))

        # The belief is in the state, the bounded entries of the first state, and the last interval's bounded noises.
        bounded = box.bounded
        m, extra = len(bounded), kept_mean.numel()
        mean = ca.vertcat(prior.mean, kept_mean)
        S = ca.vertcat(ca.horzcat(prior.root, ca.DM(n, extra)), ca.reshape(kept_root, extra, n + extra))
        if m:
            mean[n : n + m] = ca.if_else(started, mean[n : n + m], mean[bounded])
            S[n : n + m, :] = ca.if_else(started, S[n : n + m, :], S[bounded, :])

        in_output, in_step = _bends(system, prior, leaving)
        belief = _corrected(system, Belief(mean, S), leaving, in_output, reached * v.rows)
        mean, S, *_ = truncated(belief, n + m, np.append(w.lower, v.lower), np.append(w.upper, v.upper))
        mean += S @ _into_limits(system, mean[:n], S[:n, :], leaving)
        mean, S, *_ = _predicted(system, Belief(mean[: n + m], S[: n + m, :]), leaving, in_step, reached * w.rows)

        # The multipliers take one step per sample toward those that a window reaching back so far would find.
        first, ends = S[n : n + m, :], (box.lower[bounded, 0], box.upper[bounded, 0])
        seen = solve_lower(S[:n, :n], leaving.following - mean[:n], floor=1e-7 * spread(S[:n, :]))
        move, forces = pushed(mean[n : n + m, 0] + first[:, :n] @ seen, first, *ends, forces)
        mean += S @ move
        flags = ca.repmat(reached, was_reached.numel()), ca.DM.ones(started.numel())
        memory = ca.densify(ca.vertcat(*flags, mean[n:, 0], ca.vec(S[n:, :]), forces))
        return Belief(mean[:n], S[:n, :n], *([memory] if remembers else []))


def _places(system: System) -> list[int]:
    """Where the memory's parts start and end: two flags, a mean, a root and multipliers. Zeros stand for no past."""
    states = len(system.box.bounded)
    extra = states + len(_finite(system.w_bounds))
    noises = _finite(system.w_bounds) + _finite(system.v_bounds)
    return np.cumsum([0, bool(noises), bool(states), extra, extra * (system.n + extra), states]).tolist()


def _finite(bounds: tuple[Any, Any] | None) -> list[int]:
    return np.flatnonzero(np.isfinite(bounds).any(axis=0)).tolist() if bounds else []


def _into_limits(system: System, mean: Any, S: Any, leaving: Departure) -> Any:
    """The ``e`` that brings ``mean + S e`` within the bounds, and the constraints' tangents at the window's state."""
    box, (x, u), constraints = system.box, system.constraints.sx_in(), system.constraints
    bounded, g = box.bounded, constraints(x, u)
    g, J = ca.Function("tangents", [x, u], [g, ca.jacobian(g, x)])(leaving.x, leaving.reading.u)
    # The tangent of an obstacle cuts off more than the obstacle does.
    excess = ca.fmin(g + J @ (mean - leaving.x), constraints(mean, leaving.reading.u))
    # A constraint that the window did not meet was given up, and must not come back this way.
    met = ca.diag(g <= _TOUCHING * spread(J @ S)) if g.numel() else ca.DM(0, 0)
    lower = ca.vertcat(box.lower[bounded, 0], np.full(g.numel(), -np.inf))
    upper = ca.vertcat(box.upper[bounded, 0], np.zeros(g.numel()))
    values, rows = ca.vertcat(mean[bounded, 0], ca.vec(met @ excess)), ca.vertcat(S[bounded, :], met @ J @ S)
    return pushed(values, rows, lower, upper, ca.DM.zeros(lower.numel()))[0]


class _Noise(NamedTuple):
    """The bounded entries of a noise: their rows of its root, their bounds, and whether each is on one."""

    rows: Any
    lower: Any
    upper: Any
    reached: Any

    @classmethod
    def of(cls, bounds: tuple[Any, Any] | None, value: Any, root: Any) -> "_Noise":
        if not bounds or not (which := _finite(bounds)):
            return cls(ca.DM(0, root.shape[1]), np.zeros(0), np.zeros(0), ca.DM(0, 1))
        lower, upper, value, rows = bounds[0][which], bounds[1][which], value[which], root[which, :]
        room, near = ca.fmin(value - lower, upper - value), _TOUCHING * spread(rows)
        # A bound at zero holds every prediction. One that the window did not meet was given up.
        reached = ca.logic_or(room <= near, ca.DM((lower >= 0) | (upper <= 0)))
        return cls(ca.diag(room >= -near) @ rows, lower, upper, reached)


def _bends(system: System, prior: Belief, leaving: Departure) -> list[Any]:
    """Roots of the errors of linearising the output and the step."""
    x, interval, w = leaving.x, leaving.interval, leaving.w
    root = _SHARE * plugins.Linearized().correct(system, prior, leaving.reading, x, leaving.v)[0].root
    bends = [output_parabolas(system, x, leaving.reading, root)[1], ca.DM(system.n, 0)]
    if not system.affine:
        ahead, A, _ = system.linear_step(x, interval, w)
        bends[1] = parabolas(lambda at: system.step(at, interval, w) - ahead, x, A, root, system.box)[1]
    # The model need not be defined that far out. A comparison with NaN is false.
    return [ca.if_else(ca.fabs(bend) < np.inf, bend, 0) for bend in bends]


def _corrected(system: System, belief: Belief, leaving: Departure, bend: Any, noises: Any) -> Belief:
    """The belief after the reading that leaves, with that reading's bounded noises appended."""
    n, S, count = system.n, belief.root, noises.shape[0]
    residual, H, Sv = system.linear_output(leaving.x, leaving.reading, leaving.v)
    innovation = residual - H @ (belief.mean[:n] - leaving.x)
    Sv = ca.horzcat(bend, Sv)
    blocks = [
        [Sv, product(H, S[:n, :])],
        [ca.DM(S.shape[0], Sv.shape[1]), S],
        [ca.horzcat(ca.DM(count, Sv.shape[1] - system.nv), noises), ca.DM(count, S.shape[1])],
    ]
    joint, m = triangular(ca.blockcat(blocks)), system.ny
    move = joint[m:, :m] @ solve_lower(joint[:m, :m], innovation)
    return Belief(ca.vertcat(belief.mean, ca.DM.zeros(count)) + move, joint[m:, m:])


def _predicted(system: System, belief: Belief, leaving: Departure, bend: Any, noises: Any) -> Belief:
    """The belief after the interval that leaves, with that interval's bounded noises appended."""
    n, mean, S, count = system.n, belief.mean, belief.root, noises.shape[0]
    ahead, A, G = system.linear_step(leaving.x, leaving.interval, leaving.w)
    blocks = [
        [product(G, leaving.interval.root), product(A, S[:n, :]), bend],
        [ca.DM(S.shape[0] - n, system.nw), S[n:, :], ca.DM(S.shape[0] - n, bend.shape[1])],
        [noises, ca.DM(count, S.shape[1]), ca.DM(count, bend.shape[1])],
    ]
    mean = ca.vertcat(ahead + A @ (mean[:n] - leaving.x) - G @ leaving.w, mean[n:, 0], ca.DM.zeros(count))
    return Belief(mean, triangular(ca.blockcat(blocks)))
