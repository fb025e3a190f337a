"""The LQ factorisation by Householder reflections, entry by entry."""

from typing import NamedTuple

import casadi as ca

from mhe.arrays import Array, Expression
from mhe.linalg import lapack
from mhe.linalg.matrices import by_lapack, lower
from mhe.linalg.roots import TINY
from mhe.runtime.nodes import numerically


class Factors(NamedTuple):
    """``M = [lower, 0] Θ`` with ``Θ`` orthogonal. A column of ``reflections`` holds a gain and then its reflector.

    The reflection made last comes first, which is the order in which they are undone.
    """

    lower: Expression
    reflections: Expression

    def restore(self, rotated: Expression) -> Expression:
        """``Θ' rotated``: from the coordinates of ``[lower, 0]`` back to those of ``M``. Rows left out are zero."""
        rotated = ca.vertcat(rotated, ca.SX(self.reflections.shape[0] - 1 - rotated.shape[0], rotated.shape[1]))
        for column in ca.horzsplit(self.reflections):
            gain, v = column[0], column[1:, 0]
            rotated = rotated - v @ (gain * (v.T @ rotated))
        return rotated


class LoopedFactors(Factors):
    """The same for a large ``M`` in C. A column of ``reflections`` is as ``reflect`` in ``matrices.c`` leaves a row."""

    def restore(self, rotated: Expression) -> Expression:
        shape = self.reflections.shape[0] - 1, rotated.shape[1]
        whole = ca.vertcat(rotated, ca.DM(shape[0] - rotated.shape[0], shape[1]))
        return numerically(_restore, shape, self.reflections, whole)


def triangular(*blocks: Expression) -> Expression:
    """The lower-triangular square root ``S``, by QR, with ``S S'`` equal to the sum of ``B B'`` over the blocks."""
    M = ca.horzcat(*blocks)
    if by_lapack(M.shape[0] * M.numel(), M):
        return lower(numerically(lapack.triangular, (M.shape[0], M.shape[0]), M))
    return factorize(M).lower


def factorize(M: Expression) -> Factors:
    """The LQ factorisation of ``M``, which is cheapest when ``M`` starts with a lower-triangular block.

    Only a portable build may pass an ``MX``.
    """
    rows, columns = M.shape
    if isinstance(M, ca.MX):
        reflected = numerically(_reflections, (columns + 1, rows), M)
        return LoopedFactors(lower(reflected[:rows, :].T), reflected)
    rest = ca.sparsify(ca.horzcat(ca.SX(M), ca.SX(rows, max(rows - columns, 0))))
    columns_of_L, reflections = [], []
    for i in range(rows):
        v, below = rest[0, :].T, rest[1:, :]
        pivot, v[0], gain = _reflection(v[0], ca.sumsqr(v))
        below = below - (gain * (below @ v)) @ v.T
        columns_of_L.append(ca.vertcat(ca.SX(i, 1), pivot, below[:, 0]))
        rest = below[:, 1:]
        reflections.append(ca.vertcat(gain, ca.SX(i, 1), v))
    return Factors(ca.horzcat(*columns_of_L), ca.horzcat(*reflections[::-1]))


def _reflections(M: Array) -> Array:
    raise NotImplementedError("Only the C code has this. In Python, a large window is swept by LAPACK.")


def _restore(reflections: Array, rotated: Array) -> Array:
    raise NotImplementedError("Only the C code has this. In Python, a large window is swept by LAPACK.")


def _reflection(head: Expression, square: Expression) -> list[Expression]:
    """From a row's first entry and squared length: what that entry becomes, the reflector's first, and its gain."""
    zero = square <= TINY
    kept, square = ca.logic_not(zero), square + zero  # A zero row divides by 1 instead, and is left as it is.
    pivot = ca.copysign(ca.sqrt(square), head) * kept
    return [-pivot, head + pivot, kept / (square + pivot * head)]
