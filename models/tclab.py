"""APMonitor's Temperature Control Lab: two heaters side by side, each with a lagging temperature sensor.

Units are seconds, degrees Celsius, and percent of full power. The heat transfer coefficient U and the heaters'
gains are estimated with the temperatures.
"""

from typing import Any

import mhe

_RADIATION = 0.9 * 5.67e-8  # emissivity times the Stefan-Boltzmann constant


def ode(x: Any, u: Any, p: Any) -> list[Any]:
    def flux(source: Any, sink: Any) -> Any:
        return p.U * (source - sink) + _RADIATION * ((source + 273.15) ** 4 - (sink + 273.15) ** 4)

    across = p.As * flux(x.H2, x.H1)
    return [
        (p.A * flux(p.Ta, x.H1) + across + p.alpha1 * u.Q1) / p.mCp,
        (p.A * flux(p.Ta, x.H2) - across + p.alpha2 * u.Q2) / p.mCp,
        (x.H1 - x.T1) / p.tau,
        (x.H2 - x.T2) / p.tau,
    ]


guessed = mhe.Model(
    states=["H1", "H2", "T1", "T2"],
    inputs=["Q1", "Q2"],
    outputs=["T1", "T2"],
    parameters={"U": 10, "alpha1": 0.01, "alpha2": 0.0075, "tau": 20, "Ta": 21, "mCp": 2, "A": 1e-3, "As": 2e-4},
    ode=ode,
    output=lambda x, u, p: [x.T1, x.T2],
    dt=1.0,
    x0=21,
    P0=1.0,
    Q={"H1": 1e-2, "H2": 1e-2, "T1": 1e-4, "T2": 1e-4},
    R={"T1": 0.01, "T2": 0.02},
)

# Each guess is taken to be good to about half of itself.
model = guessed.with_unknowns(
    U=mhe.Unknown(5**2, bounds=(1, 30)),
    alpha1=mhe.Unknown(0.005**2, bounds=(0.001, 0.03)),
    alpha2=mhe.Unknown(0.004**2, bounds=(0.001, 0.03)),
)
