"""Times of day written with no colons, which pass for plain numbers."""

import re

import numpy as np

from mhe.arrays import Array, Flags
from mhe.logs.cells import plain
from mhe.logs.tables import Table

# Plain numbers take this many endings below 60, and none above, only by design.
_MANY_ENDINGS = 45


def is_declared(table: Table, column: int) -> bool:
    """Whether the column's header or unit says ``hhmmss``."""
    return bool(re.search(r"(?<![a-z])hhmmss(?![a-z])", plain(f"{table.headers[column]} {table.unit(column)}")))


def turn_of_clock(t: Array) -> int | None:
    """The row at which these numbers first pass from 59 to 00, if they plainly count as a clock does."""
    if not fits_clock(t).all():
        return None
    steps, ticks = np.diff(t), np.diff(as_seconds(t))
    turns = np.flatnonzero(abs(steps - ticks) > 1)
    if not len(turns):
        return None
    # Midnight is one step among the others.
    even = _evenness((ticks + 43_200) % 86_400 - 43_200) > max(_evenness(steps), 0.75)
    # Events at uneven times show a clock by what their numbers leave out.
    shy = len(turns) > 2 and len(np.unique(t % 100 // 1)) >= _MANY_ENDINGS
    return int(turns[0]) + 1 if even or shy else None


def as_seconds(t: Array) -> Array:
    return t // 10_000 * 3600 + t // 100 % 100 * 60 + t % 100


def fits_clock(t: Array) -> Flags:
    return (t >= 0) & (t <= 240_000) & (t % 10_000 < 6000) & (t % 100 < 60)


def _evenness(steps: Array) -> float:
    """The share of the steps that are about as long as the usual one. Repeated times are no steps."""
    steps = abs(steps[steps != 0])
    return float(np.mean(abs(steps / np.quantile(steps, 0.5, method="lower") - 1) <= 0.15)) if len(steps) else 0
