"""Athans's body that falls into the atmosphere, seen by a radar. Units are kilofeet and seconds.

Its drag coefficient is all but unknown, and shows only once the air thickens. There is no process noise, so an
estimator never forgets an early mistake.
"""

import casadi as ca

import mhe

TRUE_X0 = [300.0, 20.0, 1.0]
SAMPLES = 40

model = mhe.Model(
    states=["altitude", "speed", "drag"],
    outputs=["range"],
    ode=lambda x, u, p: [-x.speed, -ca.exp(-0.05 * x.altitude) * x.speed**2 * x.drag, 0],
    output=lambda x, u, p: [ca.hypot(100, x.altitude - 100)],
    dt=1.0,
    x0=[300, 20, 0.03],
    P0=[1, 4, 100],
    Q=0,
    R=0.01,
    bounds={"drag": (0, None)},
)


def logs(runs: int) -> list[mhe.Log]:
    """Runs of the true plant."""
    return [mhe.simulate(model, SAMPLES, x0=TRUE_X0, seed=seed) for seed in range(runs)]
