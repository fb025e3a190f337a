"""The method of the EKF and the UKF: keep the filter's belief, or move it within the limits."""

from typing import Any

from mhe.algebra.kalman import Rule
from mhe.algebra.manifold import manifold_of
from mhe.algebra.system import System
from mhe.algebra.unscented import Unscented
from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.estimators.method import Method
from mhe.filtering.equalities import Equalities
from mhe.filtering.moments import MomentFilter
from mhe.filtering.prediction import FlowFilter
from mhe.filtering.projection import PointProjection, Projection, projection_exports
from mhe.history.state import CONTRADICTED, INFEASIBLE, OK, Outcome, State
from mhe.integration.moments import MomentSolver
from mhe.model.adjustable import adjustable
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports
from mhe.runtime.layout import Layout


class Projecting(Method):
    """``settings`` are the options that a checkpoint must share, ``constrain`` among them."""

    def __init__(
        self, rule: Rule, solver: MomentSolver | None, settings: dict[str, Any], model: Model, compiler: Compiler
    ) -> None:
        system, self._settings = System(model, compiler, equations=adjustable(model)), settings
        self.filter = MomentFilter(system, rule, compiler, solver) if solver else FlowFilter(system, rule, compiler)
        layout, self._u, self._points = self.filter.layout, system.reading["u"], None
        manifold = manifold_of(system)
        self.equalities = Equalities(self.filter, manifold, compiler) if manifold else None
        self._project = Projection(system, layout, self.equalities) if settings["constrain"] else None
        if self._project and settings["constrain"] == "qp" and isinstance(rule, Unscented):
            self._points = PointProjection(rule, system, layout, self._project, compiler)

    def exports(self) -> Exports:
        found: Exports = {
            "STAGES": 0,
            "CONSTRAINED": self._project is not None,
            "CORRECTS_POINTS": self._points is not None,
            "correct_points": self._points.routine() if self._points else None,
            "unaided": None,
        }
        return found | projection_exports(self._project)

    def refine(self, state: State, filtered: Array, reading: Array, ends: Array | None) -> tuple[State, Outcome]:
        if self._project is None and self.equalities is None:
            return state.holding(filtered), OK
        u = reading[self._u]
        if self._points is not None:
            predicted = self.equalities.before(state.belief, u)[0] if self.equalities else state.belief
            if not self._points.correct(predicted, filtered, reading):
                raise NotFiniteError
        return self.restrain(state.holding(filtered), u, known=True)

    def free(self, state: State) -> bool:
        return self._project is None and self.equalities is None

    def restrain(self, state: State, u: Array, known: bool = False) -> tuple[State, Outcome]:
        belief, agrees = self.equalities(state.belief, u, known) if self.equalities else (state.belief, True)
        outcome = OK if agrees else CONTRADICTED
        if self._project is None:
            return state.holding(belief), outcome
        belief, feasible = self._project(belief, u)
        return state.holding(belief), outcome if feasible else outcome.then(INFEASIBLE)

    def stored(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        return self._settings, {"belief": self.filter.layout}
