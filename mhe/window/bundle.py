"""Which points a solve remembers for its cuts, and when those can be trusted."""

import itertools

import numpy as np

from mhe.arrays import Array
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered
from mhe.window.cuts import Cuts
from mhe.window.linearization import Linearization
from mhe.window.pivoting import Pivoting, Swept

# On a curved model a cut misplaces its kink by the square of its point's distance. Within this one, that is nothing.
_NEAR = 1e-4


class Bundle(Pivoting):
    """Solves the linearised window with its cuts. ``given`` are those of ``Pivoting``."""

    def __init__(self, linear: Linearization, data: Array, given: list[Array], compiler: Compiler) -> None:
        cuts, (arrival, iterate, table, scale, u) = Cuts(linear), given
        shape, size = (linear.stages, sum(cuts.counts)), linear.problem.iterate.size
        self._groups = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *cuts.counts]))]
        self._iterate, self._stages = iterate.reshape(linear.stages, 1, size), np.arange(linear.stages)
        self._points, self._ages = np.zeros((*shape, size)), np.zeros(shape)
        self._duals, self._weighted = np.zeros((linear.stages, cuts.duals.size)), cuts.needs_duals
        inputs = [table, data, iterate, scale, self._duals, self._points]
        self._cut = Buffered(compiler.staged(cuts.function, cuts.instructions), inputs)
        wider, found, self._offset = self._cut.outputs
        self._distances, self._jumps, self._nearer = np.split(found.reshape(*shape, -1), [1, 1 + size], axis=2)
        super().__init__(cuts, [arrival, iterate, wider, scale, u], compiler)
        self._own, self._floors, self._held = np.split(self.sides, [linear.rows, -shape[1]], axis=1)

    @property
    def on_a_kink(self) -> bool:
        """Whether the last solution holds a cut."""
        return bool(self._held.any())

    def start(self, sides: Array) -> None:
        """Forget all points, and find the multipliers at the iterate. ``sides`` are those of the window's own rows."""
        self._points[...], self._ages[...], self._duals[...] = self._iterate, 0, 0
        self._own[...], self._floors[...], self._held[...] = sides, 1, 0
        if self._weighted:
            self.solve()

    def remember(self, iterate: Array) -> None:
        """In each stage and group, the point takes the place of the one whose cut has not been held for longest."""
        self._ages = np.where(self._held, 0, self._ages + 1)
        for group in self._groups:
            oldest = self._stages, group.start + self._ages[:, group].argmax(axis=1)
            self._points[oldest], self._ages[oldest] = iterate.reshape(len(self._stages), -1), 0.5

    def solve(self) -> tuple[Swept, float, float]:
        """Solve with the cuts, weighted by the last solution's multipliers. The results are those of ``settle``."""
        self._cut.evaluate()
        sweep, length, cost = self.settle(held=True)
        self._duals[...] = sweep.duals[0]
        return sweep, length, cost - self._offset.item()

    def draw_in(self, length: float) -> bool:
        """Bring nearer those points of held cuts that lie far beyond the last step. Tells whether a cut changed."""
        far = (self._held != 0) & (self._distances[..., 0] > max(_NEAR, 100 * length))
        if not far.any():
            return False
        points, jumps, self._points[far] = self._points[far], self._jumps[far], self._nearer[far]
        self._cut.evaluate()
        change = np.linalg.norm(self._jumps[far] - jumps, axis=1)[:, None]
        size = np.linalg.norm(jumps, axis=1)[:, None]
        # Where several kinks meet, the nearer point may lie across another one.
        self._points[far] = np.where(change < size / 2, self._points[far], points)
        return bool((change > 1e-10 * size).any())
