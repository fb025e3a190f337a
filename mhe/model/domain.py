"""Where a model's functions are undefined: guarding them at the bounds, and naming the cause elsewhere."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression, Flags
from mhe.model.values import Names, listed


def guard(function: ca.Function, lower: Array, upper: Array, x0: Array, scale: Array) -> ca.Function:
    """``function`` of ``(x, ...)``, with each entry that breaks down at a bound made to stop just inside it.

    Integrator stages and sigma points step past the bounds, and ``sqrt`` has no slope even on one.
    """
    bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)).tolist()
    if not bounded or function.numel_out(0) == 0:
        return function
    x, *others = function.sx_in()
    value = function(x, *others)
    probe = _with_jacobian(function)
    margin = 0.1 * np.minimum(scale, upper - lower)
    inside = np.clip(x0, lower + margin, upper - margin)

    def broken(i: int, entry: float) -> Flags:
        point = inside.copy()
        point[i] = entry
        return ~np.isfinite(probe(point, *[0.5] * len(others)).full()).all(axis=1)

    limits = [ca.SX(x) for _ in range(value.numel())]
    for i in bounded:
        sound = ~broken(i, inside[i])
        for bound, inward, stop in ((lower[i], 1, ca.fmax), (upper[i], -1, ca.fmin)):
            if np.isfinite(bound):
                edge = bound + inward * 1e-12 * max(margin[i], abs(bound))
                for row in np.flatnonzero(sound & (broken(i, bound) | broken(i, bound - inward * margin[i]))):
                    limits[row][i] = stop(limits[row][i], edge)
    rows = [
        entry if ca.is_equal(limited, x) else ca.substitute(entry, x, limited)
        for entry, limited in zip(ca.vertsplit(ca.vec(value)), limits, strict=True)
    ]
    return ca.Function(function.name(), [x, *others], [ca.reshape(ca.vertcat(*rows), value.shape)])


def walls(guarded: ca.Function, plain: ca.Function, lower: Array, upper: Array, x0: Array) -> tuple[Array, Array]:
    """The bounds beyond which a state's own rate is undefined, so that no solution of the ode crosses them."""
    sides = []
    for bounds, inward in ((lower, 1), (upper, -1)):
        side = np.full(len(bounds), -inward * np.inf)
        for i in np.flatnonzero(np.isfinite(bounds)).tolist():
            beyond = np.clip(x0, lower, upper)
            beyond[i] = bounds[i] - inward * 1e-3 * (abs(bounds[i]) or 1)
            before, after = (float(each(beyond, 0.5, 0)[i]) for each in (plain, guarded))
            if np.isnan(before) and np.isfinite(after):
                side[i] = bounds[i]
        sides.append(side)
    return sides[0], sides[1]


def undefined(
    function: ca.Function, results: Sequence[str], states: Names, x: Array, u: Array, slopes: bool = True
) -> str | None:
    """A sentence on the first entry of ``function`` whose value or slope is not finite here, if there is one."""
    probe = _with_jacobian(function)
    table = probe(x, u, *[0] * (function.n_in() - 2))
    for row, (name, entries) in enumerate(zip(results, table.full(), strict=True)):
        used = [i for i in range(len(states)) if table.has_nz(row, i + 1)]
        steep = [i for i in used if not np.isfinite(entries[i + 1])]
        if not np.isfinite(entries[0]):
            return f"{function.name()} gives {entries[0]} for {name} at {point(states, x, steep or used or None)}"
        if steep and slopes:
            return f"{function.name()} has no finite derivative for {name} at {point(states, x, steep)}"
    return None


def point(names: Names, values: Array, chosen: Sequence[int] | None = None) -> str:
    return listed(f"{names[i]} = {values[i]:.6g}" for i in (range(len(names)) if chosen is None else chosen))


def _with_jacobian(function: ca.Function) -> ca.Function:
    symbols = function.sx_in()
    value: Expression = ca.vec(function(*symbols))
    return ca.Function("probe", symbols, [ca.horzcat(value, ca.jacobian(value, symbols[0]))])
