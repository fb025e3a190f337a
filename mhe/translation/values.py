"""The values that only the running C code knows. Any other Python object is known while translating."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhe.arrays import Array

#: The C expressions of an entry's indices.
Indices = Sequence[str]
_LARGEST_INT = 10**9


class UntranslatableError(NotImplementedError):
    """Code that must reach C uses something that the translator lacks."""


@dataclass(frozen=True)
class Scalar:
    """A C expression without side effects. Its ``kind`` is bool, int, float, or a record's class."""

    code: str
    kind: type


@dataclass(frozen=True)
class Struct:
    """A pointer to a C struct, which has a field for each array of the ``example``."""

    pointer: str
    example: Any


class Tensor:
    """An array that is not stored: ``entry`` computes one entry inside the loop that needs it.

    It reads the same entry of each array in ``alike``, and any entry of each in ``mixed``.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        entry: Callable[[Indices], Scalar],
        alike: Sequence[Array] = (),
        mixed: Sequence[Array] = (),
    ) -> None:
        self.shape = shape
        self.entry = entry
        self.alike = alike
        self.mixed = mixed

    @property
    def reads(self) -> list[Array]:
        return [*self.alike, *self.mixed]

    def is_spoilt_by(self, target: Array) -> bool:
        """Whether a loop that writes it into ``target`` could overwrite an entry that it has yet to read."""
        place = target.ctypes.data, target.shape, target.strides
        shifted = [it for it in self.alike if (it.ctypes.data, it.shape, it.strides) != place]
        return any(np.shares_memory(it, target) for it in (*shifted, *self.mixed))

    def broadcast(self, indices: Indices) -> Scalar:
        """The entry for these indices of an array that may have more dimensions, by NumPy's rule."""
        own = indices[len(indices) - len(self.shape) :]
        return self.entry(["0" if length == 1 else index for index, length in zip(own, self.shape, strict=True)])


class View(Tensor):
    """Stored doubles. ``array`` has their shape and strides, and ``start`` gives a pointer to the first.

    That is a function, so that an array takes memory only once it is used.
    """

    def __init__(self, array: Array, start: Callable[[], str]) -> None:
        super().__init__(array.shape, self._entry, [array])
        self.array = array
        self.start = start

    def derived(self, array: Array, offsets: Sequence[str] = ()) -> "View":
        """The view that NumPy has made of ``self.array``, moved on by offsets that only the C code knows."""
        if array.size and not np.may_share_memory(array, self.array):
            raise UntranslatableError("this makes a copy, where a view is needed")
        known = distance(array, self.array)
        terms = [*offsets, *([str(known)] if known else [])]
        return View(array, lambda: f"({' + '.join([self.start(), *terms])})" if terms else self.start())

    def indexed(self, index: Any) -> "View":
        """Its entries are integers, slices, None or ``...``. One that only C knows must not be negative."""
        items = index if isinstance(index, tuple) else (index,)
        known: list[Any] = []
        offsets = []
        for item in items:
            if isinstance(item, Scalar):
                if item.kind is not int or Ellipsis in known or None in known:
                    raise UntranslatableError("an index must be an int, and stand before any None or ...")
                offsets.append(f"{item.code} * {self.array.strides[len(known)] // 8}")
            known.append(0 if isinstance(item, Scalar) else item)
        # With an ellipsis, even a single entry is a view.
        return self.derived(self.array[(*known, *[...] * (Ellipsis not in known))], offsets)

    def _entry(self, indices: Indices) -> Scalar:
        steps = zip(indices, self.array.strides, strict=True)
        terms = [index if stride == 8 else f"{index} * {stride // 8}" for index, stride in steps if index != "0"]
        return Scalar(f"{self.start()}[{' + '.join(terms) or 0}]", float)


def distance(array: Array, origin: Array) -> int:
    """How many doubles the first entry of one array lies beyond that of another."""
    return (array.ctypes.data - origin.ctypes.data) // 8


def is_known(*values: Any) -> bool:
    """Whether all of them are known while translating."""
    return all(is_known(*it) if type(it) is tuple else not isinstance(it, Scalar | Tensor | Struct) for it in values)


def is_record(kind: Any) -> bool:
    """Whether it is a named tuple's class. That becomes a C struct, so its fields are numbers or records."""
    return isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")


def kind_of(annotation: Any) -> type | None:
    """The kind of scalar that has this annotation, if any does."""
    if annotation in (bool, int, float) or is_record(annotation):
        return annotation
    return int if isinstance(annotation, enum.EnumType) else None


def widest(*scalars: Scalar) -> type:
    kinds = {it.kind for it in scalars}
    return next((kind for kind in (float, int) if kind in kinds), scalars[0].kind)


def literal(value: Any) -> str:
    if isinstance(value, int | np.integer | np.bool_):
        return str(min(int(value), _LARGEST_INT))  # A limit that no int could hold is as good as this one.
    text = repr(float(value))
    return {"nan": "NAN", "inf": "HUGE_VAL", "-inf": "-HUGE_VAL"}.get(text, text)


def initialiser(values: Any) -> str:
    """C has no empty one."""
    return f"{{{', '.join(map(literal, values)) or 0}}}"


def scalar(value: Any) -> Scalar:
    """A number or a record as a C expression."""
    if isinstance(value, Scalar):
        return value
    if isinstance(value, Tensor) and not value.shape:
        return value.entry([])
    if is_record(kind := type(value)):
        return Scalar(f"new_{kind.__name__}_({', '.join(scalar(it).code for it in value)})", kind)
    if isinstance(value, int) and abs(value) > _LARGEST_INT:
        value = float(value)
    for kind, classes in ((bool, bool | np.bool_), (int, int | np.integer), (float, float)):
        if isinstance(value, classes):
            code = literal(value)
            return Scalar(f"({code})" if code.startswith("-") else code, kind)
    raise UntranslatableError(f"a number is needed, but this is a {type(value).__name__}")


def entrywise(operation: Callable[..., Scalar], *operands: Any) -> Scalar | Tensor:
    """The operation on numbers, or on each entry of arrays."""
    arrays = [it for it in operands if isinstance(it, Tensor)]
    if not arrays:
        return operation(*map(scalar, operands))

    def entry(indices: Indices) -> Scalar:
        return operation(*(it.broadcast(indices) if isinstance(it, Tensor) else scalar(it) for it in operands))

    alike = [array for it in arrays for array in it.alike]
    mixed = [array for it in arrays for array in it.mixed]
    return Tensor(np.broadcast_shapes(*(it.shape for it in arrays)), entry, alike, mixed)
