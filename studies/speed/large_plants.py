"""The large plants, their logs, and the weights that do-mpc gets on them."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.optimize import least_squares

import mhe

HORIZON = 10


class Tuning(NamedTuple):
    """What suits do-mpc on a plant, by trials on a log that is not timed.

    Its arrival covariance is ``factor`` times a Kalman filter's, or only the ``diagonal`` of that.
    ``tuned`` gives it the IPOPT options of our own warm start.
    """

    factor: float = 1
    diagonal: bool = False
    tuned: bool = True


class Plant(NamedTuple):
    """``module`` names a file in ``models``. With a ``size``, its function of the same name builds the model."""

    name: str
    module: str
    size: int | None = None
    tuning: Tuning = Tuning()
    contenders: tuple[str, ...] = ("riccati", "ipopt", "EKF", "UKF", "do-mpc")
    samples: int = 40
    rounds: int = 3

    def builder(self) -> Callable[[], mhe.Model]:
        """What there is to time of building the model. A file with no function for that builds it on import."""
        if self.size is None:
            return lambda: self._file().model
        build = getattr(self._file(), self.module)
        return lambda: build(self.size)

    def for_do_mpc(self) -> mhe.Model:
        """The network is written out in SX for it, which halves its step."""
        return self._file().network(self.size, ca.SX) if self.module == "network" else self.builder()()

    def logs(self) -> list[mhe.Log]:
        model, u = self.builder()(), self._file().inputs(self.samples)
        return [mhe.simulate(model, self.samples, u=u, seed=seed) for seed in range(self.rounds)]

    def _file(self) -> ModuleType:
        return importlib.import_module(f"models.{self.module}")


# On the rods, a full arrival weight only lengthens do-mpc's build, and IPOPT's own options are the faster.
_ROD = Tuning(diagonal=True, tuned=False)
PLANTS = [
    Plant("column of 32", "column"),
    Plant("column of 82", "column_a"),
    Plant("rod of 100", "rod", 100, _ROD),
    Plant("rod of 300", "rod", 300, _ROD, samples=24, rounds=2),
    Plant("rod of 1,000", "rod", 1000, contenders=("riccati", "EKF"), samples=16, rounds=1),
    Plant("network", "network", 32, Tuning(factor=10)),
    Plant("quadrotor", "quadrotor", tuning=Tuning(diagonal=True)),
]


def peer_weights(model: mhe.Model, tuning: Tuning) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """do-mpc's arrival covariance, the covariance of its noise on ``dx/dt``, and its input before the first sample.

    Its first window pretends that the plant has been at rest, so that input is the one that best holds ``x0`` still.
    """
    assert model.Q is not None
    dynamics, n = model.dynamics, len(model.states)
    rest = least_squares(lambda u: dynamics(model.x0, u).full().ravel(), np.ones(len(model.inputs))).x
    x = ca.SX.sym("x", n)
    slopes = [ca.jacobian(value, x) for value in (dynamics(x, rest), model.equations.output(x, 0, 0))]
    A, C = (slope.full() for slope in ca.Function("slopes", [x], slopes)(model.x0))
    F, G = np.hsplit(expm(model.dt * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n], 2)

    # A recursion, because the algebraic Riccati equation has no solution for the quadrotor, whose heading is unseen.
    predicted = model.P0
    for _ in range(4 * HORIZON):
        P = predicted - predicted @ C.T @ np.linalg.solve(C @ predicted @ C.T + model.R, C @ predicted)
        predicted = F @ P @ F.T + model.Q
    arrival = tuning.factor * (np.diag(P.diagonal()) if tuning.diagonal else P)

    # A noise w held on dx/dt moves the next state by G w. The whole of this weight slows do-mpc, for the same error.
    weight = G.T @ np.linalg.solve(model.Q, G)
    return arrival, np.diag(1 / weight.diagonal()), rest
