"""Lookup tables for use inside a model's functions."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.model.values import as_array


def lookup(
    grid: ArrayLike | Sequence[ArrayLike], values: ArrayLike, *, smooth: bool = False
) -> Callable[..., Expression]:
    """A function that interpolates a table, and beyond its grid holds the value at the edge.

    Args:
        grid: Rising or falling points; or, for several arguments, a list of such points for each.
        values: The table, with one axis per argument.
        smooth: Use cubic splines instead of linear interpolation, so that the derivative is continuous.
    """
    axes, table = _rising_table(grid, values, least=4 if smooth else 2)
    function = ca.interpolant("lookup", "bspline" if smooth else "linear", [a.tolist() for a in axes], table.ravel("F"))

    def interpolate(*point: Expression) -> Expression:
        if len(point) != len(axes):
            raise ModelError(f"This table takes {len(axes)} arguments; got {len(point)}.")
        # CasADi's splines drop to zero outside their grid.
        pairs = zip(point, axes, strict=True)
        held = (ca.if_else(a < axis[0], axis[0], ca.if_else(a > axis[-1], axis[-1], a)) for a, axis in pairs)
        return function(ca.vertcat(*held))

    return interpolate


def _rising_table(grid: ArrayLike | Sequence[ArrayLike], values: ArrayLike, least: int) -> tuple[list[Array], Array]:
    """The checked axes and table, turned so that each axis rises. Each needs ``least`` points."""
    table = as_array("values", values)
    if table.ndim == 0 or not np.isfinite(table).all():
        raise ModelError("values must be an array of finite numbers.")
    given = grid if table.ndim > 1 and isinstance(grid, Sequence | np.ndarray) else [grid]
    axes = [as_array("grid", axis).squeeze() for axis in given]
    if [axis.shape for axis in axes] != [(size,) for size in table.shape]:
        raise ModelError(f"values has shape {table.shape}, so grid needs that many points along each axis.")
    for i, axis in enumerate(axes):
        if (np.diff(axis) < 0).all():
            axes[i] = axis[::-1]
            table = np.flip(table, i)
    if not all(len(axis) >= least and np.isfinite(axis).all() and (np.diff(axis) > 0).all() for axis in axes):
        raise ModelError(f"Each axis of grid needs at least {least} finite points, in falling or rising order.")
    return axes, table
