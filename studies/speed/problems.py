"""The problems of the benchmark. Every contender gets the same Runge-Kutta steps, noises, bounds and logs."""

from functools import cache
from typing import NamedTuple

import casadi as ca
import numpy as np

import mhe
from arrival_cost import FixedArrival
from models import batch_reactor, chain, cstr

# The samples that count, after those that fill the window.
TIMED = 110


class Problem(NamedTuple):
    """``plant`` names an entry of ``_plants``."""

    plant: str
    horizon: int

    @property
    def model(self) -> mhe.Model:
        return _plants(self.plant)[0]

    def log(self, seed: int) -> mhe.Log:
        _, truth, x0 = _plants(self.plant)
        samples = self.horizon + 1 + TIMED
        feed = 1 + 0.5 * np.sin(np.arange(samples) / 10) if truth.inputs else None
        return mhe.simulate(truth, samples, x0=x0, u=feed, seed=seed)

    def functions(self) -> tuple[ca.Function, ca.Function]:
        """``step(x, u)`` and ``output(x)`` for the peers."""
        model = self.model
        assert isinstance(model.integrator, mhe.RK4)
        x, u = ca.SX.sym("x", len(model.states)), ca.SX.sym("u", len(model.inputs))
        ahead, h, f = x, model.dt / model.integrator.steps, model.dynamics
        for _ in range(model.integrator.steps):
            k1 = f(ahead, u)
            k2 = f(ahead + h / 2 * k1, u)
            k3 = f(ahead + h / 2 * k2, u)
            ahead = ahead + h / 6 * (k1 + f(ahead + h * k3, u) + 2 * (k2 + k3))
        return ca.Function("step", [x, u], [ahead]), ca.Function("output", [x], [model.equations.output(x, 0, 0)])

    def under_constant(self, P: np.ndarray) -> mhe.MHE:
        """Ours, with a constant arrival covariance as the peers have."""
        return mhe.MHE(self.model.replace(P0=P), self.horizon, FixedArrival(P), "riccati")

    def arrival_covariance(self) -> np.ndarray:
        """A well-chosen constant for a peer: the multiple of the EKF's last that does best on a log not timed.

        The peers fill their first window with copies of the first sample, and a heavy weight is slow to forget them.
        So the trial starts in that way too.
        """
        short = Problem(self.plant, min(self.horizon, 20))
        estimator, log = mhe.EKF(self.model), short.log(seed=999)
        estimator.run(log)
        settled = estimator.predict().P
        rows = [0] * short.horizon + list(range(len(log)))
        padded = mhe.Log(None, np.asarray(log.u)[rows], log.y[rows])

        def error(P: np.ndarray) -> float:
            x = short.under_constant(P).run(padded).x[short.horizon :]
            return float(np.mean((x - np.asarray(log.x))[short.horizon + 1 :] ** 2))

        return min((factor * settled for factor in (0.01, 0.1, 1, 10, 100)), key=error)

    def __str__(self) -> str:
        return f"{self.plant}, N = {self.horizon:,}"


@cache
def _plants(name: str) -> tuple[mhe.Model, mhe.Model, list[float] | None]:
    """The estimators' model, the true plant, and its first state."""
    if name == "CSTR":
        return cstr.model.replace(integrator=mhe.RK4(8)), cstr.model, cstr.STEADY_STATE
    if name.startswith("chain of"):
        model = chain.chain(int(name.split()[-1])).replace(integrator=mhe.RK4(1))
        return model, model, None
    # A fair prior: from the misleading one, a constant arrival cost does not recover.
    model = batch_reactor.model.replace(integrator=mhe.RK4(1), x0=[0.45, 0.08, 0.03], P0=0.0025)
    if name == "saturated reactor":
        model = model.replace(bounds={"cA": (0, None), "cB": (0, None), "cC": (0, 0.3)})
    return model, model.replace(Q=0), batch_reactor.TRUE_X0
