"""The full-information estimate: one window over a whole log."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.estimators.base import parts, recorded
from mhe.estimators.moving_horizon import MHE
from mhe.estimators.windowing import Windowing
from mhe.history.state import MISSED, Outcome
from mhe.logs.reading import as_log
from mhe.model.model import Bounds, Model, require_model
from mhe.results import Estimate, Trajectory
from mhe.runtime.size import is_large
from mhe.window.losses import Loss
from mhe.window.problem import Solution
from mhe.window.restarts import FOUND, Restarts, may_have_several_minima
from mhe.window.revising import Reviser
from mhe.window.solving import WindowSolver
from mhe.window.window import Window

# The problem may have several minima. An MHE of this horizon starts it near the right one at little cost.
_GUIDE = 5
# The restarts of the whole log solve about so many stages in all.
_BUDGET = 10_000
# A log with saturated readings is solved at most so many times more.
_REVISIONS = 30


def smooth(
    model: Model,
    y: Any,
    u: Any = None,
    t: ArrayLike | None = None,
    *,
    loss: str | Loss | Callable[[Any], Any] = "squared",
    w_bounds: Bounds | tuple[Any, Any] | None = None,
    v_bounds: Bounds | tuple[Any, Any] | None = None,
    restarts: bool = True,
    R: Any = None,
) -> Trajectory:
    """Estimate every state from all the data, earlier and later, within the bounds and constraints.

    The data and ``R`` are as for ``run``, and the options as for ``MHE``. Row k holds ``x(k|last)`` and its covariance.
    Innovations and the likelihood belong to a pass forward in time, and are those of a short MHE. A lower minimum
    is noted in ``message``: in the row at which that MHE found it, or in the first if a restart of the whole log did.

    Raises:
        SolverError: If the problem cannot be solved.
    """
    require_model(model)
    solver = "riccati" if is_large(len(model.states), len(model.outputs)) else "ipopt"
    guide = MHE(
        model, _GUIDE, "smoothed", solver, loss=loss, w_bounds=w_bounds, v_bounds=v_bounds, history=0, restarts=restarts
    )
    (_, stepper, reporter, _), log = parts(guide), as_log(model, y, u, t, R)
    method, first = stepper.method, stepper.blank.window
    assert isinstance(method, Windowing)
    assert first is not None
    departed, forward, stage = [], [], 0
    for estimate, state, steps in recorded(guide, log):
        windows = [step.before.window for step in steps]
        departed += [oldest for window in windows if window and (oldest := window.oldest())]
        stage += len(windows)
        forward.append((replace(estimate, P=estimate.x, window=None), state.holding(estimate.x), stage))
    assert state.window is not None
    solution, P = _solve(method.solver, state.window.after(departed, first.arrival), state.belief)

    estimates: list[Estimate] = []
    for estimate, state, stage in forward:
        message = estimate.message if estimate.message.startswith(FOUND) else ""
        outcome = Outcome("ok", message if estimates else f"{message} {solution.note}".strip(), solution.solver)
        if MISSED.message in estimate.message or not solution.accurate:
            outcome = MISSED.then(outcome)
        belief = np.concatenate((solution.iterate[stage, : len(model.states)], P[stage]))
        kept = {name: getattr(estimate, name) for name in ("innovation", "innovation_std", "nis", "log_likelihood")}
        estimates.append(replace(reporter.estimate(state.holding(belief), outcome, None), **kept))
    return Trajectory.from_estimates(estimates, log)


def _solve(short: WindowSolver, window: Window, newest: Array) -> tuple[Solution, Array]:
    """The solution of the whole log's window, and its covariances. ``short`` solved the guide's."""
    solver = short.longer(len(window.data) - 1)
    window, solution = solver.solve(replace(window, memory=np.zeros((len(window.data), solver.width))), newest)
    if solution.failure:
        raise SolverError(f"{solution.failure}.")
    if solver.settings.restarts and may_have_several_minima(solver.problem):
        restarts = Restarts(solver)
        starts = restarts.starts(window, solution, newest)[: math.ceil(_BUDGET / len(window.data))]
        window, solution = restarts.lower(window, solution, newest, starts) or (window, solution)
    if solver.problem.system.model.saturation:
        window, solution = Reviser(solver).revised(window, solution, newest, _REVISIONS)
    return solution, solver.riccati.covariances(window, solution.iterate, newest)
