"""What one event does to a state, for every kind of estimator. Nothing here remembers anything."""

import copy
import math
from dataclasses import replace
from types import MethodType
from typing import Any, NamedTuple, Self

import numpy as np

from mhe.algebra.jumps import jump_roots
from mhe.algebra.system import Belief
from mhe.arrays import Array, Flags
from mhe.errors import DataError, warn
from mhe.estimators.method import Method
from mhe.filtering.equalities import equality_exports
from mhe.filtering.gate import Gate, judge, rejection
from mhe.filtering.kernels import Prediction
from mhe.filtering.saturation import Saturation, saturation_exports
from mhe.history.state import CONTRADICTED, MISSED, OK, REPAIRED, Outcome, State
from mhe.history.timeline import Jump, Move, Read
from mhe.integration.branch import Branch, branch_exports
from mhe.integration.delays import Line
from mhe.integration.step_control import Choice
from mhe.model import values
from mhe.model.graphs import uses
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler, Target
from mhe.runtime.exports import Exports, Routine

# How often an interval that cannot be crossed at once is halved before giving up.
_MOST_HALVINGS = 10
# The same, for one over which a DAE's solution may leave its branch.
_BRANCH_HALVINGS = 4
# An interval that misses its tolerance is halved down to this share of dt; where the rate jumps, to the second.
_SHORTEST = 1 / 32
_SHORTEST_AT_A_JUMP = 2.0
_UNUSABLE = Choice(0, 0, accurate=False, usable=False)

#: Its value and standard deviation, the NIS, the log-likelihood, and the channels rejected. A class would be slower.
Innovation = tuple[Array, Array, float, float, Flags]


class Moved(NamedTuple):
    """An interval as it was crossed. It may be half of one that was asked for, or have length zero."""

    before: State
    prediction: Prediction


#: The intervals in their order.
Record = list[Moved]


class Stepper:
    """Runs the filter over an event, and lets the method finish the result."""

    def __init__(self, method: Method, gate: Gate | None, compiler: Compiler) -> None:
        kernels, model, self._gate = method.filter, method.filter.model, gate
        self._branch = Branch(kernels.system.equations, compiler) if model.following.guesses else None
        self._saturation = Saturation(kernels, compiler) if model.saturation else None
        self._mean, self._repaired = kernels.layout["mean"], kernels.layout["repaired"].start
        self._value, self._std = kernels.report["value"], kernels.report["std"]
        self._no_input = np.zeros(len(model.inputs))
        self._none_rejected, self._missing = np.zeros(len(model.outputs), bool), np.full(len(model.outputs), np.nan)
        self._adopt(method)

    def of(self, model: Model) -> Self:
        """The stepper of another model of the same form. It shares the kernels."""
        other = copy.copy(self)
        other._adopt(self.method.of(model))
        return other

    def _adopt(self, method: Method) -> None:
        self.method, self._filter, self.model = method, method.filter, method.filter.model
        self._line, own = Line(self.model.delays, self.model.dt, self._filter.system.equations), self.model.equations
        reading = (own.output, own.algebraic, own.constraints, own.soft_constraints)
        #: By kind of event, the first function that it needs and that uses the inputs.
        self.needs_input: dict[type, str | None] = {
            kind: next((function.name() for function in (*functions, own.equalities) if uses(function, 1)), None)
            for kind, functions in ((Move, (own.dynamics, own.noise)), (Read, reading), (Jump, ()))
        }
        self._delayed = bool(self.model.delays)
        self._blank: State | None = None

    def exports(self, target: Target) -> Exports:
        channels = dict.fromkeys(("distances", "streaks", "rejected"), self._missing)
        own: Exports = {
            "CONTINUOUS": self.model.equations.continuous,
            "PERIOD": float(self.model.dt),
            "MOST_HALVINGS": _MOST_HALVINGS,
            "READS_INPUT": self.needs_input[Read] is not None,
            "MOVES_BY_INPUT": self.needs_input[Move] is not None,
            "HANDS_OVER": target is Target.LIBRARY,
            "GATED": self._gate is not None,
            "judge": Routine(MethodType(judge, self._gate), channels) if self._gate else None,
            "must_halve": Routine(self._must_halve),
        }
        optional = branch_exports(self._branch) | saturation_exports(self._saturation)
        optional |= equality_exports(self.method.equalities)
        return own | optional | self._filter.exports() | self._line.exports(target) | self.method.exports()

    @property
    def blank(self) -> State:
        """The state before any data, from the model's prior."""
        if self._blank is None:
            self._blank = self.start(self.model.x0, values.lower_root(self.model.P0), self._filter.prior)
        return self._blank

    def start(self, mean: Array, root: Array, belief: Array | None = None) -> State:
        """The state before any data, from this prior."""
        mark, streaks = self._branch.first if self._branch else np.zeros(0), np.zeros(len(self.model.outputs))
        belief = self._filter.begin(mean, root) if belief is None else belief
        window = self.method.first_window(mean, root)
        return State(math.nan, None, False, 0, streaks, belief, window, mark, self._line.empty)

    def resume(self, state: State, before: "Stepper") -> State:
        """The state that another model's stepper has reached, as this one goes on from it. The window starts anew."""
        mean, root = state.belief[self._mean], before._filter.layout.root(state.belief)
        fresh, past = self.start(mean, root), state.past if self.model.delays else self._line.empty
        if state.u is not None and not self._line.reaches(past):
            warn(
                "The new delays reach back before the oldest input kept, which stands in for all before it. "
                "Inputs are kept only under a model with delays, so give the first one a delay, if only of 0."
            )
        same = self.model.integrator == before.model.integrator
        # A DAE stays on its branch, unless the new model has another guess.
        mark = state.mark if self.model.following.guesses == before.model.following.guesses else fresh.mark
        past = self._line.after(past, state.u, 0)
        return replace(
            state, read=False, level=state.level * same, belief=fresh.belief, window=fresh.window, mark=mark, past=past
        )

    def apply(
        self, state: State, event: Read | Move | Jump, record: Record | None = None
    ) -> tuple[State, Outcome, Innovation | None]:
        if event.u is None and (function := self.needs_input[type(event)]):
            inputs = values.listed(self.model.inputs)
            raise DataError(f"{function} uses the inputs ({inputs}), but no u has been given.")
        if isinstance(event, Read):
            return self._read(state, event, record)
        skipped = OK
        if not state.read:
            # A sample that is left without a reading keeps its limits, as one whose reading is missing does.
            state, skipped = self.restrain(state, event.u)
        state, outcome = self._move(state, event, record) if isinstance(event, Move) else self._jump(state, event)
        return state, outcome if skipped is OK else skipped.then(outcome), None

    def restrain(self, state: State, u: Array | None = None) -> tuple[State, Outcome]:
        """``u`` serves if the state has had no input yet."""
        if self.method.free(state):
            return state, OK
        return self.method.restrain(state, self.held(state, u if state.u is None else state.u)[0])

    def held(self, state: State, u: Array | None) -> tuple[Array, Array]:
        """The input as the equations take it at the state's time; and the mark of a DAE's algebraic states there."""
        u = self._line.now(state.past, self._no_input if u is None else u, state.t)
        if self._branch is None:
            return u, state.mark
        return self._branch.follow(state.mark, state.belief[self._mean], u)[:2]

    def no_innovation(self) -> Innovation:
        return self._missing.copy(), self._missing.copy(), math.nan, 0.0, self._none_rejected

    def _jump(self, state: State, jump: Jump) -> tuple[State, Outcome]:
        before = Belief(state.belief[self._mean], self._filter.layout.root(state.belief))
        u = self.held(state, jump.u)[0]
        in_filter = in_window = jump.spread
        if equalities := self.method.equalities:
            in_filter, in_window = jump_roots(equalities.manifold, before, jump.change, jump.spread, u)
        after = self._filter.system.normalized(Belief(before.mean + jump.change, np.hstack((before.root, in_filter))))
        mean, roots = np.array(after.mean).ravel(), np.array(after.root)
        if np.isnan(mean).any():
            raise DataError("change leaves a quaternion with no length. Give the difference of two unit quaternions.")
        belief = self._filter.begin(mean, *np.hsplit(roots, 2))
        window, outcome = self.method.jump(state, u, replace(jump, spread=in_window), belief)
        return replace(state, read=False, belief=belief, window=window), outcome

    def _move(
        self, state: State, move: Move, record: Record | None, halvings: int = 0, weight: float = 1.0
    ) -> tuple[State, Outcome]:
        outcome, given = OK, self._no_input if move.u is None else move.u
        if not self._delayed:
            return self._cross(state, move, self._line.now(state.past, given, move.t), record, halvings)
        for u, dt in self._line.ahead(state.past, given, move.dt, move.t, weight):
            state, step = self._cross(state, move if dt == move.dt else replace(move, dt=dt), u, record, halvings)
            outcome = outcome.then(step)
        return state, outcome

    def _cross(self, state: State, move: Move, u: Array, record: Record | None, halvings: int) -> tuple[State, Outcome]:
        """Over one interval of the window, or if that is too long, over its halves."""
        mark = state.mark
        if self._branch:
            u, mark, _ = self._branch.follow(mark, state.belief[self._mean], u)
        prediction = self._filter.predict(state.belief, state.level, u, move.dt, move.root)
        choice = _UNUSABLE if prediction is None else prediction.choice
        same_branch = True
        if prediction and self._branch:
            last = self._filter.system.equations.pieces(u, move.dt)[-1][0]
            _, mark, same_branch = self._branch.follow(mark, prediction.belief[self._mean], last)
        if self._must_halve(choice, move.dt, halvings, same_branch):
            half = replace(move, dt=move.dt / 2), record, halvings + 1, self._line.weight(u)
            state, first = self._move(state, *half)
            state, second = self._move(state, *half)
            return state, first.then(second)
        if prediction is None:
            raise self._filter.hopeless(state.belief)
        outcome = OK if choice.accurate else MISSED
        if prediction.belief.item(self._repaired):
            outcome = outcome.then(REPAIRED)
        window, step = self.method.follow(state, prediction)
        if record is not None:
            record.append(Moved(state, prediction))
        missed = state.missed or not choice.accurate
        past = self._line.after(state.past, move.u, move.dt) if self._delayed else state.past
        state = State(move.t, move.u, False, choice.hint, state.streaks, prediction.belief, window, mark, past, missed)
        return state, outcome if step is OK else outcome.then(step)

    def _must_halve(self, choice: Choice, dt: float, halvings: int, same_branch: bool) -> bool:
        if not self.model.equations.continuous or halvings >= _MOST_HALVINGS:
            return False
        # Within an interval, all solves of a DAE start from one guess. So it must not be too long for that.
        if self._branch is not None and halvings < _BRANCH_HALVINGS and not (same_branch and choice.accurate):
            return True
        if choice.accurate:
            return False
        return not choice.usable or dt > self.model.dt * (_SHORTEST_AT_A_JUMP if choice.jumps else _SHORTEST)

    def _read(self, state: State, read: Read, record: Record | None) -> tuple[State, Outcome, Innovation]:
        y, outcome, before = read.y, MISSED if state.missed else OK, state
        complete, past = math.isfinite(sum(y.tolist())), state.past
        if self._delayed:
            past = self._line.after(past, read.u, 0)
        if not complete and np.isnan(y).all():
            state, step = self.restrain(replace(state, t=read.t, u=read.u, past=past, missed=False))
            return state, outcome.then(step), self.no_innovation()
        steps: Record = []
        if state.read:
            # A second reading of one state is a sample of its own, an interval of length zero later.
            state, outcome = self._move(state, Move(read.t, read.u, 0.0, None), steps)
        (u, mark), belief = self.held(state, read.u), state.belief
        if self.method.equalities:
            belief, agrees = self.method.equalities.before(belief, u)
            outcome = outcome if agrees else outcome.then(CONTRADICTED)
        if self._saturation and (censored := self._saturation.correct(self._filter, belief, y, u, read.R)):
            reading, filtered, report, ends = censored
        else:
            reading, ends = self._filter.reading(y, u, read.R, complete), None
            filtered, report = self._filter.correct(belief, reading)
        value, std = report[self._value], report[self._std]
        if not complete:
            value, std = np.where(np.isnan(y), np.nan, (value, std))
        streaks = state.streaks
        if self._gate is not None:
            streaks = streaks.copy()
            rejected: Any = self._none_rejected.copy()
            if judge(self._gate, value / std, streaks, rejected):
                state, outcome, rest = self._read(before, replace(read, y=np.where(rejected, np.nan, y)), record)
                outcome = outcome.then(outcome._replace(message=rejection(self.model.outputs, rejected)))
                return replace(state, streaks=streaks), outcome, (value, std, *rest[2:4], rejected)
        if filtered.item(self._repaired):
            outcome = outcome.then(REPAIRED)
        if record is not None:
            record += steps
        state = State(read.t, read.u, True, state.level, streaks, state.belief, state.window, mark, past)
        state, step = self.method.refine(state, filtered, reading, ends)
        nis, log_likelihood = report.item(-2), report.item(-1)
        outcome = step if outcome is OK else outcome.then(step)
        return state, outcome, (value, std, nis, log_likelihood, self._none_rejected)
