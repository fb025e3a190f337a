"""Keeping a belief where the model's equalities hold."""

from enum import IntEnum

import casadi as ca
import numpy as np

from mhe.algebra.manifold import Manifold
from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.filtering.kernels import Filter
from mhe.model.domain import point
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports, Routine, given
from mhe.runtime.kernel import Kernel

# Linearisations that seek the most likely point; as many more then seek any on the surface.
_ROUNDS = 30
# They end when the mean moves by fewer standard deviations than this. It may miss the surface by the second number.
_SETTLED = 1e-5
_MISSED = 1e-3
# A surprise of a thousand standard deviations is no chance.
_CONTRADICTION = 1e6
#: A mean that lies within so many standard deviations of a point is on it.
ON = 1e-9


class Feasibility(IntEnum):
    MET = 0
    UNMET = 1
    UNDEFINED = 2  # The equalities are not finite here.


class Equalities:
    """Imposes the equalities on the packed beliefs of one filter, by an iterated update without noise."""

    def __init__(self, kernels: Filter, manifold: Manifold, compiler: Compiler) -> None:
        system = self._system = kernels.system
        layout = kernels.layout
        self.manifold = manifold
        self._mean = layout["mean"]
        self._variances = layout.variances
        packed, u, at, known = symbols = [system.kind.sym("x", size) for size in (layout.size, system.nu, system.n, 1)]
        belief, surprise = manifold.conditioned(layout.read(packed), u, at, known)
        g = manifold.tangent(belief.mean, u)[0]
        missed = ca.norm_inf(g / manifold.size(belief.mean, u, ca.sqrt(packed[self._variances])))
        system = system.under(u)
        outputs = [layout.write(kernels.rule.start(system, belief), system.box), ca.vertcat(surprise, missed)]
        self._update = Kernel("equalities", symbols, outputs, compiler)
        self._prior, self._u, self._at, self._known = self._update.inputs
        self._posterior, self._errors, _ = self._update.outputs

    def __call__(self, belief: Array, u: Array, known: bool = False) -> tuple[Array, bool]:
        """The belief given the equalities, and whether they agree with it."""
        belief = belief.copy()
        return belief, self.require_defined(self.impose(belief, u, known))

    def before(self, belief: Array, u: Array) -> tuple[Array, bool]:
        """The same for a belief that is about to take a reading. Quaternions alone wait until after it."""
        return (belief, True) if self.manifold.last else self(belief, u)

    def impose(self, belief: Array, u: Array, known: bool) -> Feasibility:
        """In place. If they are ``known`` to it, it has only left their curved surface, and is carried back there."""
        self._update.load(belief, u, belief[self._mean])
        agrees = True
        for attempt in range(2 * _ROUNDS):
            late = attempt >= _ROUNDS
            self._known[0] = known or late
            if not self._update.attempt():
                return Feasibility.UNDEFINED
            surprise, missed = self._errors.tolist()
            agrees = agrees if late else surprise < _CONTRADICTION
            belief[...] = self._posterior
            if not self.manifold.curved or self.near(belief, self._at, _SETTLED):
                return Feasibility.MET if agrees and missed < _MISSED else Feasibility.UNMET
            self._at[...] = belief[self._mean]
            if late:
                self._prior[...] = belief
        return Feasibility.UNMET

    def near(self, belief: Array, x: Array, tolerance: float) -> bool:
        """Whether its mean lies within so many standard deviations of ``x``, or within rounding error."""
        allowed = tolerance * np.sqrt(belief[self._variances]) + 1e-13 * np.abs(x) + 1e-15 * np.abs(x).max()
        return bool((np.abs(belief[self._mean] - x) <= allowed).all())

    def require_defined(self, found: Feasibility) -> bool:
        """Whether they were met. It raises if the last call found them undefined."""
        if found == Feasibility.UNDEFINED:
            fault = self._system.fault(self._at, self._u, "algebraic", "equalities")
            where = point(self._system.model.states, self._at)
            raise SolverError(f"{fault or f'equalities overflows at {where}'}. Start from a closer x0.")
        return found == Feasibility.MET


def equality_exports(equalities: Equalities | None) -> Exports:
    found: Exports = {it.name: it for it in Feasibility}
    if equalities is None:
        return found | {"HAS_EQUALITIES": False, "EQUALITIES_FIRST": False, "impose": None}
    impose = Routine(equalities.impose, {"belief": equalities._prior, "u": given(len(equalities._u))})
    return found | {"HAS_EQUALITIES": True, "EQUALITIES_FIRST": not equalities.manifold.last, "impose": impose}
