"""A whole translation: its functions, its records, and the memory that their arrays need."""

import inspect
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from types import FunctionType, MethodType
from typing import Any, NamedTuple, get_type_hints

import numpy as np

from mhe.runtime.chain import Chain
from mhe.runtime.exports import Routine
from mhe.runtime.kernel import Buffered, Kernel
from mhe.translation.body import Body, converted
from mhe.translation.expressions import field_kinds
from mhe.translation.kernels import Kernels
from mhe.translation.operations import pointers
from mhe.translation.statements import Statements, pointer_type
from mhe.translation.values import (
    Scalar,
    Struct,
    Tensor,
    UntranslatableError,
    View,
    distance,
    initialiser,
    is_record,
    kind_of,
    scalar,
)


@dataclass
class Declarations:
    """What the programs of one C file share. ``records`` and ``functions`` are C text, in the order of their use."""

    kernels: Kernels = field(default_factory=Kernels)
    records: dict[type, str] = field(default_factory=dict)
    tables: dict[bytes, str] = field(default_factory=dict)
    functions: list[str] = field(default_factory=list)

    def ctype(self, kind: Any) -> str:
        if not is_record(kind):
            return {None: "void", float: "double", int: "int", bool: "int"}[kind]
        name = f"{kind.__name__}_"
        if kind not in self.records:
            fields = [f"{self.ctype(own)} {label}" for label, own in field_kinds(kind).items()]
            self.records[kind] = (
                f"typedef struct {{ {'; '.join(fields)}; }} {name};\n"
                f"static inline {name} new_{name}({', '.join(fields)}) {{\n"
                f"    const {name} record = {{{', '.join(kind._fields)}}};\n    return record;\n}}\n"
            )
        return name

    def table(self, array: np.ndarray) -> str:
        """The name of a constant array."""
        if (content := array.tobytes()) not in self.tables:
            self.tables[content] = f"table{len(self.tables)}_"
            self.functions.append(f"static const double {self.tables[content]}[] = {initialiser(array.ravel())};\n")
        return self.tables[content]


class _Parameter(NamedTuple):
    """An argument as the function sees it ``inside``. Calls whose keys are equal share one C function."""

    inside: Any
    key: Hashable
    declaration: str = ""
    argument: str = ""


class Program:
    """The functions that work on one struct of arrays, whose C type is ``space``. ``fields`` are its sizes."""

    def __init__(self, shared: Declarations, space: str) -> None:
        self._shared = shared
        self._space = space
        self.fields: dict[str, int] = {}
        # Each holds on to the object whose id is its key, so that no other gets that id.
        self._places: dict[int, tuple[str, np.ndarray]] = {}
        self._functions: dict[Hashable, tuple[str, list[_Parameter]]] = {}

    def entry(self, routine: Routine) -> str:
        """The name of the routine in C. It takes a pointer to the struct, and then the routine's arguments."""
        function, bound = _unbound(routine.function)
        hints = get_type_hints(function) | {name: it for name, it in routine.examples.items() if is_record(it)}
        arguments = dict(zip(inspect.signature(function).parameters, bound, strict=False))
        for name in list(inspect.signature(function).parameters)[len(bound) :]:
            if kind := kind_of(hints.get(name)):
                arguments[name] = Scalar(name, kind)
            elif isinstance(example := routine.examples[name], np.ndarray):
                arguments[name] = View(example, str)
            else:
                arguments[name] = Struct(name, example)
        return self._function(function, [self._parameter(*it, hints.get(it[0])) for it in arguments.items()])

    def view(self, array: np.ndarray, name: str) -> View:
        """An array that a part holds. It gets a field of the struct, or a table if it is read-only."""
        owner = array.base if isinstance(array.base, np.ndarray) else array
        if owner.dtype != float or not owner.flags.c_contiguous:
            raise UntranslatableError(f"{name} must be an array of floats, in rows")
        whole = View(owner, lambda: self._place(owner, name))
        return whole.derived(array) if distance(array, owner) else View(array, whole.start)

    def _place(self, owner: np.ndarray, name: str) -> str:
        if not owner.flags.writeable:
            return self._shared.table(owner)
        if id(owner) not in self._places:
            if owner.any():
                raise UntranslatableError(f"{name} holds values, which the work space lacks; make it read_only")
            unique = f"{name}_{len(self.fields)}"
            self.fields[unique] = owner.size
            self._places[id(owner)] = unique, owner
        return f"s->{self._places[id(owner)][0]}"

    def call(self, body: Body, callee: Any, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        """Write the call into the body, and give its result."""
        function, bound = _unbound(callee)
        arguments = [*bound, *(body.stored(it) if type(it) is Tensor else it for it in arguments)]
        if function is Buffered.load:
            return self._load(body, *arguments)
        if function in (Buffered.attempt, Kernel.attempt):
            return self._attempt(body, *arguments)
        if function is Chain.run:
            return self._run(body, *arguments)
        hints = get_type_hints(function)
        if getattr(function, "hand_written", False):
            given = [pointers([it])[0] if isinstance(it, View) else scalar(it).code for it in arguments]
            code = f"{function.__name__.lstrip('_')}({', '.join(given)})"
        else:
            named = inspect.signature(function).bind(*arguments, **keywords)
            named.apply_defaults()
            parameters = [self._parameter(name, it, hints.get(name)) for name, it in named.arguments.items()]
            given = [it.argument for it in parameters if it.declaration]
            code = f"{self._function(function, parameters)}({', '.join(['s', *given])})"
        if kind := kind_of(hints.get("return")):
            return body.hold(Scalar(code, kind))
        return body.emit(f"{code};")

    def _parameter(self, name: str, value: Any, annotation: Any) -> _Parameter:
        local = f"{name}_"
        if isinstance(value, View):
            key = value.shape, value.array.strides, value.array.flags.writeable
            argument = value.start() if value.array.size else "0"
            return _Parameter(View(value.array, lambda: local), key, pointer_type(value) + local, argument)
        if isinstance(value, Struct):
            ctype = f"{type(value.example).__name__}_"
            return _Parameter(Struct(local, value.example), ctype, f"{ctype} *{local}", value.pointer)
        if kind := kind_of(annotation) or (isinstance(value, Scalar) and value.kind):
            return _Parameter(Scalar(local, kind), kind, f"{self._shared.ctype(kind)} {local}", converted(value, kind))
        return _Parameter(value, id(value))

    def _function(self, function: FunctionType, parameters: list[_Parameter]) -> str:
        key = function, *(it.key for it in parameters)
        if key not in self._functions:
            result = kind_of(get_type_hints(function).get("return"))
            body = Body(self._shared.ctype, self.view)
            inside = zip(inspect.signature(function).parameters, (it.inside for it in parameters), strict=True)
            Statements(self, body, function, dict(inside), result).translate()
            name = f"{function.__name__.strip('_')}{len(self._shared.functions)}_"
            head = ", ".join([f"{self._space} *s", *(it.declaration for it in parameters if it.declaration)])
            self._shared.functions.append(
                f"/* {function.__module__}.{function.__qualname__} */\n"
                f"static {self._shared.ctype(result)} {name}({head}) {{\n{body.text()}\n}}\n"
            )
            self._functions[key] = name, parameters
        return self._functions[key][0]

    def _load(self, body: Body, kernel: Buffered, *arguments: Any) -> None:
        for array, argument in zip(kernel.inputs, arguments, strict=False):
            body.store(self.view(array, kernel.function.name()), argument)

    def _attempt(self, body: Body, kernel: Buffered) -> Scalar:
        checked = isinstance(kernel, Kernel)
        arrays = [*kernel.inputs, *kernel.outputs[: len(kernel.outputs) - checked]]
        given = pointers([self.view(it, kernel.function.name()) for it in arrays])
        name = self._shared.kernels.add(kernel.function, checked)
        return body.hold(Scalar(f"!{name}(&s->work, {', '.join(given)})", bool))

    def _run(self, body: Body, chain: Chain, carried: View, given: Sequence[Any], results: Sequence[Any]) -> Scalar:
        name = self._shared.kernels.add(chain.stage, checked=False)
        # Each stage reads one of two rows, and writes the other.
        pair = body.stored(Tensor((2, *carried.shape), carried.broadcast), "carried")
        sound = body.hold(True)
        with body.loops((chain.stages,)) as (k,):
            tables = (it if isinstance(it, View) else self.view(it, "table") for it in (*given, *results))
            rows = [table.indexed(Scalar(k, int)) for table in tables]
            before, after = (pair.indexed(Scalar(f"(({k} + {i}) & 1)", int)) for i in range(2))
            arguments = pointers([before, *rows[: len(given)], after, *rows[len(given) :]])
            body.emit(f"{sound.code} &= !{name}(&s->work, {', '.join(arguments)});")
        body.store(carried, pair.indexed(chain.stages % 2))
        return sound


def _unbound(callee: Any) -> tuple[FunctionType, list[Any]]:
    """The plain function, and the object that it is a method of, if any."""
    function, bound = (callee.__func__, [callee.__self__]) if isinstance(callee, MethodType) else (callee, [])
    if not isinstance(function, FunctionType):
        raise UntranslatableError(f"{callee!r} has no translation")
    return function, bound
