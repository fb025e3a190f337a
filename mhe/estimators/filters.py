"""The extended and unscented Kalman filters."""

from functools import partial
from typing import Literal

from mhe.algebra.kalman import Linearized
from mhe.algebra.second_order import SecondOrder
from mhe.algebra.sequential import Sequential
from mhe.algebra.unscented import RootKind, Unscented
from mhe.errors import ModelError
from mhe.estimators.base import Estimator
from mhe.estimators.building import Build
from mhe.estimators.projecting import Projecting
from mhe.filtering.gate import Gate
from mhe.history.checkpoint import settings
from mhe.integration.moments import MomentSolver
from mhe.model import values
from mhe.model.model import Model, require_model
from mhe.runtime.opaque import opaque_in


class _KalmanFilter(Estimator):
    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r}, constrain={self._format().method['constrain']!r})"


class EKF(_KalmanFilter):
    """The extended Kalman filter, in square-root form: it propagates a Cholesky factor of the covariance.

    The Jacobians come from automatic differentiation. On a model with ``Qc`` it is the hybrid (continuous-discrete)
    EKF, which integrates the covariance along with the state.

    Args:
        model: The model of the plant.
        constrain: Project each estimate onto the model's bounds and constraints, to the feasible state that is most
            likely under its covariance. By default they are ignored.
        order: 2 gives the second-order EKF, which adds the terms of the model's Hessians to the mean and covariance.
        sequential: Process the outputs of a measurement one at a time, each linearised at the latest estimate.
        integrator: ``NIRK()`` or ``CVODES()``, to integrate the mean and covariance of an ``ode`` in adaptive
            steps. By default the model's own integrator is used.
        jit: Compile to machine code, which needs a C compiler. Where it can, it runs whole steps in the C code that
            ``export`` writes.
        gate: Reject a reading that is more than this many standard deviations from its prediction. Pass a ``Gate`` to
            set how many in a row may be rejected.
        history: How many samples late a reading may arrive and still be used.
    """

    def __init__(
        self,
        model: Model,
        *,
        constrain: bool = False,
        order: int = 1,
        sequential: bool = False,
        integrator: MomentSolver | None = None,
        jit: bool = False,
        gate: float | Gate | None = None,
        history: int = 100,
    ) -> None:
        require_model(model)
        if constrain not in (False, True):
            raise ModelError(f"constrain must be True or False; got {constrain!r}.")
        if not isinstance(integrator, MomentSolver | None):
            raise ModelError(f"integrator must be mhe.NIRK() or mhe.CVODES(); got {integrator!r}. Others go to Model.")
        order = values.count("order", order, 1, 2)
        if order == 2 and integrator is not None:
            raise ModelError("order=2 needs the model's own integrator. Leave out one of order and integrator.")
        if order == 2 and opaque_in(model.equations.dynamics, model.equations.output):
            raise ModelError("order=2 needs curvature, which a function marked mhe.numeric lacks. Use the UKF instead.")
        linear = SecondOrder() if order == 2 else Linearized()
        rule = Sequential(linear) if sequential else linear
        method = {"estimator": "EKF", "constrain": bool(constrain), "order": order, "sequential": bool(sequential)}
        obstacle = f"The integrator {integrator!r} cannot be exported. Leave it out to use the model's own."
        build = Build(partial(Projecting, rule, integrator, method), obstacle if integrator else "")
        super().__init__(model, build, jit, gate, history)


class UKF(_KalmanFilter):
    """The unscented Kalman filter, in square-root form.

    For ``n`` states, the sigma points are the mean, and the mean ± ``alpha √(n + kappa)`` times each column of a square
    root of the covariance.

    Args:
        model: The model of the plant.
        constrain: True projects each estimate onto the bounds and constraints, as in ``EKF``. ``"qp"`` also keeps each
            corrected sigma point within them, by a quadratic program for each.
        clip: Clip the sigma points to the bounds before they go through the dynamics. Without ``constrain``, the
            estimate itself may still leave the bounds.
        augmented: Augment the state with the process and measurement noises, so that ``n`` counts ``x``, ``w`` and
            ``v``. The same sigma points are then used for a prediction and for the update after it.
        alpha: Scales the distance of the sigma points from the mean.
        beta: Adds weight to the central point in the covariance. 2 is best for a Gaussian.
        kappa: Spreads the sigma points further. None chooses it so that ``n + kappa = 3``.
        root: The square root to use: ``"cholesky"`` for the Cholesky factor, or ``"symmetric"``.
        jit: Compile to machine code, as in ``EKF``.
        gate: Reject outliers, as in ``EKF``.
        history: How many samples late a reading may arrive and still be used.
    """

    def __init__(
        self,
        model: Model,
        *,
        constrain: bool | Literal["qp"] = False,
        clip: bool = False,
        augmented: bool = False,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float | None = 0.0,
        root: RootKind = "cholesky",
        jit: bool = False,
        gate: float | Gate | None = None,
        history: int = 100,
    ) -> None:
        require_model(model)
        if constrain not in (False, True, "qp"):
            raise ModelError(f"constrain must be True, False or 'qp'; got {constrain!r}. For clipping, pass clip=True.")
        rule = Unscented(alpha, beta, kappa, root, bool(augmented), clip=bool(clip))
        method = {"estimator": "UKF", "constrain": "qp" if constrain == "qp" else bool(constrain), **settings(rule)}
        method["shorten"] = False  # Checkpoints of version 4 record this setting.
        super().__init__(model, Build(partial(Projecting, rule, None, method)), jit, gate, history)
