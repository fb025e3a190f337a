"""The full-information estimate: one window over a whole log."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.estimators.moving_horizon import MHE
from mhe.filtering.kernels import Prediction
from mhe.history.state import Outcome, State
from mhe.log import Log
from mhe.logs.reading import as_log
from mhe.model.model import Bounds, Model
from mhe.results import Estimate, Trajectory
from mhe.runtime.compiler import Compiler
from mhe.window.losses import Loss
from mhe.window.problem import Problem, Standing, Window
from mhe.window.restarts import FOUND, Restarts
from mhe.window.solving import WindowSolver

# The problem may have several minima. An MHE of this horizon starts it near the right one at little cost.
_GUIDE = 5
# The restarts of the whole log solve about so many stages in all.
_BUDGET = 10_000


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
) -> Trajectory:
    """Estimate every state from all the data, earlier and later, within the bounds and constraints.

    The data are as for ``run``, and the options as for ``MHE``. Row k holds ``x(k|last)`` and its covariance.
    Innovations and the likelihood belong to a pass forward in time, and are those of a short MHE. A lower minimum
    is noted in ``message``: in the row at which that MHE found it, or in the first if a restart of the whole log did.

    Raises:
        SolverError: If the problem cannot be solved.
    """
    guide = _Recorder(model, _GUIDE, "smoothed", loss=loss, w_bounds=w_bounds, v_bounds=v_bounds, restarts=restarts)
    return guide.smooth(as_log(model, y, u, t))


class _Recorder(MHE):
    """An MHE that keeps the stages which leave its window, and so builds up the window of the whole log."""

    def smooth(self, log: Log) -> Trajectory:
        self._departed: list[tuple[Array, Array]] = []
        forward = [(estimate, len(self._departed)) for estimate in self.iterate(log)]
        window, problem = self._whole_window()
        settings = self._solving._replace(horizon=len(window.data) - 1)
        solver = WindowSolver(problem, settings, self._slider.layout, self._filter.layout, Compiler(False))
        window = replace(window, memory=np.zeros((len(window.data), solver.width)))
        window, solution = solver.solve(window, self._state.belief)
        if solution.failure:
            raise SolverError(f"{solution.failure}.")
        if settings.restarts:
            restarts, newest = Restarts(solver), self._state.belief
            starts = restarts.starts(window, solution, newest)[: math.ceil(_BUDGET / len(window.data))]
            window, solution = restarts.lower(window, solution, newest, starts) or (window, solution)

        n, P = len(self.model.states), solver.covariances(window, solution.iterate, self._state.belief)
        estimates: list[Estimate] = []
        for estimate, stage in forward:
            belief = np.concatenate((solution.iterate[stage, :n], P[stage]))
            state = replace(self._state, t=estimate.t, u=window.data[stage, problem.system.reading["u"]], belief=belief)
            message = estimate.message if estimate.message.startswith(FOUND) else ""
            if not estimates:
                message = f"{message} {solution.note}".strip()
            smoothed = self._estimate(state, Outcome("ok", message, solution.solver), None)
            kept = {name: getattr(estimate, name) for name in ("innovation", "innovation_std", "nis", "log_likelihood")}
            estimates.append(replace(smoothed, **kept))
        return Trajectory.from_estimates(estimates, log)

    def _whole_window(self) -> tuple[Window, Problem]:
        last = self._state.window
        assert last is not None
        rows = [*self._departed, *zip(last.data, last.iterate, strict=True)][_GUIDE:]
        data, iterate = (np.array(table) for table in zip(*rows, strict=True))
        data[:, self._data["standing"]] = Standing.NEW
        system = self._filter.systems[int(data[:, self._data["level"]].max())]
        return Window(self._first_window().arrival, data, iterate, last.memory, last.doubt), Problem(system, self._loss)

    def _follow(self, state: State, prediction: Prediction) -> tuple[Window, Outcome]:
        assert state.window is not None
        self._departed.append((state.window.data[0].copy(), state.window.iterate[0].copy()))
        return super()._follow(state, prediction)

    def _smoothed(self, state: State) -> Any:
        return None
