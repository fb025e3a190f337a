"""Python's operators, and the functions of ``math``, NumPy and ``runtime`` that translated code may call."""

import ast
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from mhe.translation.body import Body
from mhe.translation.values import (
    Indices,
    Scalar,
    Tensor,
    UntranslatableError,
    View,
    entrywise,
    is_known,
    scalar,
    widest,
)

OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
}
# By function, its C for one entry, and the kind of its result. Without one, that is the widest of its operands'.
_ENTRYWISE: dict[Any, tuple[str, type | None]] = {
    operator.add: ("({} + {})", None),
    operator.sub: ("({} - {})", None),
    operator.mul: ("({} * {})", None),
    operator.truediv: ("((double){} / {})", float),
    operator.pow: ("pow({}, {})", float),
    operator.and_: ("({} != 0 && {} != 0)", bool),
    operator.or_: ("({} != 0 || {} != 0)", bool),
    operator.neg: ("(-{})", None),
    operator.not_: ("({} == 0)", bool),
    operator.eq: ("({} == {})", bool),
    operator.ne: ("({} != {})", bool),
    operator.lt: ("({} < {})", bool),
    operator.le: ("({} <= {})", bool),
    operator.gt: ("({} > {})", bool),
    operator.ge: ("({} >= {})", bool),
    max: ("({1} > {0} ? {1} : {0})", None),
    min: ("({1} < {0} ? {1} : {0})", None),
    np.maximum: ("({1} > {0} || isnan((double){1}) ? {1} : {0})", float),
    np.minimum: ("({1} < {0} || isnan((double){1}) ? {1} : {0})", float),
    np.where: ("({} != 0 ? {} : {})", float),
    np.sign: ("sign({})", float),
    np.square: ("square({})", float),
    np.hypot: ("hypot({}, {})", float),
    math.ulp: ("ulp({})", float),
    int: ("(int){}", int),
    round: ("(int)nearbyint({})", int),
    float: ("(double){}", float),
    bool: ("({} != 0)", bool),
    **dict.fromkeys((abs, np.abs), ("fabs({})", float)),
    **dict.fromkeys((math.sqrt, np.sqrt), ("sqrt({})", float)),
    **dict.fromkeys((math.isnan, np.isnan), ("(isnan({}) != 0)", bool)),
    **dict.fromkeys((math.isfinite, np.isfinite), ("(isfinite({}) != 0)", bool)),
}
_REDUCTIONS = ("sum", "any", "all", "max", "min", "argmax", "argmin")


def is_operation(function: Any) -> bool:
    return function in (*_ENTRYWISE, len, np.count_nonzero)


def apply(body: Body, function: Any, *operands: Any) -> Any:
    """The result of an operator or a library's function."""
    if is_known(*operands) or function in (operator.is_, operator.is_not):
        return function(*operands)
    if function is len:
        return operands[0].shape[0]
    if function is np.count_nonzero:
        return body.reduce("count_nonzero", *operands)
    if function is operator.matmul:
        return _product(body, *operands)
    form, kind = _ENTRYWISE[function]

    def operation(*entries: Scalar) -> Scalar:
        return Scalar(form.format(*(it.code for it in entries)), kind or widest(*entries))

    if function in (max, min):
        return reduce(partial(entrywise, operation), operands)
    return entrywise(operation, *operands)


def array_member(body: Body, array: Tensor, name: str) -> Callable[..., Any]:
    """An array's method of this name."""
    if name in _REDUCTIONS:
        return partial(body.reduce, name, array)
    if name == "copy":
        return partial(body.stored, array)
    if name == "item" and isinstance(array, View):
        return lambda *index: body.hold(array.indexed(index))
    if name == "tolist" and isinstance(array, View):
        return lambda: tuple(body.hold(array.indexed(i)) for i in range(array.shape[0]))
    if name == "reshape" and isinstance(array, View):
        return lambda *shape: array.derived(array.array.reshape(*shape))
    raise UntranslatableError(f"an array has no {name} in C")


def pointers(arrays: Sequence[View]) -> list[str]:
    """For a function that knows nothing of strides."""
    if not all(isinstance(it, View) and it.array.flags.c_contiguous for it in arrays):
        raise UntranslatableError("a kernel or a hand-written function needs arrays without gaps")
    return [it.start() if it.array.size else "0" for it in arrays]


def _product(body: Body, matrix: Tensor, vector: Tensor) -> Scalar | Tensor:
    if len(vector.shape) != 1:
        raise UntranslatableError("only a vector may stand on the right of @")

    def entry(indices: Indices) -> Scalar:
        row = Tensor(vector.shape, lambda i: matrix.entry([*indices, *i]))
        return scalar(body.reduce("sum", apply(body, operator.mul, row, vector)))

    if len(matrix.shape) == 1:
        return entry([])
    return Tensor(matrix.shape[:-1], entry, mixed=[*matrix.reads, *vector.reads])
