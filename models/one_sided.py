"""A plant whose process noise is never negative (Rao, Rawlings and Mayne). Give MHE ``w_bounds=W_BOUNDS``."""

from typing import Any

import casadi as ca

import mhe

TRUE_X0 = [1.0, 0.0]
SAMPLES = 80
W_BOUNDS = {"x2": (0, None)}


def step(x: Any, u: Any, p: Any) -> list[Any]:
    return [0.99 * x.x1 + 0.2 * x.x2, -0.1 * x.x1 + 0.5 * x.x2 / (1 + x.x2**2)]


def _pushed(x: Any, u: Any, p: Any, w: Any) -> list[Any]:
    x1, x2 = step(x, u, p)
    return [x1, x2 + ca.fabs(w.push)]


model = mhe.Model(
    states=["x1", "x2"],
    outputs=["y"],
    step=step,
    output=lambda x, u, p: [x.x1 - 3 * x.x2],
    x0=0,
    P0=1,
    Q=[0, 1],
    R=0.01,
)


def logs(runs: int) -> list[mhe.Log]:
    """Runs of the true plant, whose noise is half-normal."""
    plant = model.replace(step=_pushed, noises=["push"], Q=1)
    return [mhe.simulate(plant, SAMPLES, x0=TRUE_X0, seed=seed) for seed in range(runs)]
