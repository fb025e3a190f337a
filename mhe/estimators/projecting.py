"""The method of the EKF and the UKF: keep the filter's belief, or move it within the limits."""

from typing import Any

from mhe.algebra.kalman import Rule
from mhe.algebra.system import System
from mhe.algebra.unscented import Unscented
from mhe.arrays import Array
from mhe.estimators.method import Method
from mhe.filtering.moments import MomentFilter
from mhe.filtering.prediction import FlowFilter
from mhe.filtering.projection import PointProjection, Projection
from mhe.history.state import OK, Outcome, State
from mhe.integration.moments import MomentSolver
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.layout import Layout

_INFEASIBLE = Outcome("fallback", "No state within reach meets the constraints; only the bounds were kept.")


class Projecting(Method):
    """``settings`` are the options that a checkpoint must share, ``constrain`` among them."""

    def __init__(
        self, model: Model, rule: Rule, solver: MomentSolver | None, settings: dict[str, Any], compiler: Compiler
    ) -> None:
        system, self._settings = System(model, compiler), settings
        self.filter = MomentFilter(system, rule, compiler, solver) if solver else FlowFilter(system, rule, compiler)
        layout, self._u, self._points = self.filter.layout, system.reading["u"], None
        self._project = Projection(model, layout) if settings["constrain"] else None
        if self._project and settings["constrain"] == "qp" and isinstance(rule, Unscented):
            self._points = PointProjection(rule, system, layout, self._project, compiler)

    def refine(self, state: State, filtered: Array, reading: Array) -> tuple[State, Outcome]:
        if self._project is None:
            return state.holding(filtered), OK
        if self._points is not None:
            filtered = self._points(state.belief, filtered, reading, reading[self._u])
        return self.restrain(state.holding(filtered), reading[self._u])

    def restrain(self, state: State, u: Array) -> tuple[State, Outcome]:
        if self._project is None:
            return state, OK
        belief, feasible = self._project(state.belief, u)
        return state.holding(belief), OK if feasible else _INFEASIBLE

    def stored(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        return self._settings, {"belief": self.filter.layout}
