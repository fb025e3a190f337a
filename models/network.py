"""Two coupled oscillators with a neural network for what their linear model misses, written in MX matrices."""

from typing import Any

import casadi as ca
import numpy as np

import mhe


def network(width: int, kind: Any = ca.MX) -> mhe.Model:
    """The network has two tanh layers of that width, with seeded random weights. The two positions are read."""
    rng, x, u = np.random.default_rng(0), kind.sym("x", 4), kind.sym("force")
    A = np.array([[0, 1, 0, 0], [-2, -0.5, 1, 0], [0, 0, 0, 1], [1, 0, -2, -0.5]])

    def layer(rows: int, signal: Any) -> Any:
        return ca.DM(rng.normal(size=(rows, signal.numel())) / np.sqrt(signal.numel())) @ signal

    hidden = ca.tanh(layer(width, ca.tanh(layer(width, x) + rng.normal(size=width) / 2)))
    ode = ca.DM(A) @ x + ca.vertcat(0, u, 0, 0) + layer(4, hidden) / 2
    return mhe.Model.from_casadi(x, u, ode=ode, output=x[[0, 2]], dt=0.1, x0=0, P0=0.25, Q=1e-4, R=1e-3)


def inputs(samples: int) -> np.ndarray:
    """A force that swings."""
    return np.sin(np.arange(samples) / 10)


model = network(32)
