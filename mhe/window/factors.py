"""The factors of a linearised window's stages, on arrays.

Only the rows that are held are factorised. A stage whose matrices and root are those of one in the last window keeps
its factors: so a linear model has its newest stages to factorise at each sample, and its later iterations have none.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from mhe.arrays import Array
from mhe.linalg import lapack
from mhe.model.values import lower_matrix
from mhe.window.linearization import Stages
from mhe.window.verdict import give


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
    """``table`` is the array that holds the stages, a row each."""

    def __init__(self, linear: Stages, table: Array) -> None:
        layout, system = linear.layout, linear.problem.system
        self._layout, self._table, self._give, self._n = layout, table, np.array(give(linear)), system.n
        self._places = {name: tuple(np.array(it.get_triplet(), int)) for name, it in layout.patterns.items()}
        self._kept: list[tuple[bytes, Factors]] = []
        self._m, self._v = m, v = layout.patterns["Sv"].shape
        self._shape = m + system.n, v + system.nw + system.n
        # Where the entries of the four matrices go in the map of a stage that holds no row, stored by columns.
        corners = {"H": (0, v + system.nw), "Sv": (0, 0), "A": (m, v + system.nw), "G": (m, v)}
        places = ((self._places[name], corner) for name, corner in corners.items())
        self._into = np.concatenate([rows + i + (columns + j) * self._shape[0] for (rows, columns), (i, j) in places])
        self._matrices = table[:, layout["H"].start : layout["G"].stop]

    def __call__(self, root: Array, sides: list[Array | None]) -> list[Factors]:
        """From the entries of the arrival cost's root. A stage's ``sides`` are None if it holds no row."""
        S, shift = lower_matrix(root, self._n), 0
        kept, self._kept = self._kept, []
        for k, (entries, held) in enumerate(zip(self._matrices, sides, strict=True)):
            key = entries.tobytes()
            if held is not None:
                key += held.tobytes() + self._table[k, self._layout["Jx"].start :].tobytes()
            # It was in the same place, or the window has slid.
            for j in (k + shift, k + 1 - shift):
                if j < len(kept) and kept[j][0] == key and _same(S, kept[j][1].S):
                    (key, stage), shift = kept[j], j - k
                    break
            else:
                stage = self._factors(k, S, entries, held)
            self._kept.append((key, stage))
            S = stage.ahead
        return [stage for _, stage in self._kept]

    def field(self, name: str, k: int | slice) -> Array:
        """A matrix of one stage or of several, with its zeros."""
        entries, (rows, columns) = self._table[k, self._layout[name]], self._places[name]
        dense = np.zeros((*entries.shape[:-1], *self._layout.patterns[name].shape))
        dense[..., rows, columns] = entries
        return dense

    def _factors(self, k: int, S: Array, entries: Array, held: Array | None) -> Factors:
        n, m = self._n, self._m
        M = np.zeros(self._shape, order="F")
        M.ravel("F")[self._into] = entries
        if held is not None:
            rows = np.flatnonzero(held)
            Jv, Jw, Jx = (np.abs(held[rows, None]) * self.field(name, k)[rows] for name in ("Jv", "Jw", "Jx"))
            wider = np.insert(M, [self._v] * len(rows), 0, axis=1)
            M = np.asfortranarray(np.vstack((wider[:m], np.hstack((Jv, np.diag(self._give[rows]), Jw, Jx)), wider[m:])))
            m += len(rows)
        slopes = M[:, -n:].copy("F")
        dtrmm(1.0, S, M[:, -n:], 1, 1, 0, 0, 1)  # In place, times S from the right.
        L, back = lapack.well_conditioned_root(M), None
        if L is None:
            L, back = lapack.reflected(M, len(M))
        return Factors(S, slopes, M, L, back, L[:m, :m], L[m:, :m], L[m:, m:].copy("F"))


def _same(S: Array, other: Array) -> bool:
    """Whether two roots differ by no more than rounding."""
    if abs(S.item(0) - other.item(0)) > 1e-13 * abs(S.item(0)):
        return False  # The first row alone mostly tells, at a tenth of the cost.
    return S is other or bool((np.abs(S - other) <= 1e-13 * np.abs(S).max(axis=1, keepdims=True)).all())
