"""Calling a user's Python function on symbols, once, and explaining the ways in which that goes wrong."""

import contextlib
import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Expression
from mhe.errors import ModelError
from mhe.model.numeric import MARKABLE, Call, Extents, Numbers, Numeric, Typical, portable
from mhe.model.values import Names, by_name, listed
from mhe.runtime.opaque import opaque_in

# Those of the model that is being built. A numeric function may lie behind others, as one with disturbances does.
_EXTENTS: ContextVar[Extents | None] = ContextVar("extents", default=None)
# What was made again on the way. It must live until the graph that calls it is finished.
_MADE: ContextVar[list["Traced"]] = ContextVar("made")

_LOST_SYMBOL = (
    "turned a symbol into a plain number, which CasADi does by making it NaN. Write ca.sin(x.a), not "
    "math.sin(x.a); leave out float(); and return a list such as [x.b, -x.a] instead of filling np.zeros."
)
_COLUMN = "Take entries by name or index, as x.a or x[0], and the whole column as x.vector."
_REMEDIES = {
    "truth value": "Python's if, and, or, max and min cannot look at a symbol. "
    "Write ca.if_else(x.a > 0, this, that), ca.logic_and(a, b), ca.fmax(x.a, 0) or ca.fmin(x.a, 0).",
    "not iterable by design": "A CasADi column cannot be unpacked or looped over. "
    "Unpack x itself, as in a, b = x, or write ca.vertsplit(column).",
    "to_int not defined": "A symbol cannot become an integer or an index. Write ca.floor or ca.if_else.",
    "setting an array element": "Return a list such as [x.b, -x.a] instead of filling np.zeros.",
    "Signals": _COLUMN,
}


class Signals(Numbers):
    """An argument of a function that is traced. Its entries may be symbols, and ``vector`` is a CasADi column."""

    @property
    def vector(self) -> Expression:
        return ca.vertcat(ca.DM(0, 1), *self)


class Traced:
    """A model function as a CasADi graph. It is called like the original, and unlike a lambda it pickles.

    A graph that calls numeric functions does not, and their steps suit one model's prior and bounds only. So it keeps
    them alive, and is made ``again`` for a copy or for another model.
    """

    def __init__(
        self, function: ca.Function, arguments: Sequence[Names], again: Callable[[], "Traced"] | None = None
    ) -> None:
        self.function, self.arguments = function, tuple(arguments)
        self._opaque, self._extents = opaque_in(function), _EXTENTS.get()
        self.again = again if self._opaque else None

    def __call__(self, *arguments: Any) -> Expression:
        """Each argument gives its entries by name, so it may hold more than the function was traced with."""
        pairs = zip(arguments, self.arguments, strict=True)
        return self.suited().function(*(ca.vertcat(ca.SX(0, 1), *(given[n] for n in names)) for given, names in pairs))

    def suited(self) -> "Traced":
        """The same for the model that is being built, if one is."""
        if self.again is None or _EXTENTS.get() in (None, self._extents):
            return self
        _MADE.get().append(made := self.again())
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        if self.again is None:
            return Traced, (self.function, self.arguments)
        return operator.call, (portable(self.again),)


def rewired(definition: Mapping[str, Any], change: Callable[[Any, Any], tuple[Any, Any]]) -> dict[str, Any]:
    """Each function of a model's definition, made to see ``change(u, p)`` as its inputs and parameters."""

    def behind(function: Traced) -> Callable[..., Expression]:
        return lambda x, u, p, *noise: function(x, *change(u, p), *noise)

    return {what: behind(it) for what, it in definition.items() if isinstance(it, Traced)}


def trace(
    what: str, function: Callable[..., Any], arguments: Typical, results: Names | None, extents: Extents | None = None
) -> Traced:
    """Trace ``function``. ``arguments`` holds a typical value for each entry of each of its arguments.

    The result is a column with an entry per name in ``results``; with None, whatever was returned. ``extents``
    guide the differences of a numeric function.
    """
    _check_signature(what, function, tuple(arguments))
    context = copy_context()
    context.run(_MADE.set, [])
    if extents is not None:
        context.run(_EXTENTS.set, extents)
    if not isinstance(function, Numeric):
        return context.run(_on_symbols, what, function, arguments, results)
    call = Call(what, function, arguments, results)
    call.try_out(extents or {})
    return context.run(_on_numbers, call, arguments)


def _on_numbers(call: Call, arguments: Typical) -> Traced:
    columns = [ca.SX.sym(label, len(entries)) for label, entries in arguments.items()]
    opaque = call.opaque(_EXTENTS.get() or {})
    graph = ca.Function("traced", columns, [call.apply(opaque, columns)])
    return Traced(graph, [tuple(entries) for entries in arguments.values()], partial(_on_numbers, call, arguments))


def _on_symbols(what: str, function: Callable[..., Any], arguments: Typical, results: Names | None) -> Traced:
    columns = [ca.SX.sym(label, len(entries)) for label, entries in arguments.items()]
    symbols: list[list[Expression]] = [ca.vertsplit(column) if column.numel() else [] for column in columns]
    try:
        value = _expression(what, function(*_signals(arguments, symbols)), results)
    except ModelError:
        raise
    except Exception as error:
        text = str(error).strip()
        remedy = next((remedy for sign, remedy in _REMEDIES.items() if sign in text), None)
        reason = remedy or f"{type(error).__name__}: {text.removesuffix('.')}."
        raise ModelError(f"{what} failed on symbols. {reason}{_or_numeric(what)}") from error

    graph = ca.Function("traced", columns, [value], {"allow_free": True})
    if graph.has_free():
        raise ModelError(
            f"{what} uses symbols of its own: {listed(graph.free_sx())}. "
            "Use only its arguments, or build the model with Model.from_casadi."
        )
    known = isinstance(function, Traced) or opaque_in(graph)
    if not known and not _agrees_on_numbers(function, graph, arguments, results):
        raise ModelError(f"{what} {_LOST_SYMBOL}{_or_numeric(what)}")
    if _holds_nan(graph):
        raise ModelError(f"{what} holds a NaN: either a constant is NaN, or it {_LOST_SYMBOL}{_or_numeric(what)}")
    names = tuple(tuple(entries) for entries in arguments.values())
    # Each copy of a model traces its functions again. They must not pile up, one behind the other.
    if isinstance(function, Traced) and function.arguments == names:
        return Traced(graph, names, function.again)
    return Traced(graph, names, partial(trace, what, function, arguments, results))


def _or_numeric(what: str) -> str:
    return " If the function can only work on numbers, mark it with mhe.numeric." if what in MARKABLE else ""


def _signals(arguments: Typical, values: Sequence[Sequence[Any]]) -> list[Signals]:
    pairs = zip(arguments.items(), values, strict=True)
    return [Signals(label, {n: i for i, n in enumerate(names)}, list(entries)) for (label, names), entries in pairs]


def _check_signature(what: str, function: Any, labels: Names) -> None:
    usage = f"lambda {', '.join(labels)}: [...]"
    if not callable(function):
        raise ModelError(f"{what} must be a function, such as {usage}. For expressions, use Model.from_casadi.")
    try:
        inspect.signature(function).bind(*labels)
    except TypeError:
        hint = "" if len(labels) > 3 else " A fourth, for noise, needs noises= or output_noises=."
        raise ModelError(f"{what} must take {len(labels)} arguments, as in {usage}.{hint}") from None
    except ValueError:
        pass  # A built-in may have no signature; the call itself will tell.


def _expression(what: str, value: Any, results: Names | None) -> Expression:
    if isinstance(value, Mapping) and results is not None:
        value = by_name(what, value, results, {})
    if value is None:
        raise ModelError(f"{what} returned None. Return a list of expressions.")
    matrix = ca.densify(_matrix(what, value))
    if results is None:
        return matrix
    if matrix.numel() != len(results) or not matrix.is_vector():
        got = matrix.numel() if matrix.is_vector() or matrix.is_empty() else f"shape {matrix.shape}"
        raise ModelError(f"{what} must return one value for each of: {listed(results)}; got {got}.")
    return ca.vec(matrix)


def _matrix(what: str, value: Any) -> Expression:
    """A nested list is a matrix by rows; a flat one may mix scalars and columns."""
    if isinstance(value, ca.MX):
        raise ModelError(f"{what} returned an MX expression. For symbols of your own, use Model.from_casadi.")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, ca.SX | ca.DM | float | int | np.number):
        return ca.SX(value)
    if isinstance(value, str | Mapping):
        raise ModelError(f"{what} must return a list of expressions; got {value!r}.")
    parts = [(_matrix(what, part), isinstance(part, list | tuple)) for part in value]
    return ca.vertcat(ca.SX(0, 1), *(part.T if nested else part for part, nested in parts))


def _holds_nan(graph: ca.Function) -> bool:
    steps = range(graph.n_instructions())
    return any(graph.instruction_id(k) == ca.OP_CONST and math.isnan(graph.instruction_constant(k)) for k in steps)


def _agrees_on_numbers(
    function: Callable[..., Any], graph: ca.Function, arguments: Typical, results: Names | None
) -> bool:
    """Whether the graph computes what the function does on floats.

    A NaN can vanish before it reaches the graph, as in ``max(0, math.sin(x.a))``; only this comparison shows it.
    """
    for shift in (0.37, -0.61):
        point = [[value + shift * (abs(value) or 1) for value in each.values()] for each in arguments.values()]
        # A function need not work on floats, nor be defined at this point; then there is nothing to compare.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            expected = ca.evalf(_expression("", function(*_signals(arguments, point)), results)).full()
            finite = np.isfinite(expected)
            if not np.allclose(graph(*point).full()[finite], expected[finite], rtol=1e-6, atol=1e-9):
                return False
    return True
