"""All that an estimator remembers, as plain values. A step makes new ones and never edits old ones.

That is what lets a call that raises change nothing, and a late reading rewind. The records that each step makes
are slotted dataclasses: a frozen one, or a named tuple, takes twice as long to make.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mhe.arrays import Array
from mhe.results import Status
from mhe.window.window import Window


@dataclass(slots=True)
class State:
    t: float  # NaN until the clock starts
    u: Array | None  # the last input given
    read: bool  # whether this sample has taken a reading
    level: int  # the level of the integrator to try first
    streaks: Array  # by output, the readings in a row that lay beyond the gate
    belief: Array
    window: Window | None
    mark: Array  # for a DAE, the last solution of its algebraic equations
    past: Array  # the inputs that delays still hold back
    missed: bool = False  # whether an interval since the last reading has missed its tolerance

    def holding(self, belief: Array, window: Window | None = None) -> "State":
        t, u, read, level = self.t, self.u, self.read, self.level
        return State(t, u, read, level, self.streaks, belief, window, self.mark, self.past, self.missed)


class Outcome(NamedTuple):
    """How a step went."""

    status: Status = "ok"
    message: str = ""
    solver: str = ""
    iterations: int = 0
    cost: float = math.nan
    readings: float = 0.0  # how many the window holds

    def then(self, later: "Outcome") -> "Outcome":
        """The outcome of two steps in a row: the worse status, both messages, all iterations, and the last solve."""
        if self is OK or later is OK:
            return later if self is OK else self
        status = max(self.status, later.status, key=("ok", "unconverged", "fallback").index)
        fresh = "" if later.message in self.message else later.message.removeprefix(self.message)
        last = self if math.isnan(later.cost) and not later.iterations else later
        message = f"{self.message} {fresh}".strip()
        return last._replace(status=status, message=message, iterations=self.iterations + later.iterations)


OK = Outcome()
MISSED = Outcome("unconverged", "The integration missed its tolerance; the ode may jump or chatter here.")
CONTRADICTED = Outcome(
    "fallback", "The equalities contradict the model: no noise explains the way back to them. Check x0, Q and any jump."
)
INFEASIBLE = Outcome("fallback", "No state within reach meets the constraints; only the bounds were kept.")
REPAIRED = Outcome(message="The sigma points gave an indefinite covariance; their negative terms were left out.")
