"""Moving the window on: a new stage comes in, and the oldest passes into the arrival cost."""

from functools import cache

import casadi as ca

from mhe.algebra.packing import BeliefLayout
from mhe.algebra.system import Belief, System
from mhe.arrays import Array
from mhe.errors import ModelError, NotFiniteError
from mhe.filtering.kernels import prior_of
from mhe.integration.step_control import StepControl
from mhe.linalg.householder import triangular
from mhe.model.values import sparse
from mhe.runtime.compiler import Compiler, Target
from mhe.runtime.exports import Exports, Routine, given
from mhe.runtime.kernel import Kernel
from mhe.runtime.nodes import Node
from mhe.window.arrival import ArrivalCost, Departure, takes_matrices
from mhe.window.problem import Problem
from mhe.window.window import Standing, Window


class Slider:
    """Slides a window on by one interval. ``layout`` is that of the packed arrival cost."""

    def __init__(
        self, problem: Problem, cost: ArrivalCost, spare: ArrivalCost, control: StepControl | None, compiler: Compiler
    ) -> None:
        self._spare = spare  # It stands in where the cost is not finite.
        self._problem, self._cost, system = problem, cost, problem.system
        self._kind = system.kind if takes_matrices(cost) else ca.SX
        # A plug-in may wrap the step in a function of its own, which no stage's level can reach.
        self._control = None if takes_matrices(cost) else control
        self._node = Node(self._level, [(system.n, 1), (system.nu, 1), (1, 1)], [(1, 1)]) if self._control else None
        self._alone = compiler.target is Target.EXPORT
        start = cost.start(self._unaided(system), prior_of(system.model, self._kind))
        self.layout, self._jumped = BeliefLayout(system, start.memory.numel()), cache(self._build_jumped)
        self._departures = self._build(False, compiler), self._build(True, Compiler(False))
        # A jump turns the surface of the equalities, so the widening across it must wait until after the jump.
        self._narrow = cache(lambda: [self._build(it, Compiler(False), widen=False) for it in (False, True)])

    def exports(self) -> Exports:
        """Where an arrival cost fails under ``jit``, Python takes over."""
        system = self._problem.system
        examples = {"x": given(system.n), "u": given(system.nu)}
        return {
            "ARRIVAL": self.layout.size,
            "advance": self._departures[0],
            "stand_in": self._departures[1] if self._alone else None,
            "unaided": Routine(self._control.unaided, examples, detached=True) if self._control else None,
        }

    def start(self, system: System, mean: Array, root: Array, u: Array) -> Array:
        """The first window's arrival cost. ``system`` may be that of another model of the same form."""
        prior = self._cost.start(self._unaided(system), Belief(self._kind(ca.DM(mean)), self._kind(sparse(root))))
        if manifold := self._problem.manifold:
            prior = manifold.widened(prior, self._kind(ca.DM(u)), bent=False)
        return self.layout.numbers(prior)

    def slide(self, window: Window, interval: Array, level: int, x: Array) -> tuple[Window, bool]:
        """The window one interval on, with ``x`` as the newest state; and whether the arrival cost gave numbers."""
        arrival, memory, columns, sound = window.arrival, window.memory, window.columns, True
        data, iterate = window.extended(interval, level, x)
        if memory.size:
            memory = memory.take(columns.longer[1:], 0)
        if data.item(0, columns.standing) != Standing.IDLE:
            row, states, jump = data[0], iterate[:2], None
            # An arrival cost knows nothing of jumps. It sees an interval of length zero, and the jump is added after.
            if not data.item(0, columns.dt) and (jump := columns.without_jump(row, states)):
                row, states = jump[:2]
            departure, stand_in = self._narrow() if jump and self._problem.manifold else self._departures
            try:
                (arrival,) = departure(arrival, row, states)
            except NotFiniteError:
                (arrival,), sound = stand_in(arrival, row, states), False
            if jump:
                (arrival,) = self._jumped()(arrival, jump[2], jump[3].T, data[0, columns.held])
        return Window(arrival, data[1:], iterate[1:], memory, window.schedule, columns), sound

    def _unaided(self, system: System) -> System:
        node = self._node
        return system if node is None else system.choosing(lambda x, u, dt: ca.floor(node(x[:, 0], u, dt)))

    def _level(self, x: Array, u: Array, dt: Array) -> list[int]:
        assert self._control is not None
        return [self._control.unaided(x[:, 0], u[:, 0], dt.item())]

    def _build(self, stand_in: bool, compiler: Compiler, widen: bool = True) -> Kernel:
        problem, kind, manifold = self._problem, self._kind, self._problem.manifold
        packed, data = self.layout.symbol("arrival", kind), problem.data.symbol("data", kind)
        oldest = kind.sym("oldest", problem.iterate.size, 2)
        stage, prior = problem.stage(data, oldest[:, 0], jumps=False), self.layout.read(packed)
        system, following = stage.system, oldest[: problem.system.n, 1]
        leaving = Departure(
            problem.weighted(stage), stage.interval, stage.filtered, stage.x, stage.w, stage.v, following
        )
        if manifold:
            narrowed = manifold.conditioned(prior, stage.reading.u, stage.filtered)[0]
            # Halfway through a jump nothing is enforced, but a quaternion's widening must still be taken out.
            prior = prior if widen else system.normalized(prior)
            mean, root = (ca.if_else(stage.enforced, new, old) for new, old in zip(narrowed[:2], prior, strict=False))
            narrowed = prior._replace(mean=mean, root=root)
            prior = self._cost.resume(self._unaided(system), narrowed)
        if stand_in:
            ahead = self._cost.start(self._unaided(system), self._spare.advance(system, prior, leaving))
        else:
            ahead = self._checked(self._advanced(system, prior, leaving), prior)
        if manifold and widen:
            ahead = manifold.widened(ahead, stage.interval.u)
        name = "stand_in" if stand_in else "arrival"
        return Kernel(name, [packed, data, oldest], [self.layout.write(ahead)], compiler)

    def _build_jumped(self) -> Kernel:
        system, kind = self._problem.system, self._kind
        shapes = (self.layout.size, 1), (system.n, 1), (system.n, system.nw), (system.nu, 1)
        packed, change, root, u = symbols = [kind.sym("x", *shape) for shape in shapes]
        prior = self.layout.read(packed)
        prior = system.normalized(prior._replace(mean=prior.mean + change, root=ca.horzcat(prior.root, root)))
        if manifold := self._problem.manifold:
            prior = manifold.widened(prior, u, bent=False)
        prior = prior._replace(root=triangular(prior.root))
        return Kernel("jumped", symbols, [self.layout.write(self._cost.resume(self._unaided(system.under(u)), prior))])

    def _advanced(self, system: System, prior: Belief, leaving: Departure) -> Belief:
        try:
            return self._cost.advance(system, prior, leaving)
        except RuntimeError as error:
            if "are free" not in str(error):
                raise
        return self._cost.advance(self._unaided(self._problem.system), prior, leaving)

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
