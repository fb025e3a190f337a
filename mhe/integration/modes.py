"""The plant's modes, which are the eigenvalues of its Jacobian: how stiff it is, and whether Radau follows them."""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.integration.flow import Stepped
from mhe.integration.schemes import Radau, graded
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import hand_written
from mhe.runtime.kernel import Kernel

# A step follows a mode that grows or turns by this much in it. One that decays by this much in an interval is gone.
_RESOLVED = 3
_GONE = 12


class Speeds(NamedTuple):
    """Per interval: the largest modulus of a mode; and the fastest growth or turn of those that outlast it."""

    rate: float
    pace: float


class Modes:
    """Where the model is undefined, the speeds are infinite."""

    def __init__(self, flow: Stepped, compiler: Compiler) -> None:
        model = flow.model
        n = model.dynamics.numel_in(0)
        x, u, dt = symbols = [flow.kind.sym("x", size) for size in (n, model.dynamics.numel_in(1), 1)]
        ahead = flow.methods[Radau].step(x, u, ca.DM.zeros(model.inner_noises), dt, ca.DM(model.inner_noises, 0))[0]
        self._radau = Kernel("radau", symbols, [ahead], compiler)
        J = model.slopes(x, u, 0)[1] * dt
        self._jacobian = Kernel("jacobian", symbols, [J])
        # Bendixson's bounds on the eigenvalues cost far less than those, and for diffusion they are enough.
        growth = ca.sum2(ca.fabs(J + J.T)) + 4 * ca.fmin(ca.diag(J), 0)
        rows = ca.sum2(ca.fabs(J)), ca.fmax(growth, ca.sum2(ca.fabs(J - J.T))) / 2
        self._bounds = Kernel(
            "bendixson", symbols, [ca.vertcat(*(ca.mmax(ca.densify(it)) for it in rows)), ca.sum1(rows[0])]
        )
        self._matrices = np.zeros((2, n, n))
        self._parts = np.zeros((2, n))
        self._x = np.zeros(n)

    def at(self, x: Array, u: Array, dt: float) -> Speeds:
        self._jacobian.load(x, u, dt)
        if not np.isfinite(x).all() or not self._jacobian.attempt():
            return Speeds(math.inf, math.inf)
        self._matrices[0] = self._jacobian.outputs[0]
        eigenvalues(self._matrices, self._parts)
        real = self._parts[0]
        imaginary = self._parts[1]
        paces = np.where(real > -_GONE, np.maximum(real, np.abs(imaginary)), 0)
        return Speeds(np.hypot(real, imaginary).max(), paces.max())

    def along_radau(self, x: Array, u: Array, dt: float, steps: int) -> float:
        """The fastest rate along Radau's path; or infinity if its steps do not follow all modes that last.

        Radau damps each mode that is far faster than its step, even one that grows or swings, and so do half steps.
        """
        rate = self._along(x, u, dt, steps, exact=False)
        if rate == math.inf:
            rate = self._along(x, u, dt, steps, exact=True)
        return rate

    def _along(self, x: Array, u: Array, dt: float, steps: int, exact: bool) -> float:
        self._x[...] = x
        before = self._speeds(u, dt, exact)
        rate = before.rate
        for k in range(steps):
            self._radau.load(self._x, u, graded(k, steps) * dt)
            if not self._radau.attempt():
                return math.inf
            self._x[...] = self._radau.outputs[0]
            after = self._speeds(u, dt, exact)
            # The bounds are held to the longest step, so that they serve only where they are not far off.
            if max(before.pace, after.pace) * graded(k if exact else steps - 1, steps) > _RESOLVED:
                return math.inf
            rate = max(rate, after.rate)
            before = after
        return rate

    def _speeds(self, u: Array, dt: float, exact: bool) -> Speeds:
        if exact:
            return self.at(self._x, u, dt)
        self._bounds.load(self._x, u, dt)
        if not self._bounds.attempt():
            return Speeds(math.inf, math.inf)
        rate, pace = self._bounds.outputs[0].tolist()
        return Speeds(rate, pace)


@hand_written
def eigenvalues(matrices: Array, parts: Array) -> None:
    """The real and the imaginary parts of those of the first matrix. C uses both matrices as work space."""
    modes = np.linalg.eigvals(matrices[0])
    parts[...] = modes.real, modes.imag
