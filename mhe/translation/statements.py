"""The statements of one Python function, as those of a C function."""

import ast
import builtins
import linecache
from collections import ChainMap, Counter
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from mhe.errors import ModelError
from mhe.translation.body import Body, converted
from mhe.translation.expressions import Expressions, Surroundings, field, field_kinds
from mhe.translation.values import Scalar, Tensor, UntranslatableError, View, is_known, scalar


class Statements(Expressions):
    """Each method for a statement tells whether the code after it can be reached."""

    def __init__(
        self, program: Surroundings, body: Body, function: FunctionType, arguments: dict[str, Any], result: type | None
    ) -> None:
        super().__init__(program, body, ChainMap(arguments, function.__globals__, vars(builtins)))
        self._code = function.__code__
        self._result = result
        self._tree = _parsed(function)
        assigned = [it.id for it in ast.walk(self._tree) if isinstance(it, ast.Name) and isinstance(it.ctx, ast.Store)]
        self._assignments = Counter([*arguments, *assigned])

    def translate(self) -> None:
        self._block(self._tree.body)

    def _block(self, statements: list[ast.stmt]) -> bool:
        for node in statements:
            try:
                if (method := getattr(self, f"_{type(node).__name__.lower()}", None)) is None:
                    raise UntranslatableError(f"the statement {type(node).__name__} has no translation")
                if not method(node):
                    return False
            except Exception as error:
                error.add_note(
                    f"Translating {self._code.co_qualname} to C: {self._code.co_filename}, line {node.lineno}"
                )
                raise
        return True

    def _expr(self, node: ast.Expr) -> bool:
        self.value(node.value)
        return True

    def _return(self, node: ast.Return) -> bool:
        value = self.value(node.value)
        if self._result is None and value is not None:
            raise UntranslatableError("a result must be annotated as a number or a record")
        self.body.emit(f"return {converted(value, self._result)};" if self._result else "return;")
        return False

    def _break(self, node: ast.Break | ast.Continue) -> bool:
        self.body.emit(f"{type(node).__name__.lower()};")
        return False

    _continue = _break

    def _if(self, node: ast.If) -> bool:
        if is_known(test := self.value(node.test)):
            return self._block(node.body if test else node.orelse)
        with self.body.block(f"if ({scalar(test).code} != 0)"):
            reached = self._block(node.body)
        if not node.orelse:
            return True
        with self.body.block("else"):
            return self._block(node.orelse) or reached

    def _while(self, node: ast.While) -> bool:
        with self.body.block("for (;;)"):
            self.body.emit(f"if (!{converted(self.value(node.test), bool)}) break;")
            self._block(node.body)
        return self._after_loop(node)

    def _for(self, node: ast.For) -> bool:
        """A loop over a ``range`` stays one. A loop over a tuple, such as one of parts, is written out."""
        if isinstance(node.iter, ast.Call) and self.value(node.iter.func) is range:
            ends = [converted(self.body.hold(self.value(it)), int) for it in node.iter.args]
            first, stop = ends if len(ends) > 1 else ("0", *ends)
            counter = self.body.variable(int, "count")
            with self.body.block(f"for ({counter.code} = {first}; {counter.code} < {stop}; {counter.code}++)"):
                self._bind(node.target, counter)
                self._block(node.body)
            return self._after_loop(node)
        if any(isinstance(it, ast.Break | ast.Continue) for it in ast.walk(node)):
            raise UntranslatableError("a loop that is written out cannot break or continue")
        for item in self.value(node.iter):
            self.names[ast.unparse(node.target)] = item
            self._block(node.body)
        return self._after_loop(node)

    def _after_loop(self, node: ast.For | ast.While) -> bool:
        if node.orelse:
            raise UntranslatableError("a loop's else has no translation")
        return True

    def _assign(self, node: ast.Assign) -> bool:
        value = self.value(node.value)
        for target in node.targets:
            self._bind(target, value)
        return True

    def _augassign(self, node: ast.AugAssign) -> bool:
        before = self.value(node.target)
        after = self.operate(node.op, before, self.value(node.value))
        if isinstance(before, Tensor):
            self.body.store(before, after)
        else:
            self._bind(node.target, after)
        return True

    def _bind(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self._bind_name(target.id, value)
        elif isinstance(target, ast.Subscript):
            self.body.store(self.value(target.value).indexed(self.value(target.slice)), value)
        elif isinstance(target, ast.Tuple):
            items = [field(value, name) for name in field_kinds(value.kind)] if isinstance(value, Scalar) else value
            for part, item in zip(target.elts, self.body.held(items), strict=True):
                self._bind(part, item)
        else:
            raise UntranslatableError("a part has no state of its own but the entries of its arrays")

    def _bind_name(self, name: str, value: Any) -> None:
        if name == "_":
            return
        if isinstance(value, np.ndarray):
            value = self.program.view(value, name)
        local = self.names.maps[0]
        once = self._assignments[name] == 1
        if isinstance(value, Tensor):
            if name in local and not once:
                raise UntranslatableError(f"the array {name} is assigned twice; write into it with [...]")
            local[name] = self._alias(value, name) if isinstance(value, View) else self.body.stored(value, name)
        elif once and not isinstance(value, Scalar):
            local[name] = self.body.held(value) if type(value) is tuple else value
        else:
            if not isinstance(local.get(name), Scalar):
                local[name] = self.body.variable(scalar(value).kind, name)
            self.body.assign(local[name], value)

    def _alias(self, view: View, name: str) -> View:
        """A pointer keeps the view in place when the variables that have indexed it change."""
        if not view.array.size:
            return view
        pointer = self.body.declare(name, f"{pointer_type(view)}%s = 0;")
        self.body.emit(f"{pointer} = {view.start()};")
        return View(view.array, lambda: pointer)


def pointer_type(view: View) -> str:
    return "double *" if view.array.flags.writeable else "const double *"


def _parsed(function: FunctionType) -> ast.FunctionDef:
    code = function.__code__
    compiled, trees = _definitions("".join(linecache.getlines(code.co_filename, function.__globals__)))
    if code not in compiled:
        raise ModelError(
            f"{code.co_filename} is missing, or has changed since it was imported. Restart Python after an upgrade. "
            "A frozen app must bundle mhe's source and data files."
        )
    return trees[code.co_firstlineno]


@cache
def _definitions(source: str) -> tuple[set[CodeType], dict[int, ast.FunctionDef]]:
    """A file's functions: compiled, and by their first lines."""
    module = ast.parse(source)
    functions = (it for it in ast.walk(module) if isinstance(it, ast.FunctionDef))
    trees = {(it.decorator_list[0] if it.decorator_list else it).lineno: it for it in functions}
    return set(_nested(compile(module, "", "exec"))), trees


def _nested(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested(constant)
