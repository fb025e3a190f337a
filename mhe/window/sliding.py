"""Moving the window on: a new stage comes in, and the oldest passes into the arrival cost."""

import casadi as ca

from mhe.algebra.packing import BeliefLayout
from mhe.algebra.system import Belief, System
from mhe.arrays import Array
from mhe.errors import ModelError, NotFiniteError
from mhe.filtering.kernels import prior_of
from mhe.integration.effort import Effort
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.nodes import Node
from mhe.window.arrival import ArrivalCost, Departure, kalman_step, takes_matrices
from mhe.window.problem import Problem
from mhe.window.window import Standing, Window


class Slider:
    """``start`` is the first window's arrival cost, packed by ``layout``."""

    def __init__(self, problem: Problem, cost: ArrivalCost, effort: Effort | None, compiler: Compiler) -> None:
        self._problem, self._cost, system = problem, cost, problem.system
        self._kind = system.kind if takes_matrices(cost) else ca.SX
        # A plug-in may wrap the step in a function of its own, which no stage's level can reach.
        self._unaided = system
        if effort and not takes_matrices(cost):
            node = Node(effort.unaided, [(system.n, 1), (system.nu, 1), (1, 1)], [(1, 1)])
            self._unaided = system.choosing(lambda x, u, dt: ca.floor(node(x[:, 0], u, dt)))
        start = cost.start(self._unaided, prior_of(system.model, self._kind))
        self.layout = BeliefLayout(system, start.memory.numel())
        self.start = self.layout.numbers(start)
        self._departure, self._stand_in = self._build(False, compiler), self._build(True, Compiler(False))

    def slide(self, window: Window, interval: Array, level: int, x: Array) -> tuple[Window, bool]:
        """The window one interval on, with ``x`` as the newest state; and whether the arrival cost gave numbers."""
        arrival, memory, columns, sound = window.arrival, window.memory, window.columns, True
        data, iterate = window.extended(interval, level, x)
        if memory.size:
            memory = memory.take(columns.longer[1:], 0)
        if data.item(0, columns.standing) != Standing.IDLE:
            try:
                (arrival,) = self._departure(arrival, data[0], iterate[:2])
            except NotFiniteError:
                (arrival,), sound = self._stand_in(arrival, data[0], iterate[:2]), False
        return Window(arrival, data[1:], iterate[1:], memory, window.doubt, columns), sound

    def _build(self, stand_in: bool, compiler: Compiler) -> Kernel:
        problem, kind = self._problem, self._kind
        packed, data = self.layout.symbol("arrival", kind), problem.data.symbol("data", kind)
        oldest = kind.sym("oldest", problem.iterate.size, 2)
        stage, prior = problem.stage(data, oldest[:, 0]), self.layout.read(packed)
        system, following = stage.system, oldest[: problem.system.n, 1]
        leaving = Departure(
            problem.weighted(stage), stage.interval, stage.filtered, stage.x, stage.w, stage.v, following
        )
        if stand_in:
            ahead = self._cost.start(self._unaided, kalman_step(system, prior, leaving))
        else:
            ahead = self._checked(self._advanced(system, prior, leaving), prior)
        return Kernel("arrival", [packed, data, oldest], [self.layout.write(ahead)], compiler)

    def _advanced(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        try:
            return self._cost.advance(system, prior, leaving)
        except RuntimeError as error:
            if "are free" not in str(error):
                raise
        return self._cost.advance(self._unaided, prior, leaving)

    def _checked(self, ahead: Belief, prior: Belief) -> Belief:
        n = self._problem.system.n
        if isinstance(ahead, Belief):
            mean, root, memory = (self._kind(part) for part in ahead[:3])
            if mean.shape == (n, 1) and root.shape[0] == n and memory.numel() == prior.memory.numel():
                return ahead
        raise ModelError(
            f"{self._cost.name}.advance must return a Belief whose mean and root have {n} rows, "
            f"and whose memory has the {prior.memory.numel()} entries that start gave it."
        )
