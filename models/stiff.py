"""The stiff example of Kulikov and Kulikova (2015), Eq. (17).

Without noise its solution is ((1 + t)², 1 + t, exp(-25 (t - 1)²)), so x3 rises from 1e-11 to 1 and falls again.
"""

import math

import mhe

model = mhe.Model(
    states=["x1", "x2", "x3"],
    outputs=["x2"],
    ode=lambda x, u, p: [100 * (x.x2**2 - x.x1) + 2 * x.x1 / x.x2, x.x1 - x.x2**2 + 1, -50 * (x.x2 - 2) * x.x3],
    output=lambda x, u, p: [x.x2],
    dt=0.1,
    x0=[1, 1, math.exp(-25)],
    P0=[0.01, 0, 0],
    Qc=[0.01**2, 0, 0],
    R=0.04,
)
