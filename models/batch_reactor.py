"""A gas-phase batch reactor, A <-> B + C and 2 B <-> C, of which only the total pressure is measured.

The constants are those of Schneider and Georgakis (2013). From the misleading prior here, an unconstrained
filter tends to settle on negative concentrations that explain the pressure equally well.
"""

from typing import Any

import mhe

TRUE_X0 = [0.5, 0.05, 0.0]
SAMPLES = 121


def ode(x: Any, u: Any, p: Any) -> list[Any]:
    r1 = p.k1 * x.cA - p.k2 * x.cB * x.cC
    r2 = p.k3 * x.cB**2 - p.k4 * x.cC
    return [-r1, r1 - 2 * r2, r1 + r2]


model = mhe.Model(
    states=["cA", "cB", "cC"],
    outputs=["pressure"],
    parameters={"k1": 0.5, "k2": 0.05, "k3": 0.2, "k4": 0.01, "RT": 32.84},
    ode=ode,
    output=lambda x, u, p: [p.RT * (x.cA + x.cB + x.cC)],
    dt=0.25,
    x0=[0, 0, 4],
    P0=0.25,
    Q=1e-6,
    R=0.0625,
    bounds=dict.fromkeys(["cA", "cB", "cC"], (0, None)),
)


def logs(runs: int) -> list[mhe.Log]:
    """Runs of the true plant, which has no process noise."""
    plant = model.replace(Q=0)
    return [mhe.simulate(plant, SAMPLES, x0=TRUE_X0, seed=seed) for seed in range(runs)]
