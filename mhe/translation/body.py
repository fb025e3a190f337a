"""The body of one C function, as it is written line by line: variables, loops, and reductions over arrays."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from mhe.translation.values import Indices, Scalar, Tensor, UntranslatableError, View, scalar

# A local array of more doubles than this goes into the work space, as a microcontroller's stack is small.
_ON_THE_STACK = 48
_SHORT = 16
# By reduction: its first value, and how it takes in the entry ``{v}``. As in NumPy, a NaN wins.
_REDUCTIONS = {
    "sum": (0.0, "{r} += {v};"),
    "count_nonzero": (0, "{r} += {v} != 0;"),
    "any": (False, "{r} |= {v} != 0;"),
    "all": (True, "{r} &= {v} != 0;"),
    "max": (-math.inf, "if ({v} > {r} || isnan({v})) {r} = {v};"),
    "min": (math.inf, "if ({v} < {r} || isnan({v})) {r} = {v};"),
}


class Body:
    """``ctype`` gives the C name of a kind, and ``lasting`` gives an array a place in the work space."""

    def __init__(self, ctype: Callable[[type], str], lasting: Callable[[np.ndarray, str], View]) -> None:
        self._ctype = ctype
        self._lasting = lasting
        self._declarations: list[str] = []
        self._lines: list[str] = []
        self._depth = 1

    def text(self) -> str:
        return "\n".join([*(f"    {line}" for line in self._declarations), *self._lines])

    def emit(self, line: str) -> None:
        self._lines.append("    " * self._depth + line)

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.emit(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.emit("}")

    def declare(self, name: str, form: str) -> str:
        """A new name like this one. ``form`` is its declaration, with ``%s`` for the name."""
        unique = f"{name}_{len(self._declarations)}"
        self._declarations.append(form % unique)
        return unique

    def variable(self, kind: type, name: str = "value") -> Scalar:
        return Scalar(self.declare(name, f"{self._ctype(kind)} %s = {{0}};"), kind)

    def assign(self, variable: Scalar, value: Any) -> None:
        self.emit(f"{variable.code} = {converted(value, variable.kind)};")

    def hold(self, value: Any) -> Scalar:
        """A variable with the value that this has now."""
        variable = self.variable(scalar(value).kind)
        self.assign(variable, value)
        return variable

    def held(self, items: Iterable[Any]) -> tuple[Any, ...]:
        """A tuple whose numbers keep the values that they have now."""
        return tuple(self.hold(it) if isinstance(it, Scalar) else it for it in items)

    @contextmanager
    def loops(self, shape: tuple[int, ...]) -> Iterator[Indices]:
        with ExitStack() as nest:
            indices = ["0" if length == 1 else self.variable(int, "i").code for length in shape]
            for i, length in zip(indices, shape, strict=True):
                if length != 1:
                    nest.enter_context(self.block(f"for ({i} = 0; {i} < {length}; {i}++)"))
            yield indices

    def store(self, view: Any, value: Any) -> None:
        """``view[...] = value``, which is an array, a number, or a tuple of numbers."""
        if not (isinstance(view, View) and view.array.flags.writeable):
            raise UntranslatableError("this is not an array that may be written")
        if type(value) is tuple:
            for i, entry in zip(range(len(view.array)), self.held(value), strict=True):
                self.store(view.indexed(i), entry)
        elif _is_block(view) and _is_block(value) and view.shape == value.shape:
            self.emit(f"memmove({view.start()}, {value.start()}, {view.array.size} * sizeof(double));")
        elif view.array.size:
            if isinstance(value, Tensor):
                np.broadcast_to(np.empty(value.shape), view.shape)  # It raises as the Python code would.
                if value.is_spoilt_by(view.array):
                    value = self.stored(value)
            with self.loops(view.shape) as indices:
                entry = value.broadcast(indices) if isinstance(value, Tensor) else scalar(value)
                self.emit(f"{view.entry(indices).code} = {entry.code};")

    def stored(self, value: Tensor, name: str = "array") -> View:
        """A new array with these entries."""
        array = np.zeros(value.shape)
        if array.size > _ON_THE_STACK:
            view = self._lasting(array, name)
        else:
            local = self.declare(name, f"double %s[{max(array.size, 1)}];")
            view = View(array, lambda: local)
        self.store(view, value)
        return view

    def reduce(self, how: str, array: Tensor, axis: int | None = None) -> Scalar | Tensor:
        """NumPy's reduction of this name."""
        if axis is not None:
            axis %= len(array.shape)
            length = array.shape[axis]

            def along(indices: Indices) -> Scalar:
                line = Tensor((length,), lambda i: array.entry([*indices[:axis], *i, *indices[axis:]]))
                return scalar(self.reduce(how, line))

            return Tensor(array.shape[:axis] + array.shape[axis + 1 :], along, mixed=array.reads)
        if how in ("argmax", "argmin"):
            return self._position(array, ">" if how == "argmax" else "<")
        first, step = _REDUCTIONS[how]
        result = self.hold(first)
        if math.prod(array.shape):
            with self.loops(array.shape) as indices:
                self.emit(step.format(r=result.code, v=self.hold(array.entry(indices)).code))
        return result

    def _position(self, line: Tensor, beats: str) -> Scalar:
        place = self.hold(0)
        with self.loops(line.shape) as (i,):
            entry = line.entry([i]).code
            best = line.entry([place.code]).code
            self.emit(f"if ({entry} {beats} {best} || (isnan({entry}) && !isnan({best}))) {place.code} = {i};")
        return place


def _is_block(value: Any) -> bool:
    """Whether it is stored without gaps, and long enough for the library's copy to beat a loop."""
    return isinstance(value, View) and value.array.flags.c_contiguous and value.array.size > _SHORT


def converted(value: Any, kind: type) -> str:
    """The code of a value for a place of this kind. It is refused if it would lose anything."""
    found = scalar(value)
    if found.kind is not kind and (found.kind, kind) not in ((bool, int), (bool, float), (int, float)):
        raise UntranslatableError(f"a {found.kind.__name__} is given where a {kind.__name__} is needed")
    return found.code
