"""Solberg's (1988) example: two first-order lags in a row, whose poles are estimated with their states.

The paper gives the structure. The numbers are this project's.
"""

from typing import Any

import mhe


def lag(state: Any, pole: Any, drive: Any) -> Any:
    return pole * state + drive


def average(before: Any, after: Any) -> Any:
    return (before + after) / 2


def step(x: Any, u: Any, p: Any, w: Any) -> list[Any]:
    first = lag(x.x1, p.theta1, w.v)
    return [first, lag(x.x2, p.theta2, average(x.x1, first))]


plant = mhe.Model(
    states=["x1", "x2"],
    outputs=["x1", "x2"],
    parameters={"theta1": 0.9, "theta2": 0.7},
    noises=["v"],
    step=step,
    output=lambda x, u, p: [x.x1, x.x2],
    x0=0,
    P0=1,
    Q=1,
    R=0.25,
)

model = plant.replace(parameters={"theta1": 0.5, "theta2": 0.5}).with_unknowns(
    theta1=mhe.Unknown(0.3**2), theta2=mhe.Unknown(0.3**2)
)
