"""A model's numbers as arguments of its equations, so that changing them builds and compiles nothing."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.model.graphs import linear, operations
from mhe.model.tracing import Traced
from mhe.model.values import Names, sparse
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

    def folded(self, expressions: list[Expression]) -> tuple[list[Expression], Expression, tuple[float, ...]]:
        """The expressions, the symbols that they need, and the values of those.

        What depends on the numbers alone, such as ``p.F / p.V``, becomes one number, and so costs no time in a run.
        """
        symbols = ca.vertcat(ca.SX(0, 1), *(symbol for symbol, _ in self._kept.values()))
        values = [value for _, value in self._kept.values()]
        if not values or opaque_in(ca.Function("all", [], expressions, {"allow_free": True})):
            return expressions, symbols, tuple(values)
        shorter, names, parts = ca.extract_parametric(expressions, symbols)
        # Equal parts share a symbol, and a number that nothing uses has none.
        names, parts = [*names, *ca.vertsplit(symbols)], ca.cse([*parts, *ca.vertsplit(symbols)])
        first: dict[int, Expression] = {}
        shared = [first.setdefault(part.element_hash(), name) for part, name in zip(parts, names, strict=True)]
        shorter = ca.substitute(shorter, [ca.vertcat(*names)], [ca.vertcat(*shared)])
        used = {symbol.element_hash() for symbol in ca.symvar(ca.veccat(*shorter))}
        kept = [i for i, name in enumerate(names) if name.element_hash() in used]
        found = ca.Function("parts", [symbols], [ca.densify(ca.vertcat(*parts))])(values).full()[kept, 0]
        if not np.isfinite(found).all():
            return expressions, symbols, tuple(values)
        return shorter, ca.vertcat(*names)[kept, 0], tuple(found.tolist())


def structural(functions: Iterable[Traced], parameters: Mapping[str, float]) -> Names:
    """The parameters whose values must stay in the equations.

    A zero may switch off a term that is nonlinear, or undefined. A whole exponent has finite derivatives at zero,
    where those of a general power are NaN.
    """
    found: set[str] = set()
    for function in functions:
        for chosen, kind in ((lambda value: value == 0, _nonlinear), (float.is_integer, _powers)):
            if names := {name: value for name, value in parameters.items() if chosen(value)}:
                general = kind(function.function)
                if general and kind(_filled(function, names)) != general:
                    found |= {name for name in names if kind(_filled(function, {name: names[name]})) != general}
    return tuple(name for name in parameters if name in found)


def _filled(traced: Traced, parameters: Mapping[str, float]) -> ca.Function:
    x, u, p, *noise = symbols = traced.function.sx_in()
    entries = (parameters.get(name, p[i]) for i, name in enumerate(traced.arguments[2]))
    return ca.Function("filled", symbols, [traced.function(x, u, ca.vertcat(ca.SX(0, 1), *entries), *noise)])


def _nonlinear(function: ca.Function) -> Collection[object]:
    counts = Counter(operation for operation in operations(function) if operation not in _ARITHMETIC)
    return counts, linear(function, (0, 3))


def _powers(function: ca.Function) -> int:
    return operations(function).count(ca.OP_POW)
