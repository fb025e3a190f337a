"""The factors of a linearised window's stages, on arrays.

Only the active rows are factorised. A stage whose matrices and root are those of one in the last window keeps
its factors: so a linear model has its newest stages to factorise at each sample, and its later iterations have none.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from mhe.arrays import Array
from mhe.linalg import lapack
from mhe.model.values import lower_matrix
from mhe.solvers.kkt import active_std
from mhe.solvers.linearization import StagewiseQP


class Factors(NamedTuple):
    """Of a stage's map ``M`` from ``(ν, η, ω, ξ)`` to its rows and the next state, if its state has the root ``S``.

    ``slopes`` are those of all rows in the state. ``M = L Θ``, and ``back`` is ``Θ'``; or None where ``L`` is so well
    conditioned that ``M`` and ``L`` give it. ``own``, ``gain`` and ``ahead`` are the three blocks of ``L``.
    """

    S: Array
    slopes: Array
    M: Array
    L: Array
    back: Array | None
    own: Array
    gain: Array
    ahead: Array


class Factorizer:
    def __init__(self, linear: StagewiseQP) -> None:
        layout = linear.layout
        system = linear.problem.system
        m, v = layout.patterns["Sv"].shape
        self._layout = layout
        self._table = linear.table
        self._stds = np.array(active_std(linear))
        self._n = system.n
        self._m = m
        self._v = v
        self._places = {name: tuple(np.array(it.get_triplet(), int)) for name, it in layout.patterns.items()}
        self._kept: list[tuple[bytes, Factors]] = []
        self._shape = m + system.n, v + system.nw + system.n
        # Where the entries of the four matrices go in the map of a stage without active rows, stored by columns.
        corners = {"H": (0, v + system.nw), "Sv": (0, 0), "A": (m, v + system.nw), "G": (m, v)}
        places = ((self._places[name], corner) for name, corner in corners.items())
        self._into = np.concatenate([rows + i + (columns + j) * self._shape[0] for (rows, columns), (i, j) in places])
        self._matrices = linear.table[:, layout["H"].start : layout["G"].stop]

    def __call__(self, root: Array, actives: list[Array | None]) -> list[Factors]:
        """From the entries of the arrival cost's root. A stage's active set is None if it is empty."""
        S = lower_matrix(root, self._n)
        shift = 0
        kept = self._kept
        self._kept = []
        for k, (entries, active) in enumerate(zip(self._matrices, actives, strict=True)):
            key = entries.tobytes()
            if active is not None:
                key += active.tobytes() + self._table[k, self._layout["Jx"].start :].tobytes()
            # It was in the same place, or the window has slid.
            for j in (k + shift, k + 1 - shift):
                if j < len(kept) and kept[j][0] == key and _same(S, kept[j][1].S):
                    key, stage = kept[j]
                    shift = j - k
                    break
            else:
                stage = self._factors(k, S, entries, active)
            self._kept.append((key, stage))
            S = stage.ahead
        return [stage for _, stage in self._kept]

    def field(self, name: str, k: int | slice) -> Array:
        """A matrix of one stage or of several, with its zeros."""
        entries = self._table[k, self._layout[name]]
        rows, columns = self._places[name]
        dense = np.zeros((*entries.shape[:-1], *self._layout.patterns[name].shape))
        dense[..., rows, columns] = entries
        return dense

    def _factors(self, k: int, S: Array, entries: Array, active: Array | None) -> Factors:
        n = self._n
        m = self._m
        M = np.zeros(self._shape, order="F")
        M.ravel("F")[self._into] = entries
        if active is not None:
            rows = np.flatnonzero(active)
            Jv, Jw, Jx = (np.abs(active[rows, None]) * self.field(name, k)[rows] for name in ("Jv", "Jw", "Jx"))
            wider = np.insert(M, [self._v] * len(rows), 0, axis=1)
            limits = np.hstack((Jv, np.diag(self._stds[rows]), Jw, Jx))
            M = np.asfortranarray(np.vstack((wider[:m], limits, wider[m:])))
            m += len(rows)
        slopes = M[:, -n:].copy("F")
        dtrmm(1.0, S, M[:, -n:], 1, 1, 0, 0, 1)  # In place, times S from the right.
        L = lapack.well_conditioned_root(M)
        back = None
        if L is None:
            L, back = lapack.reflected(M, len(M))
        return Factors(S, slopes, M, L, back, L[:m, :m], L[m:, :m], L[m:, m:].copy("F"))


def _same(S: Array, other: Array) -> bool:
    """Whether two roots differ by no more than rounding."""
    if abs(S.item(0) - other.item(0)) > 1e-13 * abs(S.item(0)):
        return False  # The first row alone mostly tells, at a tenth of the cost.
    return S is other or bool((np.abs(S - other) <= 1e-13 * np.abs(S).max(axis=1, keepdims=True)).all())
