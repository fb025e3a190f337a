"""The point within a model's limits that a Gaussian belief finds most likely."""

import contextlib
import importlib
import math

import casadi as ca
import numpy as np

from mhe.algebra.packing import BeliefLayout
from mhe.algebra.system import Reading, System
from mhe.algebra.unscented import Unscented
from mhe.arrays import Array
from mhe.filtering.equalities import ON, Equalities, Feasibility
from mhe.linalg.matrices import product
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports, Routine, given, hand_written
from mhe.runtime.kernel import Buffered, Kernel

# Linearisations that seek the nearest point; as many more then seek any feasible one.
_ROUNDS = 25
# How often the projections onto the limits and onto the equalities take turns.
_TURNS = 30
# The dual problem leaves a squared residual of less than this only if the limits contradict each other.
_INFEASIBLE = 1e-14


class Projection:
    """Minimises ``|e|`` over ``x = mean + S e``, so that states move together as their correlations say.

    It keeps to the ``equalities``, if there are any. A soft constraint has a unit noise to absorb its excess.
    """

    def __init__(
        self, system: System, layout: BeliefLayout, equalities: Equalities | None, bounds_only: bool = False
    ) -> None:
        self._equalities = equalities
        self._mean = layout["mean"]
        self._outside = layout["outside"].start
        self._bounds = Buffered(system.equations.bounds)
        x, u = system.equations.constraints.sx_in()
        soft, hard = (it(x, u) for it in (system.equations.soft_constraints, system.equations.constraints))
        general = ca.SX(0, 1) if bounds_only else ca.vertcat(soft, hard)
        noises = 0 if bounds_only else soft.numel()
        self._only_box = not general.numel()
        g = ca.vertcat(ca.if_else(counted := ca.SX.sym("counted"), general, 0), *system.under(u).box.excess(x))
        tangents = ca.Function("tangents", [x, u, counted], [g, ca.jacobian(g, x)])
        if g.numel():
            importlib.import_module("scipy.optimize")  # It takes a while, which must not fall in the middle of a run.

        sizes = layout.size, system.nu, system.n, system.n, 1
        belief, u, x, origin, counted = symbols = [system.kind.sym("x", size) for size in sizes]
        S = layout.read(belief).root
        g, J = tangents(x, u, counted)
        rows = ca.horzcat(product(J, S), -ca.DM.eye(g.numel())[:, :noises], J @ (x - origin) - g)
        self._linearize = Kernel("limits", symbols, [ca.vec(rows.T), ca.vec(S.T)])
        _, _, self._x, self._origin, self._counted = self._linearize.inputs
        #: The limits ``G e <= h`` on a move from the origin, as the rows ``[G, h]``.
        self._rows = self._linearize.outputs[0].reshape(rows.shape)
        self._S = self._linearize.outputs[1].reshape(system.n, system.n)
        self._residual = np.zeros(rows.shape[1])
        self._spare = np.zeros((rows.shape[1] + 1) ** 2)

    def __call__(self, belief: Array, u: Array) -> tuple[Array, bool]:
        """The belief with its mean moved, and whether that meets the constraints. It always meets the bounds."""
        if self._is_within(belief):
            return belief, True
        belief = belief.copy()
        found = self.bring_within(belief, u)
        return belief, self._equalities.require_defined(found) if self._equalities else found == Feasibility.MET

    def bring_within(self, belief: Array, u: Array) -> Feasibility:
        """The same in place."""
        for turn in range(_TURNS):
            if self._is_within(belief):
                return Feasibility.MET
            if not self.project(belief, u):
                return Feasibility.UNMET
            if self._equalities is None:
                return Feasibility.MET
            imposed = belief.copy()
            if self._equalities.impose(imposed, u, True) == Feasibility.UNDEFINED:
                return Feasibility.UNDEFINED
            if self._equalities.near(imposed, belief[self._mean], ON):
                return Feasibility.MET
            if turn + 1 < _TURNS:
                belief[...] = imposed
        return Feasibility.UNMET

    def project(self, belief: Array, u: Array) -> bool:
        """Onto the limits alone. If the constraints cannot be met, it is onto the bounds."""
        if len(self._rows) == 0:
            return True
        feasible = self._nearest(belief, u, constrained=True)
        if feasible or (not self._only_box and self._nearest(belief, u, constrained=False)):
            belief[self._mean] = self._x
        self._bounds.load(u)
        self._bounds.attempt()
        lower, upper = self._bounds.outputs
        belief[self._mean] = np.minimum(np.maximum(belief[self._mean], lower), upper)
        belief[self._outside] = 0
        return feasible

    def _is_within(self, belief: Array) -> bool:
        return self._only_box and belief.item(self._outside) == 0

    def _nearest(self, belief: Array, u: Array, constrained: bool) -> bool:
        """Leave the nearest point in ``_x``, by sequential quadratic programming."""
        self._linearize.load(belief, u, belief[self._mean], belief[self._mean], constrained)
        for attempt in range(2 * _ROUNDS):
            if attempt >= _ROUNDS:
                self._origin[...] = self._x
            if not self._linearize.attempt() or not self._least_distance():
                return False
            before = self._x.copy()
            self._x[...] = self._origin + self._S @ self._residual[: len(before)]
            if self._only_box or not constrained:
                return True
            std = np.sqrt(np.square(self._S).sum(axis=1))
            if (np.abs(self._x - before) <= ON * std + 1e-14 * np.abs(self._x)).all():
                return True
        return False

    def _least_distance(self) -> bool:
        """Leave the shortest ``e`` at the start of ``_residual``. Its dual is a non-negative least-squares problem."""
        h = self._rows[:, -1]
        self._residual[...] = 0
        if h.min() >= 0:
            return True
        lengths = np.sqrt(np.square(self._rows[:, :-1]).sum(axis=1))
        if ((lengths == 0) & (h < 0)).any():
            return False
        self._rows /= np.where(lengths[:, None] > 0, -lengths[:, None], math.inf)
        size = h.max()
        h /= size
        nonnegative_residual(self._rows, self._residual, self._spare)
        if not np.square(self._residual).sum() > _INFEASIBLE:
            return False
        self._residual *= -size / self._residual[-1]
        return True


class PointProjection:
    """The UKF's QP correction: each corrected sigma point is kept within the limits.

    A point's QP, prior term plus measurement term, is the projection of its Kalman correction under the posterior
    covariance. ``K R K'`` is added to the points' spread, so that away from the limits this is the plain UKF.
    """

    def __init__(
        self, rule: Unscented, system: System, layout: BeliefLayout, projection: Projection, compiler: Compiler
    ) -> None:
        self._projection = projection
        self._mean = layout["mean"]
        self._u = system.reading["u"]
        packed = layout.symbol("belief", system.kind)
        reading = system.reading.symbol("reading", system.kind)
        belief = layout.read(packed)
        fields = Reading(**system.reading.unpack(reading))
        cloud, noise = rule.correct_points(system, belief, fields)
        self._correct = Kernel("points", [packed, reading], [cloud.x], compiler)
        self._points = self._correct.outputs[0]
        moved = system.kind.sym("moved", *cloud.x.shape)
        posterior = rule.gather(cloud._replace(x=moved), noise)._replace(memory=belief.memory)
        gathered = layout.write(posterior, system.under(fields.u).box)
        self._gather = Kernel("gather", [packed, reading, moved], [gathered], compiler)

    def routine(self) -> Routine:
        belief, reading = self._correct.inputs
        return Routine(self.correct, {"predicted": belief, "filtered": belief, "reading": given(len(reading))})

    def correct(self, predicted: Array, filtered: Array, reading: Array) -> bool:
        """Replace the ``filtered`` belief. It tells whether all was finite."""
        self._correct.load(predicted, reading)
        if not self._correct.attempt():
            return False
        for k in range(len(self._points)):
            filtered[self._mean] = self._points[k]
            self._projection.project(filtered, reading[self._u])
            self._points[k] = filtered[self._mean]
        self._gather.load(predicted, reading, self._points)
        sound = self._gather.attempt()
        filtered[...] = self._gather.outputs[0]
        return sound


def projection_exports(projection: Projection | None) -> Exports:
    if projection is None:
        return {"bring_within": None, "LIMITS": 0, "REACH": 1}
    belief, u = projection._linearize.inputs[:2]
    routine = Routine(projection.bring_within, {"belief": belief, "u": given(len(u))})
    return {"bring_within": routine, "LIMITS": len(projection._rows), "REACH": len(projection._residual)}


@hand_written
def nonnegative_residual(rows: Array, residual: Array, spare: Array) -> None:
    """What is left of the last unit vector by the nearest sum of the rows with weights >= 0. Only C uses ``spare``."""
    E = rows[rows.any(axis=1)].T
    target = np.append(np.zeros(len(E) - 1), 1)
    residual[...] = target - E @ _nonnegative_fit(E, target)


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
