"""Putting the C of one estimator together, from the hand-written templates and from what its parts export."""

import math
from importlib import resources
from string import Template
from typing import Any

from mhe.errors import ModelError
from mhe.export.packing import Sizes, structs
from mhe.filtering.kernels import Filter
from mhe.history.state import State
from mhe.linalg.lapack import LOST
from mhe.linalg.roots import TINY
from mhe.runtime.exports import Exports, Routine
from mhe.runtime.kernel import Buffered, Kernel
from mhe.translation.program import Declarations, Program
from mhe.translation.values import initialiser, literal

# What may happen in a call. The C code gives a bit for each.
_NOTED = "MISSED REPAIRED CONTRADICTED INFEASIBLE UNCONVERGED REJECTED RESTARTED FELL_BACK SOLVED"
NOTES = {name: 1 << bit for bit, name in enumerate(_NOTED.split())}
_SHARED: Exports = {"LOST": LOST, "TINY": TINY, "TURN": math.tau, **{f"NOTE_{it}": bit for it, bit in NOTES.items()}}
# The generated code may call these files, and the others may call it.
_BEFORE = ("base.c", "matrices.c", "twins.c", "modes.c", "nonnegative.c")


def template(*names: str) -> Template:
    """These hand-written files, one after the other."""
    folder = resources.files("mhe.export") / "c"
    try:
        return Template("\n".join((folder / name).read_text(encoding="utf-8") for name in names))
    except FileNotFoundError as error:
        raise ModelError(f"{error.filename} is missing. A frozen app must bundle mhe's data files.") from None


class Blueprint:
    """``kernels`` and ``blank`` are the filter, and any state, of the build that has given these exports."""

    def __init__(self, exports: Exports, kernels: Filter, blank: State) -> None:
        self._exports = exports | _SHARED
        self._method = "projecting.c" if blank.window is None else "windowing.c"
        #: The structs that Python fills and reads.
        self.structs = structs(kernels, blank, self["PAST"])

    def __getitem__(self, name: str) -> Any:
        if name not in self._exports:
            raise NameError(f"The hand-written C uses ${name}, which no part of this estimator exports.")
        return self._exports[name]

    def write(self, ending: str, prefix: str, **texts: str) -> tuple[str, str]:
        """The structs, and all the rest. The file ``ending`` has the visible functions, and may use the ``texts``."""
        shared = Declarations()
        programs = {False: Program(shared, "Estimator"), True: Program(shared, "Detached")}
        before = template(*_BEFORE)
        after = template("inputs.c", "limits.c", self._method, "reading.c", "stepping.c", ending)
        names = {"prefix": prefix, "PREFIX": prefix.upper(), **texts}
        constants = []
        for name in sorted({*before.get_identifiers(), *after.get_identifiers()} - names.keys()):
            value = self[name]
            if isinstance(value, Routine):
                names[name] = programs[value.detached].entry(value)
            elif isinstance(value, Buffered):
                names[name] = shared.kernels.add(value.function, checked=isinstance(value, Kernel))
            elif value is None:
                names[name] = "absent"
            else:
                names[name] = f"{name}_"  # With the underscore, it is none of the header's names under any prefix.
                constants.append(_constant(names[name], value))
        generated = template("generated.c").substitute(
            kernels=shared.kernels.text(f"{prefix}_kernels"),
            detached=_fields(programs[True].fields),
            routines="\n".join([*shared.records.values(), *shared.functions]),
        )
        doubles, integers = shared.kernels.work()
        memory = template("memory.h").substitute(
            {name: _fields(sizes) for name, sizes in self.structs.items()},
            prefix=prefix,
            doubles=max(doubles, 1),
            integers=max(integers, 1),
            solver=_fields(programs[False].fields),
        )
        # The types come first, as a prefix may be spelled like a constant.
        types = template("types.c").substitute(prefix=prefix)
        return memory, "\n".join([types, *constants, "", before.substitute(names), generated, after.substitute(names)])


def _constant(name: str, value: float | tuple[float, ...]) -> str:
    if isinstance(value, tuple):
        return f"static const int {name}[] = {initialiser(value)};"
    return f"#define {name} {literal(value)}"


def _fields(sizes: Sizes) -> str:
    """C has no arrays of length zero."""
    names = (name if size is None else f"{name}[{max(size, 1)}]" for name, size in sizes.items())
    return "\n    ".join(f"double {name};" for name in names)
