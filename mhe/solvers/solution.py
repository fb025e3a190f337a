"""How windows are to be solved, and what came of a solve."""

import math
from typing import NamedTuple

from mhe.solvers.termination import Budget, Status

FOUND = "A restart found a lower minimum"
_LAST_CONVERGED = Status.NONSMOOTH
_NO_STEP = Status.NO_STEP


class Settings(NamedTuple):
    horizon: int
    solver: str
    max_iterations: int | None
    deadline: float | None
    restarts: bool
    #: The most starts that one search for a lower minimum solves from.
    starts: int = 100
    #: How often a window with saturated readings is solved again. The next sample's goes on from there.
    revisions: int = 4


class Solution(NamedTuple):
    """What is known of a solve beside its iterate, which stays in the work space."""

    status: Status
    cost: float = math.nan
    readings: float = 0.0  # how many the window holds
    by_ipopt: bool = False
    cause: Status = Status.RUNNING  # the earlier status that led to this one, if any
    relaxed: bool = False  # whether the limits of earlier samples were given up
    accurate: bool = True  # whether the integration meets its tolerance along the iterate
    local_cost: float = math.nan  # that of the minimum which a restart has replaced

    @property
    def converged(self) -> bool:
        return self.status <= _LAST_CONVERGED

    @property
    def usable(self) -> bool:
        return self.status < _NO_STEP

    @property
    def failed(self) -> bool:
        return self.status > _NO_STEP


def notes(solution: Solution, budget: Budget) -> str:
    """What the user should know of a usable solution."""
    sentences = []
    if not solution.converged:
        sentences.append(budget.reason(solution.status))
    if not math.isnan(solution.local_cost):
        sentences.append(f"{FOUND}: the cost fell from {solution.local_cost:.4g} to {solution.cost:.4g}")
    if solution.cause:
        sentences.append(f"riccati handed over to IPOPT: {budget.reason(solution.cause)}")
    if solution.relaxed:
        sentences.append("The limits of the earlier samples that failed were left out")
    return ". ".join(sentences) + "." if sentences else ""
