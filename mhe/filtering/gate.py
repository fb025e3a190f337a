"""Turning away readings that lie too far from their prediction."""

from dataclasses import dataclass

import numpy as np

from mhe.arrays import Array, Flags
from mhe.model.values import Names, count, listed, number


@dataclass(frozen=True)
class Gate:
    """Outlier gating: rejects a channel whose innovation exceeds ``threshold`` of its own standard deviations.

    After ``patience`` rejections in a row the jump is taken to be real. The channel is then accepted until it is
    back within the threshold, so the estimator cannot lock itself out.
    """

    threshold: float = 4.0
    patience: int = 3

    def __post_init__(self) -> None:
        number("The gate's threshold", self.threshold, above=0)
        count("The gate's patience", self.patience, 1)


def judge(gate: Gate, distances: Array, streaks: Array, rejected: Array) -> bool:
    """Mark the channels to reject, count on each one's readings in a row beyond the gate, and tell if any is rejected.

    ``distances`` are the innovations in standard deviations, with NaN for a missing channel.
    """
    beyond = np.abs(distances) > gate.threshold
    streaks[...] = np.where(np.isnan(distances), streaks, beyond * (streaks + 1))
    rejected[...] = beyond & (streaks <= gate.patience)
    return bool(np.count_nonzero(rejected))


def rejection(outputs: Names, rejected: Flags) -> str:
    return f"The gate rejected {listed(np.array(outputs)[rejected])}."
