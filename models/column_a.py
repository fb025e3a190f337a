"""Skogestad's column A: 41 stages, numbered from the reboiler up, each with a composition and a holdup.

Time is in minutes. The liquid lags behind the holdups, and proportional controllers keep the two levels.
"""

from typing import Any

import numpy as np
from scipy.optimize import fsolve

import mhe

STAGES, FEED_STAGE = 41, 21
FEED, FEED_SHARE, VOLATILITY = 1.0, 0.5, 1.5
REFLUX, BOILUP, HOLDUP, LAG, LEVEL_GAIN = 2.70629, 3.20629, 0.5, 0.063, 10.0
#: Those of the light and the heavy component, in kelvin. The temperature is taken to be linear between them.
BOILING = (341.9, 355.4)
READ = (5, 13, 21, 29, 37)


def rates(state: Any, reflux: Any, boilup: Any) -> list[Any]:
    """``down`` is the net flow from each stage to the one below, and ``light`` that of the light component."""
    x, M = state[:STAGES], state[STAGES:]
    bottoms, distillate = (FEED / 2 + LEVEL_GAIN * (M[i] - HOLDUP) for i in (0, -1))
    down, light = [bottoms], [bottoms * x[0]]
    for i in range(1, STAGES):
        liquid = reflux if i + 1 == STAGES else REFLUX + FEED * (i < FEED_STAGE) + (M[i] - HOLDUP) / LAG
        down.append(liquid - boilup)
        light.append(liquid * x[i] - boilup * VOLATILITY * x[i - 1] / (1 + (VOLATILITY - 1) * x[i - 1]))
    down.append(-distillate)
    light.append(-distillate * x[-1])
    fed = [FEED * (i + 1 == FEED_STAGE) for i in range(STAGES)]
    filling = [down[i + 1] - down[i] + fed[i] for i in range(STAGES)]
    return [(light[i + 1] - light[i] + fed[i] * FEED_SHARE - x[i] * filling[i]) / M[i] for i in range(STAGES)] + filling


def inputs(samples: int) -> np.ndarray:
    """The reflux falls by 2% at the tenth sample."""
    return np.column_stack((np.where(np.arange(samples) < 10, 1, 0.98) * REFLUX, np.full(samples, BOILUP)))


_SHARES, _HOLDUPS = ([f"{letter}{i + 1}" for i in range(STAGES)] for letter in "xM")
_GUESS = np.append(np.linspace(0.01, 0.99, STAGES), np.full(STAGES, HOLDUP))

model = mhe.Model(
    states=_SHARES + _HOLDUPS,
    inputs=["reflux", "boilup"],
    outputs=[f"T{i}" for i in READ],
    ode=lambda x, u, p: rates(list(x), u.reflux, u.boilup),
    output=lambda x, u, p: [BOILING[1] + (BOILING[0] - BOILING[1]) * x[i - 1] for i in READ],
    dt=1,
    x0=fsolve(rates, _GUESS, args=(REFLUX, BOILUP)),
    P0=1e-4,
    Q=1e-7,
    R=0.05**2,
    bounds=dict.fromkeys(_SHARES, (0, 1)),
)
