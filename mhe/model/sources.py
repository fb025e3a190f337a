"""The arguments of a model, from the forms that users already have: matrices, or CasADi expressions."""

import contextlib
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.model import graphs, values
from mhe.model.values import Names

FUNCTIONS = ("ode", "step", "output", "constraints", "soft_constraints", "equalities", "algebraic", "Q", "Qc")
# An MX function of fewer scalar operations than this is written out.
_LONG = 1000


def linear(A: Any, B: Any, C: Any, D: Any, continuous: bool, settings: Mapping[str, Any]) -> dict[str, Any]:
    n = len(np.atleast_1d(values.as_array("A", A)))
    A = _matrix("A", A, n, n)
    B = np.zeros((n, 0)) if B is None else _matrix("B", B, n, None)
    C = np.eye(n) if C is None else _matrix("C", C, None, n)
    if D is not None and not values.as_array("D", D).any():
        D = None
    if D is not None and not B.size:
        B = np.zeros((n, _matrix("D", D, len(C), None).shape[1]))
    D = np.zeros((len(C), B.shape[1])) if D is None else _matrix("D", D, len(C), B.shape[1])

    named = {}
    for what, letter, size in (("states", "x", n), ("inputs", "u", B.shape[1]), ("outputs", "y", len(C))):
        named[what] = values.names(what, settings.get(what, values.numbered(letter, size)))
        if len(named[what]) != size:
            raise ModelError(f"The matrices have {size} {what}, but {len(named[what])} names were given.")
    AB, CD = (values.sparse(np.hstack(pair)) for pair in ((A, B), (C, D)))
    return {
        "ode" if continuous else "step": lambda x, u, p: AB @ ca.vertcat(x.vector, u.vector),
        "output": lambda x, u, p: CD @ ca.vertcat(x.vector, u.vector),
        **settings,
        **named,
    }


def _matrix(what: str, value: Any, rows: int | None, columns: int | None) -> Array:
    M = values.as_array(what, value)
    if M.ndim < 2:
        M = M.reshape((-1, 1) if M.size == rows and columns in (None, 1) else (1, -1))
    if M.ndim != 2 or rows not in (None, M.shape[0]) or columns not in (None, M.shape[1]):
        wanted = " and ".join(f"{size} {side}" for size, side in ((rows, "rows"), (columns, "columns")) if size)
        raise ModelError(f"{what} must have {wanted}; got shape {M.shape}.")
    if not np.isfinite(M).all():
        raise ModelError(f"{what} holds NaN or infinity. Give finite numbers.")
    return M


def from_casadi(given: Mapping[str, Expression], settings: Mapping[str, Any]) -> dict[str, Any]:
    symbols = _symbol_columns(given)
    arguments = dict(settings)
    for what, letter in (("states", "x"), ("inputs", "u"), ("noises", "w"), ("output_noises", "v")):
        if len(arguments.setdefault(what, _names(symbols[letter]))) != symbols[letter].numel():
            raise ModelError(
                f"{what} must have one name for each of the {symbols[letter].numel()} entries of {letter}."
            )
    for what, letter in (("parameters", "p"), ("algebraic_states", "z")):
        names, numbers = _names(symbols[letter]), settings.get(what, {})
        if isinstance(numbers, Mapping) and len(numbers) == len(names) and set(numbers).isdisjoint(names):
            names = tuple(numbers)
        arguments[what] = dict(zip(names, values.vector(what, numbers, names), strict=True))
    for what in FUNCTIONS:
        value = settings.get(what)
        if isinstance(value, list | tuple) and any(isinstance(entry, ca.SX | ca.MX) for entry in value):
            value = ca.vertcat(*value)
        if isinstance(value, ca.SX | ca.MX):
            arguments[what] = _as_function(what, value, symbols)
            if what == "output":
                arguments.setdefault("outputs", values.numbered("y", value.numel()))
    return {"outputs": ()} | arguments


def _symbol_columns(given: Mapping[str, Expression]) -> dict[str, Expression]:
    """By letter, a checked column of symbols. It is empty if none were given."""
    symbols = {letter: _symbols(letter, column) for letter, column in given.items() if column is not None}
    if "x" not in symbols or len({type(column) for column in symbols.values()}) > 1:
        raise ModelError("Give the states as x, and all symbols in one kind: SX or MX.")
    symbols = {letter: symbols.get(letter, type(symbols["x"])(0, 1)) for letter in given}

    every = ca.vertcat(*symbols.values())
    if sum(symbol.numel() for symbol in ca.symvar(every)) < every.numel():
        raise ModelError("A symbol appears twice among x, u, p, w, v and z. Give each entry its own.")
    return symbols


def _symbols(letter: str, value: Any) -> Expression:
    column = ca.vertcat(*value) if isinstance(value, list | tuple) else value
    if not isinstance(column, ca.SX | ca.MX) or not column.is_valid_input():
        raise ModelError(f"{letter} must be CasADi symbols, such as ca.SX.sym({letter!r}, 2); got {value!r}.")
    return ca.vec(column)


def _names(column: Expression) -> Names:
    if column.numel() == 0:
        return ()
    if isinstance(column, ca.SX):
        return tuple(entry.name() for entry in ca.vertsplit(column))
    parts = [(part.name(), part.numel()) for part in column.primitives()]
    return tuple(name if size == 1 else f"{name}_{i}" for name, size in parts for i in range(size))


def _as_function(what: str, value: Expression, symbols: Mapping[str, Expression]) -> Any:
    noise = {"ode": "w", "step": "w", "output": "v"}.get(what)
    columns = [ca.vertcat(symbols["x"], symbols["z"]), symbols["u"], symbols["p"]]
    if noise and symbols[noise].numel():
        columns.append(symbols[noise])
    if not isinstance(value, type(columns[0])):
        raise ModelError(f"{what} is {type(value).__name__}, but x is {type(columns[0]).__name__}. Use one kind.")
    function = ca.Function("given", columns, [value], {"allow_free": True})
    if function.has_free():
        raise ModelError(f"{what} uses {values.listed(function.get_free())}. Pass each symbol in x, u, p, w, v or z.")
    whole, used = ca.Function(graphs.KEPT_WHOLE, columns, [value], {"never_inline": True}), [True] * len(columns)
    # Linear solvers and callbacks have no scalar form, so their graph is kept whole and called.
    with contextlib.suppress(RuntimeError):
        scalars = function.expand()
        used = [graphs.uses(scalars, i) for i in range(len(columns))]
        # So is one of matrices. A linear one must show that it is, and takes no longer written out.
        if scalars.n_instructions() < max(_LONG, 10 * function.n_instructions()) or graphs.linear(scalars, (0, 3)):
            whole = scalars
    return lambda *signals: whole(*(each.vector if needed else 0 for each, needed in zip(signals, used, strict=True)))
