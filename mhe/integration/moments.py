"""The EKF's prediction as an ODE for the mean and covariance, solved with steps that adapt as it goes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Rule
from mhe.algebra.roots import cholesky
from mhe.algebra.system import Belief
from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.filtering.kernels import Filter, Prediction
from mhe.model.equations import Equations
from mhe.model.model import Model
from mhe.model.values import number
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel, NotFiniteError
from mhe.runtime.layout import Layout
from mhe.runtime.quiet import quietly

#: ``(moments, u, dt)`` to the moments after ``dt``. It raises ``NotFiniteError`` if it cannot get there.
Solve = Callable[[Array, Array, float], Array]


class MomentSolver(ABC):
    """Solves ``dx/dt = f`` and ``dP/dt = A P + P A' + Qc`` over an interval."""

    @abstractmethod
    def build(self, equations: Equations, moments: Layout, dt: float, compiler: Compiler) -> Solve:
        """``moments`` packs a ``mean`` and a lower-triangular ``root``; ``dt`` is the usual interval."""


@dataclass(frozen=True)
class CVODES(MomentSolver):
    """SUNDIALS' BDF method on the mean and covariance together, under local error control alone.

    Args:
        rtol: The relative tolerance of each step.
        atol: The absolute one. It must lie below the smallest state, and the smallest variance, that matters.
    """

    rtol: float = 1e-6
    atol: float = 1e-10

    def __post_init__(self) -> None:
        number("rtol", self.rtol, above=0)
        number("atol", self.atol, above=0)

    def build(self, equations: Equations, moments: Layout, dt: float, compiler: Compiler) -> Solve:
        packed, u, length = moments.symbol("moments"), equations.noise.sx_in(1), ca.SX.sym("dt")
        x, S = moments.unpack(packed).values()
        x, P = equations.solve_moments(x, S @ S.T, u, length, self.rtol, self.atol)
        kernel = Kernel("cvodes", [packed, u, length], [moments.pack(mean=x, root=cholesky(P))])

        def solve(start: Array, u: Array, dt: float) -> Array:
            with quietly():
                return kernel(start, u, dt)[0]

        return solve


class MomentFilter(Filter):
    """A filter whose predictions come from a ``MomentSolver``.

    Noise that is held over the interval becomes states with zero rate. ``Q`` is added at the end, as ever.
    """

    def __init__(self, model: Model, rule: Rule, compiler: Compiler, solver: MomentSolver) -> None:
        if not model.equations.continuous:
            raise ModelError("integrator applies to an ode only. A step model needs none.")
        super().__init__(model, rule, compiler)
        size = len(model.states) + model.equations.inner_noises
        self._moments = Layout(mean=size, root=ca.Sparsity.lower(size))
        self._solve = solver.build(_with_held_noise(model.equations), self._moments, model.dt, compiler)
        self._ends = {given: self._build_ends(given) for given in (False, True)}

    def predict(self, belief: Array, hint: int, u: Array, dt: float, root: Array | None) -> Prediction | None:
        begin, end = self._ends[root is not None]
        try:
            moments, noise = begin(belief, u, dt, 0 if root is None else root)
            if dt > 0:
                moments = self._solve(moments, np.append(u, root is None), dt)
            return Prediction(end(moments, noise)[0], np.zeros(0), 0, 0, 0.0, True)
        except NotFiniteError:
            raise self._failure("The prediction", self._fault(belief, u, "dynamics", "noise"), belief) from None

    def _calibrate(self) -> int:
        return 0

    def _build_ends(self, given: bool) -> tuple[Kernel, Kernel]:
        """From a belief to the moments and the noise still to add; and from those two back to a belief."""
        system, n, held = self.systems[0], len(self.model.states), self.model.equations.inner_noises
        noise = Layout(root=ca.Sparsity.lower(system.nw))
        packed, u, dt, entries = (
            self.layout.symbol("belief"),
            ca.SX.sym("u", system.nu),
            ca.SX.sym("dt"),
            noise.symbol("Q"),
        )
        belief, root = self.layout.read(packed), noise.unpack(entries)["root"]
        Sq: Expression = ca.SX(system.nw, system.nw)
        if given or not system.equations.white:
            Sq = system.noise_root(belief.mean, u, dt, root if given else None)
        start = self._moments.pack(
            mean=ca.vertcat(belief.mean, ca.SX.zeros(held)), root=ca.diagcat(belief.root, Sq[:held, :held])
        )
        moments = self._moments.symbol("moments")
        x, S = self._moments.unpack(moments).values()
        added = ca.vertcat(ca.SX(n - system.nw + held, system.nw), root[held:, :])
        return (
            Kernel("begin", [packed, u, dt, entries], [start, noise.pack(root=Sq)], self._compiler),
            Kernel("end", [moments, entries], [self.layout.write(Belief(x[:n], ca.horzcat(S[:n, :n], added)))]),
        )


def _with_held_noise(equations: Equations) -> Equations:
    """The equations of ``(x, held noise)``. One more input says whether the model's white noise applies."""
    x, u, w = equations.dynamics.sx_in()
    z, inputs = ca.vertcat(x, w), ca.vertcat(u, applies := ca.SX.sym("applies"))
    rate = ca.vertcat(equations.dynamics(x, u, w), ca.SX.zeros(w.numel()))
    intensity = applies * equations.noise(x, u) if equations.white else ca.SX(z.numel(), z.numel())
    return replace(
        equations,
        dynamics=ca.Function("ode", [z, inputs, ca.SX(0, 1)], [rate]),
        noise=ca.Function("Qc", [z, inputs], [intensity]),
        white=True,
        inner_noises=0,
    )
