"""Stirred tanks in series, with a second-order reaction in each: a plant of any size, for benchmarks."""

from typing import Any

import mhe


def chain(tanks: int) -> mhe.Model:
    """The states are the concentrations. The last tank is measured, and every fifth before it."""
    states = [f"c{i + 1}" for i in range(tanks)]
    measured = states[::-5][::-1]

    def ode(x: Any, u: Any, p: Any) -> list[Any]:
        return [p.D * (upstream - c) - p.k * c**2 for upstream, c in zip([u.feed, *x], x, strict=False)]

    return mhe.Model(
        states=states,
        inputs=["feed"],
        outputs=measured,
        parameters={"D": 1.0, "k": 0.05},
        ode=ode,
        output=lambda x, u, p: [x[name] for name in measured],
        dt=0.25,
        x0=1,
        P0=0.01,
        Q=1e-4,
        R=1e-3,
        bounds=dict.fromkeys(states, (0, None)),
    )


model = chain(10)
