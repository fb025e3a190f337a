"""The true values as terms of a likelihood: which of them count, and for how much."""

from collections.abc import Sequence

import numpy as np

from mhe.accuracy import memory
from mhe.arrays import Array, Flags

# Errors that never forget still count as so many values, if there are as many.
_LEAST_WORTH = 20
# A slip of the pen is so many times as far off as nine in ten of at least so many true values, and as its neighbours.
_SLIP, _ENOUGH = 8, 8


def slips(tables: Sequence[Array]) -> list[Flags]:
    """Lone true values that are far off. The tables hold normalised errors, a column per state, NaN if unknown."""
    errors = np.abs(np.vstack(tables))
    found = np.zeros(errors.shape, bool)
    for i, rows in enumerate(~np.isnan(errors.T)):
        if len(z := errors[rows, i]) >= _ENOUGH:
            padded, usual = np.pad(z, 1), np.quantile(z, 0.9, method="lower")
            found[rows, i] = z > _SLIP * np.maximum(np.maximum(padded[:-2], padded[2:]), usual or np.inf)
    return np.split(found, np.cumsum([len(each) for each in tables[:-1]], dtype=int))


def worth(tables: Sequence[Array]) -> float:
    """What share of such errors are independent."""
    series = [column[~np.isnan(column)] for table in tables for column in table.T]
    count = sum(map(len, series))
    return max(sum(len(z) / memory(z) for z in series if len(z)), min(count, _LEAST_WORTH)) / max(count, 1)


def normalised(found: Array) -> Array:
    """From errors and their ``σ`` to ``e`` and ``log σ``, and likewise the derivatives that follow them."""
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = found / found[0, 1]
        terms[1:, 0] -= terms[0, 0] * terms[1:, 1]
        terms[0, 1] = np.log(found[0, 1])
    return terms
