"""Bounds on the entries of a vector."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression


class Box(NamedTuple):
    """Bounds on a vector, as two columns that may be expressions. ``finite`` lists for each the entries it bounds."""

    lower: Expression
    upper: Expression
    finite: tuple[list[int], ...]

    @classmethod
    def of(cls, lower: Array, upper: Array) -> "Box":
        """From arrays that are infinite where a side is open."""
        return cls(ca.DM(lower), ca.DM(upper), tuple(np.flatnonzero(np.isfinite(it)).tolist() for it in (lower, upper)))

    @property
    def bounded(self) -> list[int]:
        """The entries that have a bound on either side."""
        return sorted({*self.finite[0], *self.finite[1]})

    def excess(self, x: Expression) -> list[Expression]:
        """For each finite bound, what must stay at or below zero."""
        return [self.lower[i] - x[i] for i in self.finite[0]] + [x[i] - self.upper[i] for i in self.finite[1]]

    def clip(self, x: Expression) -> Expression:
        """Each column, moved within the bounds."""
        x = ca.fmax(x, self.lower) if self.finite[0] else x
        return ca.fmin(x, self.upper) if self.finite[1] else x
