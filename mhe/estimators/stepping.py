"""What one event does to a state, for every kind of estimator. Nothing here remembers anything."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.estimators.method import Method
from mhe.filtering.gate import Gate, judge
from mhe.filtering.kernels import Prediction
from mhe.history.state import MISSED, OK, REPAIRED, Outcome, State
from mhe.history.timeline import Event, Move, Read
from mhe.integration.branch import Branch
from mhe.model import values
from mhe.model.graphs import uses
from mhe.runtime.compiler import Compiler

# How often an interval that cannot be crossed at once is halved before giving up.
_MOST_HALVINGS = 10


@dataclass(slots=True)
class Innovation:
    value: Array
    std: Array
    nis: float
    log_likelihood: float
    rejected: Flags


class Moved(NamedTuple):
    """An interval as it was crossed. It may be half of one that was asked for, or have length zero."""

    before: State
    prediction: Prediction


#: The steps in their order: each is an interval, or a packed reading as it was taken in.
Record = list[Moved | Array]


class Stepper:
    """Runs the filter over a move or a reading, and lets the method finish the result. ``blank`` is the first state."""

    def __init__(self, method: Method, gate: Gate | None, compiler: Compiler) -> None:
        self.method, self._filter, self._gate = method, method.filter, gate
        model, equations = method.filter.model, method.filter.model.equations
        self._model, self._branch = model, Branch(model.following, compiler) if model.following.guesses else None
        mark, streaks = self._branch.first if self._branch else np.zeros(0), np.zeros(len(model.outputs))
        self.blank = State(math.nan, None, False, 0, streaks, self._filter.prior, method.first_window(), mark)
        self._mean, self._repaired = self._filter.layout["mean"], self._filter.layout["repaired"].start
        self._no_input = np.zeros(len(model.inputs))
        self._none_rejected, self._missing = np.zeros(len(model.outputs), bool), np.full(len(model.outputs), np.nan)
        moving = (equations.dynamics, equations.noise)
        reading = (equations.output, equations.algebraic, equations.constraints, equations.soft_constraints)
        self.needs_input: dict[type, str | None] = {
            kind: next((function.name() for function in functions if uses(function, 1)), None)
            for kind, functions in ((Move, moving), (Read, reading))
        }

    def apply(
        self, state: State, event: Event, record: Record | None = None
    ) -> tuple[State, Outcome, Innovation | None]:
        if event.u is None and (function := self.needs_input[type(event)]):
            inputs = values.listed(self._model.inputs)
            raise DataError(f"{function} uses the inputs ({inputs}), but no u has been given.")
        if isinstance(event, Read):
            return self._read(state, event, record)
        if state.read:
            return *self._move(state, event, record), None
        # A sample that is left without a reading keeps its limits, as one whose reading is missing does.
        state, skipped = self.restrain(state)
        state, outcome = self._move(state, event, record)
        return state, skipped.then(outcome), None

    def restrain(self, state: State) -> tuple[State, Outcome]:
        return self.method.restrain(state, self.held(state, state.u)[0])

    def held(self, state: State, u: Array | None) -> tuple[Array, Array]:
        """The input as the equations take it, which for a DAE ends in its algebraic states here; and their mark."""
        u = self._no_input if u is None else u
        if self._branch is None:
            return u, state.mark
        return self._branch.follow(state.mark, state.belief[self._mean], u)[:2]

    def no_innovation(self) -> Innovation:
        return Innovation(self._missing.copy(), self._missing.copy(), math.nan, 0.0, self._none_rejected)

    def _move(self, state: State, move: Move, record: Record | None, halvings: int = 0) -> tuple[State, Outcome]:
        (u, mark), model = self.held(state, move.u), self._model
        prediction = self._filter.predict(state.belief, state.level, u, move.dt, move.root)
        accurate = prediction is not None and prediction.effort.accurate
        enough = model.dt * (2 if prediction and prediction.effort.jumps else 1 / 32)
        whole = accurate or (prediction is not None and move.dt <= enough)
        if prediction and self._branch:
            # Within an interval, all solves start from one guess. So it must not be too long for that.
            _, mark, kept = self._branch.follow(mark, prediction.belief[self._mean], u[: len(model.inputs)])
            whole &= (kept and accurate) or halvings > 3
        if not whole and model.equations.continuous and halvings < _MOST_HALVINGS:
            state, first = self._move(state, replace(move, dt=move.dt / 2), record, halvings + 1)
            state, second = self._move(state, replace(move, dt=move.dt / 2), record, halvings + 1)
            return state, first.then(second)
        if prediction is None:
            raise self._filter.hopeless(state.belief)
        outcome = OK if accurate else MISSED
        if prediction.belief.item(self._repaired):
            outcome = outcome.then(REPAIRED)
        window, step = self.method.follow(state, prediction)
        if record is not None:
            record.append(Moved(state, prediction))
        hint, missed = prediction.effort.hint, state.missed or not accurate
        return State(move.t, move.u, False, hint, state.streaks, prediction.belief, window, mark, missed), outcome.then(
            step
        )

    def _read(self, state: State, read: Read, record: Record | None) -> tuple[State, Outcome, Innovation]:
        y, outcome, before = read.y, MISSED if state.missed else OK, state
        complete = math.isfinite(sum(y.tolist()))
        if not complete and np.isnan(y).all():
            state, step = self.restrain(replace(state, t=read.t, u=read.u, missed=False))
            return state, outcome.then(step), self.no_innovation()
        steps: Record = []
        if state.read:
            # A second reading of one state is a sample of its own, an interval of length zero later.
            state, outcome = self._move(state, Move(read.t, read.u, 0.0, None), steps)
        u, mark = self.held(state, read.u)
        reading = self._filter.reading(y, u, read.R)
        filtered, report = self._filter.correct(state.belief, reading)
        value, std = report[: len(y)], report[len(y) : -2]
        if not complete:
            value, std = np.where(np.isnan(y), np.nan, (value, std))
        streaks = state.streaks
        if self._gate is not None:
            rejected, streaks = judge(self._gate, value / std, streaks)
            if rejected.any():
                state, outcome, rest = self._read(before, replace(read, y=np.where(rejected, np.nan, y)), record)
                names = values.listed(np.array(self._model.outputs)[rejected])
                outcome = outcome.then(outcome._replace(message=f"The gate rejected {names}."))
                return replace(state, streaks=streaks), outcome, replace(rest, value=value, std=std, rejected=rejected)
        if filtered.item(self._repaired):
            outcome = outcome.then(REPAIRED)
        if record is not None:
            record += (*steps, reading)
        state = State(read.t, read.u, True, state.level, streaks, state.belief, state.window, mark)
        state, step = self.method.refine(state, filtered, reading)
        nis, log_likelihood = report.item(-2), report.item(-1)
        return state, outcome.then(step), Innovation(value, std, nis, log_likelihood, self._none_rejected)
