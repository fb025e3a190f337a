"""A quadrotor with its position, velocity, attitude quaternion and body rates: 13 states.

The position, the body rates and the direction of gravity in the body's axes are read.
"""

from typing import Any

import casadi as ca
import numpy as np

import mhe

MASS, GRAVITY, DRAG, INERTIA = 1.0, 9.81, 0.3, (0.01, 0.012, 0.02)


def _rotated(scalar: Any, vector: Any, v: Any) -> Any:
    return v + 2 * ca.cross(vector, ca.cross(vector, v) + scalar * v)


def _ode(x: Any, u: Any, p: Any) -> list[Any]:
    _, velocity, scalar, vector, rates = ca.vertsplit(x.vector, [0, 3, 6, 7, 10, 13])
    up, inertia = ca.DM([0, 0, 1]), ca.DM(INERTIA)
    return [
        velocity,
        _rotated(scalar, vector, up) * u.thrust / MASS - GRAVITY * up - DRAG * velocity,
        -ca.dot(vector, rates) / 2,
        (scalar * rates + ca.cross(vector, rates)) / 2,
        (u.vector[1:] - ca.cross(rates, inertia * rates)) / inertia - DRAG * rates,
    ]


def inputs(samples: int) -> np.ndarray:
    """The thrust of a hover, and torques that rock the body."""
    torques = 0.004 * np.cos(np.outer(np.arange(samples), [0.1, 0.13, 0.07]))
    return np.column_stack((np.full(samples, MASS * GRAVITY), torques))


model = mhe.Model(
    states=["px", "py", "pz", "vx", "vy", "vz", "qw", "qx", "qy", "qz", "wx", "wy", "wz"],
    inputs=["thrust", "roll", "pitch", "yaw"],
    outputs=["px", "py", "pz", "wx", "wy", "wz", "gx", "gy", "gz"],
    ode=_ode,
    output=lambda x, u, p: [*x[:3], *x[10:], _rotated(x.qw, -x.vector[7:10], ca.DM([0, 0, -1]))],
    dt=0.05,
    x0=[0] * 6 + [1] + [0] * 6,
    P0=[0.01] * 6 + [1e-4] * 4 + [0.01] * 3,
    Q=[1e-6] * 3 + [1e-4] * 3 + [1e-7] * 4 + [1e-5] * 3,
    R=[1e-3] * 3 + [1e-4] * 3 + [1e-3] * 3,
)
