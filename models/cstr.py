"""The jacketed reactor of Qu and Hahn (2009), in which thiosulfate is oxidised. It is stiff.

Units are minutes, litres, mol, K and J. The paper gives the prior and the noises. The constants are those that
public implementations of this reactor use; measuring T alone, every 0.05 min, is an assumption.
"""

from types import SimpleNamespace
from typing import Any

import casadi as ca

import mhe

STEADY_STATE = [0.0191938, 384.00724, 371.27352]


def ode(x: Any, u: Any, p: Any) -> list[Any]:
    reaction = 2 * p.k0 * ca.exp(-p.E / (8.314472 * x.T)) * x.CA**2
    cooling = p.UA * (x.T - x.Tj) / p.rho_cp
    return [
        p.F / p.V * (p.CAin - x.CA) - reaction,
        p.F / p.V * (p.Tin - x.T) + p.heat / p.rho_cp * reaction - cooling / p.V,
        # The paper prints Fw / V here; only Fw / Vw gives a steady state near its prior.
        p.Fw / p.Vw * (p.Tjin - x.Tj) + cooling / p.Vw,
    ]


model = mhe.Model(
    states=["CA", "T", "Tj"],
    outputs=["T"],
    parameters={
        **{"F": 120, "V": 100, "CAin": 1, "Tin": 275, "Fw": 30, "Vw": 10, "Tjin": 250},
        **{"k0": 4.11e13, "E": 76534.704, "heat": 596619, "rho_cp": 4200, "UA": 1.2e6},
    },
    ode=ode,
    output=lambda x, u, p: [x.T],
    dt=0.05,
    x0=[0.018, 382, 371.3],
    P0=[1e-7, 2.5, 2.5],
    Q=[1e-8, 0.25, 0.25],
    R=0.25,
    bounds={"CA": (0, None)},
)


def with_inputs(*names: str) -> mhe.Model:
    """The reactor with some of its parameters as inputs, such as the coolant flow ``Fw``."""

    def driven(x: Any, u: Any, p: Any) -> list[Any]:
        return ode(x, u, SimpleNamespace(**{name: (u if name in names else p)[name] for name in model.parameters}))

    return model.replace(inputs=names, ode=driven)
