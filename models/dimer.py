"""A gas-phase reactor, 2 A -> B, of which only the total pressure is measured (Haseltine and Rawlings).

The first reading puts the estimate of A on its bound, where the reaction has no slope: a local minimum.
"""

import mhe

TRUE_X0 = [3.0, 1.0]
SAMPLES = 60

model = mhe.Model(
    states=["A", "B"],
    outputs=["pressure"],
    parameters={"k": 0.16},
    ode=lambda x, u, p: [-2 * p.k * x.A**2, p.k * x.A**2],
    output=lambda x, u, p: [x.A + x.B],
    dt=0.1,
    x0=[0.1, 4.5],
    P0=36,
    Q=1e-6,
    R=0.01,
    bounds={"A": (0, None), "B": (0, None)},
)


def logs(runs: int) -> list[mhe.Log]:
    """Runs of the true plant, which has no process noise."""
    plant = model.replace(Q=0)
    return [mhe.simulate(plant, SAMPLES, x0=TRUE_X0, seed=seed) for seed in range(runs)]
