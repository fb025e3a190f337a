"""The accurate continuous-discrete time update of Kulikov and Kulikova (2015), Appendix A."""

import logging
import math
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import NotFiniteError, SolverError
from mhe.integration.moments import MomentSolver, Solve
from mhe.linalg.householder import triangular
from mhe.linalg.roots import cholesky
from mhe.model.equations import Equations
from mhe.model.values import number
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout

logger = logging.getLogger("mhe")

_STIFF = 50
_MOST_PASSES = 20
_MOST_TRIALS = 1_000_000


@dataclass(frozen=True)
class NIRK(MomentSolver):
    """An adaptive time update for the EKF, by a nested implicit Runge-Kutta pair of orders 6 and 4.

    The pair integrates the mean, and Mazzoni's step the covariance. Both the local and the global error are controlled:
    an interval whose global error exceeds the tolerance is integrated again with shorter steps.

    Args:
        tolerance: The limit on the global error, as the largest absolute error of any state.
        longest_step: The maximum step size, by default a tenth of the model's ``dt``. The covariance has order 2 and
            no error control of its own, so this sets its accuracy. The first step is a tenth of it. On a stiff model
            the steps are also kept short enough for the fast modes' variance to decay.
    """

    tolerance: float = 1e-4
    longest_step: float | None = None

    def __post_init__(self) -> None:
        number("tolerance", self.tolerance, above=0)
        if self.longest_step is not None:
            number("longest_step", self.longest_step, above=0)

    def build(self, equations: Equations, moments: Layout, dt: float, compiler: Compiler) -> Solve:
        packed, u, h = moments.symbol("moments"), equations.noise.sx_in(1), ca.SX.sym("h")
        x, S = moments.unpack(packed).values()
        ahead, middle, error = nirk_step(equations, x, u, h)
        A = equations.slopes(middle, u, 0)[1]
        half, fastest = A * (h / 2), ca.mmax(ca.fabs(ca.densify(ca.diag(A))))
        identity = ca.SX.eye(x.numel())
        noise = ca.sqrt(h) * cholesky(equations.noise(middle, u))
        root = triangular(ca.solve(identity - half, ca.horzcat((identity + half) @ S, noise)))
        outputs = [moments.pack(mean=ahead, root=root), error, ca.vertcat(ca.mmax(ca.fabs(error)), fastest)]
        return partial(self._solve, Kernel("nirk", [packed, u, h], outputs, compiler), self.longest_step or dt / 10)

    def _solve(self, step: Kernel, longest: float, start: Array, u: Array, dt: float) -> Array:
        local = self.tolerance**1.25
        for _ in range(_MOST_PASSES):
            end, worst = self._cross(step, longest, start, u, dt, local)
            if worst <= self.tolerance:
                return end
            logger.debug("NIRK's global error reached %.3g, so it starts the interval again.", worst)
            local *= (0.8 * self.tolerance / worst) ** 1.25
        raise self._unreachable()

    def _cross(
        self, step: Kernel, longest: float, moments: Array, u: Array, left: float, local: float
    ) -> tuple[Array, float]:
        """One pass over the interval: the moments where it ended, and the largest global error on the way."""
        h, total, worst, shortest = min(longest / 10, left), np.zeros(1), 0.0, 1e-14 * left
        interval = left
        for _ in range(_MOST_TRIALS + math.ceil(left / longest)):
            try:
                ahead, error, (size, fastest) = step(moments, u, h)
            except NotFiniteError:
                if h <= shortest:
                    raise
                h /= 4
                continue
            # Mazzoni's step hardly damps a mode far faster than itself. Steps this short leave 1e-7 of its variance.
            damping = math.sqrt(interval / (2 * fastest)) if fastest * interval > _STIFF else math.inf
            if h > 1.5 * damping:
                h = damping
                continue
            if size <= local:
                moments, total, left = ahead, total + error, left - h
                worst = max(worst, np.abs(total).max())
                if left <= shortest or worst > 10 * self.tolerance:
                    return moments, worst
            elif h <= shortest:
                break
            # Four iterations on too long a step can leave any error at all, so its size is no guide below a tenth.
            h = min(h * (min(1.5, max(0.1, 0.8 * (local / size) ** 0.2)) if size else 1.5), left, longest, damping)
        raise self._unreachable()

    def _unreachable(self) -> SolverError:
        return SolverError(
            f"NIRK cannot reach its tolerance of {self.tolerance:g}, which is absolute. "
            "Raise it to suit the size of the states, or look for a jump or a blow-up in the ode."
        )


def nirk_step(
    equations: Equations, x: Expression, u: Expression, h: Expression, iterations: int = 4
) -> tuple[Expression, Expression, Expression]:
    """The state after ``h``, the middle stage, and the error of the partner of order 4: Eqs. (7) and (11)."""
    s, w = math.sqrt(3), math.sqrt(15)
    near, far = (125 + 39 * w) / 250, (125 - 39 * w) / 250
    p, m, c, d = (7 + 2 * w) / 200, (2 * w - 7) / 200, (18 * w + 15 * s) / 1000, (18 * w - 15 * s) / 1000
    f0, J, _ = equations.slopes(x, u, 0)

    def rate(z: Expression) -> Expression:
        return equations.dynamics(z, u, 0)

    def stages(z: Expression) -> tuple[Expression, ...]:
        f1, centre, slant = rate(z), (x + z) / 2, 2 * s / 9 * (x - z)
        g1 = rate(centre + slant + h / 36 * ((3 + s) * f0 + (s - 3) * f1))
        g2 = rate(centre - slant + h / 36 * ((3 - s) * f0 - (3 + s) * f1))
        early = near * x + far * z + h * (p * f0 + m * f1 + c * g1 + d * g2)
        middle = centre + h / 32 * (f0 - f1 + 3 * s * (g1 - g2))
        late = far * x + near * z - h * (m * f0 + p * f1 + d * g1 + c * g2)
        return middle, f1, rate(middle), rate(early) + rate(late)

    z, K = x, ca.solve(ca.SX.eye(x.numel()) - h / 6 * J, ca.SX.eye(x.numel()))
    for _ in range(iterations):
        _, _, inner, outer = stages(z)
        z = z + K @ (K @ (K @ (x + h / 18 * (8 * inner + 5 * outer) - z)))
    middle, f1, inner, outer = stages(z)
    return z, middle, -h / 3 * ((f0 + f1) / 2 + 2 / 3 * inner - 5 / 6 * outer)
