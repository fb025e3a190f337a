"""The method of MHE: solve the window at each reading, and slide it at each move."""

import logging
from collections.abc import Hashable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.algebra.system import System
from mhe.arrays import Array
from mhe.arrivals import resolve
from mhe.errors import ModelError, NotFiniteError, SolverError
from mhe.estimators.method import Method
from mhe.filtering.equalities import ON, Equalities
from mhe.filtering.kernels import Prediction
from mhe.filtering.prediction import FlowFilter
from mhe.filtering.projection import Projection, projection_exports
from mhe.history.checkpoint import settings
from mhe.history.state import CONTRADICTED, MISSED, OK, REPAIRED, Outcome, State
from mhe.history.timeline import Jump
from mhe.model.adjustable import adjustable
from mhe.model.domain import defined_input
from mhe.model.model import Model
from mhe.model.values import Names, listed
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports, Routine, given
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout
from mhe.solvers.solution import Settings, Solution, notes
from mhe.solvers.solver import WindowSolver
from mhe.solvers.workspace import Workspace
from mhe.window.arrival import ArrivalCost, takes_matrices
from mhe.window.losses import Loss
from mhe.window.problem import Problem
from mhe.window.sliding import Slider
from mhe.window.window import Columns, Standing, Window

logger = logging.getLogger("mhe")


class Options(NamedTuple):
    """The checked arguments of ``MHE``."""

    cost: ArrivalCost
    loss: Loss
    solving: Settings
    w_bounds: tuple[Array, Array] | None
    v_bounds: tuple[Array, Array] | None
    on_failure: str
    noises: tuple[Names, Names]  # those that the bounds are of


class Windowing(Method):
    def __init__(self, options: Options, model: Model, compiler: Compiler) -> None:
        for what, names, own in zip("wv", options.noises, (model.w_names, model.v_names), strict=True):
            if getattr(options, f"{what}_bounds") and own != names:
                raise ModelError(f"{what}_bounds are of the noises {listed(names)}, but this model has {listed(own)}.")
        for name in model.saturation:
            if options.v_bounds and np.isfinite(options.v_bounds)[:, model.outputs.index(name)].any():
                raise ModelError(f"{name!r} has a saturation, so it cannot have v_bounds. Drop one of the two.")
        # A plug-in may read any number off the model, and expects no more in u than the inputs.
        self._options, self._adjustable = options, takes_matrices(options.cost)
        equations = adjustable(model) if self._adjustable else None
        system = System(model, compiler, options.w_bounds, options.v_bounds, equations)
        kernels = self.filter = FlowFilter(system, Linearized(), compiler)
        problem = Problem(system, options.loss)
        layout = kernels.layout
        self._slider = Slider(problem, options.cost, resolve("ekf"), kernels.control, compiler)
        work = Workspace(problem, options.solving.horizon + 1, self._slider.layout, layout)
        self.solver = WindowSolver(problem, work, options.solving, kernels.control, compiler)
        self.equalities = Equalities(kernels, problem.manifold, compiler) if problem.manifold else None
        self._project = Projection(system, layout, self.equalities)
        self._weight = Kernel("weight", [r := ca.SX.sym("r", system.ny)], [options.loss.weight(r)])
        self._mean = layout["mean"]
        self._outside = layout["outside"].start
        self._repaired = layout["repaired"].start
        self._u = system.reading["u"]

    def exports(self) -> Exports:
        model = self.filter.model
        problem = self.solver.problem
        window = self.first_window(model.x0, np.eye(len(model.states)))
        belief = np.zeros(self.filter.layout.size)
        x = given(len(model.states))
        own: Exports = {
            "STAGES": len(window.data),
            "ITERATE": problem.iterate.size,
            "IDLE": Standing.IDLE,
            "RAISES": self._options.on_failure == "raise",
            "HAS_LIMITS": self.solver.limits.exist,
            "weight": self._weight,
            "solve": Routine(self.solver.solve, {"window": window, "newest": belief, "belief": belief}),
            "iterations": Routine(self.solver.work.count_iterations),
            "handed_over": Routine(self.solver.work.has_handed_over),
            "usable": Routine(Solution.usable.fget, {"self": Solution}),  # type: ignore[attr-defined]
            "converged": Routine(Solution.converged.fget, {"self": Solution}),  # type: ignore[attr-defined]
            "record_solution": Routine(Window.solved, {"self": window, "x": x}),
            "record_failure": Routine(Window.failed, {"self": window, "x": x}),
            "needs_solve": Routine(self._needs_solve, {"window": window, "predicted": belief, "imposed": belief}),
        }
        return own | problem.data.places("DATA") | self._slider.exports() | projection_exports(self._project)

    def form(self, model: Model) -> Hashable:
        # Under bounds on their noise, sigma points are drawn for the model's own R.
        return (super().form(model), self._options.v_bounds and model.R.tobytes()) if self._adjustable else model

    def first_window(self, mean: Array, root: Array) -> Window:
        system = self.filter.system
        u = defined_input(system.equations, self._clip(mean))
        columns = Columns(system, self._options.solving.horizon + 1, self.filter.reading(np.full(system.ny, np.nan), u))
        arrival = self._slider.start(system, mean, root, u)
        return Window.first(columns, arrival, self._clip(mean), self.solver.work.memory.shape[1])

    def stored(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        (cost, loss, solving, *bounds, _, _), problem = self._options, self.solver.problem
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
        return self._slide(_window(state), prediction.interval, prediction.choice.level, x, prediction.belief)

    def jump(self, state: State, u: Array, jump: Jump, after: Array) -> tuple[Window, Outcome]:
        window, outcome = _window(state), OK
        for k, interval in enumerate(window.columns.jumps(u, jump.change, jump.spread)):
            window, step = self._slide(
                window.unlimited() if k else window, interval, 0, self._clip(after[self._mean]), after
            )
            outcome = outcome.then(step)
        return window, outcome

    def _slide(self, window: Window, interval: Array, level: int, x: Array, belief: Array) -> tuple[Window, Outcome]:
        try:
            window, sound = self._slider.slide(window, interval, level, x)
        except NotFiniteError:
            raise self.filter.hopeless(belief) from None
        outcome = REPAIRED if window.arrival.item(self._repaired) else OK
        if not sound:
            outcome = self._failed(
                f"The {self._options.cost.name} arrival cost was not finite", "The ekf one stood in."
            )
        return window, outcome

    def refine(self, state: State, filtered: Array, reading: Array, ends: Array | None) -> tuple[State, Outcome]:
        if self.equalities:
            # The belief sets the problem's units, which a state that the equalities pin down would lack.
            filtered = self.filter.correct(state.belief, reading)[0]
        return self._solve(state, _window(state).read(reading, ends), filtered, restarts=True)

    def free(self, state: State) -> bool:
        # A sample that has had a reading is solved already, and that reading must keep its own input.
        return state.read or not (state.belief.item(self._outside) or self.solver.limits.exist or self.equalities)

    def restrain(self, state: State, u: Array) -> tuple[State, Outcome]:
        """While the prediction is feasible it extends the last solution at no cost, and so is the optimum."""
        window = _window(state).under(u)
        belief = state.belief.copy()
        outcome = OK
        if self.equalities:
            belief, agrees = self.equalities(belief, u)
            outcome = OK if agrees else CONTRADICTED
        if self._needs_solve(window, state.belief, belief):
            state, step = self._solve(state, window, state.belief, restarts=False)
            return state, outcome.then(step)
        belief[self._mean] = self._clip(belief[self._mean])
        return state.holding(belief, window), outcome

    def _needs_solve(self, window: Window, predicted: Array, imposed: Array) -> bool:
        """Whether a prediction is infeasible. ``imposed`` is the same belief, given the equalities."""
        if self.equalities is not None and not self.equalities.near(imposed, predicted[self._mean], ON):
            return True
        return predicted.item(self._outside) > ON or not self.solver.meets_limits(window)

    def _solve(self, state: State, window: Window, filtered: Array, restarts: bool) -> tuple[State, Outcome]:
        """Solve a window that is this call's own, and record the result in it."""
        belief = np.empty_like(filtered)
        logger.debug("Solving the window at t = %g", state.t)
        solution = self.solver.solve(window, filtered, belief, restarts)
        if not solution.usable:
            return self._stand_in(state, window, solution)
        if self.equalities:
            # In the window they give a little.
            belief = self.equalities(belief, window.newest_reading()[self._u], known=True)[0]
            belief[self._mean] = self._clip(belief[self._mean])
        window.solved(belief[self._mean])
        return state.holding(belief, window), outcome_of(solution, self.solver)

    def _stand_in(self, state: State, window: Window, solution: Solution) -> tuple[State, Outcome]:
        """Record a filter step in place of a solution. Nothing of the failed solve is kept."""
        reason = self.solver.failure(solution)
        remedy = "A filter step within the bounds stood in."
        outcome = self._failed(reason, remedy) if solution.failed else Outcome("unconverged", f"{reason}. {remedy}")
        belief = self._filter_step(state.belief, window.newest_reading())
        window.failed(belief[self._mean], suspect=solution.failed)
        return state.holding(belief, window), outcome._replace(iterations=self.solver.work.count_iterations())

    def _filter_step(self, predicted: Array, reading: Array) -> Array:
        """The EKF's update, with each innovation cut to what the loss lets through, then projected."""
        kernels, places = self.filter, self.filter.system.reading
        u = reading[self._u]
        predicted = self.equalities.before(predicted, u)[0] if self.equalities else predicted
        report = kernels.correct(predicted, reading)[1]
        innovation, std = report[kernels.report["value"]], report[kernels.report["std"]]
        reading = reading.copy()
        reading[places["y"]] -= np.maximum(1 - self._weight(innovation / std)[0], 0) * innovation
        belief = kernels.correct(predicted, reading)[0]
        belief = self.equalities(belief, u, known=True)[0] if self.equalities else belief
        return self._project(belief, u)[0]

    def _failed(self, reason: str, remedy: str) -> Outcome:
        if self._options.on_failure == "raise":
            raise SolverError(f"{reason}.")
        return Outcome("fallback", f"{reason}. {remedy}")

    def _clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.filter.model.lower), self.filter.model.upper)


def outcome_of(solution: Solution, solver: WindowSolver) -> Outcome:
    """Of the solver's last solve, which has given this usable solution."""
    outcome = Outcome(
        "ok" if solution.converged else "unconverged",
        notes(solution, solver.budget),
        "ipopt" if solution.by_ipopt else "riccati",
        solver.work.count_iterations(),
        solution.cost,
        solution.readings,
    )
    return outcome if solution.accurate else MISSED.then(outcome)


def _window(state: State) -> Window:
    assert state.window is not None
    return state.window
