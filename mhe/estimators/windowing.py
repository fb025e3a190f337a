"""The method of MHE: solve the window at each reading, and slide it at each move."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.algebra.system import System
from mhe.arrays import Array
from mhe.errors import NotFiniteError, SolverError
from mhe.estimators.method import Method
from mhe.filtering.kernels import Prediction
from mhe.filtering.prediction import FlowFilter
from mhe.filtering.projection import Projection
from mhe.history.checkpoint import settings
from mhe.history.state import MISSED, OK, REPAIRED, Outcome, State
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout
from mhe.window.arrival import ArrivalCost
from mhe.window.losses import Loss
from mhe.window.problem import Problem, Settings, Solution
from mhe.window.restarts import Restarts, may_have_several_minima
from mhe.window.sliding import Slider
from mhe.window.solving import WindowSolver
from mhe.window.window import Columns, Window


class Options(NamedTuple):
    """The checked arguments of ``MHE``."""

    cost: ArrivalCost
    loss: Loss
    solving: Settings
    w_bounds: tuple[Array, Array] | None
    v_bounds: tuple[Array, Array] | None
    on_failure: str


class Windowing(Method):
    def __init__(self, model: Model, options: Options, compiler: Compiler) -> None:
        system, self._options, self._model = System(model, compiler, options.w_bounds, options.v_bounds), options, model
        kernels = self.filter = FlowFilter(system, Linearized(), compiler)
        problem, layout = Problem(system, options.loss), kernels.layout
        self._slider = Slider(problem, options.cost, kernels.effort, compiler)
        self.solver = WindowSolver(problem, options.solving, self._slider.layout, layout, kernels.effort, compiler)
        self._restarts = (
            Restarts(self.solver) if options.solving.restarts and may_have_several_minima(problem) else None
        )
        self._mean, self._outside, self._repaired = layout["mean"], layout["outside"].start, layout["repaired"].start
        self._project = Projection(model, layout)
        self._weight = Kernel("weight", [r := ca.SX.sym("r", system.ny)], [options.loss.weight(r)])

    def first_window(self) -> Window:
        system = self.filter.system
        unread = self.filter.reading(
            np.full(system.ny, np.nan), np.append(np.zeros(len(self._model.inputs)), system.equations.guesses)
        )
        columns = Columns(system, self._options.solving.horizon + 1, unread)
        return Window.first(columns, self._slider.start, self._clip(self._model.x0), self.solver.width)

    def stored(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        (cost, loss, solving, *bounds, _), problem = self._options, self.solver.problem
        method = {
            "estimator": "MHE",
            "horizon": solving.horizon,
            "arrival_cost": cost.name,
            "loss": type(loss).__name__,
        }
        method |= {f"arrival_cost.{name}": value for name, value in settings(cost).items()}
        method |= {f"loss.{name}": value for name, value in settings(loss).items()}
        method |= {
            name: it and np.array(it).tolist() for name, it in zip(("w_bounds", "v_bounds"), bounds, strict=True)
        }
        return method, {"belief": self.filter.layout, "arrival": self._slider.layout, **problem.layouts}

    def follow(self, state: State, prediction: Prediction) -> tuple[Window, Outcome]:
        x = prediction.belief[self._mean]
        if prediction.belief.item(self._outside):
            x = self._clip(x)
        try:
            window, sound = self._slider.slide(_window(state), prediction.interval, prediction.effort.level, x)
        except NotFiniteError:
            raise self.filter.hopeless(prediction.belief) from None
        outcome = REPAIRED if window.arrival.item(self._repaired) else OK
        if not sound:
            outcome = self._failed(
                f"The {self._options.cost.name} arrival cost was not finite", "The ekf one stood in."
            )
        return window, outcome

    def refine(self, state: State, filtered: Array, reading: Array) -> tuple[State, Outcome]:
        return self._solve(state, _window(state).read(reading), filtered, self._restarts)

    def restrain(self, state: State, u: Array) -> tuple[State, Outcome]:
        """While the prediction is feasible it extends the last solution at no cost, and so is the optimum."""
        outside, limited = state.belief.item(self._outside), self.solver.has_limits
        if not (outside or limited):
            return state, OK
        window = _window(state).under(u)
        if outside > 1e-9 or max(self.solver.excess(window)) > 1e-8:
            return self._solve(state, window, state.belief)
        belief = state.belief.copy()
        belief[self._mean] = self._clip(belief[self._mean])
        return state.holding(belief, window), OK

    def _solve(
        self, state: State, window: Window, filtered: Array, restarts: Restarts | None = None
    ) -> tuple[State, Outcome]:
        """Solve a window that is this call's own, and record the result in it."""
        window, solution = self.solver.solve(window, filtered)
        if restarts and solution.belief is not None:
            window, solution = restarts.reconsider(window, solution, filtered)
        if solution.belief is None:
            return self._stand_in(state, window, solution)
        window.solved(solution.iterate, solution.memory, solution.belief[self._mean])
        message = f"{solution.limit} {solution.note}".strip() if solution.limit else solution.note
        outcome = Outcome("unconverged" if solution.limit else "ok", message, solution.solver, solution.misfit)
        return state.holding(solution.belief, window), outcome if solution.accurate else MISSED.then(outcome)

    def _stand_in(self, state: State, window: Window, solution: Solution) -> tuple[State, Outcome]:
        """Record a filter step in place of a solution. Nothing of the failed solve is kept."""
        remedy = "A filter step within the bounds stood in."
        outcome = (
            self._failed(solution.failure, remedy)
            if solution.failure
            else Outcome("unconverged", f"{solution.limit} {remedy}")
        )
        belief = self._filter_step(state.belief, window.newest_reading())
        window.failed(belief[self._mean], suspect=bool(solution.failure))
        return state.holding(belief, window), outcome

    def _filter_step(self, predicted: Array, reading: Array) -> Array:
        """The EKF's update, with each innovation cut to what the loss lets through, then projected."""
        kernels, places = self.filter, self.filter.system.reading
        report = kernels.correct(predicted, reading)[1]
        innovation, std = report[kernels.report["value"]], report[kernels.report["std"]]
        reading = reading.copy()
        reading[places["y"]] -= np.maximum(1 - self._weight(innovation / std)[0], 0) * innovation
        return self._project(kernels.correct(predicted, reading)[0], reading[places["u"]])[0]

    def _failed(self, reason: str, remedy: str) -> Outcome:
        if self._options.on_failure == "raise":
            raise SolverError(f"{reason}.")
        return Outcome("fallback", f"{reason}. {remedy}")

    def _clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self._model.lower), self._model.upper)


def _window(state: State) -> Window:
    assert state.window is not None
    return state.window
