"""The C code as a library in this process, which takes whole steps from states that Python holds."""

import ctypes
import math
from dataclasses import fields
from typing import Any

import numpy as np

from mhe.arrays import Array
from mhe.export import packing
from mhe.export.blueprint import Blueprint
from mhe.filtering.kernels import Filter
from mhe.history.state import State
from mhe.runtime.layout import Layout
from mhe.window.window import Window

#: An estimate's ``x``, ``P``, ``z`` and ``window``.
Shown = tuple[Array, Array, Array, Array | None]
_ADDRESS, _NUMBER, _COUNT = ctypes.c_void_p, ctypes.c_double, ctypes.c_int
# What each function takes after the estimator and the state.
_ARGUMENTS: dict[str, list[Any]] = {
    "read_step": [_NUMBER, *[_ADDRESS] * 4],
    "move_step": [_NUMBER, _ADDRESS, _NUMBER, _ADDRESS, _ADDRESS],
    "show_prediction": [_ADDRESS],
    "run_rows": [_COUNT, *[_ADDRESS] * 6],
}


def source_of(blueprint: Blueprint) -> str:
    return "\n".join(["#include <math.h>", *blueprint.write("binding.c", "mhe")])


class Packed(State):
    """A state as the bytes that C has left. All but its ``t``, ``u`` and ``read`` are unpacked when first asked for.

    A copy of one is a plain state.
    """

    __slots__ = ("image", "native", "ready")
    image: bytes
    native: "Native"
    ready: Shown | None

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        return State(*arguments, **keywords)

    def shown(self) -> Shown | None:
        """The arrays that C has made for its estimate. They are given away, so only the first to ask gets them."""
        ready, self.ready = self.ready, None
        return ready

    def __getattr__(self, name: str) -> Any:
        if name not in State.__slots__:
            raise AttributeError(name)
        self.native.unpack(self)
        return getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return State, tuple(getattr(self, field.name) for field in fields(State))


class Library:
    """The compiled code, and the places of the doubles in its structs. Estimators of one form share it."""

    def __init__(self, code: ctypes.CDLL, blueprint: Blueprint) -> None:
        for name, arguments in _ARGUMENTS.items():
            getattr(code, name).argtypes = [_ADDRESS, _ADDRESS, *arguments]
        structs = blueprint.structs
        self.code = code
        self.stages = blueprint["STAGES"]
        self.past = blueprint["PAST"]
        self.numbers = packing.layout(structs["numbers"])
        self.state = packing.layout(structs["state"], structs["window"])
        row = {"t": 1, "notes": 1, "samples": 1, "window": self.stages * blueprint["STATES"] + 1}
        self.results = packing.layout(structs["report"], row)


class Native:
    """The memory of one estimator, for this filter's model. ``row`` is where a step leaves its results."""

    def __init__(self, library: Library, kernels: Filter, blank: State) -> None:
        self.library, self._blank, self._state = library, blank, library.state
        self._memory, self.row = np.zeros(library.code.kilobytes() * 128), np.zeros(library.results.size)
        self._memory[: library.numbers.size] = _filled(library.numbers, packing.numbers(kernels, blank))
        self._now = self._memory[library.numbers.size :][: library.state.size]
        self.address, self.row_address = (_ADDRESS(it.ctypes.data) for it in (self._memory, self.row))

    def image(self, state: State) -> bytes | None:
        """The state as the bytes of its C struct, or None if it holds more past inputs than C has room for."""
        if type(state) is Packed:
            return state.image
        if len(state.past) > self.library.past:
            return None
        return _filled(self._state, packing.fields(state) | packing.window_fields(state)).tobytes()

    def reached(self, t: float, u: Array | None, read: bool, ready: Shown | None = None) -> Packed:
        """The state that the last call has left."""
        state = object.__new__(Packed)
        state.t, state.u, state.read = t, u, read
        state.image, state.native, state.ready = self._now.tobytes(), self, ready
        return state

    def has_read(self) -> bool:
        """Whether the sample of that state has taken a reading."""
        return bool(self._now[self._state["read"]].item())

    def unpack(self, state: Packed) -> None:
        values, blank = np.frombuffer(state.image), self._blank

        def field(name: str, *shape: int) -> Any:
            found = values[self._state[name]][: math.prod(shape)]
            return found.reshape(shape).copy() if shape else found.item()

        state.level, state.missed, state.window = int(field("level")), bool(field("missed")), None
        state.streaks, state.belief, state.mark = (
            field(it, len(getattr(blank, it))) for it in ("streaks", "belief", "mark")
        )
        state.past = field("past", int(field("rows")), blank.past.shape[1])
        if (like := blank.window) is not None:
            arrays = {name: field(name, *getattr(like, name).shape) for name in packing.WINDOW}
            state.window = Window(**arrays, memory=np.zeros_like(like.memory), columns=like.columns)


def _filled(layout: Layout, fields: packing.Fields) -> Array:
    flat = np.zeros(layout.size)
    for name, value in fields.items():
        flat[layout[name]][: np.size(value)] = np.ravel(value)
    return flat
