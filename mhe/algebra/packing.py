"""A belief as one flat array, which is how estimators hold it between calls."""

import casadi as ca

from mhe.algebra.householder import in_loops, is_large, triangular
from mhe.algebra.roots import safe_inverse, safe_sqrt
from mhe.algebra.system import Belief, System
from mhe.arrays import Expression
from mhe.runtime.layout import Layout


class BeliefLayout(Layout):
    """Beside the belief it holds what callers ask of each one, so that no second call is needed for them.

    ``P`` is the covariance, and ``outside`` how far the mean lies beyond the bounds, in standard deviations.
    """

    def __init__(self, system: System, memory: int = 0) -> None:
        n, self._model = system.n, system.model
        super().__init__(
            mean=n, P=ca.Sparsity.dense(n, n), outside=1, repaired=1, root=ca.Sparsity.lower(n), memory=memory
        )

    def write(self, belief: Belief) -> Expression:
        mean, root = ca.SX(belief.mean), ca.sparsify(ca.SX(belief.root))
        if not (root.is_square() and root.is_tril()):
            root = triangular(root)
        P = in_loops(_covariance, root) if is_large(*root.shape) else _covariance(root)
        return self._write(belief._replace(mean=mean, root=root), P)

    def write_lower(self, belief: Belief) -> Expression:
        """The same, in ``SX`` or ``MX``, for a root that is lower triangular."""
        return self._write(belief, _covariance(belief.root))

    def _write(self, belief: Belief, P: Expression) -> Expression:
        mean, root = belief.mean, belief.root
        excess = ca.fabs(mean - ca.fmin(ca.fmax(mean, self._model.lower), self._model.upper))
        outside = ca.sum1(excess * safe_inverse(safe_sqrt(ca.densify(ca.diag(P))) + excess))
        return self.pack(mean=mean, P=P, outside=outside, repaired=belief.repaired, root=root, memory=belief.memory)

    def read(self, column: Expression) -> Belief:
        fields = self.unpack(column)
        return Belief(fields["mean"], fields["root"], fields["memory"])


def _covariance(root: Expression) -> Expression:
    return ca.tril2symm(ca.tril(root @ root.T))
