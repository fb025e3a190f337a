"""Square roots of covariances, as branch-free CasADi expressions that allow singular matrices."""

import itertools
import math

import casadi as ca

from mhe.arrays import Expression
from mhe.linalg import lapack
from mhe.linalg.matrices import by_lapack, lower, product
from mhe.runtime.nodes import numerically

# A sum of squares below this counts as zero. Derivatives divide by its square, which must not underflow.
TINY = 1e-140


def safe_sqrt(square: Expression) -> Expression:
    """The square root, with value and derivative zero at and below zero. NaN stays NaN."""
    zero = square <= TINY
    return ca.sqrt(ca.if_else(zero, 1, square)) * ca.logic_not(zero)


def safe_inverse(value: Expression, floor: Expression = 0) -> Expression:
    """``1 / value``, or zero where ``|value| <= floor``."""
    zero = ca.fabs(value) <= floor
    return ca.logic_not(zero) / ca.if_else(zero, 1, value)


def spread(root: Expression) -> Expression:
    """The standard deviations of the covariance ``root root'``."""
    return safe_sqrt(ca.densify(ca.sum2(root * root)))


def solve_lower(L: Expression, B: Expression, floor: Expression = None) -> Expression:
    """Solve ``L X = B``. Given ``floor``, a row whose pivot is no larger than its entry there gives zeros."""
    if by_lapack(L.nnz() * B.shape[1], L, B):
        return numerically(lapack.solve_lower, B.shape, L, B, *([] if floor is None else [floor]))
    X = ca.SX(0, B.shape[1])
    for i in range(L.shape[0]):
        left = B[i, :] - L[i, :i] @ X if i else B[0, :]
        X = ca.vertcat(X, left / L[i, i] if floor is None else left * safe_inverse(L[i, i], floor[i]))
    return X


def cholesky(P: Expression) -> Expression:
    """The lower Cholesky factor of a semidefinite ``P``. A pivot lost in rounding gives a zero column."""
    n = P.shape[0]
    if P.sparsity().is_subset(ca.Sparsity.diag(n)):
        return ca.diag(safe_sqrt(ca.diag(P)))
    if by_lapack(n**3, P):
        return lower(numerically(lapack.cholesky, P.shape, P))
    rest, columns = ca.SX(P), []
    for i in range(n):
        pivot = ca.if_else(rest[0, 0] <= lapack.LOST * P[i, i], 0, rest[0, 0])
        column = rest[:, 0] * safe_inverse(safe_sqrt(pivot))
        columns.append(ca.vertcat(ca.SX(i, 1), column))
        rest = (rest - column @ column.T)[1:, 1:]
    return ca.horzcat(*columns)


def downdate(S: Expression, B: Expression, floor: Expression) -> tuple[Expression, Expression]:
    """A root of ``S S' - B B'``, and 0; or ``S`` itself, and 1, if that difference is not positive definite.

    Neither product is formed, so a root that spans many orders of magnitude keeps its digits.
    """
    Z = solve_lower(S, B, floor)
    C = cholesky(ca.DM.eye(S.shape[0]) - product(Z, Z.T))
    indefinite = ca.mmin(ca.densify(ca.diag(C))) <= 0
    return ca.if_else(indefinite, S, lower(product(S, C))), indefinite


def symmetric_root(S: Expression) -> Expression:
    """The symmetric root of ``S S'``, by one-sided Jacobi rotations that make the columns orthogonal."""
    n = S.shape[0]
    if by_lapack(4 * n**3, S):
        return numerically(lapack.symmetric_root, S.shape, S)
    a, b = ca.SX.sym("a", n), ca.SX.sym("b", n)
    inner, gap = 2 * ca.dot(a, b), ca.sumsqr(b) - ca.sumsqr(a)
    tangent = inner * safe_inverse(gap + ca.copysign(safe_sqrt(gap**2 + inner**2), gap))
    cosine = 1 / ca.sqrt(1 + tangent**2)
    rotate = ca.Function("rotate", [a, b], [cosine * (a - tangent * b), cosine * (b + tangent * a)])

    columns = ca.horzsplit(ca.densify(S))
    # Convergence is quadratic; this many sweeps reach rounding error. One is exact for a single pair.
    sweeps = 1 if n <= 2 else 2 + math.ceil(1.5 * math.log2(n))
    for _, (i, j) in itertools.product(range(sweeps), itertools.combinations(range(n), 2)):
        columns[i], columns[j] = rotate(columns[i], columns[j])
    B = ca.horzcat(*columns)
    return B @ ca.diag(safe_inverse(spread(B.T))) @ B.T
