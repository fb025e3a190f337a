"""Where a model's functions are undefined: guarding them at the bounds, and naming the cause elsewhere."""

import contextlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression, Flags
from mhe.errors import NotFiniteError
from mhe.model.equations import Equations
from mhe.model.graphs import uses
from mhe.model.numbers import Numbers
from mhe.model.values import Names, listed
from mhe.runtime.kernel import Buffered
from mhe.runtime.opaque import opaque_in
from mhe.runtime.quiet import silencer


class Guard(NamedTuple):
    """In a ``row``, a ``state`` stops at ``edge``; or, given a ``blur``, its cusp at ``bound`` is straightened."""

    row: int
    state: int
    inward: int
    bound: float
    edge: float
    blur: float


def guards(
    function: ca.Function, lower: Array, upper: Array, x0: Array, u: Array, scale: Array, blur: Array
) -> list[Guard]:
    """One for each entry of a function of ``(x, ...)`` that breaks down at a bound.

    Integrator stages and sigma points step past the bounds, and ``sqrt`` has no slope even on one. Where a state has
    a ``blur``, such a cusp is straightened over that distance instead, as no solver can settle on it.
    """
    bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
    # A numeric function guards itself.
    if not bounded or not uses(function, 0) or opaque_in(function):
        return []
    x, *others = function.sx_in()
    entries, rows, found = _with_jacobian(function)(x, *others), function.numel_out(0), []
    table = Buffered(ca.Function("probe", [x, *others], [ca.vertcat(*entries.nonzeros())]))
    table.load(x0, u, 0.5)
    silenced = silencer(function)
    places = np.minimum(entries.sparsity().get_triplet(), [[rows], [1]])
    margin = 0.1 * np.minimum(scale, upper - lower)
    inside = np.clip(x0, lower + margin, upper - margin)

    def finite(i: int, entry: float) -> Flags:
        """By row, whether the value is, and whether all slopes are."""
        table.inputs[0][...], table.inputs[0][i] = inside, entry
        try:
            with silenced():
                table.evaluate()
        except NotFiniteError:
            return np.zeros((rows, 2), bool)
        flags = np.ones((rows, 2), bool)
        flags[tuple(places[:, ~np.isfinite(table.outputs[0])])] = False
        return flags

    for i in bounded:
        sound = finite(i, inside[i]).all(axis=1)
        for bound, inward in ((lower[i], 1), (upper[i], -1)):
            if np.isfinite(bound):
                edge = bound + inward * 1e-12 * max(margin[i], abs(bound))
                on, beyond = finite(i, bound), finite(i, bound - inward * margin[i])
                for row in np.flatnonzero(sound & ~(on & beyond).all(axis=1)):
                    cusp = on[row, 0] and not on[row].all()
                    found.append(Guard(int(row), i, inward, bound, edge, blur[i] * cusp))
    return found


def guarded(value: Expression, x: Expression, guards: Sequence[Guard], number: Numbers) -> Expression:
    if not guards:
        return value
    rows = ca.vertsplit(ca.vec(value))
    for row, i, inward, bound, edge, blur in guards:
        if blur:
            # The least distance keeps the slope finite, and survives rounding beside a bound that is not zero.
            least = number(("least", i, inward), max(1e-6, (1e-13 * abs(bound / blur)) ** 0.5))
            rows[row] = _straightened(rows[row], x[i], bound, number(("reach", i, inward), inward * blur), least)
        else:
            stop = ca.fmax if inward > 0 else ca.fmin
            rows[row] = ca.substitute(rows[row], x[i], stop(x[i], number(("edge", i, inward), edge)))
    return ca.reshape(ca.vertcat(*rows), value.shape)


def _straightened(value: Expression, x: Expression, bound: float, reach: Expression, least: Expression) -> Expression:
    """Unchanged from ``bound + reach`` on. Nearer, a square root runs straight through the bound."""
    signed = (x - bound) / reach
    s, mirrored = ca.fmax(ca.fabs(signed), least), ca.if_else(signed >= 0, x, 2 * bound - x)
    near = ca.substitute(value, x, ca.if_else(s < 1, bound + reach * s**2 * (2 - s), mirrored))
    on = ca.substitute(value, x, ca.SX(bound))
    return ca.if_else(signed >= 1, near, on + (near - on) * signed / s)


def undefined(
    function: ca.Function, results: Sequence[str], states: Names, x: Array, u: Array, slopes: bool = True
) -> str | None:
    """A sentence on the first entry of ``function`` whose value or slope is not finite here, if there is one."""
    probe = _with_jacobian(function)
    try:
        with silencer(function)():
            table = probe(x, u, *[0] * (function.n_in() - 2))
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        return f"a solver inside {function.name()} fails at {point(states, x)}"
    for row, (name, entries) in enumerate(zip(results, table.full(), strict=True)):
        used = [i for i in range(len(states)) if table.has_nz(row, i + 1)]
        steep = [i for i in used if not np.isfinite(entries[i + 1])]
        if not np.isfinite(entries[0]):
            where = point(states, x, steep or used or None)
            if function.name() == "algebraic":
                return (
                    f"algebraic finds no solution for {listed(results)} from the guess in algebraic_states at {where}"
                )
            return f"{function.name()} gives {entries[0]} for {name} at {where}"
        if steep and slopes:
            return f"{function.name()} has no finite derivative for {name} at {point(states, x, steep)}"
    return None


def defined_input(equations: Equations, x: Array) -> Array:
    """A whole ``u`` for a first reading that comes before any input: zero, unless the model is undefined there.

    Then it tries small inputs and large ones. They differ from each other, in case the model divides by a difference.
    """
    if not equations.inputs:
        return equations.idle
    shares = np.arange(equations.inputs, 0, -1) / (equations.inputs + 1)
    silenced = silencer(equations.dynamics)
    for size in (0, 1, 1000):
        u = equations.constant(size * shares)
        with contextlib.suppress(RuntimeError), silenced():
            found = (*equations.slopes(x, u, 0), equations.output(x, u, 0), equations.constraints(x, u))
            if all(it.is_regular() for it in found):
                return u
    return equations.idle


def point(names: Names, values: Array, chosen: Sequence[int] | None = None) -> str:
    return listed(f"{names[i]} = {values[i]:.6g}" for i in (range(len(names)) if chosen is None else chosen))


@lru_cache(maxsize=16)  # A failed window is probed stage by stage.
def _with_jacobian(function: ca.Function) -> ca.Function:
    symbols = function.sx_in()
    value: Expression = ca.vec(function(*symbols))
    return ca.Function("probe", symbols, [ca.horzcat(value, ca.jacobian(value, symbols[0]))])
