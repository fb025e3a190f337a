"""The Cascaded Tanks benchmark: a pump fills an upper tank, which drains into a lower one. Levels are in volts.

Both tanks overflow, part of the upper one's spill reaches the lower, and the sensor saturates. The parameters and ``Q``
maximise the EKF's likelihood of the benchmark's estimation half, without the lower tank's ``leak`` in proportion to its
level and the pump's ``offset``. The study ``tanks`` fits those too.
"""

from typing import Any

import casadi as ca

import mhe

RIM = 10


def ode(x: Any, u: Any, p: Any) -> list[Any]:
    upper, lower = (p.weir * ca.fmax(level - RIM, 0) for level in x)
    return [
        p.pump * (u.pump - p.offset) - p.k1 * ca.sqrt(x.h1) - upper,
        p.k2 * ca.sqrt(x.h1) - p.k3 * ca.sqrt(x.h2) - p.leak * x.h2 + p.caught * upper - lower,
    ]


model = mhe.Model(
    states=["h1", "h2"],
    inputs=["pump"],
    outputs=["level"],
    parameters={"k1": 0.0437, "k2": 0.0939, "k3": 0.0854, "pump": 0.0335, "caught": 0.6, "weir": 0.42}
    | {"leak": 0, "offset": 0},
    ode=ode,
    output=lambda x, u, p: [x.h2],
    dt=4,
    x0=[5, 5],
    P0=[4, 1],
    Q=[0.065, 6.4e-4],
    R=1e-4,
    bounds={"h1": (0, None), "h2": (0, None)},
    saturation={"level": (None, 10)},
)
