"""What one event does to a state, for every kind of estimator. Nothing here remembers anything."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.filtering.gate import Gate, judge
from mhe.filtering.kernels import Filter, Prediction
from mhe.history.state import OK, REPAIRED, Outcome, State
from mhe.history.timeline import Event, Move, Read
from mhe.model import values
from mhe.model.equations import uses
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.window.problem import Window

# How often an interval that no integrator can cross is halved before giving up.
_MOST_HALVINGS = 10
# An integration error of this many tolerances, 3% of the state's uncertainty, is still fit for use.
_ROUGH = 3e4


@dataclass(slots=True)
class Innovation:
    value: Array
    std: Array
    nis: float
    log_likelihood: float
    rejected: Flags


class Stepper(ABC):
    """Runs the filter over a move or a reading, and lets its kind finish the result. ``_blank`` is the first state."""

    _model: Model
    _gate: Gate | None

    def _prepare(self, compiler: Compiler) -> None:
        model, equations = self._model, self._model.equations
        kernels = self._filter = self._build_filter(compiler)
        streaks = np.zeros(len(model.outputs))
        self._blank = State(math.nan, None, False, kernels.lowest, streaks, kernels.prior, self._first_window())
        self._repaired, self._no_input = kernels.layout["repaired"].start, np.zeros(len(model.inputs))
        self._none_rejected, self._missing = np.zeros(len(model.outputs), bool), np.full(len(model.outputs), np.nan)
        moving = (equations.dynamics, equations.noise)
        reading = (equations.output, equations.algebraic, equations.constraints, equations.soft_constraints)
        self._needs_input: dict[type, str | None] = {
            kind: next((function.name() for function in functions if uses(function, 1)), None)
            for kind, functions in ((Move, moving), (Read, reading))
        }

    def _apply(self, state: State, event: Event) -> tuple[State, Outcome, Innovation | None]:
        if event.u is None and (function := self._needs_input[type(event)]):
            inputs = values.listed(self._model.inputs)
            raise DataError(f"{function} uses the inputs ({inputs}), but no u has been given.")
        if isinstance(event, Read):
            return self._read(state, event)
        if state.read:
            return *self._move(state, event), None
        # A sample that is left without a reading keeps its limits, as one whose reading is missing does.
        state, skipped = self._restrain(state)
        state, outcome = self._move(state, event)
        return state, skipped.then(outcome), None

    def _move(self, state: State, move: Move, halvings: int = 0) -> tuple[State, Outcome]:
        u = self._no_input if move.u is None else move.u
        prediction = self._filter.predict(state.belief, state.level, u, move.dt, move.root)
        outcome = OK
        if prediction is None or not prediction.accurate:
            rough = prediction is None or prediction.error > _ROUGH
            divisible = self._model.equations.continuous and halvings < _MOST_HALVINGS
            if divisible and (rough or move.dt > 2 * self._model.dt):
                state, first = self._move(state, replace(move, dt=move.dt / 2), halvings + 1)
                state, second = self._move(state, replace(move, dt=move.dt / 2), halvings + 1)
                return state, first.then(second)
            if prediction is None or rough:
                raise self._filter.hopeless(state.belief)
            outcome = Outcome(message="No integrator reached its tolerance; the ode may jump or chatter here.")
        if prediction.belief.item(self._repaired):
            outcome = outcome.then(REPAIRED)
        window, step = self._follow(state, prediction)
        ahead = State(move.t, move.u, False, prediction.hint, state.streaks, prediction.belief, window)
        return ahead, outcome.then(step)

    def _read(self, state: State, read: Read) -> tuple[State, Outcome, Innovation]:
        y, outcome, before = read.y, OK, state
        complete = math.isfinite(sum(y.tolist()))
        if not complete and np.isnan(y).all():
            state, outcome = self._restrain(replace(state, t=read.t, u=read.u))
            return state, outcome, self._no_innovation()
        if state.read:
            # A second reading of one state is a sample of its own, an interval of length zero later.
            state, outcome = self._move(state, Move(read.t, read.u, 0.0, None))
        reading = self._filter.reading(y, self._no_input if read.u is None else read.u, read.R)
        filtered, report = self._filter.correct(state.belief, reading)
        value, std = report[: len(y)], report[len(y) : -2]
        if not complete:
            value, std = np.where(np.isnan(y), np.nan, (value, std))
        streaks = state.streaks
        if self._gate is not None:
            rejected, streaks = judge(self._gate, value / std, streaks)
            if rejected.any():
                state, outcome, rest = self._read(before, replace(read, y=np.where(rejected, np.nan, y)))
                names = values.listed(np.array(self._model.outputs)[rejected])
                outcome = outcome.then(outcome._replace(message=f"The gate rejected {names}."))
                return replace(state, streaks=streaks), outcome, replace(rest, value=value, std=std, rejected=rejected)
        if filtered.item(self._repaired):
            outcome = outcome.then(REPAIRED)
        state = State(read.t, read.u, True, state.level, streaks, state.belief, state.window)
        state, step = self._refine(state, filtered, reading)
        nis, log_likelihood = report.item(-2), report.item(-1)
        return state, outcome.then(step), Innovation(value, std, nis, log_likelihood, self._none_rejected)

    def _no_innovation(self) -> Innovation:
        return Innovation(self._missing.copy(), self._missing.copy(), math.nan, 0.0, self._none_rejected)

    # What each kind of estimator supplies.

    @abstractmethod
    def _build_filter(self, compiler: Compiler) -> Filter:
        """Build the kernels. They are not pickled: a copy builds its own."""

    @abstractmethod
    def _refine(self, state: State, filtered: Array, reading: Array) -> tuple[State, Outcome]:
        """The state after a reading, given the belief that the plain filter draws from it."""

    @abstractmethod
    def _restrain(self, state: State) -> tuple[State, Outcome]:
        """The state of a sample that has no reading, within whatever limits the estimator keeps."""

    def _first_window(self) -> Window | None:
        return None

    def _follow(self, state: State, prediction: Prediction) -> tuple[Window | None, Outcome]:
        """The window that goes with a prediction from ``state``."""
        return None, OK
