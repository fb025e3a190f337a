"""The full-information estimate: one window over a whole log."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.estimators.base import parts, recorded
from mhe.estimators.moving_horizon import MHE
from mhe.estimators.windowing import Windowing, outcome_of
from mhe.history.state import MISSED, Outcome, State
from mhe.logs.reading import as_log
from mhe.model.model import Bounds, Model, require_model
from mhe.results import Estimate, Trajectory
from mhe.runtime.compiler import Jit
from mhe.runtime.progress import tracked
from mhe.runtime.quiet import heeding_signals
from mhe.runtime.size import is_large
from mhe.solvers.solution import FOUND
from mhe.solvers.solver import WindowSolver
from mhe.window.losses import Loss
from mhe.window.problem import LONG
from mhe.window.window import Window

# The problem may have several minima. An MHE of this horizon starts it near the right one at little cost.
_GUIDE = 5
# The restarts of the whole log solve about so many stages in all, of a small model and of a large one. A longer log has
# only those of the short MHE.
_BUDGET, _LARGE_BUDGET = 10_000, 1000
# A log with saturated readings is solved at most so many times more.
_REVISIONS = 30


@heeding_signals()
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
    solver: str | None = None,
    jit: bool = False,
    progress: bool = False,
) -> Trajectory:
    """Estimate each state from all the measurements, earlier and later, within the bounds and constraints.

    This is the full-information estimate: MHE's problem, with the whole log as its window. Row k of the result holds
    ``x(k|last)`` and its covariance. ``y``, ``u``, ``t`` and ``R`` are as in ``Estimator.run``, and ``loss``,
    ``w_bounds``, ``v_bounds`` and ``restarts`` as in ``MHE``.

    An MHE with a short horizon first runs forward to give the warm start. The result's innovations, NIS and
    log-likelihood are those of that pass. If a restart finds a lower minimum, ``message`` says so: in the row at which
    the forward pass found it, or in the first row if the solve of the whole log did.

    Args:
        solver: ``"riccati"``, whose time and memory are linear in the rows; or ``"ipopt"``. Both solve the same
            problem. The default is IPOPT for a small model on up to 2,000 rows, and ``riccati`` otherwise.
        jit: Compile the forward pass to machine code.
        progress: Show a progress bar on standard error.

    Raises:
        SolverError: If the problem cannot be solved.
    """
    require_model(model)
    log = as_log(model, y, u, t, R)
    if solver is None:
        solver = "riccati" if len(log) > LONG or is_large(len(model.states), len(model.outputs)) else "ipopt"
    kernels: Any = jit and Jit.KERNELS  # Steps that are taken in C leave no record.
    guide = MHE(model, _GUIDE, "smoothed", solver, kernels, loss, w_bounds, v_bounds, history=0, restarts=restarts)
    _, stepper, reporter, _ = parts(guide)
    method, first = stepper.method, stepper.blank.window
    assert isinstance(method, Windowing)
    assert first is not None
    departed: list[tuple[Array, Array]] = []
    places: list[tuple[State, int, bool]] = []
    last = stepper.blank

    def forward() -> Iterator[Estimate]:
        nonlocal last
        stage = 0
        for estimate, last, steps in tracked(recorded(guide, log), len(log), "Estimating", progress):
            windows = [step.before.window for step in steps]
            departed.extend(oldest for window in windows if window and (oldest := window.oldest()))
            stage += len(windows)
            accurate = all(step.prediction.choice.accurate for step in steps)
            places.append((last.holding(stepper.blank.belief), stage, accurate))
            yield replace(estimate, window=None)

    def smoothed() -> Iterator[Estimate]:
        assert last.window is not None
        window = last.window.after(departed, first)
        departed.clear()
        whole, P = _solve(method.solver, window, last.belief)
        for k, ((state, stage, accurate), message) in enumerate(zip(places, guided.message, strict=True)):
            outcome = whole if k == 0 or whole.status != "ok" else whole._replace(message="")
            if message.startswith(FOUND):
                outcome = Outcome(message=message).then(outcome)
            if not accurate:
                outcome = MISSED.then(outcome)
            belief = np.concatenate((window.iterate[stage, : len(model.states)], P[stage]))
            yield reporter.estimate(state.holding(belief), outcome, None)

    guided = Trajectory.from_estimates(forward(), log)
    result = Trajectory.from_estimates(tracked(smoothed(), len(log), "Smoothing", progress), log)
    kept = ("innovation", "innovation_std", "nis", "log_likelihood")
    return replace(result, **{name: getattr(guided, name) for name in kept})


def _solve(guide: WindowSolver, window: Window, newest: Array) -> tuple[Outcome, Array]:
    """Solve the whole log's window in place, and give its covariances."""
    stages = len(window.data)
    budget = _LARGE_BUDGET if guide.problem.system.large else _BUDGET
    restarts = guide.settings.restarts and stages <= budget
    starts = math.ceil(budget / stages)
    settings = guide.settings._replace(horizon=stages - 1, restarts=restarts, starts=starts, revisions=_REVISIONS)
    solver = guide.for_whole_log(settings)
    window.memory = np.zeros_like(solver.work.memory)
    solution = solver.solve(window, newest, np.empty_like(newest), restarts)
    if not solution.usable:
        raise SolverError(f"{solver.failure(solution)}.")
    if (P := solver.covariances(window)) is None:
        raise SolverError("The covariances are not finite.")
    # The cost is the whole log's, so no row has readings to hold it against.
    return outcome_of(solution, solver)._replace(readings=0), P
