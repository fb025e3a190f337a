"""Moving horizon estimation."""

from collections.abc import Callable
from functools import partial
from typing import Any

from mhe.estimators.base import Estimator
from mhe.estimators.building import Build
from mhe.estimators.windowing import Options, Windowing
from mhe.filtering.gate import Gate
from mhe.model import values
from mhe.model.model import Bounds, Model, require_model
from mhe.window import arrival, losses
from mhe.window.arrival import ArrivalCost
from mhe.window.losses import Loss
from mhe.window.problem import LONG, Settings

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
        jit: Compile to machine code. With ``"riccati"``, whole steps then run in the C that ``export`` writes.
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
        cost, loss = arrival.resolve(arrival_cost), losses.resolve(loss)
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
