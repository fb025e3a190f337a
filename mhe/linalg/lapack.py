"""The factorisations on arrays, for large models.

All products of matrices go through SciPy. NumPy has a BLAS of its own, and the two would fight over the cores.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from mhe.arrays import Array
from mhe.errors import NotFiniteError

# Forming M M' squares the condition. While each pivot keeps this share of its row, that loses six digits at most.
_SAFE = 1e-6
#: A Cholesky pivot that keeps no more than this share of its diagonal entry is rounding error.
LOST = 1e-14


def product(A: Array, B: Array) -> Array:
    return blas.dgemm(1.0, A, B)


def square(S: Array) -> Array:
    """``S S'``, exactly symmetric."""
    half = blas.dsyrk(1.0, S, 0.0, None, 0, 1)
    with np.errstate(all="ignore"):
        P = half + half.T
    P.flat[:: len(P) + 1] = half.diagonal()
    return P


def well_conditioned_root(M: Array) -> Array | None:
    """The Cholesky factor of ``M M'``, or None where only reflections would keep its digits."""
    P = blas.dsyrk(1.0, M, 0.0, None, 0, 1)
    least = np.sqrt(_SAFE * P.diagonal())
    L, failed = lapack.dpotrf(P, 1, 0, 1)
    return None if failed or np.count_nonzero(L.diagonal() <= least) else L


def reflected(M: Array, columns: int = 0) -> tuple[Array, Array]:
    """``L``, and so many leading columns of ``Θ'``, where ``M = [L, 0] Θ`` and ``Θ`` is orthogonal."""
    rows, width = M.shape
    tall = np.zeros((max(rows, width), max(rows, columns)), order="F")
    tall[:width, :rows] = M.T
    _, gains, *_ = lapack.dgeqrf(tall[:, :rows], 64 * rows, 1)
    L = np.triu(tall[:rows, :rows]).T
    return L, lapack.dorgqr(tall, gains, 64 * columns, 1)[0][:width] if columns else tall[:width, :0]


def triangular(M: Array) -> Array:
    L = well_conditioned_root(M)
    return reflected(M)[0] if L is None else L


def solve_lower(L: Array, B: Array, floor: Array | None = None) -> Array:
    if floor is not None and (lost := np.abs(L.diagonal()) <= floor[:, 0]).any():
        L, B = np.where(lost[:, None], np.eye(len(L)), L), np.where(lost[:, None], 0, B)
    return blas.dtrsm(1.0, L, B, 0, 1)


def cholesky(P: Array) -> Array:
    L, failed = lapack.dpotrf(P, 1)
    with np.errstate(all="ignore"):
        if not (failed or (L.diagonal() ** 2 <= LOST * P.diagonal()).any()):
            return L
        L[...] = 0
        for i in range(len(P)):
            column = P[i:, i] - np.einsum("ij,j->i", L[i:, :i], L[i, :i])
            if not column[0] <= LOST * P[i, i]:
                L[i:, i] = column / np.sqrt(column[0])
    return L


def symmetric_root(S: Array) -> Array:
    """``S`` is only rotated, so that a row keeps its digits beside far larger ones."""
    if not np.isfinite(S).all():
        raise NotFiniteError
    U, _, Vt, _ = lapack.dgesvd(S)
    return product(S, product(U, Vt).T)


def solve(entries: Array, rows: Array, starts: Array, B: Array) -> Array:
    """Solve ``K X = B``, for a ``K`` in compressed columns."""
    K = sparse.csc_array((entries[:, 0], rows[:, 0].astype(np.intc), starts[:, 0].astype(np.intc)), (len(B), len(B)))
    if not np.isfinite(entries).all():
        raise NotFiniteError
    if K.nnz > len(B) ** 2 / 20:
        *_, X, failed = lapack.dgesv(K.toarray("F"), B, 1)
        return np.full(B.shape, np.nan) if failed else X
    try:
        return splu(K).solve(B)
    except RuntimeError:  # It is singular.
        raise NotFiniteError from None
