"""The point within a model's limits that a Gaussian belief finds most likely."""

import contextlib
import importlib

import casadi as ca
import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.algebra.system import Reading, System
from mhe.algebra.unscented import Unscented
from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, Kernel
from mhe.runtime.portable import is_portable, offer

# Linearisations that seek the nearest point; as many more then seek any feasible one.
_ROUNDS = 25


class Projection:
    """Minimises ``|e|`` over ``x = mean + S e``, so that states move together as their correlations say."""

    def __init__(self, system: System, layout: BeliefLayout, box_only: bool = False) -> None:
        self._layout, equations = layout, system.equations
        x, u = equations.constraints.sx_in()
        soft, box = equations.soft_constraints(x, u), system.under(u).box.excess(x)
        self._ends = Buffered(equations.bounds)
        soft = ca.SX(0, 1) if box_only else soft
        g = ca.vertcat(soft, *[equations.constraints(x, u)] * (not box_only), *box)
        self._limits = Kernel("limits", [x, u], [g, ca.vertcat(ca.SX(0, 1), *(J := ca.jacobian(g, x)).nonzeros())])
        self._places = J.sparsity().get_triplet()
        if g.numel():
            importlib.import_module("scipy.optimize")  # It takes a while, which must not fall in the middle of a run.
        self._soft = soft.numel()
        self._only_box = g.numel() == len(box)
        if is_portable() and g.numel():
            offer(
                limit_rows=ca.Function("limits", [x, u], [g, J.T]), LIMITS=g.numel(), BOUNDS=len(box), SOFT=self._soft
            )

    def __call__(self, belief: Array, u: Array) -> tuple[Array, bool]:
        """The belief with its mean moved, and whether that meets the constraints. It always meets the bounds."""
        layout = self._layout
        if self._only_box and not belief[layout["outside"].start]:
            return belief, True
        mean, S = belief[layout["mean"]], layout.root(belief)
        self._ends.load(u)
        self._ends.evaluate()
        try:
            x = self._solve(mean, S, u)
        except NotFiniteError:
            x = None
        feasible = x is not None
        if not (feasible or self._only_box):
            x = self._within_bounds(mean, S)
        belief = belief.copy()
        belief[layout["mean"]] = np.clip(mean if x is None else x, *self._ends.outputs)
        belief[layout["outside"]] = 0
        return belief, feasible

    def _within_bounds(self, mean: Array, S: Array) -> Array | None:
        room = np.concatenate((mean - self._ends.outputs[0], self._ends.outputs[1] - mean))
        e = _least_distance(np.vstack((-S, S))[np.isfinite(room)], room[np.isfinite(room)])
        return None if e is None else mean + S @ e

    def _solve(self, mean: Array, S: Array, u: Array) -> Array | None:
        x, std = mean, np.linalg.norm(S, axis=1)
        for attempt in range(2 * _ROUNDS):
            g, slopes = self._limits(x, u)
            J, origin = np.zeros((len(g), len(x))), mean if attempt < _ROUNDS else x
            J[tuple(self._places)] = slopes
            # A soft constraint has a unit noise of its own to absorb its excess.
            e = _least_distance(np.hstack((J @ S, -np.eye(len(g), self._soft))), J @ (x - origin) - g)
            if e is None:
                return None
            x, before = origin + S @ e[: len(x)], x
            if self._only_box or (np.abs(x - before) <= 1e-9 * std + 1e-14 * np.abs(x)).all():
                return x
        return None


class PointProjection:
    """The UKF's QP correction: each corrected sigma point is kept within the limits.

    A point's QP, prior term plus measurement term, is the projection of its Kalman correction under the posterior
    covariance. ``K R K'`` is added to the points' spread, so that away from the limits this is the plain UKF.
    """

    def __init__(
        self, rule: Unscented, system: System, layout: BeliefLayout, project: Projection, compiler: Compiler
    ) -> None:
        self._project, self._mean, self._outside = project, layout["mean"], layout["outside"]
        packed, reading = layout.symbol("belief", system.kind), system.reading.symbol("reading", system.kind)
        belief = layout.read(packed)
        given = Reading(**system.reading.unpack(reading))
        cloud, noise = rule.correct_points(system, belief, given)
        self._points = Kernel("points", [packed, reading], [cloud.x], compiler)
        moved = system.kind.sym("moved", *cloud.x.shape)
        posterior = rule.gather(cloud._replace(x=moved), noise)._replace(memory=belief.memory)
        gathered = layout.write(posterior, system.under(given.u).box)
        offer(SIGMA_POINTS=cloud.x.shape[1])
        self._gather = Kernel("gather", [packed, reading, moved], [gathered], compiler)

    def __call__(self, predicted: Array, filtered: Array, reading: Array, u: Array) -> Array:
        (points,), belief = self._points(predicted, reading), filtered.copy()
        belief[self._outside] = 1
        for point in points:
            belief[self._mean] = point
            point[:] = self._project(belief, u)[0][self._mean]
        return self._gather(predicted, reading, points)[0]


def _least_distance(G: Array, h: Array) -> Array | None:
    """The shortest ``e`` with ``G e <= h``, or None. Its dual is a non-negative least-squares problem."""
    if (h >= 0).all():
        return np.zeros(G.shape[1])
    lengths = np.linalg.norm(G, axis=1)
    movable = lengths > 0
    if (h[~movable] < 0).any():
        return None
    G, h = G[movable] / lengths[movable, None], h[movable] / lengths[movable]
    size = -h.min()
    E, target = -np.vstack((G.T, h / size)), np.append(np.zeros(G.shape[1]), 1)
    residual = E @ _nonnegative_fit(E, target) - target
    return -size * residual[:-1] / residual[-1] if np.linalg.norm(residual) > 1e-7 else None


def _nonnegative_fit(E: Array, target: Array) -> Array:
    """The ``weights >= 0`` that minimise ``|E weights - target|``."""
    from scipy.optimize import lsq_linear, nnls

    # nnls is many times faster, but where limits tie it may give up or stop at a point that is not the minimum.
    with contextlib.suppress(RuntimeError, ValueError):
        weights = nnls(E, target, maxiter=30 * E.shape[1])[0]
        slope = E.T @ (E @ weights - target)
        if slope.min() > -1e-9 and abs(slope @ weights) < 1e-9:
            return weights
    return lsq_linear(E, target, (0, np.inf), method="bvls", tol=1e-14).x
