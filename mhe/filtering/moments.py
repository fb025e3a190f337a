"""The EKF with a time update by ``NIRK`` or ``CVODES``."""

from dataclasses import replace

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Rule
from mhe.algebra.system import Belief, System
from mhe.arrays import Array, Expression
from mhe.errors import ModelError, NotFiniteError
from mhe.filtering.kernels import Filter, Prediction
from mhe.integration.moments import MomentSolver
from mhe.integration.step_control import EXACT
from mhe.model.equations import Equations
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout


class MomentFilter(Filter):
    """A filter whose predictions come from a ``MomentSolver``.

    Noise that is held over the interval becomes states with zero rate. ``Q`` is added at the end, as ever.
    """

    def __init__(self, system: System, rule: Rule, compiler: Compiler, solver: MomentSolver) -> None:
        model = system.model
        if not model.equations.continuous:
            raise ModelError("integrator applies to an ode only. A step model needs none.")
        super().__init__(system, rule, compiler)
        size = len(model.states) + model.equations.inner_noises
        self._moments = Layout(mean=size, root=ca.Sparsity.lower(size))
        self._solve = solver.build(_with_held_noise(system.equations), self._moments, model.dt, compiler)
        self._ends = {given: self._build_ends(given, compiler) for given in (False, True)}

    def predict(self, belief: Array, hint: int, u: Array, dt: float, root: Array | None) -> Prediction | None:
        begin, end = self._ends[root is not None]
        try:
            moments, noise = begin(belief, u, dt, 0 if root is None else root)
            for held, length in self.system.equations.pieces(u, dt):
                if length > 1e-15 * dt:
                    moments = self._solve(moments, np.append(held, root is None), length)
            return Prediction(end(moments, noise, u)[0], np.zeros(0), EXACT)
        except NotFiniteError:
            raise self._failure("The prediction", self._fault(belief, u, "dynamics", "noise"), belief) from None

    def _build_ends(self, given: bool, compiler: Compiler) -> tuple[Kernel, Kernel]:
        """From a belief to the moments and the noise still to add; and from those two back to a belief."""
        system, n, held = self.system, len(self.model.states), self.model.equations.inner_noises
        noise = Layout(root=ca.Sparsity.lower(system.nw))
        packed, entries = self.layout.symbol("belief"), noise.symbol("Q")
        u, dt = ca.SX.sym("u", system.nu), ca.SX.sym("dt")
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
        ahead = self.layout.write(Belief(x[:n], ca.horzcat(S[:n, :n], added)), system.under(u).box)
        return (
            Kernel("begin", [packed, u, dt, entries], [start, noise.pack(root=Sq)], compiler),
            Kernel("end", [moments, entries, u], [ahead]),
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
