"""The LQ factorisation by Householder reflections: entry by entry for small matrices, and in loops for large ones.

An ``SX`` expression has a node for each multiplication, which is fastest while there are few. An ``MX`` one has a
node for each operation on a whole matrix, so its code stays short where ``SX`` would take minutes to compile.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import casadi as ca

from mhe.algebra.roots import TINY
from mhe.arrays import Expression

# Loops are the faster from this value of rows² · dense columns, which a filter reaches at about 14 states.
_LARGE = 3000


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


class LoopedFactors(NamedTuple):
    """The same for ``[T, B]``, whose ``T`` is lower triangular. Column j of ``M`` is its column ``places[j]``.

    Reflection i mixes only column i of ``T`` with ``B``, so all reflectors have one length.
    """

    lower: Expression
    reflections: Expression
    places: list[int]

    def restore(self, rotated: Expression) -> Expression:
        """As ``Factors.restore``, for one column with an entry per row of ``lower``."""
        size = self.reflections.shape[0]
        tail, head, reflection = ca.SX.sym("tail", size - 2), ca.SX.sym("head"), ca.SX.sym("reflection", size)
        z = Factors(None, reflection).restore(ca.vertcat(head, tail))
        undo = ca.Function("undo", [tail, head, reflection], [z[1:, 0], z[0]])
        tail = ca.MX.zeros(size - 2)
        heads: list[Expression] = []
        for head, reflection in zip(ca.vertsplit(rotated)[::-1], ca.horzsplit(self.reflections), strict=True):
            tail, head = undo(tail, head, reflection)
            heads.append(head)
        return ca.vertcat(*heads[::-1], tail)[self.places]


def is_large(rows: int, dense_columns: int) -> bool:
    return rows**2 * dense_columns >= _LARGE


def in_loops(function: Callable[[Expression], Expression], M: Expression) -> Expression:
    """Apply a function of an ``MX`` to an ``SX``, as a single node."""
    given = ca.MX.sym("M", M.sparsity())
    return ca.Function("loops", [given], [function(given)], {"never_inline": True})(M)


def triangular(*blocks: Expression) -> Expression:
    """The lower-triangular ``S`` with ``S S'`` equal to the sum of ``B B'`` over the blocks."""
    M = ca.sparsify(ca.SX(ca.horzcat(*blocks)))
    if is_large(M.shape[0], len(_dense_columns(M.sparsity()))):
        return in_loops(lambda given: factorize_in_loops(given).lower, M)
    return factorize(M).lower


def factorize(M: Expression) -> Factors:
    """Of an ``SX``. It is cheapest when ``M`` starts with a lower-triangular block."""
    rows, columns = M.shape
    rest = ca.sparsify(ca.horzcat(ca.SX(M), ca.SX(rows, max(rows - columns, 0))))
    lower, reflections = [], []
    for i in range(rows):
        v, below = rest[0, :].T, rest[1:, :]
        pivot, v[0], gain = _reflection(v[0], ca.sumsqr(v))
        if i + 1 < rows:
            below = below - (gain * (below @ v)) @ v.T
            lower.append(ca.vertcat(ca.SX(i, 1), pivot, below[:, 0]))
            rest = below[:, 1:]
        else:
            lower.append(ca.vertcat(ca.SX(i, 1), pivot))
        reflections.append(ca.vertcat(gain, ca.SX(i, 1), v))
    return Factors(ca.horzcat(*lower), ca.horzcat(*reflections[::-1]))


def factorize_in_loops(M: Expression) -> LoopedFactors:
    """Of an ``MX``. Each column that is zero above the diagonal goes to ``T``; zeros take the place of any other."""
    (rows, columns), dense = M.shape, _dense_columns(M.sparsity())
    padded, triangle = ca.horzcat(M, ca.MX(rows, 1)), ca.Sparsity.lower(rows)
    T = ca.project(padded[:, [columns if j in dense or j >= columns else j for j in range(rows)]], triangle)
    # B is held transposed, so that each of its rows is one block of memory.
    rest = ca.densify(padded[:, dense or [columns]]).T
    lower, reflections = [], []
    for column in ca.vertsplit(ca.sparsity_cast(T, ca.Sparsity.dense(T.nnz())), triangle.colind()):
        (head, below), (v, rest) = (
            ca.vertsplit(column, [0, 1, column.numel()]),
            ca.horzsplit(rest, [0, 1, column.numel()]),
        )
        pivot, first, gain = _reflection_of(v.numel())(head, v)
        lower.append(pivot)
        reflections.append(ca.vertcat(gain, first, v))
        if below.numel():
            change = -gain * ca.mac(v.T, rest, first * below.T)
            rest = ca.mac(v, change, rest)
            lower.append(below + first * change.T)
    table = ca.horzcat(*reflections[::-1])
    places = [rows + dense.index(j) if j in dense else j for j in range(columns)]
    return LoopedFactors(ca.sparsity_cast(ca.vertcat(*lower), triangle), table, places)


def _dense_columns(pattern: ca.Sparsity) -> list[int]:
    """Those that are no part of a leading lower triangle."""
    (rows, columns), starts, row = pattern.shape, pattern.colind(), pattern.row()
    return [j for j in range(columns) if j >= rows or (starts[j] < starts[j + 1] and row[starts[j]] < j)]


def _reflection(head: Expression, square: Expression) -> list[Expression]:
    """From a row's first entry and squared length: what that entry becomes, the reflector's first, and its gain."""
    zero = square <= TINY
    kept, square = ca.logic_not(zero), square + zero  # A zero row divides by 1 instead, and is left as it is.
    pivot = ca.copysign(ca.sqrt(square), head) * kept
    return [-pivot, head + pivot, kept / (square + pivot * head)]


@cache
def _reflection_of(length: int) -> ca.Function:
    head, tail = ca.SX.sym("head"), ca.SX.sym("tail", length)
    return ca.Function("reflection", [head, tail], _reflection(head, head**2 + ca.sumsqr(tail)))
