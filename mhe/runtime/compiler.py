"""Compiling CasADi functions to machine code, or warning once where that cannot be done."""

import ctypes
import enum
import math
from collections.abc import Callable
from typing import Any

import casadi as ca

from mhe.errors import warn
from mhe.runtime.nodes import calls_out, parts
from mhe.runtime.toolchain import built

# Full optimisation pays in loops. On more instructions than this in a straight line, it only takes far longer.
_SHORT = 1000
# The same holds of a whole estimator with more characters than this.
_LONG_FILE = 1_500_000
# Beyond this many instructions, writing a window out takes long and gains little.
_WRITTEN_OUT = 40_000


class Jit(enum.Enum):
    """As ``jit``, this compiles each kernel, and leaves the steps to Python."""

    KERNELS = enum.auto()


class Target(enum.Enum):
    """Where an estimator that is being built will run."""

    PYTHON = enum.auto()
    LIBRARY = enum.auto()  # as C inside Python, which takes over the steps that C cannot take
    EXPORT = enum.auto()  # as C alone


class Compiler:
    """Gives functions back compiled if ``enabled``. If it cannot, it warns once, and gives them back as they are.

    A ``portable`` build is one for C. It is never run, and only gives its exports.
    """

    def __init__(self, enabled: bool, target: Target = Target.PYTHON) -> None:
        self._enabled = enabled
        self.target = target
        self.portable = target is not Target.PYTHON

    def __call__(self, function: ca.Function) -> ca.Function:
        # Where LAPACK is called, it has most of the work.
        compiled = self._tried(_compiled, function) if self._enabled and not calls_out(function) else None
        return function if compiled is None else compiled

    def library(self, source: str) -> ctypes.CDLL | None:
        """A whole file of C, compiled and loaded."""
        optimisation = "-O2" if len(source) <= _LONG_FILE else "-O1"
        return self._tried(lambda it: ctypes.CDLL(str(built(it, optimisation))), source) if self._enabled else None

    def _tried(self, make: Callable[[Any], Any], what: Any) -> Any:
        try:
            return make(what)
        except (OSError, RuntimeError) as error:
            self._enabled = False
            reason = str(error).strip().splitlines()[-1]
            warn(f"jit=True has no effect: {reason}. The answers are the same, but slower.")
            return None

    def staged(self, function: ca.Function, instructions: float) -> ca.Function:
        """Compiled; or else, if that is short, with all stages written out, which saves the calls between them."""
        compiled = self(function)
        worthwhile = compiled is function and not self.portable and instructions <= _WRITTEN_OUT
        return function.expand() if worthwhile else compiled


def written_out(stage: ca.Function, stages: int) -> float:
    """The instructions of so many stages. A stage of whole matrices is never written out."""
    return stages * stage.n_instructions() if stage.is_a("SXFunction") else math.inf


def _compiled(function: ca.Function) -> ca.Function:
    straight = sum(part.n_instructions() for part in (function, *parts(function)) if part.is_a("SXFunction"))
    generator = ca.CodeGenerator("kernel")
    generator.add(function)
    path = str(built(generator.dump(), "-O3" if straight <= _SHORT else "-O1"))
    # This raises if a symbol is undefined. CasADi would notice only at the first call, by ending the process.
    ctypes.CDLL(path)
    return ca.external(function.name(), path)
