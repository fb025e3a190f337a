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
    """The extended Kalman filter, in square-root form. On a model with ``Qc`` it is the hybrid EKF.

    Args:
        model: The plant.
        constrain: Move each estimate to the most likely state within the model's bounds and constraints.
            Without it they are ignored.
        order: 2 adds what the model's curvature does to the mean and the covariance.
        sequential: Take the channels of a reading one at a time, each linearised at the latest estimate.
        integrator: ``NIRK()`` or ``CVODES()``, to integrate the mean and covariance of an ``ode`` in adaptive
            steps. By default the model's integrator serves.
        jit: Compile to machine code. Whole steps then run in the C that ``export`` writes.
        gate: Reject readings further than this many standard deviations from their prediction; or a ``Gate``.
        history: How many samples back a late reading may lie.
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
        obstacle = f"The integrator {integrator!r} cannot be exported. Leave it out, and the model's own serves."
        build = Build(partial(Projecting, rule, integrator, method), obstacle if integrator else "")
        super().__init__(model, build, jit, gate, history)


class UKF(_KalmanFilter):
    """The unscented Kalman filter, in square-root form.

    The sigma points lie ``alpha √(n + kappa)`` along the columns of a root of the covariance.

    Args:
        model: The plant.
        constrain: True is as for ``EKF``. ``"qp"`` also keeps each corrected sigma point within the limits.
        clip: Move the sigma points onto the bounds before they go through the dynamics. Alone, this does not
            keep the estimate within them.
        augmented: Draw the points over the noises too, so that ``n`` counts ``x``, ``w`` and ``v``, and use one
            set for a prediction and the update after it.
        alpha: Scales the points' distance from the mean.
        beta: Extra weight for the centre in the covariance; 2 suits a Gaussian.
        kappa: Widens the points. None means ``n + kappa = 3``.
        root: ``"cholesky"`` or ``"symmetric"``.
        jit: As for ``EKF``; likewise ``gate`` and ``history``.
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
        super().__init__(model, Build(partial(Projecting, rule, None, method)), jit, gate, history)
