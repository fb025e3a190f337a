"""The batch reactor with a small flow through it, and a prior that is wrong but wide."""

from typing import Any

import mhe
from models import batch_reactor

FEED = (0.5, 0.05, 0.0)
SAMPLES = 80


def ode(x: Any, u: Any, p: Any) -> list[Any]:
    return [rate + p.D * (fed - c) for rate, fed, c in zip(batch_reactor.ode(x, u, p), FEED, x, strict=True)]


model = batch_reactor.model.replace(ode=ode, parameters={"D": 0.01}, x0=[0, 0, 3.5], P0=16)


def logs(runs: int) -> list[mhe.Log]:
    """Runs of the true plant, which starts full of feed and has no process noise."""
    plant = model.replace(Q=0)
    return [mhe.simulate(plant, SAMPLES, x0=FEED, seed=seed) for seed in range(runs)]
