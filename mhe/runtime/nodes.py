"""A function of NumPy arrays as one node of a CasADi expression."""

import operator
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Expression
from mhe.errors import NotFiniteError, SolverError

Shape = tuple[int, int]
_PREFIX = "mhe_node_"
_PLAIN = re.compile(r"[SM]XFunction|Switch|Map|MapSum|FastNewton|(Linear|BSpline)Interpolant(Jac)?|\w+Diff")
#: By thread, an exception that came up inside a node. Whoever evaluates the whole expression raises it afterwards.
ESCAPED: dict[int, BaseException] = {}
#: By thread, why a node gave NaN. A solver may back away from that point; whoever cannot raises this.
EXCUSES: dict[int, BaseException] = {}
#: Its ``evaluating`` is true inside a ``Buffered``. After a plain call, an exception would wait for the next one.
THREAD = threading.local()


class FailedCallError(SolverError):
    """A user's function raised the exception that is this one's cause. ``fault`` says which, and where."""

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"{self.fault}. If it is undefined there, give the states bounds that keep it defined."


class UndefinedError(FailedCallError):
    """The same, for an exception that stands for NaN or infinity."""


class Node(ca.Callback):
    """``function`` takes a dense matrix for each input, and returns a list with one for each output.

    It must not change or keep its arguments. Where it fails on them, the results are NaN. Derivatives are finite
    differences. CasADi holds no reference to a node, so its maker must, for as long as any expression uses it.
    """

    differenced = True

    def __init__(
        self, function: Callable[..., Sequence[Any]], inputs: Sequence[Shape], outputs: Sequence[Shape], name: str = ""
    ) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs = function, inputs, outputs
        self._gate = _Gate(self._evaluate)
        self.construct(_PREFIX + (name or function.__name__).strip("_"), {"enable_fd": self.differenced})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._inputs[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._outputs[i])

    def has_eval_buffer(self) -> bool:
        return True

    eval_buffer = property(operator.attrgetter("_gate.entry"))

    def _evaluate(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        try:
            if not (ESCAPED and threading.get_ident() in ESCAPED):
                given = [
                    np.ndarray(shape, float, memory, 0, None, "F") if memory else np.zeros(shape)
                    for shape, memory in zip(self._inputs, arguments, strict=False)
                ]
                self._write(self._function(*given), results)
                return 0
        except (NotFiniteError, np.linalg.LinAlgError):
            pass
        except BaseException as error:
            awaited = getattr(THREAD, "evaluating", False) and not isinstance(error, UndefinedError)
            fatal = awaited or not isinstance(error, Exception)
            (ESCAPED if fatal else EXCUSES)[threading.get_ident()] = error
        self._write([np.nan] * len(results), results)
        return 0

    def _write(self, values: Sequence[Any], results: Sequence[Any]) -> None:
        for shape, memory, value in zip(self._outputs, results, values, strict=False):
            if memory:
                np.ndarray(shape, float, memory, 0, None, "F")[...] = value


def raise_excuse() -> None:
    """Raise the reason why a node gave NaN in this thread's last evaluation, if it had one."""
    if excuse := EXCUSES.pop(threading.get_ident(), None):
        raise excuse


@contextmanager
def strictly() -> Iterator[None]:
    """Raise what a node raises during plain calls of CasADi functions."""
    EXCUSES.pop(threading.get_ident(), None)
    yield
    if escaped := ESCAPED.pop(threading.get_ident(), None):
        raise escaped
    raise_excuse()


class _Gate(threading.local):
    """``entry`` gives a function, after running any signal handlers that are due.

    CasADi would print a handler's exception and drop it, or end the process at once on ``SystemExit``. A handler that
    is due runs as the next Python function begins, before any ``try`` in that. Only a generator can resume inside one.
    """

    entry = property(operator.methodcaller("resume"))

    def __init__(self, function: Callable[..., int]) -> None:
        self.resume = self._guarded(function).__next__
        self.resume()

    @staticmethod
    def _guarded(function: Callable[..., int]) -> Iterator[Callable[..., int]]:
        while True:
            try:
                while True:
                    yield function
            except GeneratorExit:
                return
            except BaseException as error:
                ESCAPED[threading.get_ident()] = error


def numerically(function: Callable[..., Any], shape: Shape, *arguments: Expression) -> Expression:
    """The matrix of this shape that ``function`` gives, for a function that lives as long as the process.

    Exported code calls its twin in ``export/c/twins.c`` instead.
    """
    return _lasting(function, shape, *(argument.shape for argument in arguments))(*arguments)


@cache
def _lasting(function: Callable[..., Any], shape: Shape, *inputs: Shape) -> Node:
    def listed(*arguments: Any) -> list[Any]:
        return [function(*arguments)]

    listed.__name__ = function.__name__
    return Node(listed, inputs, [shape])


def calls_out(function: ca.Function) -> bool:
    """Whether it holds a node or compiled code, which generated C could not reach."""
    return any(is_node(part) or part.class_name() == "External" for part in parts(function))


def is_node(part: ca.Function) -> bool:
    return part.name().startswith(_PREFIX)


def node_name(part: ca.Function) -> str:
    return part.name().removeprefix(_PREFIX)


def is_plain(part: ca.Function) -> bool:
    """Whether it is arithmetic alone, which generates C and never throws. A solver or compiled code is not."""
    return bool(_PLAIN.fullmatch(part.class_name()))


def parts(function: ca.Function) -> list[ca.Function]:
    """All functions that it calls, at any depth. CasADi 3.7 does not look into a map or a solver by itself."""
    found = {hash(part): part for part in function.find_functions()}
    for part in list(found.values()):
        for inner in map(part.get_function, part.get_function()):
            if hash(inner) not in found:
                found |= {hash(it): it for it in (inner, *parts(inner))}
    return list(found.values())
