"""The value of a Python expression: worked out where it is known, and else written as C."""

import ast
import inspect
import math
import operator
from collections import ChainMap
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any, NamedTuple, Protocol, get_type_hints

import numpy as np

from mhe.runtime.exports import read_only
from mhe.translation.body import Body, converted
from mhe.translation.operations import OPERATORS, apply, array_member, is_operation
from mhe.translation.values import (
    Scalar,
    Struct,
    Tensor,
    UntranslatableError,
    View,
    is_known,
    is_record,
    kind_of,
    scalar,
    widest,
)


class Surroundings(Protocol):
    """What an expression needs of the program that it is part of."""

    def view(self, array: np.ndarray, name: str) -> View: ...

    def call(self, body: Body, function: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any: ...


class _Member(NamedTuple):
    """A method of an array or a record, which the translator carries out itself."""

    run: Callable[..., Any]


class Expressions:
    """``names`` has the values of the function's local names, and behind those its module's."""

    def __init__(self, program: Surroundings, body: Body, names: ChainMap[str, Any]) -> None:
        self.program = program
        self.body = body
        self.names = names

    def value(self, node: ast.expr | None) -> Any:
        if node is None:
            return None
        if (method := getattr(self, f"_{type(node).__name__.lower()}", None)) is None:
            raise UntranslatableError(f"{ast.unparse(node)} has no translation")
        found = method(node)
        if isinstance(found, np.ndarray):
            return self.program.view(found, getattr(node, "attr", "array").strip("_"))
        return found

    def _constant(self, node: ast.Constant) -> Any:
        return node.value

    def _name(self, node: ast.Name) -> Any:
        if node.id not in self.names:
            raise UntranslatableError(f"{node.id} has no value here")
        return self.names[node.id]

    def _tuple(self, node: ast.Tuple) -> tuple[Any, ...]:
        return tuple(map(self.value, node.elts))

    def _slice(self, node: ast.Slice) -> slice:
        ends = self.value(node.lower), self.value(node.upper), self.value(node.step)
        if not is_known(*ends):
            raise UntranslatableError("the ends of a slice must be known when exporting")
        return slice(*ends)

    def _unaryop(self, node: ast.UnaryOp) -> Any:
        return self.operate(node.op, self.value(node.operand))

    def _binop(self, node: ast.BinOp) -> Any:
        return self.operate(node.op, self.value(node.left), self.value(node.right))

    def operate(self, sign: ast.AST, *operands: Any) -> Any:
        if type(sign) not in OPERATORS:
            raise UntranslatableError(f"the operator {type(sign).__name__} has no translation")
        return apply(self.body, OPERATORS[type(sign)], *operands)

    def _compare(self, node: ast.Compare) -> Any:
        operands = [self.value(it) for it in (node.left, *node.comparators)]
        result, *others = (self.operate(sign, *operands[i : i + 2]) for i, sign in enumerate(node.ops))
        for other in others:
            result = apply(self.body, operator.and_, result, other)
        return result

    def _boolop(self, node: ast.BoolOp) -> Any:
        """As in Python, an operand is evaluated only if those before it leave the result open."""
        first, *rest = node.values
        left = self.value(first)
        right = ast.BoolOp(node.op, rest) if len(rest) > 1 else rest[0]
        conjunction = isinstance(node.op, ast.And)
        if is_known(left):
            return self.value(right) if bool(left) == conjunction else left
        result = self.body.variable(bool)
        self.body.assign(result, left)
        with self.body.block(f"if ({'' if conjunction else '!'}{result.code})"):
            self.body.assign(result, self.value(right))
        return result

    def _ifexp(self, node: ast.IfExp) -> Any:
        if is_known(test := self.value(node.test)):
            return self.value(node.body if test else node.orelse)
        condition = converted(self.body.hold(test), bool)
        with self.body.block(f"if ({condition})"):
            yes = self.body.hold(self.value(node.body))
        with self.body.block("else"):
            no = self.body.hold(self.value(node.orelse))
        return Scalar(f"({condition} ? {yes.code} : {no.code})", widest(yes, no))

    def _subscript(self, node: ast.Subscript) -> Any:
        whole = self.value(node.value)
        index = self.value(node.slice)
        if isinstance(whole, View):
            part = whole.indexed(index)
            return part if part.shape else self.body.hold(part)
        if isinstance(whole, Tensor):
            raise UntranslatableError("an array that is computed needs a name before it can be indexed")
        if is_known(index):
            return whole[index]
        table = self.program.view(read_only(whole), "table")
        entry = scalar(table.indexed(index))
        return Scalar(f"(int){entry.code}", int) if all(isinstance(it, int) for it in whole) else entry

    def _attribute(self, node: ast.Attribute) -> Any:
        owner = self.value(node.value)
        if isinstance(owner, Tensor) and node.attr == "size":
            return math.prod(owner.shape)
        if isinstance(owner, Tensor):
            return _Member(array_member(self.body, owner, node.attr))
        if isinstance(owner, Scalar) and node.attr in getattr(owner.kind, "_fields", ()):
            return field(owner, node.attr)
        if isinstance(owner, Scalar) and node.attr == "_replace":
            return _Member(partial(_replaced, owner))
        return self._member(owner, node.attr)

    def _member(self, owner: Any, name: str) -> Any:
        example = owner.example if isinstance(owner, Struct) else owner
        member = inspect.getattr_static(owner.kind if isinstance(owner, Scalar) else type(example), name, None)
        if isinstance(member, property):
            return self.program.call(self.body, member.fget, [owner], {})
        if inspect.isfunction(member):
            return MethodType(member, owner)
        found = getattr(example, name)
        if isinstance(owner, Struct) and isinstance(found, np.ndarray):
            return View(found, lambda: f"{owner.pointer}->{name}")
        return found

    def _call(self, node: ast.Call) -> Any:
        function = self.value(node.func)
        if getattr(function, "python_only", False):
            return None
        arguments = [self.value(it) for it in node.args]
        keywords = {str(it.arg): self.value(it.value) for it in node.keywords}
        if isinstance(function, _Member):
            return function.run(*arguments, **keywords)
        if is_record(function):
            return record(function, *arguments, **keywords)
        if is_operation(function):
            return apply(self.body, function, *arguments, **keywords)
        return self.program.call(self.body, function, arguments, keywords)


def field_kinds(kind: type) -> dict[str, Any]:
    return {name: kind_of(annotation) for name, annotation in get_type_hints(kind).items()}


def field(whole: Scalar, name: str) -> Scalar:
    return Scalar(f"{whole.code}.{name}", field_kinds(whole.kind)[name])


def record(kind: Any, *arguments: Any, **keywords: Any) -> Scalar:
    """A named tuple with these fields."""
    values = kind(*arguments, **keywords)
    for value, needed in zip(values, field_kinds(kind).values(), strict=True):
        converted(value, needed)
    return scalar(values)


def _replaced(whole: Scalar, **changes: Any) -> Scalar:
    return record(whole.kind, **{name: field(whole, name) for name in field_kinds(whole.kind)} | changes)
