"""A costly function that keeps its results for recent arguments."""

from collections.abc import Callable
from functools import lru_cache

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.runtime.layout import Layout
from mhe.runtime.nodes import Node

# It keeps at most so many results, and so many numbers in all.
_RESULTS, _NUMBERS = 500, 5e6


def remembered(function: ca.Function, compiler: Compiler) -> Callable[..., list[Expression]]:
    """It is called like the function, and is one node. Only the very same arguments count, so no result changes."""
    return function if compiler.portable else _Remembered(function)


class _Remembered:
    def __init__(self, function: ca.Function) -> None:
        self._layout = Layout(**{function.name_in(i): function.sparsity_in(i) for i in range(function.n_in())})
        entries = self._layout.symbol("entries", ca.MX)
        results = function.call(list(self._layout.unpack(entries).values()))
        self._function = Buffered(ca.Function("dense", [entries], list(map(ca.densify, results))))
        self._results = lru_cache(min(max(2, int(_NUMBERS / function.numel_out())), _RESULTS))(self._evaluate)
        self._node = Node(self._remembered, [entries.shape], [result.shape for result in results])

    def __call__(self, *arguments: Expression) -> list[Expression]:
        return self._node(self._layout.pack(**dict(zip(self._layout.patterns, arguments, strict=True))))

    def _remembered(self, entries: Array) -> list[Array]:
        return self._results(entries.tobytes())

    def _evaluate(self, key: bytes) -> list[Array]:
        self._function.inputs[0][...] = np.frombuffer(key)
        self._function.outputs[0].flat[0] = np.nan  # An evaluation that fails midway writes nothing.
        self._function.evaluate()
        return [np.atleast_2d(result).copy().T for result in self._function.outputs]
