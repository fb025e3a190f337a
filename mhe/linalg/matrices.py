"""Operations on CasADi matrices of either kind, which go to LAPACK where the matrices are large."""

import casadi as ca
import numpy as np

from mhe.arrays import Expression
from mhe.linalg import lapack
from mhe.runtime.nodes import numerically
from mhe.runtime.size import too_long


def by_lapack(multiplications: int, *matrices: Expression) -> bool:
    """Whether an operation of this length on these matrices is a node, and not written out."""
    return too_long(multiplications) or any(isinstance(matrix, ca.MX) for matrix in matrices)


def product(A: Expression, B: Expression) -> Expression:
    """``A @ B``. BLAS is some 15 times as fast as CasADi's loop, but knows no zeros, and a call of it costs 5 µs."""
    A, B = (M if isinstance(M, ca.SX | ca.MX) else ca.DM(M) for M in (A, B))
    needed = int(np.diff(A.sparsity().colind()) @ np.diff(B.sparsity().T.colind()))
    if by_lapack(needed, A, B) and needed > 5000 + A.numel() * B.shape[1] / 15:
        return numerically(lapack.product, (A.shape[0], B.shape[1]), A, B)
    return A @ B


def square(S: Expression) -> Expression:
    """``S S'``, exactly symmetric."""
    if by_lapack(S.nnz() * S.shape[0], S):
        return numerically(lapack.square, (S.shape[0], S.shape[0]), S)
    return ca.tril2symm(ca.tril(S @ S.T))


def solve(K: Expression, B: Expression, by_node: bool) -> Expression:
    """Solve ``K X = B``, for a sparse ``K``. Where that is singular, the result is not finite."""
    if by_node:
        entries = ca.sparsity_cast(K, ca.Sparsity.dense(K.nnz()))
        return numerically(lapack.solve, B.shape, entries, ca.DM(K.row()), ca.DM(K.colind()), B)
    symbols = [ca.MX.sym("K", K.sparsity()), ca.MX.sym("B", *B.shape)]
    return ca.Function("solve", symbols, [ca.solve(*symbols, "qr", {"eps": 0})], {"never_inline": True})(K, B)


def lower(M: Expression) -> Expression:
    """The lower triangle of a square matrix."""
    return ca.project(M, ca.Sparsity.lower(M.shape[0]))


def thinned(M: Expression) -> Expression:
    """Without the entries that are known to be zero. An ``MX`` does not tell which those are."""
    return M if isinstance(M, ca.MX) else ca.sparsify(M)


def rows_of(M: Expression) -> list[Expression]:
    """Its rows, which may be none."""
    return ca.vertsplit(M) if M.shape[0] else []
