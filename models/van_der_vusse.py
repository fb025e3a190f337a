"""The Van der Vusse reactor, A -> B -> C and 2 A -> D, of which only the two temperatures are measured.

Units are hours, litres, mol, K and kJ. The noises are those of Kulikov and Kulikova (2015), and the constants those
that public implementations of the Chen-Kremling-Allgöwer benchmark use.
"""

from typing import Any

import casadi as ca
import numpy as np

import mhe

STEADY_STATE = np.array([2.1404, 1.0903, 387.34, 386.06])
FEED = 5.1


def rates(x: Any, p: Any, feed: Any) -> list[Any]:
    k1, k3 = p.k10 * ca.exp(-p.E1 / x.T), p.k30 * ca.exp(-p.E3 / x.T)
    first, second, side = k1 * x.cA, k1 * x.cB, k3 * x.cA**2
    cooling = p.kw * p.AR * (x.T - x.TJ)
    return [
        p.D * (feed - x.cA) - first - side,
        -p.D * x.cB + first - second,
        p.D * (p.T0 - x.T) - (cooling / p.VR + p.dH1 * first + p.dH2 * second + p.dH3 * side) / (p.rho * p.Cp),
        (p.QJ + cooling) / (p.mJ * p.CpJ),
    ]


model = mhe.Model(
    states=["cA", "cB", "T", "TJ"],
    inputs=["cA0"],
    outputs=["T", "TJ"],
    parameters={
        **{"k10": 1.287e12, "E1": 9758.3, "k30": 9.043e9, "E3": 8560, "dH1": 4.2, "dH2": -11.0, "dH3": -41.85},
        **{"D": 14.19, "T0": 378.05, "rho": 0.9342, "Cp": 3.01, "VR": 10},
        **{"kw": 4032, "AR": 0.215, "mJ": 5, "CpJ": 2.0, "QJ": -1113.5},
    },
    ode=lambda x, u, p: rates(x, p, u.cA0),
    output=lambda x, u, p: [x.T, x.TJ],
    dt=0.01,
    x0=STEADY_STATE,
    P0=0.01,
    Qc=(0.03 * STEADY_STATE) ** 2,
    R=0.003 * STEADY_STATE[2:],
    bounds={"cA": (0, None), "cB": (0, None)},
)

#: The same for an estimator that is not told the feed: it ignores the input, and has a parameter in its place.
untold = model.replace(parameters={"feed": FEED}, ode=lambda x, u, p: rates(x, p, p.feed))
