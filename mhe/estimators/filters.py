"""The extended and unscented Kalman filters."""

from mhe.algebra.kalman import Linearized, Rule
from mhe.algebra.unscented import RootKind, Unscented
from mhe.arrays import Array
from mhe.estimators.base import Estimator
from mhe.estimators.checkpoint import Format, settings
from mhe.estimators.filtering import Filter
from mhe.estimators.gate import Gate
from mhe.estimators.projection import Projection
from mhe.estimators.state import OK, Outcome, State
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler

_INFEASIBLE = Outcome("fallback", "No state within reach meets the constraints; only the bounds were kept.")


class _KalmanFilter(Estimator):
    _settings = ("_rule", "_constrain")

    def __init__(
        self, model: Model, rule: Rule, constrain: bool, jit: bool, gate: float | Gate | None, history: int
    ) -> None:
        super().__init__(model, jit, gate, history)
        self._rule, self._constrain = rule, constrain
        self._build()
        self.reset()

    def _build_filter(self, compiler: Compiler) -> Filter:
        kernels = Filter(self.model, self._rule, compiler)
        self._project = Projection(self.model, kernels.layout) if self._constrain else None
        return kernels

    def _refine(self, state: State, filtered: Array, reading: Array) -> tuple[State, Outcome]:
        return self._restrain(state.holding(filtered))

    def _restrain(self, state: State) -> tuple[State, Outcome]:
        if self._project is None:
            return state, OK
        belief, feasible = self._project(state.belief, self._no_input if state.u is None else state.u)
        return state.holding(belief), OK if feasible else _INFEASIBLE

    def _format(self) -> Format:
        method = {"estimator": "EKF" if isinstance(self, EKF) else "UKF", "constrain": bool(self._constrain)}
        return Format(self.model, method | settings(self._rule), {"belief": self._filter.layout}, self._blank)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r}, constrain={self._constrain})"


class EKF(_KalmanFilter):
    """The extended Kalman filter, in square-root form.

    Args:
        model: The plant.
        constrain: Move each estimate to the most likely state within the model's bounds and constraints.
            Without it they are ignored.
        jit: Compile the numerical work to machine code.
        gate: Reject readings further than this many standard deviations from their prediction; or a ``Gate``.
        history: How many samples back a late reading may lie.
    """

    def __init__(
        self,
        model: Model,
        *,
        constrain: bool = False,
        jit: bool = False,
        gate: float | Gate | None = None,
        history: int = 100,
    ) -> None:
        super().__init__(model, Linearized(), constrain, jit, gate, history)


class UKF(_KalmanFilter):
    """The unscented Kalman filter, in square-root form.

    The sigma points lie ``alpha √(n + kappa)`` along the columns of a root of the covariance.

    Args:
        model: The plant.
        constrain: As for ``EKF``; likewise ``jit``, ``gate`` and ``history``.
        alpha: Scales the points' distance from the mean.
        beta: Extra weight for the centre in the covariance; 2 suits a Gaussian.
        kappa: Widens the points. None means ``n + kappa = 3``.
        root: ``"cholesky"`` or ``"symmetric"``.
    """

    def __init__(
        self,
        model: Model,
        *,
        constrain: bool = False,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float | None = 0.0,
        root: RootKind = "cholesky",
        jit: bool = False,
        gate: float | Gate | None = None,
        history: int = 100,
    ) -> None:
        super().__init__(model, Unscented(alpha, beta, kappa, root), constrain, jit, gate, history)
