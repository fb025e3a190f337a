"""The exothermic CSTR of Romanenko and Castro (2004), and a cascade controller for it. Time is in seconds.

The states are dimensionless: the concentration, and the temperatures of reactor, wall and jacket. The input is the
coolant flow. Of its three steady states the middle one is unstable.
"""

from typing import Any

import casadi as ca
import numpy as np

import mhe

LOW = [-0.0140582, 0.0068168, 0.0061321, 0.0054473]
UNSTABLE = [-0.37748, 0.18304, 0.16465, 0.14627]
HIGH = [-0.97640, 0.47345, 0.42590, 0.37834]
SAMPLES = 1301


def ode(x: Any, u: Any, p: Any) -> list[Any]:
    reaction = p.p2 * ca.exp(-p.p3 / (1 + x.x2)) * (1 + x.x1)
    return [
        -p.p1 * x.x1 - reaction,
        -p.p1 * x.x2 + p.p4 * (x.x3 - x.x2) + p.p5 * reaction,
        p.p6 * (x.x2 - x.x3) + p.p7 * (x.x4 - x.x3),
        -p.p8 * (1 + u.u5) * x.x4 + p.p9 * (x.x3 - x.x4),
    ]


model = mhe.Model(
    states=["x1", "x2", "x3", "x4"],
    inputs=["u5"],
    outputs=["x1", "x2", "x4"],
    parameters={
        f"p{i + 1}": value for i, value in enumerate([0.03333, 4.08e7, 25.347, 0.663, 1.45, 5.97, 5.97, 0.167, 1.33])
    },
    ode=ode,
    output=lambda x, u, p: [x.x1, x.x2, x.x4],
    x0=HIGH + 1e-3 * np.array([1, -1, 1, 1]),
    P0=1e-6,
    Q=1e-7,  # The paper prints 1e-6, under which no filter could reach its errors for x3.
    R=6.5e-7,
    integrator=mhe.RK4(10),  # accurate to 2e-7; the fastest mode is 13 per second
)


def set_point(t: Any) -> Any:
    """The reactor's temperature, from the high steady state through the unstable one to the low one."""
    return np.interp(t, [300, 500, 800, 1000], [HIGH[1], UNSTABLE[1], UNSTABLE[1], LOW[1]])


class Cascade:
    """An outer PI loop asks for a jacket temperature, and an inner one sets the coolant flow to reach it.

    The paper gives no gains. These act on the raw measurements, so that every estimator sees the same data.
    """

    def __init__(self) -> None:
        self._outer, self._inner = HIGH[3], 0.0

    def __call__(self, t: float, y: Any) -> float:
        too_cold = set_point(t) - y[1]
        too_warm = y[2] - (self._outer + 5 * too_cold)
        wanted = self._inner + 20 * too_warm
        flow = min(max(wanted, -1), 3)
        # While the flow is at a limit, neither integral may push it further.
        if (wanted - flow) * too_cold >= 0:
            self._outer += 5 / 10 * too_cold
        if (wanted - flow) * too_warm <= 0:
            self._inner += 20 / 30 * too_warm
        return flow
