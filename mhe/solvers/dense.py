"""The sweep of ``elimination.py`` for large stages: the same passes forward and back, on LAPACK's factors."""

import casadi as ca
import numpy as np
from scipy.linalg.blas import dgemv, dtrmv, dtrsv

from mhe.algebra.system import Belief
from mhe.arrays import Array
from mhe.linalg import lapack
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, stagewise
from mhe.runtime.layout import Layout
from mhe.solvers.factors import Factorizer, Factors
from mhe.solvers.kkt import FIELDS, KKT, check, unknowns
from mhe.solvers.linearization import StagewiseQP

# BLAS takes its options by position far faster than by name. These are the stride and offset of a vector, and "lower".
_LOWER = (1, 0, 1)


class DenseSweep:
    """It runs in Python alone."""

    def __init__(self, linear: StagewiseQP, constrained: bool, kkt: KKT, compiler: Compiler) -> None:
        work = linear.work
        self._linear = linear
        self._constrained = constrained
        self._kkt = kkt
        self._n = n = linear.problem.system.n
        self._mean = work.arrival[work.arrival_layout["mean"]]
        self._root = work.arrival[work.arrival_layout["root"]]
        self._factorize = Factorizer(linear)
        self._unknowns = unknowns(linear, linear.rows * constrained)
        self._found = np.zeros((linear.stages, self._unknowns.size))
        self._check = self._build_check(compiler)
        x = ca.MX.sym("x", n)
        S = ca.MX.sym("S", n, n)
        belief = ca.Function("belief", [x, S], [work.belief_layout.write(Belief(x, ca.tril(S)))])
        self._belief = Buffered(belief, outputs=[work.belief])
        self._newest_root: Array = np.zeros((n, n))

    def solve(self) -> bool:
        # As a decorator, NumPy 1's errstate would share its saved settings between threads.
        with np.errstate(all="ignore"):
            actives: list[Array | None] = [it if self._constrained and it.any() else None for it in self._kkt.active]
            factors = self._factorize(self._root, actives)
            means, whitened = self._forward(factors, actives)
            self._backward(factors, means, whitened)
            self._check.load(self._linear.table[:, self._linear.layout[FIELDS[0]].start :])
            sound = self._check.attempt()
            self._kkt.summary[1] = np.square(np.concatenate(whitened)).sum() / 2
            if self._kkt.duals:
                self._find_duals(factors, whitened)
        self._newest_root = factors[-1].ahead
        return sound

    def filter(self) -> bool:
        self._newest_root = self._unconstrained_factors()[-1].ahead
        return True

    def write_belief(self) -> None:
        self._belief.load(self._linear.work.point[-1, : self._n], self._newest_root.T)
        self._belief.evaluate()

    def write_covariances(self, P: Array) -> bool:
        """Of each stage's state given the whole window, a flattened row each."""
        n = self._n
        later: Array = np.eye(n)
        for stage, row in zip(reversed(self._unconstrained_factors()), P[::-1], strict=True):
            # ξ in terms of the next stage's ξ, and of what no data will ever tell.
            L, back = lapack.reflected(stage.M, stage.M.shape[1])
            weights = back[-n:, len(stage.own) :]
            # Reflections choose signs of their own, which need not be those of the root that the next stage has.
            weights[:, :n] *= np.where(L.diagonal()[-n:] * stage.ahead.diagonal() < 0, -1, 1)
            later = lapack.triangular(np.hstack((lapack.product(weights[:, :n], later), weights[:, n:])))
            row[...] = lapack.square(lapack.product(stage.S, later)).ravel()
        return True

    def _unconstrained_factors(self) -> list[Factors]:
        with np.errstate(all="ignore"):
            return self._factorize(self._root, [None] * self._linear.stages)

    def _forward(self, factors: list[Factors], actives: list[Array | None]) -> tuple[list[Array], list[Array]]:
        """The filter: each stage's mean before its reading, and its whitened innovation."""
        field = self._factorize.field
        n = self._n
        # Less the slopes times the mean, these are the innovations and minus the next mean.
        ends = np.hstack((field("residual", slice(None))[..., 0], -field("gap", slice(None))[..., 0]))
        means: list[Array] = [self._mean - self._linear.work.point[0, :n]]
        whitened = []
        for k, (stage, active, end) in enumerate(zip(factors, actives, ends, strict=True)):
            if active is not None:
                value, lower, upper = (field(name, k)[active != 0, 0] for name in ("value", "lower", "upper"))
                on = active[active != 0]
                end = np.concatenate((end[:-n], np.abs(on) * (np.where(on > 0, upper, lower) - value), end[-n:]))
            left = dgemv(-1.0, stage.slopes, means[k], 1.0, end)
            whitened.append(dtrsv(stage.own, left[:-n], *_LOWER))
            means.append(dgemv(1.0, stage.gain, whitened[k], -1.0, left[-n:]))
        return means, whitened

    def _backward(self, factors: list[Factors], means: list[Array], whitened: list[Array]) -> None:
        """The smoother: each stage's unknowns."""
        n = self._n
        xi = np.zeros(n)
        for k in reversed(range(len(factors))):
            S, _, M, L, back, _, _, _ = factors[k]
            z = np.concatenate((whitened[k], xi))
            z = dgemv(1.0, M, dtrsv(L, z, *_LOWER, 1), trans=1) if back is None else dgemv(1.0, back, z)
            xi = z[-n:].copy()
            z[-n:] = means[k] + dtrmv(S, xi, 0, 1, 1)
            if self._constrained:
                self._found[k] = 0
                self._found[k, self._present(k, self._unknowns.size, self._unknowns["eta"])] = z
            else:
                self._found[k] = z

    def _find_duals(self, factors: list[Factors], whitened: list[Array]) -> None:
        (duals,) = self._kkt.duals
        n = self._n
        following = np.zeros(n)
        for k, stage in reversed(list(enumerate(factors))):
            present = self._present(k, duals.shape[1], slice(-n - self._linear.rows, -n))
            own = dtrsv(stage.own, whitened[k] - following @ stage.gain, *_LOWER, 1)
            duals[k] = 0
            duals[k, present] = np.concatenate((own, following))
            following = dgemv(1.0, stage.slopes, duals[k, present], trans=1)

    def _present(self, k: int, size: int, rows: slice) -> np.ndarray:
        """Which entries of a vector a stage has, if of those for the ``rows`` it has only the active ones."""
        present = np.ones(size, bool)
        present[rows] = self._kkt.active[k]
        return present

    def _build_check(self, compiler: Compiler) -> Buffered:
        linear = self._linear
        system = linear.problem.system
        fields = Layout(**{name: linear.layout.patterns[name] for name in FIELDS})
        sizes = fields.size, self._unknowns.size, linear.problem.iterate.size, linear.rows, system.n, system.nu
        row, found, iterate, active, scale, u = symbols = [ca.SX.sym("x", size) for size in sizes]
        box = system.under(u).box
        results = check(linear, fields.unpack(row), self._unknowns.unpack(found), iterate, active, scale, box)
        along = stagewise(ca.Function("kkt", symbols, results), linear.stages, shared=[4, 5], summed=[4])
        work = linear.work
        kkt = self._kkt
        inputs = [None, self._found, work.point, kkt.active, work.scale, work.u]
        return Buffered(compiler(along), inputs, [work.step, work.target, kkt.violation, kkt.multipliers, kkt.summary])
