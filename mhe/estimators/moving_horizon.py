"""Moving horizon estimation."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mhe.arrivals import resolve
from mhe.estimators.base import Estimator
from mhe.estimators.building import Build
from mhe.estimators.windowing import Options, Windowing
from mhe.filtering.gate import Gate
from mhe.model import values
from mhe.model.model import Bounds, Model, require_model
from mhe.solvers.solution import Settings
from mhe.window import losses
from mhe.window.arrival import ArrivalCost
from mhe.window.losses import Loss
from mhe.window.problem import LONG

MOST_HORIZON = 100_000


class MHE(Estimator):
    """The moving horizon estimator: constrained least squares over a window of the newest samples.

    At time ``k`` it minimises, over the states from ``j = max(0, k - horizon)`` to ``k``,

        arrival(x(j)) + Σ w(i)' inv(Q) w(i) / 2 for i = j..k-1, + Σ loss(v(i)) for i = j..k

    subject to the model, its bounds and its constraints. ``w`` is the process noise, and ``v`` the measurement residual
    whitened by ``R``. The arrival cost summarises the data before ``j``. Each solve is warm-started from the last.

    Args:
        model: The model of the plant.
        horizon: The number of intervals in the window, which holds ``horizon + 1`` samples. With 0, this is a
            constrained iterated filter.
        arrival_cost: ``"smoothed"``, which is recommended; ``"ekf"`` or ``"ukf"``, the published methods;
            ``"ukf-matched"``, ``"fixed"``, the name of an installed plug-in, or an ``ArrivalCost``.
        solver: ``"ipopt"``; or ``"riccati"``, a much faster Gauss-Newton method that hands over to IPOPT where
            it cannot converge.
        jit: Compile to machine code, which needs a C compiler. With ``"riccati"``, it runs whole steps in the C code
            that ``export`` writes, where it can.
        loss: The cost of each whitened measurement residual: ``"squared"``, ``"huber"``, ``"l1"``, a ``Huber``, or
            a function of one residual.
        w_bounds: ``(lower, upper)`` for the process noise: one pair for all its entries, or a dict by name.
        v_bounds: The same for the measurement noise.
        max_iterations: Stop a solve after this many iterations, and give its estimate the status ``"unconverged"``.
        deadline: Stop a solve after this many seconds, with the same status. The time is checked between iterations.
        on_failure: What to do when a solve fails even from a cold start. ``"fallback"`` takes an EKF step within the
            bounds instead, and ``"raise"`` raises a ``SolverError``.
        gate: Reject a reading that is more than this many standard deviations from its prediction. Pass a ``Gate`` to
            set how many in a row may be rejected.
        history: How many samples late a reading may arrive and still be used. By default it is 100, or the horizon if
            that is longer.
        restarts: When the warm start may have led to a poor local minimum, solve again from other initial guesses and
            keep the lowest cost. There are no restarts if ``max_iterations`` or ``deadline`` is set.
    """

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
        require_model(model)
        values.one_of("solver", solver, ("ipopt", "riccati"))
        values.one_of("on_failure", on_failure, ("fallback", "raise"))
        solving = Settings(
            horizon,
            solver,
            None if max_iterations is None else values.count("max_iterations", max_iterations, 1),
            None if deadline is None else values.number("deadline", deadline, above=0),
            bool(restarts) and max_iterations is None and deadline is None,
        )
        cost, loss = resolve(arrival_cost), losses.resolve(loss)
        on_w, on_v = (
            None if given is None else values.bounds(what, given, names, shared=True)
            for what, given, names in (("w_bounds", w_bounds, model.w_names), ("v_bounds", v_bounds, model.v_names))
        )
        self._options = Options(cost, loss, solving, on_w, on_v, on_failure, (model.w_names, model.v_names))
        build = Build(partial(Windowing, self._options), _obstacle(loss, solving), whole=solver == "riccati")
        super().__init__(model, build, jit, gate, max(100, horizon) if history is None else history)

    @property
    def horizon(self) -> int:
        """The number of intervals in a full window."""
        return self._options.solving.horizon

    @property
    def arrival_cost(self) -> ArrivalCost:
        """The method that sums up the data before the window."""
        return self._options.cost

    def __repr__(self) -> str:
        cost, loss, solving, *_ = self._options
        method = f"horizon={solving.horizon}, arrival_cost={cost.name!r}, solver={solving.solver!r}"
        return f"MHE({self.model!r}, {method}, loss={loss!r})"


def _obstacle(loss: Loss, solving: Settings) -> str:
    """Why this MHE cannot be exported, if it cannot."""
    if loss.kink:
        return (
            f"The loss {loss!r} cannot be exported, because its kink needs IPOPT. Use mhe.Huber with a small threshold."
        )
    if solving.deadline is not None:
        return "A deadline cannot be exported, because the C code reads no clock. Limit its time by max_iterations."
    return f"A horizon of {LONG} or more cannot be exported. Use a shorter one." if solving.horizon >= LONG else ""
