"""The heat equation on a rod that is heated at one end: a linear, stiff plant of any size."""

import numpy as np

import mhe


def rod(nodes: int) -> mhe.Model:
    """The states are the temperatures above the cold end's. The input is the hot end's, and five nodes are read."""
    conduction, identity = 0.01 * nodes**2, np.eye(nodes)
    A = conduction * (np.eye(nodes, k=-1) - 2 * identity + np.eye(nodes, k=1))
    read = [nodes * tenths // 10 for tenths in (1, 3, 5, 7, 9)]
    return mhe.Model.linear(
        A, conduction * identity[0], identity[read], continuous=True, dt=0.5, x0=0, P0=0.01, Q=1e-4, R=1e-3
    )


def inputs(samples: int) -> np.ndarray:
    """The hot end swings around 1."""
    return 1 + 0.5 * np.sin(np.arange(samples) / 10)


model = rod(100)
