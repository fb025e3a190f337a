"""A CasADi function bound to buffers. An ordinary call spends some 50 µs on conversions; this one, about 2."""

import contextlib
import itertools
import math
import operator
import threading
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import NotFiniteError
from mhe.runtime.compiler import Compiler
from mhe.runtime.nodes import ESCAPED, EXCUSES, THREAD, raise_excuse


class Buffered:
    """A function with dense arguments, and one array for each.

    A column is a flat array. Any other matrix appears transposed, so a column per stage is a row per stage.
    ``inputs`` and ``outputs`` are arrays to use, such as another function's. Where one is None, it gets its own.
    """

    def __init__(
        self, function: ca.Function, inputs: Sequence[Array | None] = (), outputs: Sequence[Array | None] = ()
    ) -> None:
        # The buffer holds bare pointers: the function and the arrays must live as long as it does.
        self.function = function
        self.inputs = _arrays(inputs, [function.size_in(i) for i in range(function.n_in())])
        self.outputs = _arrays(outputs, [function.size_out(i) for i in range(function.n_out())])
        self.buffer, self._evaluate = function.buffer()
        # Plain arithmetic cannot fail, and on a small model the guards would take longer than it does.
        self._infallible = function.is_a("SXFunction") and not function.find_functions()
        for bind, arrays in ((self.buffer.set_arg, self.inputs), (self.buffer.set_res, self.outputs)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, memoryview(array.reshape(-1).data))

    def load(self, *arguments: Any) -> None:
        """Copy these into the first inputs."""
        for array, argument in zip(self.inputs, arguments, strict=False):
            array[...] = argument

    def evaluate(self) -> None:
        if self._infallible:
            self._evaluate()
            return
        thread = THREAD.__dict__
        outer = thread.get("evaluating")
        try:
            thread["evaluating"] = True
            self._evaluate()
        except SystemError as error:
            # A solver saw Ctrl-C or another signal, and returned with the handler's exception still pending.
            raise (error.__cause__ or error) from None
        except RuntimeError as error:
            raise (KeyboardInterrupt if self._was_interrupted(str(error)) else NotFiniteError) from None
        finally:
            thread["evaluating"] = outer
            if ESCAPED and (escaped := ESCAPED.pop(threading.get_ident(), None)):
                raise escaped

    def attempt(self) -> bool:
        """Evaluate, and tell whether that succeeded. Code that is translated to C calls this, as C cannot raise."""
        if self._infallible:
            self._evaluate()
            return True
        try:
            self.evaluate()
        except NotFiniteError:
            return False
        return not self.buffer.ret()

    def evaluate_finite(self, result: Any) -> None:
        """Evaluate, and raise unless the first entry of this output is finite: with a node's reason, if any."""
        if self._infallible:
            self._evaluate()
            if math.isfinite(result[0]):
                return
        result[0] = math.nan  # An evaluation that fails midway writes nothing.
        if EXCUSES:
            EXCUSES.pop(threading.get_ident(), None)
        try:
            self.evaluate()
            if not math.isfinite(result[0]):
                raise NotFiniteError
        except NotFiniteError:
            raise_excuse()
            raise

    def _was_interrupted(self, message: str) -> bool:
        """SUNDIALS reports Ctrl-C as a failure of a function that it has called. A true failure comes again."""
        if '_FAIL"' in message and threading.get_ident() not in ESCAPED:
            with contextlib.suppress(RuntimeError):
                self._evaluate()
                return True
        return "KeyboardInterrupt" in message


class Kernel(Buffered):
    """Expressions as a function of arrays. It returns fresh arrays, or raises if they are not all finite."""

    def __init__(
        self, name: str, inputs: Sequence[Expression], outputs: Sequence[Expression], compiler: Compiler | None = None
    ) -> None:
        kind = type(inputs[0])
        dense = [ca.densify(kind(output)) for output in outputs]
        checksum = ca.sum1(ca.vertcat(*(ca.vec(output) for output in dense)))
        function = ca.Function(name, list(inputs), [*dense, checksum])
        super().__init__(compiler(function) if compiler else function)
        self._copies = [result.copy for result in self.outputs[:-1]]
        self._checksum: Any = self.outputs[-1].data

    def attempt(self) -> bool:
        """Evaluate on the loaded inputs, and tell whether all results are finite."""
        try:
            self.evaluate_finite(self._checksum)
        except NotFiniteError:
            return False
        return True

    def __call__(self, *arguments: Any) -> list[Array]:
        inputs = self.inputs
        for i, argument in enumerate(arguments):
            inputs[i][...] = argument
        self.evaluate_finite(self._checksum)
        return [*map(operator.call, self._copies)]


def stagewise(stage: ca.Function, stages: int, shared: Sequence[int], summed: Sequence[int] = ()) -> ca.Function:
    """The function on each of so many stages. They have the ``shared`` inputs in common, and add up the ``summed``."""
    inputs = [i in shared for i in range(stage.n_in())]
    outputs = [i in summed for i in range(stage.n_out())]
    return stage.map(stages, inputs, outputs)


def _arrays(given: Sequence[Array | None], shapes: list[tuple[int, int]]) -> list[Array]:
    return [
        np.zeros(rows if columns == 1 else (columns, rows)) if array is None else array
        for array, (rows, columns) in itertools.zip_longest(given, shapes)
    ]
