"""The binary distillation column of Hahn and Edgar (2002): 32 stages, numbered from the condenser down.

Time is in minutes. The states are the light component's shares of the liquid, and five temperatures are read.
"""

from typing import Any

import numpy as np
from scipy.optimize import fsolve

import mhe

STAGES, FEED_STAGE = 32, 17
FEED, FEED_SHARE, DISTILLATE, VOLATILITY = 0.4, 0.5, 0.2, 1.6
HOLDUPS = [0.5, *[0.25] * (STAGES - 2), 1.0]
#: Those of cyclohexane and heptane, in kelvin. The temperature is taken to be linear between them.
BOILING = (353.9, 371.6)
READ = (2, 9, 17, 24, 31)


def rates(x: Any, reflux: Any) -> list[Any]:
    """Between each stage and the next, the light component goes down with the liquid and up with the vapour."""
    liquid = reflux * DISTILLATE
    vapour = liquid + DISTILLATE
    down = [-DISTILLATE * x[0]]
    for i in range(1, STAGES):
        rising = VOLATILITY * x[i] / (1 + (VOLATILITY - 1) * x[i])
        down.append((liquid if i < FEED_STAGE else liquid + FEED) * x[i - 1] - vapour * rising)
    down.append((FEED - DISTILLATE) * x[-1])
    fed = [FEED * FEED_SHARE * (i + 1 == FEED_STAGE) for i in range(STAGES)]
    return [(down[i] - down[i + 1] + fed[i]) / HOLDUPS[i] for i in range(STAGES)]


def inputs(samples: int) -> np.ndarray:
    """The reflux ratio falls from 3 to 2.5 at the tenth sample."""
    return np.where(np.arange(samples) < 10, 3.0, 2.5)


_STATES = [f"x{i + 1}" for i in range(STAGES)]

model = mhe.Model(
    states=_STATES,
    inputs=["reflux"],
    outputs=[f"T{i}" for i in READ],
    ode=lambda x, u, p: rates(list(x), u.reflux),
    output=lambda x, u, p: [BOILING[1] + (BOILING[0] - BOILING[1]) * x[i - 1] for i in READ],
    dt=1,
    x0=fsolve(rates, np.linspace(0.93, 0.07, STAGES), args=(3.0,)),
    P0=1e-4,
    Q=1e-7,
    R=0.05**2,
    bounds=dict.fromkeys(_STATES, (0, 1)),
)
