"""A belief as one flat array, which is how estimators hold it between calls."""

import casadi as ca

from mhe.algebra.roots import safe_inverse, spread, triangular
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
        excess = ca.fabs(mean - ca.fmin(ca.fmax(mean, self._model.lower), self._model.upper))
        outside = ca.sum1(excess * safe_inverse(spread(root) + excess))
        P = ca.tril2symm(ca.tril(root @ root.T))
        return self.pack(mean=mean, P=P, outside=outside, repaired=belief.repaired, root=root, memory=belief.memory)

    def read(self, column: Expression) -> Belief:
        fields = self.unpack(column)
        return Belief(fields["mean"], fields["root"], fields["memory"])
