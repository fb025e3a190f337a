"""A lithium-ion cell, Panasonic's 18650PF at 25 °C, as a voltage source with one slow lag. Units are s, A and V."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.io import loadmat

import mhe

CAPACITY = 2.997  # ampere hours


def cell(charges: ArrayLike, voltages: ArrayLike) -> mhe.Model:
    """The table gives the open-circuit voltage against the state of charge. The current is negative on discharge."""
    ocv = mhe.lookup(charges, voltages)
    return mhe.Model(
        states=["soc", "v1"],
        inputs=["current"],
        outputs=["voltage"],
        parameters={"r0": 0.031, "r1": 0.039, "tau": 120},
        ode=lambda x, u, p: [u.current / (3600 * CAPACITY), (p.r1 * u.current - x.v1) / p.tau],
        output=lambda x, u, p: [ocv(x.soc) + x.v1 + p.r0 * u.current],
        dt=0.1,
        x0=[0.5, 0],
        P0=[0.3**2, 0.01**2],
        Q=[1e-10, 1e-7],
        R=0.03**2,
        bounds={"soc": (0, 1)},
    )


def from_slow_test(path: Path, knots: int = 51) -> mhe.Model:
    """The cell whose table is the discharge of the C/20 test in Kollmeyer's data set."""
    slow, charges = loadmat(path, simplify_cells=True)["meas"], np.linspace(0, 1, knots)
    discharge = slow["Current"] < -0.01
    soc = 1 + (slow["Ah"][discharge] - slow["Ah"][0]) / CAPACITY
    return cell(charges, np.interp(charges, soc[::-1], slow["Voltage"][discharge][::-1]))
