"""The sweep of ``elimination.py`` for large stages: the same passes forward and back, on LAPACK's factors."""

import casadi as ca
import numpy as np
from scipy.linalg.blas import dgemv, dtrmv, dtrsv

from mhe.algebra.system import Belief
from mhe.arrays import Array
from mhe.linalg import lapack
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.runtime.layout import Layout
from mhe.window.factors import Factorizer, Factors
from mhe.window.linearization import Stages
from mhe.window.verdict import FIELDS, unknowns, verdict

# BLAS takes its options by position far faster than by name. These are the stride and offset of a vector, and "lower".
_LOWER = (1, 0, 1)


class DenseSweep:
    """``given`` hold the arrival cost, iterate, table, scale and ``u``. The results are those of a ``Sweep``."""

    def __init__(self, linear: Stages, holding: bool, given: list[Array], sides: Array, compiler: Compiler) -> None:
        n, stages = linear.problem.system.n, linear.stages
        self._linear, self._n, self._holding, self._sides = linear, n, holding, sides
        self._mean, self._root = given[0][linear.arrival["mean"]], given[0][linear.arrival["root"]]
        self._first, table = given[1].reshape(-1)[:n], given[2].reshape(stages, -1)
        self._factorize, self._tail = Factorizer(linear, table), table[:, linear.layout[FIELDS[0]].start :]
        self._unknowns = unknowns(linear, linear.rows * holding)
        self._verdict = self._build_verdict(given, compiler)
        self.step, target, wrong, forces, self.summary = self._verdict.outputs
        self.target = target.reshape(stages, -1)
        self.wrong, self.forces = wrong.reshape(sides.shape), forces.reshape(sides.shape)
        self.duals = [np.zeros((stages, linear.duals.size))] if linear.duals else []
        x, S = ca.MX.sym("x", n), ca.MX.sym("S", n, n)
        self._belief = Buffered(ca.Function("belief", [x, S], [linear.newest.write(Belief(x, ca.tril(S)))]))
        self._last: Array = np.zeros((n, n))

    @property
    def belief(self) -> Array:
        self._belief.load(self.target[-1, : self._n], self._last.T)
        self._belief.evaluate()
        return self._belief.outputs[0]

    def evaluate(self) -> None:
        # As a decorator, NumPy 1's errstate would share its saved settings between threads.
        with np.errstate(all="ignore"):
            self._sweep()

    def _sweep(self) -> None:
        n, found = self._n, self._verdict.inputs[1]
        sides = [it if self._holding and it.any() else None for it in self._sides]
        factors = self._factorize(self._root, sides)
        means, whitened = self._forward(factors, sides)
        xi, self._last = np.zeros(n), factors[-1].ahead
        for k in reversed(range(len(found))):
            S, _, M, L, back, _, _, _ = factors[k]
            z = np.concatenate((whitened[k], xi))
            z = dgemv(1.0, M, dtrsv(L, z, *_LOWER, 1), trans=1) if back is None else dgemv(1.0, back, z)
            xi = z[-n:].copy()
            z[-n:] = means[k] + dtrmv(S, xi, 0, 1, 1)
            if self._holding:
                found[k], found[k, self._present(k, self._unknowns.size, self._unknowns["eta"])] = 0, z
            else:
                found[k] = z
        self._verdict.load(self._tail)
        self._verdict.evaluate()
        self.summary[1] = np.square(np.concatenate(whitened)).sum() / 2
        if self.duals:
            self._find_duals(factors, whitened)

    def covariances(self) -> Array:
        """Of each stage's state given the whole window, a flattened row each."""
        n, rows = self._n, []
        later: Array = np.eye(n)
        for stage in reversed(self._factorize(self._root, [None] * len(self._sides))):
            # ξ in terms of the next stage's ξ, and of what no data will ever tell.
            L, back = lapack.reflected(stage.M, stage.M.shape[1])
            blend = back[-n:, len(stage.own) :]
            # Reflections choose signs of their own, which need not be those of the root that the next stage has.
            blend[:, :n] *= np.where(L.diagonal()[-n:] * stage.ahead.diagonal() < 0, -1, 1)
            later = lapack.triangular(np.hstack((lapack.product(blend[:, :n], later), blend[:, n:])))
            rows.append(lapack.square(lapack.product(stage.S, later)).ravel())
        return np.array(rows[::-1])

    def _forward(self, factors: list[Factors], sides: list[Array | None]) -> tuple[list[Array], list[Array]]:
        """The filter: each stage's mean before its reading, and its whitened innovation."""
        field, n = self._factorize.field, self._n
        # Less the slopes times the mean, these are the innovations and minus the next mean.
        ends = np.hstack((field("residual", slice(None))[..., 0], -field("gap", slice(None))[..., 0]))
        means: list[Array] = [self._mean - self._first]
        whitened = []
        for k, (stage, held, end) in enumerate(zip(factors, sides, ends, strict=True)):
            if held is not None:
                value, lower, upper = (field(name, k)[held != 0, 0] for name in ("value", "lower", "upper"))
                on = held[held != 0]
                end = np.concatenate((end[:-n], np.abs(on) * (np.where(on > 0, upper, lower) - value), end[-n:]))
            left = dgemv(-1.0, stage.slopes, means[k], 1.0, end)
            whitened.append(dtrsv(stage.own, left[:-n], *_LOWER))
            means.append(dgemv(1.0, stage.gain, whitened[k], -1.0, left[-n:]))
        return means, whitened

    def _find_duals(self, factors: list[Factors], whitened: list[Array]) -> None:
        (duals,), n = self.duals, self._n
        following = np.zeros(n)
        for k, stage in reversed(list(enumerate(factors))):
            present = self._present(k, duals.shape[1], slice(-n - self._linear.rows, -n))
            own = dtrsv(stage.own, whitened[k] - following @ stage.gain, *_LOWER, 1)
            duals[k], duals[k, present] = 0, np.concatenate((own, following))
            following = dgemv(1.0, stage.slopes, duals[k, present], trans=1)

    def _present(self, k: int, size: int, rows: slice) -> np.ndarray:
        """Which entries of a vector a stage has, if of those for the ``rows`` it has only the held ones."""
        present = np.ones(size, bool)
        present[rows] = self._sides[k]
        return present

    def _build_verdict(self, given: list[Array], compiler: Compiler) -> Buffered:
        linear, found, stages = self._linear, self._unknowns, self._linear.stages
        fields = Layout(**{name: linear.layout.patterns[name] for name in FIELDS})
        row, solution, iterate = fields.symbol("row"), found.symbol("found"), linear.problem.iterate.symbol("iterate")
        sides, scale = ca.SX.sym("sides", linear.rows), ca.SX.sym("scale", self._n)
        box = linear.problem.system.under(u := ca.SX.sym("u", linear.problem.system.nu)).box
        results = verdict(linear, fields.unpack(row), found.unpack(solution), iterate, sides, scale, box)
        stage = ca.Function("verdict", [row, solution, iterate, sides, scale, u], results)
        along = stage.map("along", "serial", stages, [4, 5], [4])
        function = compiler(ca.Function("verdicts", symbols := along.mx_in(), along.call(symbols)))
        own = [np.zeros((stages, fields.size)), np.zeros((stages, found.size))]
        return Buffered(function, [*own, given[1], self._sides, *given[3:]])
