"""A function of NumPy arrays as one node of a CasADi expression."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Expression

Shape = tuple[int, int]
_PREFIX = "mhe_node_"


class Node(ca.Callback):
    """``function`` takes a dense matrix for each input, and returns a list with one for each output.

    It must not change or keep its arguments. Where it fails on them, the results are NaN. Derivatives are finite
    differences. CasADi holds no reference to a node, so its maker must, for as long as any expression uses it.
    """

    def __init__(self, function: Callable[..., Sequence[Any]], inputs: Sequence[Shape], outputs: Sequence[Shape]):
        super().__init__()
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self.construct(_PREFIX + function.__name__.strip("_"), {"enable_fd": True})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._inputs[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._outputs[i])

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        given = [
            np.ndarray(shape, float, memory, 0, None, "F") if memory else np.zeros(shape)
            for shape, memory in zip(self._inputs, arguments, strict=False)
        ]
        try:
            values = self._function(*given)
        except (ArithmeticError, np.linalg.LinAlgError):
            values = [np.nan] * len(results)
        for shape, memory, value in zip(self._outputs, results, values, strict=False):
            if memory:
                np.ndarray(shape, float, memory, 0, None, "F")[...] = value
        return 0


def numerically(function: Callable[..., Any], shape: Shape, *arguments: Expression) -> Expression:
    """The matrix of this shape that ``function`` gives, for a function that lives as long as the process."""
    return _lasting(function, shape, *(argument.shape for argument in arguments))(*arguments)


@cache
def _lasting(function: Callable[..., Any], shape: Shape, *inputs: Shape) -> Node:
    def listed(*arguments: Any) -> list[Any]:
        return [function(*arguments)]

    listed.__name__ = function.__name__
    return Node(listed, inputs, [shape])


def calls_out(function: ca.Function) -> bool:
    """Whether it holds a node or compiled code, which generated C could not reach."""
    return any(part.name().startswith(_PREFIX) or part.is_a("External") for part in function.find_functions())
