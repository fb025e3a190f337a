"""A Gaussian on the surface where a model's equalities hold.

Each equality is a reading without noise. That is all for a linear one. On a curved surface a covariance is flat in one
tangent plane, which is the wrong one as soon as the mean moves. The equality would then seem to tell where on the
surface the state lies. So the belief is first widened across the surface, by more than its bend can account for.
"""

import casadi as ca
import numpy as np

from mhe.algebra.kalman import condition
from mhe.algebra.system import Belief, System
from mhe.arrays import Expression
from mhe.linalg.householder import triangular
from mhe.linalg.matrices import product
from mhe.linalg.roots import safe_inverse, safe_sqrt, spread

# How far an equality may give, as a share of its size: if linear, and if curved, which integrators keep less well.
_GIVE = (1e-6, 1e-3)
# The widening is this many times what the bend adds. So many times an equality's size leaves it nothing to tell.
_BEND, _FREE = 10, 100


class Manifold:
    """The surface of a model's ``count`` equalities.

    ``curved`` tells whether any is nonlinear. ``turning`` is 1 for each that holds a quaternion's length.
    """

    def __init__(self, system: System) -> None:
        equations, model = system.equations, system.model
        (x, u), std = equations.equalities.sx_in(), ca.SX.sym("std", system.n)
        g = ca.densify(equations.equalities(x, u))
        G, self.count, groups = ca.jacobian(g, x), g.numel(), list(map(list, equations.quaternions))
        self.tangent = ca.Function("tangent", [x, u], [g, G])
        hessians = [ca.jacobian(G[i, :], x) for i in range(self.count)]
        self._hessians, self.curved = ca.Function("bends", [x, u], hessians), any(H.nnz() for H in hessians)
        self.give = ca.DM([_GIVE[H.nnz() > 0] for H in hessians])
        self.turning = ca.DM([0] * (self.count - len(groups)) + [1] * len(groups))
        #: Which are linear; and which are curved, apart from the quaternions' lengths.
        self.linear = np.array([H.nnz() == 0 for H in hessians])
        self.bent = ~self.linear & (np.arange(self.count) < self.count - len(groups))
        #: Whether they come after a reading, as quaternions alone can: those tell nothing, and a belief that is flat
        #: on their sphere could not follow a reading far around it.
        self.last = len(groups) == self.count

        sizes = [
            spread(G[i, :] @ ca.diag(std + 1e-8 * ca.fabs(x))) + _length(ca.diag(std) @ H @ ca.diag(std))
            for i, H in enumerate(hessians[: self.count - len(groups)])
        ]
        size = ca.vertcat(ca.SX(0, 1), *sizes, *(2 * _length(std[group]) + 1e-8 for group in groups))
        #: ``(x, u, std)`` to how much each equality changes when the states move by their standard deviations.
        self.size = ca.Function("size", [x, u, std], [ca.if_else(size > 0, size, 1)])

        # What is across the surface depends on the states' units, and the prior gives those.
        variances = model.P0.diagonal()
        metric = np.where(variances > 0, variances, 1e-6 * variances[variances > 0].min(initial=1))
        for group in groups:
            metric[group] = metric[group].max()
        self.metric = metric
        across = ca.diag(ca.DM(metric)) @ G.T
        self._normals = ca.Function(
            "normals", [x, u], [across @ ca.diag(safe_inverse(ca.densify(ca.diag(G @ across))))]
        )

    def widened(self, belief: Belief, u: Expression, known: Expression = 0, bent: bool = True) -> Belief:
        """The belief with variance added across the surface.

        If the belief has already taken in the equalities (``known``), enough is added that they tell it nothing new.
        That is always so for a quaternion's length. If ``bent`` is false, only the quaternions are widened.
        """
        x, S = belief.mean, belief.root
        size, free = self.size(x, u, spread(S)), ca.fmax(self.turning, known)
        room = free * _FREE * (size + ca.fabs(self.tangent(x, u)[0])) + self.give * size
        if self.curved:
            bends = (_length(product(S.T, product(H, S))) for H in self._hessians.call([x, u]))
            room += ca.fmin(_BEND * ca.vertcat(*bends), size)
        first = 0 if bent else self.count - int(ca.sum1(self.turning))
        return belief._replace(root=ca.horzcat(S, (self._normals(x, u) @ ca.diag(room))[:, first:]))

    def conditioned(
        self, belief: Belief, u: Expression, at: Expression, known: Expression = 0
    ) -> tuple[Belief, Expression]:
        """The belief given the equalities, linearised ``at`` a state; and the squared surprise that they were to it."""
        (g, G), S = self.tangent(at, u), self.widened(belief, u, known).root
        GS = product(G, S)
        # This little noise lets equalities that repeat each other share their work.
        noise = ca.diag(1e-10 * (spread(GS) + self.size(at, u, spread(belief.root))))
        joint = triangular(ca.blockcat(noise, GS, ca.DM(S.shape[0], self.count), S))
        after, report = condition(belief.mean, joint, -g - G @ (belief.mean - at), ca.DM.ones(self.count))
        return belief._replace(mean=after.mean, root=after.root), report.nis


def manifold_of(system: System) -> Manifold | None:
    return Manifold(system) if system.equations.equalities.numel_out(0) else None


def _length(M: Expression) -> Expression:
    return safe_sqrt(ca.densify(ca.sumsqr(M)))
