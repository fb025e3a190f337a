"""A model file to start from: a batch reactor, A <-> B + C and 2 B <-> C, of which only the pressure is measured."""

import mhe


def ode(x, u, p):
    """dx/dt. x, u and p hold CasADi symbols: use casadi.exp and casadi.if_else, not math.exp and if."""
    first = p.k1 * x.A - p.k2 * x.B * x.C
    second = p.k3 * x.B**2 - p.k4 * x.C
    return [-first, first - 2 * second, first + second]


model = mhe.Model(
    states=["A", "B", "C"],
    outputs=["pressure"],  # These, and any inputs=[...], are the columns of the log.
    parameters={"k1": 0.5, "k2": 0.05, "k3": 0.2, "k4": 0.01, "RT": 32.84},
    ode=ode,
    output=lambda x, u, p: [p.RT * (x.A + x.B + x.C)],
    dt=0.25,  # the time between samples
    x0=[0, 0, 4],  # the first guess, here a poor one
    P0=0.25,  # the variance of its error
    Q=1e-6,  # the variance that the model misses per sample
    R=0.0625,  # the variance of the sensor's noise
    bounds={"A": (0, None), "B": (0, None), "C": (0, None)},
)

true_x0 = [0.5, 0.05, 0]  # Only the demo's simulated plant knows this.
