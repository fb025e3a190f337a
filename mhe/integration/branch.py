"""Keeping a DAE's algebraic states on one branch of their solutions."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.model.equations import Equations
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports
from mhe.runtime.kernel import Kernel

# The way from the last solution is taken in so many pieces, each solved from the one before.
_PIECES = 6


class Followed(NamedTuple):
    """``held`` is the input as the equations take it. ``kept`` tells whether a single solve would have got there."""

    held: Array
    mark: Array
    kept: bool


class Branch:
    """A ``mark`` is the last solution: 1 once there is one, then its state, its input and its algebraic states.

    A model that has no branches to choose from has empty marks.
    """

    def __init__(self, model: Equations, compiler: Compiler) -> None:
        self._guesses = slice(model.inputs, model.weight)
        size = model.algebraic.numel_in(0) + model.inputs
        self.first = np.append(np.zeros(1 + size), model.guesses) if model.guesses else np.zeros(0)
        self._follow = self._build(model, size, compiler) if model.guesses else None

    def _build(self, model: Equations, size: int, compiler: Compiler) -> Kernel:
        mark, (state, held) = ca.SX.sym("mark", len(self.first)), model.algebraic.sx_in()
        end, rest = ca.vertcat(state, held[: model.inputs, 0]), held[model.weight :, 0]
        start, z = ca.if_else(mark[0], mark[1 : 1 + size], end), mark[1 + size :]
        points = [
            ca.vertsplit(start + (end - start) * k / _PIECES, [0, model.algebraic.numel_in(0), size])
            for k in range(1, _PIECES + 1)
        ]
        near, kept, floor = z, 1, 1e-9 * np.where(model.guesses, np.abs(model.guesses), 1)
        for x, u in points:
            found, direct = (model.algebraic(x, ca.vertcat(u, guess, rest)) for guess in (z, near))
            # The straight way may leave the equations' domain where the plant's own did not.
            z = ca.if_else(ca.fabs(found) < np.inf, found, z)
            kept *= ca.logic_not(ca.logic_any(ca.fabs(direct - z) > 1e-6 * ca.fabs(z) + floor))
        return Kernel("follow", [mark, state, held], [ca.vertcat(1, end, z), kept], compiler)

    def follow(self, mark: Array, x: Array, u: Array) -> Followed:
        """From the last mark to ``x`` and ``u``, whose guesses are replaced."""
        if self._follow is None:
            return Followed(u, mark, True)
        try:
            mark, (kept,) = self._follow(mark, x, u)
        except NotFiniteError:
            kept = True  # Whoever needs the algebraic states here will name the fault.
        held = u.copy()
        held[self._guesses] = mark[len(x) + 1 + self._guesses.start :]
        return Followed(held, mark, bool(kept))


def branch_exports(branch: Branch | None) -> Exports:
    return {"MARK": len(branch.first) if branch else 0, "follow": branch._follow if branch else None}
