"""Moving horizon estimation."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.estimators.base import Estimator
from mhe.filtering.gate import Gate
from mhe.filtering.kernels import Filter, Prediction, prior_of
from mhe.filtering.projection import Projection
from mhe.history.checkpoint import Format, settings
from mhe.history.state import OK, REPAIRED, Outcome, State
from mhe.model import values
from mhe.model.model import Bounds, Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import NotFiniteError
from mhe.window import arrival, losses
from mhe.window.arrival import ArrivalCost
from mhe.window.losses import Loss
from mhe.window.problem import Problem, Settings, Solution, Standing, Window
from mhe.window.restarts import Restarts
from mhe.window.sliding import Slider
from mhe.window.solving import WindowSolver

MOST_HORIZON = 100_000


class MHE(Estimator):
    """Estimates the state by constrained least squares over the newest samples.

    At time ``k`` it minimises, over the states from ``j = max(0, k - horizon)`` to ``k``,

        arrival(x(j)) + Σ |w(i)|²/2 under Q, for i = j..k-1, + Σ loss(v(i)) under R, for i = j..k

    subject to the model, its bounds and its constraints. The arrival cost sums up the data before ``j``.

    Args:
        model: The plant.
        horizon: The window's intervals; it holds one sample more. Zero is a constrained iterated filter.
        arrival_cost: ``"smoothed"``, which is recommended; ``"ekf"`` or ``"ukf"``, the published methods;
            ``"ukf-matched"``, ``"fixed"``, the name of an installed plug-in, or an ``ArrivalCost``.
        solver: ``"ipopt"``; or ``"riccati"``, a much faster Gauss-Newton method that hands over to IPOPT where
            it cannot converge.
        jit: Compile the numerical work to machine code.
        loss: ``"squared"``, ``"huber"``, ``"l1"``, a ``Huber``, or a function of one whitened residual.
        w_bounds: ``(lower, upper)`` for the process noise: one pair for all, or a dict by name.
        v_bounds: The same for the measurement noise.
        max_iterations: Stop each solve there, and flag its estimate ``"unconverged"``.
        deadline: The same after so many seconds. It is checked between iterations.
        on_failure: When a solve fails even from a cold start: ``"fallback"`` to a filter step within the
            bounds, or ``"raise"`` a ``SolverError``.
        gate: Reject readings further than this many standard deviations from their prediction; or a ``Gate``.
        history: How many samples back a late reading may lie. By default 100, or the horizon if that is longer.
        restarts: Where the minimum that the warm start leads to is in doubt, solve again from other starts, and
            keep the lowest. They are off under ``max_iterations`` or ``deadline``.
    """

    _settings = ("_cost", "_loss", "_solving", "_noise_bounds", "_on_failure")

    def __init__(
        self,
        model: Model,
        horizon: int,
        arrival_cost: str | ArrivalCost = "ekf",
        solver: str = "ipopt",
        jit: bool = False,
        loss: str | Loss | Callable[[Any], Any] = "squared",
        w_bounds: Bounds | tuple[Any, Any] | None = None,
        v_bounds: Bounds | tuple[Any, Any] | None = None,
        max_iterations: int | None = None,
        deadline: float | None = None,
        on_failure: str = "fallback",
        *,
        gate: float | Gate | None = None,
        history: int | None = None,
        restarts: bool = True,
    ) -> None:
        horizon = values.count("horizon", horizon, 0, MOST_HORIZON)
        super().__init__(model, jit, gate, max(100, horizon) if history is None else history)
        values.one_of("solver", solver, ("ipopt", "riccati"))
        values.one_of("on_failure", on_failure, ("fallback", "raise"))
        self._solving = Settings(
            horizon,
            solver,
            None if max_iterations is None else values.count("max_iterations", max_iterations, 1),
            None if deadline is None else values.number("deadline", deadline, above=0),
            bool(restarts) and max_iterations is None and deadline is None,
        )
        self._cost, self._loss, self._on_failure = arrival.resolve(arrival_cost), losses.resolve(loss), on_failure
        self._noise_bounds = [
            None if given is None else values.bounds(what, given, names, shared=True)
            for what, given, names in (("w_bounds", w_bounds, model.w_names), ("v_bounds", v_bounds, model.v_names))
        ]
        self._build()
        self.reset()

    @property
    def horizon(self) -> int:
        """The number of intervals in a full window."""
        return self._solving.horizon

    @property
    def arrival_cost(self) -> ArrivalCost:
        """The method that sums up the data before the window."""
        return self._cost

    def _build_filter(self, compiler: Compiler) -> Filter:
        kernels = Filter(self.model, Linearized(), compiler, *self._noise_bounds)
        problems = [Problem(system, self._loss) for system in kernels.systems]
        unread = kernels.reading(np.full(len(self.model.outputs), np.nan), np.zeros(len(self.model.inputs)))
        slider = self._slider = Slider(problems, self.horizon + 1, self._cost, prior_of(self.model), unread, compiler)
        solving, self._data = self._solving, problems[0].data
        self._solver_at = cache(
            lambda level: WindowSolver(problems[level], solving, slider.layout, kernels.layout, compiler)
        )
        self._lowest, self._restarts_of = self._solver_at(kernels.lowest), cache(Restarts)
        if solving.restarts:
            self._restarts_of(self._lowest)
        self._mean, self._outside = kernels.layout["mean"], kernels.layout["outside"].start
        self._standing, self._filtered = self._data["standing"].start, self._data["filtered"]
        slider.departure(kernels.lowest, False)
        return kernels

    def _format(self) -> Format:
        problem, cost, loss = self._lowest.problem, self._cost, self._loss
        method = {"estimator": "MHE", "horizon": self.horizon, "arrival_cost": cost.name, "loss": type(loss).__name__}
        method |= {f"arrival_cost.{name}": value for name, value in settings(cost).items()}
        method |= {f"loss.{name}": value for name, value in settings(loss).items()}
        for name, bounds in zip(("w_bounds", "v_bounds"), self._noise_bounds, strict=True):
            method[name] = bounds and np.array(bounds).tolist()
        layouts = {"belief": self._filter.layout, "arrival": self._slider.layout, "iterate": problem.iterate}
        layouts |= {
            "data": self._data,
            "data/reading": problem.system.reading,
            "data/interval": problem.system.interval,
        }
        return Format(self.model, method, layouts, self._blank)

    def _first_window(self) -> Window:
        return self._slider.first(self._clip(self.model.x0), self._lowest.width)

    def _follow(self, state: State, prediction: Prediction) -> tuple[Window, Outcome]:
        x = prediction.belief[self._mean]
        if prediction.belief.item(self._outside):
            x = self._clip(x)
        try:
            window, sound = self._slider.slide(_window(state), prediction.interval, prediction.level, x)
        except NotFiniteError:
            raise self._filter.hopeless(prediction.belief) from None
        outcome = REPAIRED if window.arrival.item(self._repaired) else OK
        if not sound:
            outcome = self._failed(f"The {self._cost.name} arrival cost was not finite", "The ekf one stood in.")
        return window, outcome

    def _refine(self, state: State, filtered: Array, reading: Array) -> tuple[State, Outcome]:
        window = _window(state)
        data = window.data.copy()
        data[-1, : len(reading)] = reading
        window = Window(window.arrival, data, window.iterate, window.memory, window.doubt)
        return self._solve(state, window, filtered, self._solving.restarts)

    def _restrain(self, state: State) -> tuple[State, Outcome]:
        """While the prediction is feasible it extends the last solution at no cost, and so is the optimum."""
        window, outside = _window(state), state.belief.item(self._outside)
        if self._lowest.has_limits and state.u is not None:
            window = replace(window, data=window.data.copy())
            window.data[-1, self._filter.systems[0].reading["u"]] = state.u
        if outside > 1e-9 or (self._lowest.has_limits and max(self._solver(window).excess(window)) > 1e-8):
            return self._solve(state, replace(window, data=window.data.copy()), state.belief)
        if outside:
            belief = state.belief.copy()
            belief[self._mean] = self._clip(belief[self._mean])
            return replace(state, belief=belief, window=window), OK
        return (replace(state, window=window) if self._lowest.has_limits else state), OK

    def _solve(self, state: State, window: Window, filtered: Array, restarts: bool = False) -> tuple[State, Outcome]:
        """Solve a window that is this call's own, ``data`` and all, and record the result in it."""
        solver = self._solver(window)
        window, solution = solver.solve(window, filtered)
        if restarts and solution.belief is not None:
            window, solution = self._restarts_of(solver).reconsider(window, solution, filtered)
        if solution.belief is None:
            return self._stand_in(state, window, solution)
        data, window.iterate, window.memory = window.data, solution.iterate, solution.memory
        data[-1, self._filtered] = solution.belief[self._mean]
        if data.item(-1, self._standing) != Standing.RELAXED:  # Limits that were given up must not return.
            data[-1, self._standing] = Standing.SOLVED
        if len(data) > 1 and data.item(-2, self._standing) != Standing.SOLVED:
            data[data[:, self._standing] >= Standing.SUSPECT, self._standing] = Standing.SOLVED
        message = f"{solution.limit} {solution.note}".strip() if solution.limit else solution.note
        outcome = Outcome("unconverged" if solution.limit else "ok", message, solution.solver, solution.misfit)
        return state.holding(solution.belief, window), outcome

    def _stand_in(self, state: State, window: Window, solution: Solution) -> tuple[State, Outcome]:
        """Record a filter step in place of a solution. Nothing of the failed solve is kept."""
        data, remedy = window.data, "A filter step within the bounds stood in."
        if solution.failure:
            outcome = self._failed(solution.failure, remedy)
            data[data[:, self._standing] == Standing.NEW, self._standing] = Standing.SUSPECT
        else:
            outcome = Outcome("unconverged", f"{solution.limit} {remedy}")
        belief, iterate = self._filter_step(state.belief, data[-1, self._data["reading"]]), window.iterate.copy()
        data[-1, self._filtered] = iterate[-1, self._mean] = belief[self._mean]
        return state.holding(belief, replace(window, iterate=iterate)), outcome

    def _filter_step(self, predicted: Array, reading: Array) -> Array:
        """The EKF's update, with each innovation cut to what the loss lets through, then projected."""
        kernels, places = self._filter, self._filter.systems[0].reading
        report = kernels.correct(predicted, reading)[1]
        innovation, std = report[kernels.report["value"]], report[kernels.report["std"]]
        weight = ca.evalf(self._loss.weight(ca.SX(innovation / std))).full().ravel()
        reading = reading.copy()
        reading[places["y"]] -= np.maximum(1 - weight, 0) * innovation
        return self._project(kernels.correct(predicted, reading)[0], reading[places["u"]])[0]

    def _failed(self, reason: str, remedy: str) -> Outcome:
        if self._on_failure == "raise":
            raise SolverError(f"{reason}.")
        return Outcome("fallback", f"{reason}. {remedy}")

    def _solver(self, window: Window) -> WindowSolver:
        """The solver for the finest integrator that any interval of the window needs."""
        if len(self._filter.systems) == 1:
            return self._lowest
        return self._solver_at(max(int(window.data[:, self._data["level"]].max()), self._filter.lowest))

    def _smoothed(self, state: State) -> Array:
        return self._slider.states(_window(state))

    def _clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.model.lower), self.model.upper)

    @cached_property
    def _project(self) -> Projection:
        return Projection(self.model, self._filter.layout)

    def __repr__(self) -> str:
        method = f"horizon={self.horizon}, arrival_cost={self._cost.name!r}, solver={self._solving.solver!r}"
        return f"MHE({self.model!r}, {method}, loss={self._loss!r})"


def _window(state: State) -> Window:
    assert state.window is not None
    return state.window
