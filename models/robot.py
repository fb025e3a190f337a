"""A wheeled robot that measures the range and bearing of known landmarks. Units are metres, radians and seconds."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

import mhe

DT = 0.1


def among(
    landmarks: ArrayLike,
    d: float = 0.2,
    r_var: float = 1e-3,
    b_var: float = 1e-3,
    v_var: float = 5e-3,
    om_var: float = 1e-2,
) -> mhe.Model:
    """The robot among ``landmarks``, a row ``(x, y)`` each, with its laser ``d`` ahead of its centre.

    The variances are those of range, bearing, speed and turn rate. The speed's acts sideways too, as wheels slip.
    """
    places = np.asarray(landmarks, float).tolist()
    ranges, bearings = ([f"{letter}{i + 1}" for i in range(len(places))] for letter in "rb")

    def output(x: Any, u: Any, p: Any) -> list[Any]:
        offsets = [(a - x.x - p.d * ca.cos(x.th), b - x.y - p.d * ca.sin(x.th)) for a, b in places]
        return [ca.hypot(dx, dy) for dx, dy in offsets] + [ca.atan2(dy, dx) - x.th for dx, dy in offsets]

    return mhe.Model(
        states=["x", "y", "th"],
        inputs=["v", "om"],
        outputs=ranges + bearings,
        parameters={"d": d},
        step=lambda x, u, p: [x.x + DT * u.v * ca.cos(x.th), x.y + DT * u.v * ca.sin(x.th), x.th + DT * u.om],
        output=output,
        angles=["th", *bearings],
        dt=DT,
        x0=0,
        P0=[1, 1, 0.1],
        Q=DT**2 * np.array([v_var, v_var, om_var]),
        R=np.repeat([r_var, b_var], len(places)),
    )


model = among([(4, 3), (-3, 4), (0, -5)])
