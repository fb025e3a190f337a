"""Lorenz's chaotic system, read seldom and coarsely, so that it bends well within the estimate's uncertainty."""

from typing import Any

import mhe

SAMPLES = 60


def ode(x: Any, u: Any, p: Any) -> list[Any]:
    return [p.sigma * (x.x2 - x.x1), x.x1 * (p.rho - x.x3) - x.x2, x.x1 * x.x2 - p.beta * x.x3]


model = mhe.Model(
    states=["x1", "x2", "x3"],
    outputs=["y"],
    parameters={"sigma": 10, "rho": 28, "beta": 8 / 3},
    ode=ode,
    output=lambda x, u, p: [x.x1],
    dt=0.2,
    x0=[-5, -7, 20],
    P0=16,
    Q=0.05,
    R=4,
)


def logs(runs: int) -> list[mhe.Log]:
    """Runs of the true plant, each from a state drawn from the prior."""
    return [mhe.simulate(model, SAMPLES, seed=seed) for seed in range(runs)]
