"""Solving a linearised window within its limits, by sweeps until the right rows are held."""

import math

import numpy as np

from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.runtime.portable import is_portable
from mhe.window.dense import DenseSweep
from mhe.window.elimination import LongSweep, Sweep
from mhe.window.linearization import Stages
from mhe.window.problem import LONG

# After so many sweeps, a window of more stages than this is better served by a fresh guess.
_SLOW, _LONG = 8, 40
# A search by peaks halves each stretch of wrong rows in a sweep, so it should need far fewer than this.
_MOST_BY_PEAKS = 60


class StuckError(Exception):
    """The method can go no further on this window. The argument says why."""


class WrittenSweep(Buffered):
    """A ``Sweep`` bound to its arrays, with its results by name. Those that have a row per stage are shaped so."""

    def __init__(self, sweep: Sweep, given: list[Array], sides: Array, compiler: Compiler) -> None:
        super().__init__(compiler.staged(sweep.function(), sweep.instructions), [*given, sides])
        self.step, target, self.belief, wrong, self.summary, forces, *self.duals = self.outputs
        self.target = target.reshape(len(sides), -1)
        self.wrong, self.forces = wrong.reshape(sides.shape), forces.reshape(sides.shape)


Swept = WrittenSweep | LongSweep | DenseSweep


class Pivoting:
    """Block principal pivoting, backed by an active-set method.

    ``given`` are the arrays that hold the arrival cost, iterate, table, scale and ``u``. ``sides`` is -1 or 1 for
    each row that is held at its lower or upper limit, and 0 for the others.
    """

    def __init__(self, linear: Stages, given: list[Array], compiler: Compiler) -> None:
        self.sides, self._lasting = np.zeros((linear.stages, linear.rows)), linear.lasting
        self.holding = _swept(linear, linear.rows > 0, given, self.sides, compiler)
        #: The sweep that holds no row. Multipliers come only from the other.
        self.free = (
            _swept(linear, False, given, self.sides, compiler) if linear.rows and not linear.duals else self.holding
        )

    def settle(self, held: bool) -> tuple[Swept, float, float]:
        """The sweep that holds the solution, its step's length and its cost. ``held`` says if any side is set.

        All wrong rows change side at once. That is quick but can cycle, so when it stops gaining, care takes over.
        """
        if len(self.sides) > LONG:
            if (sweep := self._by_peaks()) is not None:
                return sweep, math.sqrt(sweep.summary[0]), sweep.summary.item(1)
            held = bool(self.sides.any())
        fewest, patience, sides, forces = math.inf, 0, self.sides, None
        for passes in range(40 + 2 * (sides.size if len(sides) <= LONG else _MOST_BY_PEAKS)):
            sweep = self.holding if held else self.free
            sweep.evaluate()
            square, cost, count, yielded = sweep.summary.tolist()
            if not math.isfinite(square + cost):
                raise NotFiniteError
            if not count:
                if yielded > 1e-10:
                    raise StuckError("the linearised limits contradict each other")
                return sweep, math.sqrt(square), cost
            fewest, patience = (count, 3) if count < fewest else (fewest, patience - 1)
            if passes == _SLOW and len(sides) > _LONG:
                self._stiffen()
                fewest, forces = math.inf, None
            elif forces is None and patience > 0:
                sides += np.sign(sweep.wrong)
            else:
                forces = self._with_care(sweep.wrong, sweep.forces, forces)
            held = bool(sides.any())
        raise StuckError("it could not tell which limits are active")

    def _by_peaks(self) -> Swept | None:
        """The sweep that holds the solution, if holding only the worst row of each stretch beyond a limit leads there.

        In a whole log, a state may graze its limit for thousands of stages, and yet be held there in only a few.
        """
        sides = self.sides
        for _ in range(_MOST_BY_PEAKS):
            sweep = self.holding if sides.any() else self.free
            sweep.evaluate()
            square, cost, count, yielded = sweep.summary.tolist()
            if not (count and math.isfinite(square + cost)):
                return sweep if math.isfinite(square + cost) and yielded <= 1e-10 else None
            sides[:, self._lasting :] += np.sign(sweep.wrong[:, self._lasting :])
            for own, wrong in zip(sides.T[: self._lasting], sweep.wrong.T, strict=False):
                beyond = np.where(own, 0, np.abs(wrong))
                own[wrong != 0], rows = 0, np.flatnonzero(beyond)
                stretch = np.cumsum(np.diff(rows, prepend=-2) > 1)
                peaks = rows[np.lexsort((-beyond[rows], stretch))][np.diff(stretch, prepend=0) > 0]
                own[peaks] = np.sign(wrong[peaks])
        return None

    def _stiffen(self) -> None:
        """Guess the sides by holding rows softly at first, then ever more firmly.

        Where many stages in a row lie on a limit, firm rows let go one per sweep. Soft ones let go together.
        """
        sides, sweep = self.sides, self.holding
        for firmness in np.logspace(-7, -1, 7):
            for _ in range(6):
                sides[...] = firmness * np.sign(sides)
                sweep.evaluate()
                if not sweep.wrong.any():
                    break
                sides += firmness * np.sign(sweep.wrong)
        np.sign(sides, out=sides)

    def _with_care(self, wrong: Array, wanted: Array, forces: Array | None) -> Array:
        """A step of Lawson and Hanson's method on the multipliers, which stay positive. It cannot cycle."""
        sides, forces = self.sides, np.zeros_like(wanted) if forces is None else forces
        pulling = (wrong != 0) & (sides != 0)
        if not pulling.any():
            sides += np.sign(wrong)
            return np.maximum(wanted, 0)
        # Go toward the multipliers of this solution until the first reaches zero, and let its row go.
        shares = np.where(pulling, forces / np.where(pulling, forces - wanted, 1), np.inf)
        sides[shares == shares.min()] = 0
        return np.maximum(forces + shares.min() * (wanted - forces), 0) * (sides != 0)


def _swept(linear: Stages, holding: bool, given: list[Array], sides: Array, compiler: Compiler) -> Swept:
    if linear.is_large(holding) and not is_portable():
        return DenseSweep(linear, holding, given, sides, compiler)
    if linear.stages > LONG:
        return LongSweep(Sweep(linear, holding), given, sides)
    return WrittenSweep(Sweep(linear, holding), given, sides, compiler)
