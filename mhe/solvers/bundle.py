"""The bundle method's QP: which points it keeps for its cuts, and when those can be trusted."""

import itertools

import numpy as np

from mhe.arrays import Array
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import read_only
from mhe.runtime.kernel import Buffered
from mhe.solvers.active_set import ActiveSet, active_set
from mhe.solvers.cuts import Cuts
from mhe.solvers.linearization import Linearization
from mhe.solvers.termination import Status, Step

# On a curved model a cut misplaces its kink by the square of its point's distance. That is nothing within the first
# distance, or within so many times the step.
_NEAR = 1e-4
_NEAR_IN_STEPS = 100
# A cut whose slope moves by a smaller share than this has stayed as it was.
_UNCHANGED = 1e-10
# The age of a point that has just been added: above that of an active cut, and below that of any other.
_NEW = 0.5


class Bundle:
    """The linearised window with its cuts. It takes over the active set of the ``smooth`` QP.

    ``neighbour`` is where the line search leaves the point for the next cut.
    """

    name = "bundle method"

    def __init__(self, linear: Linearization, smooth: ActiveSet, neighbour: Array, compiler: Compiler) -> None:
        cuts = Cuts(linear)
        work = linear.work
        count = sum(cuts.counts)
        size = linear.problem.iterate.size
        self._qp = active_set(cuts, compiler)
        self._smooth = smooth
        self._iterate = work.point[:, None]
        self._neighbour = neighbour[:, None]
        self._groups = tuple(slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *cuts.counts])))
        self._slots = read_only(np.arange(count))
        self._points = np.zeros((linear.stages, count, size))
        #: For how many iterations each point's cut has not been active.
        self._ages = np.zeros((linear.stages, count))

        (self._duals,) = self._qp.kkt.duals
        found = np.zeros((linear.stages, count, 1 + 2 * size))
        self._distances, self._jumps, self._nearer = np.split(found, [1, 1 + size], axis=2)
        self._own_rows, self._floors, self._active = np.split(self._qp.kkt.active, [linear.rows, -count], axis=1)
        inputs = [linear.table, work.data, work.point, work.scale, self._duals, self._points]
        self._cuts = Buffered(compiler.staged(cuts.function, cuts.instructions), inputs, [cuts.table, found, None])
        self._offset = cuts.offset
        self._smooth_offset = linear.offset

    def start(self) -> None:
        """Forget all points."""
        self._points[...] = self._iterate
        self._ages[...] = 0
        self._duals[...] = 0
        self._own_rows[...] = self._smooth.kkt.active
        self._floors[...] = 1
        self._active[...] = 0

    def solve(self) -> Step:
        """The cuts are weighted by the multipliers of the solution before."""
        self._add_neighbour()
        if not self._cuts.attempt():
            return Step(Status.NOT_FINITE)
        self._offset[0] = self._smooth_offset[0] - self._cuts.outputs[2][0]
        step = self._qp.solve()
        if step.status != Status.RUNNING:
            return step
        on_a_kink = bool(self._active.any())
        return Step(step.status, step.norm, step.cost, on_a_kink, not self._contract(step.norm))

    def _add_neighbour(self) -> None:
        """In each stage and group, it takes the place of the point whose cut has been inactive for longest."""
        self._ages[...] = np.where(self._active, 0, self._ages + 1)
        for group in self._groups:
            oldest = self._ages[:, group].argmax(axis=1) + group.start
            self._ages[:, group] = np.where(self._slots[group] == oldest[:, None], _NEW, self._ages[:, group])
        self._points[...] = np.where(self._ages[:, :, None] == _NEW, self._neighbour, self._points)

    def _contract(self, norm: float) -> bool:
        """Bring nearer the points of active cuts that lie far beyond the step. It tells whether a cut has changed."""
        distant = (self._active[:, :, None] != 0) & (self._distances > max(_NEAR, _NEAR_IN_STEPS * norm))
        if not distant.any():
            return False
        jumps = self._jumps.copy()
        self._points[...] = np.where(distant, self._nearer, self._points)
        self._cuts.attempt()
        change = np.sqrt(np.square(self._jumps - jumps).sum(axis=2))
        size = np.sqrt(np.square(jumps).sum(axis=2))
        return bool((distant[:, :, 0] & (change > _UNCHANGED * size)).any())
