"""A model's numbers as arguments of its equations, so that changing them builds and compiles nothing."""

from collections import Counter
from collections.abc import Collection, Hashable
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.model.graphs import degrees, operations
from mhe.model.values import sparse
from mhe.runtime.opaque import opaque_in

_ARITHMETIC = {ca.OP_CONST, ca.OP_INPUT, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL, ca.OP_DIV, ca.OP_INV, ca.OP_SQ}
_ARITHMETIC |= {getattr(ca, "OP_TWICE", None)}
# Each stage of a window holds the numbers, so the correlations of more noises than this stay in the equations.
_MOST_CORRELATED = 30


class Numbers:
    """Gives a symbol for each number, and keeps its value. Unless ``adjustable``, it gives the number back."""

    def __init__(self, adjustable: bool) -> None:
        self._adjustable = adjustable
        self._kept: dict[Hashable, tuple[Expression, float]] = {}

    def __call__(self, key: Hashable, value: float) -> Expression:
        if self._adjustable and key not in self._kept:
            self._kept[key] = ca.SX.sym("number"), float(value)
        return self._kept[key][0] if self._adjustable else float(value)

    def covariance(self, Q: Array) -> Expression:
        """Each variance is a number, and so is each correlation that is not zero."""
        matrix = ca.SX(sparse(Q))
        if not self._adjustable:
            return matrix
        pattern = ca.Sparsity.diag(len(Q)) + matrix.sparsity()
        entries = [
            self(("Q", min(i, j), max(i, j)), Q[i, j]) if i == j or len(Q) <= _MOST_CORRELATED else Q[i, j]
            for i, j in zip(*pattern.get_triplet(), strict=True)
        ]
        return ca.SX(pattern, ca.vertcat(*entries))

    def folded(
        self, expressions: list[Expression], varying: Expression
    ) -> tuple[list[Expression], Expression, tuple[float, ...]]:
        """The expressions, the symbols of the numbers that they need, and the values of those.

        What depends on the numbers alone, such as ``p.F / p.V``, becomes one number, and so costs no time in a run.
        ``varying`` are the states and the noises.
        """
        symbols = ca.vertcat(ca.SX(0, 1), *(symbol for symbol, _ in self._kept.values()))
        values = np.array([value for _, value in self._kept.values()])
        if values.size and not opaque_in(ca.Function("all", [], expressions, {"allow_free": True})):
            expressions, symbols, values = _hoisted(expressions, symbols, values)
        if fixed := _structural(ca.veccat(*expressions), varying, symbols, values):
            expressions = ca.substitute(expressions, [symbols[fixed]], [ca.SX(ca.DM(values[fixed]))])
        kept = _used(ca.veccat(*expressions), symbols)
        return expressions, symbols[kept, 0], tuple(values[kept].tolist())


def _hoisted(expressions: list[Expression], symbols: Expression, values: Array) -> tuple[Any, Expression, Array]:
    shorter, names, parts = ca.extract_parametric(expressions, symbols)
    names, parts = [*names, *ca.vertsplit(symbols)], ca.cse([*parts, *ca.vertsplit(symbols)])
    # Equal parts share a symbol.
    first: dict[int, Expression] = {}
    shared = [first.setdefault(part.element_hash(), name) for part, name in zip(parts, names, strict=True)]
    found = ca.Function("parts", [symbols], [ca.densify(ca.vertcat(*parts))])(values).full()[:, 0]
    return ca.substitute(shorter, [ca.vertcat(*names)], [ca.vertcat(*shared)]), ca.vertcat(*names), found


def _structural(column: Expression, varying: Expression, symbols: Expression, values: Array) -> list[int]:
    """The numbers that must stay in the equations.

    A zero may switch off a term that is nonlinear, or undefined. Another whole number may simplify one: the
    derivatives of a whole power are finite at zero, where those of a general power are NaN.
    """
    if not values.size:
        return []
    fixed = np.flatnonzero(~np.isfinite(values)).tolist()
    # An entry that is only a number, such as a bound, has nothing to switch off.
    column = ca.vertcat(ca.SX(0, 1), *(entry for entry in column.nonzeros() if not entry.is_leaf()))
    moving = {symbol.element_hash() for symbol in varying.nonzeros()}
    others = ca.vertcat(ca.SX(0, 1), *(it for it in ca.symvar(column) if it.element_hash() not in moving))

    def graph(filled: list[int]) -> ca.Function:
        value = ca.substitute(column, symbols[filled, 0], ca.SX(ca.DM(values[filled]))) if filled else column
        return ca.Function("filled", [varying, others], [ca.densify(value)])

    used = _used(column, symbols)
    for chosen, kind in ((values == 0, _nonlinear), (values == np.round(values), _operations)):
        suspects = [i for i in used if chosen[i]]
        if suspects and (general := kind(graph([]))) and kind(graph(suspects)) != general:
            fixed += [i for i in suspects if kind(graph([i])) != general]
    return sorted(set(fixed))


def _used(column: Expression, symbols: Expression) -> list[int]:
    used = {symbol.element_hash() for symbol in ca.symvar(column)}
    return [i for i, symbol in enumerate(symbols.nonzeros()) if symbol.element_hash() in used]


def _nonlinear(function: ca.Function) -> Collection[object]:
    return _operations(function), [degree == 2 for degree in degrees(function, (0,))]


def _operations(function: ca.Function) -> Collection[object]:
    return Counter(operation for operation in operations(function) if operation not in _ARITHMETIC)
