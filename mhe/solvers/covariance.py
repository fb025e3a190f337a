"""The covariances of a solution: those of the Kalman recursion along it. No limit narrows them."""

import math

import casadi as ca
import numpy as np

from mhe.linalg.householder import factorize, triangular
from mhe.model.values import lower_entries
from mhe.runtime.chain import Chain
from mhe.runtime.exports import read_only
from mhe.runtime.layout import Layout
from mhe.solvers.active_set import ActiveSet
from mhe.solvers.dense import DenseSweep
from mhe.solvers.elimination import stage_map
from mhe.solvers.linearization import Linearization
from mhe.window.window import Window


class Covariance:
    """That of the newest state, at the work space's iterate."""

    def __init__(self, linear: Linearization, qp: ActiveSet) -> None:
        self._linear = linear
        self._belief = linear.work.belief
        self._sweep = qp.unconstrained
        self._mean = self._belief[linear.work.belief_layout["mean"]]
        self._newest = linear.work.point[-1, : len(self._mean)]

    def write_belief(self, is_current: bool) -> bool:
        """Tell if it is finite. It ``is_current`` if the last QP had no active limits or weights."""
        if not is_current:
            self._linear.reweight()
            if not self._sweep.filter():
                return False
        self._sweep.write_belief()
        self._mean[...] = self._newest
        return is_current or math.isfinite(self._belief.sum())


class Smoother:
    """Those of all states given the whole window. ``P`` has a flattened row for each."""

    def __init__(self, linear: Linearization, qp: ActiveSet) -> None:
        self._linear = linear
        self._recursion = qp.unconstrained if isinstance(qp.unconstrained, DenseSweep) else _RauchTungStriebel(linear)
        self.P = np.zeros((linear.stages, linear.problem.system.n**2))

    def smooth(self, window: Window) -> bool:
        """At the window's iterate. It tells whether that has succeeded."""
        self._linear.work.load(window)
        self._linear.work.point[...] = window.iterate
        self._linear.reweight()
        return self._recursion.write_covariances(self.P)


class _RauchTungStriebel:
    """The recursion in square-root form."""

    def __init__(self, linear: Linearization) -> None:
        n = linear.problem.system.n
        kind = ca.MX if linear.is_large(constrained=False) else ca.SX
        lower = ca.Sparsity.lower(n)
        roots = Layout(S=lower)

        earlier = roots.symbol("earlier", kind)
        column = linear.layout.symbol("row", kind)
        S = roots.unpack(earlier)["S"]
        factors = factorize(stage_map(linear.read(column), S, ca.DM(0, linear.rows), ca.DM(0, 0)))
        # ξ in terms of what the reading fixes, the next stage's ξ, and what no data will ever tell.
        width = factors.reflections.shape[0] - 1
        weights = ca.densify(factors.restore(kind.eye(width)[:, linear.problem.readings :])[width - n :, :])
        kept = Layout(S=lower, weights=weights.sparsity())
        ahead = [roots.pack(S=factors.lower[-n:, -n:]), kept.pack(S=S, weights=weights)]
        self._forward = Chain(ca.Function("forward", [earlier, column], ahead), linear.stages)

        later = roots.symbol("later", kind)
        column = kept.symbol("kept", kind)
        S, weights = kept.unpack(column).values()
        root = ca.project(triangular(weights[:, :n] @ roots.unpack(later)["S"], weights[:, n:]), lower)
        behind = [roots.pack(S=root), ca.vec(ca.densify((S @ root) @ (S @ root).T))]
        self._backward = Chain(ca.Function("backward", [later, column], behind), linear.stages)

        self._table = linear.table
        self._kept = linear.work.scratch(kept.size)
        self._first = linear.work.arrival[linear.work.arrival_layout["root"]]
        self._identity = read_only(lower_entries(np.eye(n)))

    def write_covariances(self, P: np.ndarray) -> bool:
        root = self._first.copy()
        sound = self._forward.run(root, (self._table,), (self._kept,))
        root[...] = self._identity
        return sound and self._backward.run(root, (self._kept[::-1],), (P[::-1],))
