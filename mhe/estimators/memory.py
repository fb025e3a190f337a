"""An estimator's state and journal, and the way from events to an ``Estimate``."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.estimators.building import Builder, Parts
from mhe.estimators.stepping import Innovation, Record
from mhe.history.journal import Journal, place
from mhe.history.state import OK, Outcome, State
from mhe.history.timeline import Jump, Move, Read, Switch, between
from mhe.model.values import is_date, number
from mhe.results import Estimate

logger = logging.getLogger("mhe")


def announce(t: float, status: str, message: str) -> None:
    logger.log(logging.WARNING if status == "fallback" else logging.INFO, "t = %g, %s: %s", t, status, message)


@dataclass(slots=True)
class Memory:
    """All that changes while an estimator runs. Each method changes it at its very end, or not at all."""

    builder: Builder
    history: int
    parts: Parts
    state: State
    journal: Journal

    def read(
        self, y: Array, u: Array | None, t: float | None, R: Array | None, record: Record | None = None
    ) -> Estimate:
        """Take in a reading, after the moves that lead to its time."""
        state, clock = self.state, self.parts.clock
        now, held = state.t, state.u if u is None else u
        if math.isnan(now):
            return self.take([Read(t or 0.0, held, y, R)], record)
        if t is None or t == now or (clock.same(t, now) and clock.same(t, now, self.journal.beside(t > now))):
            return self.take([Read(now if t is None or state.read else t, held, y, R)], record)
        if t < now:
            return self._late(Read(t, u, y, R))
        return self.take([*clock.moves(now, between(now, t), t, state.u, None), Read(t, held, y, R)], record)

    def time(self, t: Any) -> float:
        """A number or a date on the estimator's clock."""
        if type(t) is float or not is_date(t):
            return number("t", t, error=DataError)
        return self.parts.clock.dated(t, self.state.t, math.isfinite(self.journal.beside(later=False)))

    def take(self, events: Iterable[Read | Move | Jump], record: Record | None = None) -> Estimate:
        state, journal, outcome, stepper = self.state, self.journal, OK, self.parts.stepper
        for event in events:
            state, step, innovation = stepper.apply(state, event, record)
            journal, outcome = journal.after(event, state, self.history), step if outcome is OK else outcome.then(step)
        return self._commit(state, journal, outcome, innovation)

    @property
    def untouched(self) -> bool:
        """Whether nothing has happened since the prior."""
        return math.isnan(self.state.t) and not (self.journal.events or self.journal.earlier)

    def switch(self, parts: Parts) -> None:
        before = self.parts.stepper
        if self.untouched:
            state = parts.stepper.blank if self.state is before.blank else parts.stepper.resume(self.state, before)
            journal = Journal(state)
        else:
            state = parts.stepper.resume(self.state, before)
            journal = self.journal.after(Switch(before.model, parts.model), state, self.history)
        self.parts, self.state, self.journal = parts, state, journal

    def begin(self, state: State) -> None:
        self.state, self.journal = state, Journal(state)

    def _late(self, late: Read) -> Estimate:
        """Go back to before a late reading, and do all again from there. The innovation is that of its row."""
        stepper, sees_input = self.parts.stepper, self.parts.stepper.needs_input[Read] is not None
        count, events, late = place(self.journal.whole().events, late, self.parts.clock, self.history, sees_input)
        journal, unchanged = self.journal.rewound(count)
        state, events = journal.start, [*unchanged, *events]
        if switch := next((event for event in events if isinstance(event, Switch)), None):
            stepper = self.builder.parts(switch.before).stepper
        whole = OK
        for k, event in enumerate(events):
            if isinstance(event, Switch):
                stepper, before = self.builder.parts(event.after).stepper, stepper
                state, outcome, innovation = stepper.resume(state, before), OK, None
            else:
                state, outcome, innovation = stepper.apply(state, event)
            journal = journal.after(event, state, self.history)
            if event is late:
                reported = innovation
            if event is late or event is events[-1]:
                whole = whole.then(outcome)
            elif k >= len(unchanged):
                whole = whole.then(outcome._replace(status="ok", message=""))  # It has told of its troubles before.
        return self._commit(state, journal, whole, reported, predicted=innovation is None)

    def _commit(
        self, state: State, journal: Journal, outcome: Outcome, innovation: Innovation | None, predicted: bool = False
    ) -> Estimate:
        shown = state
        if predicted or innovation is None:
            # Limits shape the prediction that is shown, but not the one that the next reading corrects.
            shown, step = self.parts.stepper.restrain(replace(state, t=0.0) if math.isnan(state.t) else state)
            outcome = outcome if step is OK else outcome.then(step)
        estimate = self.parts.reporter.estimate(shown, outcome, innovation)
        if estimate.message:
            announce(estimate.t, estimate.status, estimate.message)
        self.state, self.journal = state, journal
        return estimate
