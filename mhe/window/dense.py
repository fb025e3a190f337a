"""The sweep of ``elimination.py`` for large stages, on arrays.

It factorises only the rows that are held. A stage whose matrices and root are those of one in the last sweep keeps its
factors: so a linear model has one new stage to factorise for each sample, and its later iterations have none.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg.blas import dgemv, dtrmm, dtrmv, dtrsv

from mhe.algebra.system import Belief
from mhe.arrays import Array
from mhe.linalg import lapack
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.runtime.layout import Layout
from mhe.window.linearization import Stages
from mhe.window.verdict import FIELDS, give, unknowns, verdict


class _Factors(NamedTuple):
    """Of a stage's map ``M`` from ``(ν, η, ω, ξ)`` to its rows and the next state, if its state has the root ``S``.

    ``slopes`` are those of all rows in the state. ``M = L Θ``, and ``back`` is ``Θ'``; or None where ``L`` is so well
    conditioned that ``M`` and ``L`` give it. ``own`` and ``gain`` are the columns of ``L`` for the stage's own rows.
    """

    S: Array
    slopes: Array
    M: Array
    L: Array
    back: Array | None
    own: Array
    gain: Array
    ahead: Array


class DenseSweep:
    """``given`` hold the arrival cost, iterate, table and scale. The results are those of a ``Sweep``."""

    def __init__(self, linear: Stages, holding: bool, given: list[Array], sides: Array, compiler: Compiler) -> None:
        system, layout, stages = linear.problem.system, linear.layout, linear.stages
        self._linear, self._n, self._sides, self._give = linear, system.n, sides, np.array(give(linear))
        self._arrival, self._iterate, self._table = given[0], *(table.reshape(stages, -1) for table in given[1:3])
        self._places = {name: tuple(np.array(it.get_triplet(), int)) for name, it in layout.patterns.items()}
        self._lower = np.triu_indices(system.n)
        self._holding = holding
        self._kept: list[tuple[bytes, _Factors]] = []
        self._unknowns, self._tail = unknowns(linear, linear.rows * holding), slice(layout[FIELDS[0]].start, None)
        self._width = self._unknowns.size - linear.rows * holding

        # Where the table's entries go in the map of a stage that holds no row, stored by columns.
        (m, v), n = layout.patterns["Sv"].shape, system.n
        corners = {"H": (0, self._width - n), "Sv": (0, 0), "A": (m, self._width - n), "G": (m, v)}
        self._matrices = slice(layout["H"].start, layout["G"].stop)
        self._into = np.concatenate(
            [self._places[name][0] + i + (self._places[name][1] + j) * (m + n) for name, (i, j) in corners.items()]
        )
        self._verdict = self._build_verdict(given, compiler)
        self.step, target, wrong, forces, self.summary = self._verdict.outputs
        self.target, self.wrong, self.forces = (
            target.reshape(stages, -1),
            wrong.reshape(sides.shape),
            forces.reshape(sides.shape),
        )
        self.duals = [np.zeros((stages, linear.duals.size))] if linear.duals else []
        x, S = ca.MX.sym("x", n), ca.MX.sym("S", n, n)
        self._belief = Buffered(ca.Function("belief", [x, S], [linear.newest.write(Belief(x, ca.tril(S)))]))

    @property
    def belief(self) -> Array:
        self._belief.inputs[0][...], self._belief.inputs[1][...] = self.target[-1, : self._n], self._kept[-1][1].ahead.T
        self._belief.evaluate()
        return self._belief.outputs[0]

    @np.errstate(all="ignore")
    def evaluate(self) -> None:
        n, table, holding = self._n, self._table, self._holding
        held = self._sides.any(axis=1) if holding else [False] * len(table)
        factors = self._factorize(held)
        # Less the slopes times the mean, these are the innovations and minus the next mean.
        ends = np.hstack((self._field("residual", table)[..., 0], -self._field("gap", table)[..., 0]))
        mean, forward = self._arrival[self._linear.arrival["mean"]] - self._iterate[0, :n], []
        for k, stage in enumerate(factors):
            left, m = (
                dgemv(-1.0, stage.slopes, mean, 1.0, self._with_rows(k, ends[k]) if held[k] else ends[k]),
                len(stage.own),
            )
            forward.append((mean, whitened := dtrsv(stage.own, left[:m], 1, 0, 1)))
            mean = dgemv(1.0, stage.gain, whitened, -1.0, left[m:])

        judge, xi = self._verdict, np.zeros(n)
        found = judge.inputs[1].reshape(len(table), -1)
        for k in reversed(range(len(table))):
            stage, (mean, whitened) = factors[k], forward[k]
            z = np.concatenate((whitened, xi))
            z = (
                dgemv(1.0, stage.M, dtrsv(stage.L, z, 1, 0, 1, 1), trans=1)
                if stage.back is None
                else dgemv(1.0, stage.back, z)
            )
            xi = z[-n:].copy()
            z[-n:] = mean + dtrmv(stage.S, xi, 0, 1, 1)
            if holding:
                found[k] = 0
                found[k, self._columns(k)] = z
            else:
                found[k] = z
        judge.inputs[0][...] = table[:, self._tail]
        judge.evaluate()
        self.summary[1] = np.square(np.concatenate([whitened for _, whitened in forward])).sum() / 2
        if self.duals:
            self._find_duals(factors, [whitened for _, whitened in forward])

    def covariances(self) -> Array:
        """Of each stage's state given the whole window, a flattened row each."""
        n, later, rows = self._n, np.eye(self._n), []
        for stage in reversed(self._factorize([False] * len(self._table))):
            # ξ in terms of the next stage's ξ, and of what no data will ever tell.
            blend = lapack.reflected(stage.M, stage.M.shape[1])[1][-n:, len(stage.own) :]
            later = lapack.triangular(np.hstack((lapack.product(blend[:, :n], later), blend[:, n:])))
            root = lapack.product(stage.S, later)
            rows.append(lapack.square(root).ravel())
        return np.array(rows[::-1])

    def _factorize(self, held: Array | list[bool]) -> list[_Factors]:
        n, kept, matrices = self._n, self._kept, self._table[:, self._matrices]
        S = np.zeros((n, n), order="F")
        S.T[self._lower] = self._arrival[self._linear.arrival["root"]]
        self._kept, shift = [], 0
        for k, entries in enumerate(matrices):
            key = entries.tobytes()
            if held[k]:
                key += self._sides[k].tobytes() + self._table[k, self._linear.layout["Jx"].start :].tobytes()
            for j in (k + shift, k + 1 - shift):
                if j < len(kept) and kept[j][0] == key and _same(S, kept[j][1].S):
                    stage, shift = kept[j][1], j - k
                    break
            else:
                stage = self._factors(k, S, entries, held[k])
            self._kept.append((key, stage))
            S = stage.ahead
        return [stage for _, stage in self._kept]

    def _factors(self, k: int, S: Array, entries: Array, held: bool) -> _Factors:
        n, m = self._n, self._linear.problem.system.ny
        M = np.zeros((m + n) * self._width)
        M[self._into] = entries
        M = M.reshape(self._width, -1).T
        if held:
            rows, v, row = np.flatnonzero(self._sides[k]), self._unknowns["nu"].stop, self._table[k]
            on = np.abs(self._sides[k, rows, None])
            Jv, Jw, Jx = (on * self._field(name, row)[rows] for name in ("Jv", "Jw", "Jx"))
            M = np.insert(M, [v] * len(rows), 0, axis=1)
            M = np.asfortranarray(np.vstack((M[:m], np.hstack((Jv, np.diag(self._give[rows]), Jw, Jx)), M[m:])))
            m += len(rows)
        slopes = M[:, -n:].copy("F")
        dtrmm(1.0, S, M[:, -n:], 1, 1, 0, 0, 1)
        L, back = lapack.well_conditioned_root(M), None
        if L is None:
            L, back = lapack.reflected(M, len(M))
        return _Factors(S, slopes, M, L, back, L[:m, :m].copy("F"), L[m:, :m].copy("F"), L[m:, m:].copy("F"))

    def _with_rows(self, k: int, ends: Array) -> Array:
        rows, row = np.flatnonzero(self._sides[k]), self._table[k]
        value, lower, upper = (self._field(name, row)[rows, 0] for name in ("value", "lower", "upper"))
        sides = self._sides[k, rows]
        return np.concatenate(
            (ends[: -self._n], np.abs(sides) * (np.where(sides > 0, upper, lower) - value), ends[-self._n :])
        )

    def _columns(self, k: int) -> Array:
        """The unknowns that a stage has: of the ``η``, only those of its held rows."""
        present = np.ones(self._unknowns.size, bool)
        present[self._unknowns["eta"]] = self._sides[k]
        return present

    def _find_duals(self, factors: list[_Factors], whitened: list[Array]) -> None:
        following, (duals,), n = np.zeros(self._n), self.duals, self._n
        for k in reversed(range(len(factors))):
            stage, present = factors[k], np.ones(duals.shape[1], bool)
            present[-n - self._linear.rows : -n] = self._sides[k]
            own = dtrsv(stage.own, whitened[k] - following @ stage.gain, 1, 0, 1, 1)
            duals[k], duals[k, present] = 0, np.concatenate((own, following))
            following = dgemv(1.0, stage.slopes, duals[k, present], trans=1)

    def _field(self, name: str, table: Array) -> Array:
        """A field of one stage or of all, with its zeros."""
        layout = self._linear.layout
        dense = np.zeros((*table.shape[:-1], *layout.patterns[name].shape))
        dense[(..., *self._places[name])] = table[..., layout[name]]
        return dense

    def _build_verdict(self, given: list[Array], compiler: Compiler) -> Buffered:
        linear, stages = self._linear, self._linear.stages
        fields, found = Layout(**{name: linear.layout.patterns[name] for name in FIELDS}), self._unknowns
        symbols = [fields.symbol("row"), found.symbol("found"), linear.problem.iterate.symbol("iterate")]
        symbols += [ca.SX.sym("sides", linear.rows), ca.SX.sym("scale", self._n)]
        stage = ca.Function(
            "verdict", symbols, verdict(linear, fields.unpack(symbols[0]), found.unpack(symbols[1]), *symbols[2:])
        )
        along = stage.map("along", "serial", stages, [4], [4])
        function = compiler(ca.Function("verdicts", symbols := along.mx_in(), along.call(symbols)))
        inputs = [np.zeros((stages, fields.size)), np.zeros((stages, found.size)), given[1], self._sides, given[3]]
        return Buffered(function, inputs)


def _same(S: Array, other: Array) -> bool:
    """Whether two roots differ by no more than rounding."""
    return S is other or bool((np.abs(S - other) <= 1e-13 * np.abs(S).max(axis=1, keepdims=True)).all())
