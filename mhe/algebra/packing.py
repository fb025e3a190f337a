"""A belief as one flat array, which is how estimators hold it between calls."""

import casadi as ca

from mhe.algebra.box import Box
from mhe.algebra.system import Belief, System
from mhe.arrays import Array, Expression
from mhe.linalg.householder import triangular
from mhe.linalg.matrices import square, thinned
from mhe.linalg.roots import safe_inverse, safe_sqrt
from mhe.model.values import lower_matrix
from mhe.runtime.kernel import Buffered
from mhe.runtime.layout import Layout, kind_of


class BeliefLayout(Layout):
    """The layout of a packed belief, with two derived fields that save callers a second call.

    ``P`` is the covariance, and ``outside`` how far the mean lies beyond the bounds, in standard deviations.
    """

    def __init__(self, system: System, memory: int) -> None:
        n = self._n = system.n
        super().__init__(
            mean=n, P=ca.Sparsity.dense(n, n), outside=1, repaired=1, root=ca.Sparsity.lower(n), memory=memory
        )
        self.variances = slice(self["P"].start, self["P"].stop, n + 1)

    def write(self, belief: Belief, box: Box | None = None) -> Expression:
        """Without a ``box``, the mean counts as within the bounds."""
        kind = kind_of(*belief)
        mean, root = kind(belief.mean), thinned(kind(belief.root))
        if not (root.is_square() and root.is_tril()):
            root = triangular(root)
        P, outside = square(root), 0
        if box and (i := box.bounded):
            excess = ca.fabs(mean - box.clip(mean))[i]
            outside = ca.sum1(excess * safe_inverse(safe_sqrt(ca.densify(ca.diag(P))[i]) + excess))
        return self.pack(mean=mean, P=P, outside=outside, repaired=belief.repaired, root=root, memory=belief.memory)

    def numbers(self, belief: Belief, box: Box | None = None) -> Array:
        """Pack a belief whose entries are constants into an array."""
        symbol = ca.MX.sym("none") if kind_of(*belief) is ca.MX else ca.SX.sym("none")
        constant = Buffered(ca.Function("constant", [symbol], [type(symbol)(self.write(belief, box))]))
        constant.evaluate()
        return constant.outputs[0]

    def root(self, belief: Array) -> Array:
        """The lower Cholesky factor of a packed belief, as a matrix."""
        return lower_matrix(belief[self["root"]], self._n)

    def read(self, column: Expression) -> Belief:
        fields = self.unpack(column)
        return Belief(fields["mean"], fields["root"], fields["memory"])
