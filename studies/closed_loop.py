"""MHE feeds a nonlinear MPC, which holds the CSTR's temperature while its feed changes unannounced."""

from typing import Any

import casadi as ca
import numpy as np

import mhe
from models import cstr
from studies.report import Report, grid, legend, markdown

SET_POINT, USUAL_FLOW, UPSET_AT = cstr.STEADY_STATE[1], 30.0, 1.0

# The controller's model has the coolant flow as its input. The plant's feed is an input too, but a secret one.
NOMINAL = cstr.with_inputs("Fw").replace(x0=cstr.STEADY_STATE, Q=[1e-8, 1e-2, 1e-2])
PLANT = cstr.with_inputs("Fw", "CAin", "Tin").replace(Q=0)


class MPC:
    """Plain CasADi. ``dynamics(x, u)`` is dx/dt, over whatever states the estimator has."""

    def __init__(self, dynamics: ca.Function, dt: float, horizon: int = 20) -> None:
        opti, n = ca.Opti(), dynamics.numel_in(0)
        x, flow = opti.variable(n, horizon), opti.variable(1, horizon)
        start, last = opti.parameter(n), opti.parameter()
        # Implicit Euler is stable on this stiff plant, and has its steady states exactly.
        opti.subject_to(ca.diff(ca.horzcat(start, x), 1, 1) == dt * dynamics.map(horizon)(x, flow))
        opti.subject_to(opti.bounded(5, flow, 60))
        # Only the flow's changes cost. A cost on its level would buy an offset.
        opti.minimize(ca.sumsqr(x[1, :] - SET_POINT) + ca.sumsqr(ca.diff(ca.horzcat(last, flow), 1, 1)))
        opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
        self._solve, self._horizon = opti.to_function("mpc", [start, last, x, flow], [flow[0]]), horizon

    def __call__(self, x: np.ndarray, last: float) -> float:
        return float(self._solve(x, last, ca.repmat(x, 1, self._horizon), last))


def control(model: mhe.Model, plant: mhe.Model, steps: int) -> mhe.Log:
    estimator, mpc, flow = mhe.MHE(model, horizon=5), MPC(model.dynamics, model.dt), USUAL_FLOW

    def controller(t: float, y: Any) -> list[float]:
        nonlocal flow
        estimate = estimator.update(y)
        flow = mpc(estimate.x, flow)
        estimator.predict(flow)
        return [flow, *([1, 275] if t < UPSET_AT else [1.04, 280])]

    return mhe.simulate(plant, steps, cstr.STEADY_STATE, controller, seed=0)


def study(steps: int = 200) -> Report:
    """The loop with and without a disturbance state. The feed gets 4% richer and 5 K warmer."""
    offset_free = NOMINAL.with_disturbances(states={"T": mhe.Unknown(variance=1, drift=1)})
    figure, (temperature, coolant) = grid(1, 2, (10, 3.4))
    offsets = {}
    for name, model in {"nominal model": NOMINAL, "with a disturbance on T": offset_free}.items():
        logs = [control(model, plant, steps) for plant in (PLANT.replace(R=1e-16), PLANT)]
        T = [np.asarray(log.x)[:, 1] for log in logs]
        offsets[name] = T[0][-1] - SET_POINT, T[1][steps // 2 :].mean() - SET_POINT
        temperature.plot(logs[1].t, T[1], label=name)
        coolant.step(logs[1].t, np.asarray(logs[1].u)[:, 0], where="post")
    temperature.axhline(SET_POINT, color="k", ls="--", lw=1, label="set point")
    temperature.set(xlabel="time (min)", ylabel="true T (K)")
    coolant.set(xlabel="time (min)", ylabel="coolant flow (L/min)")
    legend(figure)
    header = ["Model", "Final offset, exact sensor (K)", "Mean offset in the second half, noisy sensor (K)"]
    return Report({"closed-loop": markdown(header, [[name, *it] for name, it in offsets.items()])}, figure, offsets)
