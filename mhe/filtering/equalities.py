"""Keeping a belief where the model's equalities hold."""

import casadi as ca
import numpy as np

from mhe.algebra.manifold import Manifold
from mhe.arrays import Array
from mhe.errors import NotFiniteError, SolverError
from mhe.filtering.kernels import Filter
from mhe.filtering.projection import Projection
from mhe.model.domain import point
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.portable import offer

# Linearisations that seek the most likely point; as many more then seek any on the surface.
_ROUNDS = 30
# A surprise of a thousand standard deviations is no chance.
_CONTRADICTION = 1e6


class Equalities:
    """Imposes the equalities on the packed beliefs of one filter, by an iterated update without noise."""

    def __init__(self, kernels: Filter, manifold: Manifold, compiler: Compiler) -> None:
        system, layout, kind = kernels.system, kernels.layout, kernels.system.kind
        self._system, self._curved, self.mean = system, manifold.curved, layout["mean"]
        self.manifold = manifold
        self._last, self._variances = manifold.last, layout.variances
        packed, u, at, known = symbols = [kind.sym("x", size) for size in (layout.size, system.nu, system.n, 1)]
        belief, surprise = manifold.conditioned(layout.read(packed), u, at, known)
        system, g = system.under(u), manifold.tangent(belief.mean, u)[0]
        missed = ca.norm_inf(g / manifold.size(belief.mean, u, ca.sqrt(packed[self._variances])))
        outputs = [layout.write(kernels.rule.start(system, belief), system.box), ca.vertcat(surprise, missed)]
        self._conditioned = Kernel("equalities", symbols, outputs, compiler)
        offer(CURVED=self._curved, ONLY_QUATERNIONS=self._last)

    def __call__(self, belief: Array, u: Array, known: bool = False) -> tuple[Array, bool]:
        """The belief given the equalities, and whether they agree with it.

        If they are ``known`` to it, and it has only left their curved surface since, it is carried back there.
        """
        at, agrees = belief[self.mean], True
        for attempt in range(2 * _ROUNDS):
            try:
                after, (surprise, missed) = self._conditioned(belief, u, at, known or attempt >= _ROUNDS)
            except NotFiniteError:
                fault = self._system.fault(at, u, "algebraic", "equalities")
                where = point(self._system.model.states, at)
                raise SolverError(f"{fault or f'equalities overflows at {where}'}. Start from a closer x0.") from None
            agrees = bool(surprise < _CONTRADICTION) if attempt < _ROUNDS else agrees
            if not self._curved or self.near(after, at, 1e-5):
                return after, agrees and missed < 1e-3
            at, belief = after[self.mean], belief if attempt < _ROUNDS else after
        return after, False

    def before(self, belief: Array, u: Array) -> tuple[Array, bool]:
        """Impose them on a belief that is about to take a reading. Quaternions alone wait until after it."""
        return (belief, True) if self._last else self(belief, u)

    def near(self, belief: Array, x: Array, tolerance: float) -> bool:
        """Whether its mean lies within so many standard deviations of ``x``."""
        allowed = tolerance * np.sqrt(belief[self._variances]) + 1e-13 * np.abs(x)
        return bool((np.abs(belief[self.mean] - x) <= allowed + 1e-15 * np.abs(x).max()).all())


def within(project: Projection, equalities: Equalities | None, belief: Array, u: Array) -> tuple[Array, bool]:
    """The belief moved into the limits along any equalities, and whether it meets all. It always meets the bounds."""
    for _ in range(_ROUNDS):
        moved, feasible = project(belief, u)
        if equalities is None or moved is belief or not feasible:
            return moved, feasible
        belief = equalities(moved, u, known=True)[0]
        if equalities.near(belief, moved[equalities.mean], 1e-9):
            return moved, True
    return moved, False
