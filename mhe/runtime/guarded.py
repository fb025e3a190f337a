"""A function of an array, made safe at its bounds. Integrator stages and sigma points step past them."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import SolverError


class Extent(NamedTuple):
    """An entry's bounds; a ``scale`` on which it varies; and a ``blur``, a distance that its noise drowns."""

    lower: float = -math.inf
    upper: float = math.inf
    scale: float = 1.0
    blur: float = 0.0


class Cusp(NamedTuple):
    """These ``rows`` are infinitely steep in ``entry`` at ``bound``. ``reach`` points inward."""

    entry: int
    bound: float
    reach: float
    rows: Flags


class Guarded:
    """``function`` gives ``rows`` numbers, or raises a ``SolverError``.

    Where it is undefined on or beyond a bound, its value is the one just inside. A cusp at a bound, as a square root
    has, is straightened over the entry's ``blur``, since no integrator can settle on it.
    Cusps are sought with the other entries at ``typical``.
    """

    def __init__(self, function: Callable[[Array], Array], rows: int, extents: list[Extent], typical: Array) -> None:
        self._function, self.rows, self.extents = function, rows, extents
        self._lower, self._upper, scale, _ = np.array(extents).T
        margin = 0.1 * np.minimum(scale, self._upper - self._lower)
        self._cusps = list(self._find_cusps(np.clip(typical, self._lower + margin, self._upper - margin)))

    def __call__(self, z: Array) -> Array:
        result = value = self._defined(z)
        for j, bound, reach, rows in self._cusps:
            if (signed := (z[j] - bound) / reach) < 1:
                s = abs(signed)
                near = self._defined(moved(z, j, bound + reach * (s**2 * (2 - s) if s < 1 else s)))
                straight = near if signed >= 0 else 2 * self._defined(moved(z, j, bound)) - near
                result = np.where(rows, result + (straight - value), result)
        return result

    def _defined(self, z: Array) -> Array:
        if not math.isfinite(sum(z.tolist())):
            return np.full(self.rows, np.nan)
        try:
            value = self._function(z)
        except SolverError:
            if (inside := self._inside(z)) is None:
                raise
            return self._function(inside)
        if math.isfinite(sum(value.tolist())) or (inside := self._inside(z)) is None:
            return value
        return np.where(np.isfinite(value), value, self._function(inside))

    def _inside(self, z: Array) -> Array | None:
        """None if the point is inside already."""
        inside = z.copy()
        for j in np.flatnonzero((z <= self._lower) | (z >= self._upper)):
            lower, upper, scale, _ = self.extents[j]
            bound, inward = (lower, 1) if z[j] <= lower else (upper, -1)
            inside[j] = bound + inward * min(1e-13 * max(scale, 10 * abs(bound)), upper - lower)
        return None if (inside == z).all() else inside

    def _find_cusps(self, z: Array) -> Iterator[Cusp]:
        """Towards a cusp, the slope grows by the same factor each time the distance shrinks by one."""
        for j, (lower, upper, _, blur) in enumerate(self.extents):
            for bound, reach in ((lower, blur), (upper, -blur)):
                if blur and math.isfinite(bound):
                    with contextlib.suppress(SolverError), np.errstate(all="ignore"):
                        on, *others = (self._function(moved(z, j, bound + reach * s)) for s in (0, 1, 1e-2, 1e-4))
                        far, middle, near = np.abs(np.array(others) - on)
                        rows = (100 * middle > 1.5 * far) & (100 * near > 1.5 * middle) & (2 * near < middle)
                        if (rows := rows & (near > 1e-12 * np.abs(on))).any():
                            yield Cusp(j, bound, reach, rows)


def moved(z: Array, j: int, entry: float) -> Array:
    """A copy with one entry changed."""
    copy = z.copy()
    copy[j] = entry
    return copy
