"""Steps that are taken whole in C. Python takes those that C hands back: to call IPOPT, or to name a fault."""

import math
from functools import cache, partial
from typing import Any, Self

import numpy as np

from mhe.arrays import Array
from mhe.estimators.stepping import Innovation, Record, Stepper
from mhe.estimators.windowing import Windowing, outcome_of
from mhe.export.blueprint import NOTES
from mhe.export.native import Library, Native, Packed, Shown
from mhe.filtering.gate import rejection
from mhe.history.state import CONTRADICTED, INFEASIBLE, MISSED, OK, REPAIRED, Outcome, State
from mhe.history.timeline import Jump, Move, Read
from mhe.model.model import Model
from mhe.solvers.solution import Solution
from mhe.solvers.sqp import is_logged
from mhe.solvers.termination import Status

_RESTARTED = NOTES["RESTARTED"]
_REJECTED = NOTES["REJECTED"]
_OUTCOMES = {"MISSED": MISSED, "CONTRADICTED": CONTRADICTED, "REPAIRED": REPAIRED, "INFEASIBLE": INFEASIBLE}


class CompiledStepper(Stepper):
    """It has the parts of the ``plain`` stepper, whose kernels are not compiled."""

    def __init__(self, plain: Stepper, library: Library) -> None:
        vars(self).update(vars(plain), _blank=plain.blank)
        self._plain, self.native = plain, Native(library, plain.method.filter, plain.blank)
        self.library = library
        self._read_step, self._move_step = (
            partial(getattr(library.code, name), self.native.address) for name in ("read_step", "move_step")
        )
        places, n, m = library.results, len(plain.model.states), len(plain.model.outputs)
        self._x = places["x"]
        # Taking by an array copies and shapes in one call.
        self._P = places["P"].start + np.arange(n * n).reshape(n, n)
        self._window = places["window"].start + np.arange(library.stages * n).reshape(-1, n)
        self._z = slice(places["z"].start, places["z"].start + len(plain.model.algebraic_states))
        self._samples = places["samples"].start
        start = places["innovation"].start
        self._value, self._std, self._nis = slice(start, start + m), slice(start + m, start + 2 * m), start + 2 * m
        self._worded = cache(self._word)
        self._solution = slice(places["iterations"].start, places["local_cost"].stop)

    def is_traced(self) -> bool:
        """Whether the solver's iterations are being logged, which only Python does."""
        return is_logged() and self.library.stages > 0

    def of(self, model: Model) -> Self:
        return type(self)(self._plain.of(model), self.library)

    def apply(
        self, state: State, event: Read | Move | Jump, record: Record | None = None
    ) -> tuple[State, Outcome, Innovation | None]:
        native = self.native
        image, u = state.image if type(state) is Packed else native.image(state), event.u
        given = None if u is None else u.tobytes()
        if record is not None or image is None:
            pass
        elif type(event) is Read and not self.is_traced():
            R = None if event.R is None else event.R.tobytes()
            if (noted := self._read_step(image, event.t, given, event.y.tobytes(), R, native.row_address)) >= 0:
                row = native.row.copy()
                nis, likelihood = row.item(self._nis), row.item(self._nis + 1)
                rejected = row[self.library.results["rejected"]] != 0 if noted & _REJECTED else self._none_rejected
                state = native.reached(event.t, u, state.read or nis == nis, self._shown(row))
                return state, self.outcome(noted, row), (row[self._value], row[self._std], nis, likelihood, rejected)
        elif type(event) is Move:
            root = None if event.root is None else event.root.tobytes()
            if (noted := self._move_step(image, event.t, given, event.dt, root, native.row_address)) >= 0:
                row = native.row.copy()
                state = native.reached(event.t, u, False, self._shown(row) if row.item(self._samples) >= 0 else None)
                return state, self.outcome(noted, row), None
        return self._plain.apply(state, event, record)

    def restrain(self, state: State, u: Array | None = None) -> tuple[State, Outcome]:
        native = self.native
        if type(state) is Packed and u is None:
            if state.ready:
                return state, OK
            if (noted := self.library.code.show_prediction(native.address, state.image, native.row_address)) >= 0:
                row = native.row.copy()
                shown = native.reached(state.t, state.u, state.read, self._shown(row))
                return shown, self.outcome(noted, row)
        return self._plain.restrain(state, u)

    def outcome(self, noted: int, row: Array) -> Outcome:
        if not noted:
            return OK
        iterations, cost, readings, ending, local_cost = row[self._solution].tolist()
        words = self._word(noted, ending, local_cost, cost) if noted & _RESTARTED else self._worded(noted, ending)
        status, message, solver = words
        if noted & _REJECTED:
            message = f"{message} {rejection(self.model.outputs, row[self.library.results['rejected']] != 0)}".lstrip()
        return Outcome(status, message, solver, int(iterations), cost, readings)

    def _word(
        self, noted: int, ending: float, local_cost: float = math.nan, cost: float = math.nan
    ) -> tuple[Any, str, str]:
        """The status, the message and the solver. ``ending`` is the solution's status."""
        outcome = OK
        for name, step in _OUTCOMES.items():
            if noted & NOTES[name]:
                outcome = outcome.then(step)
        if not (noted & NOTES["SOLVED"] and isinstance(self.method, Windowing)):
            return outcome[:3]
        solution = Solution(Status(int(ending)), cost, local_cost=local_cost)
        return (*outcome.then(outcome_of(solution, self.method.solver))[:2], "riccati")

    def _shown(self, row: Array) -> Shown:
        samples = int(row.item(self._samples))
        window = row.take(self._window[:samples]) if samples else None
        return row[self._x], row.take(self._P), row[self._z], window
