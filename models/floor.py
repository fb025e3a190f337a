"""A linear plant whose first state drains to zero and then stays near it, so that a bound is often active."""

from typing import Any

import mhe

SAMPLES = 80


def step(x: Any, u: Any, p: Any) -> list[Any]:
    return [0.9 * x.x1 - 0.02, 0.8 * x.x2 + 0.5 * x.x1]


model = mhe.Model(
    states=["x1", "x2"],
    outputs=["y"],
    step=step,
    output=lambda x, u, p: [x.x2],
    x0=[0.5, 1],
    P0=0.25,
    Q=[0.01, 1e-4],
    R=0.09,
    bounds={"x1": (0, None), "x2": (0, None)},
)


def logs(runs: int) -> list[mhe.Log]:
    """Runs of the true plant, whose states are clipped at zero."""
    return [mhe.simulate(model, SAMPLES, x0=model.x0, seed=seed) for seed in range(runs)]
