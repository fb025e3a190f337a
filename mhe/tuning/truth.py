"""How many independent values the errors of estimates are worth."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from mhe.arrays import Array

# Errors that never forget still count as so many values, if there are as many.
_LEAST_WORTH = 20


def worth(tables: Sequence[Array]) -> float:
    """What share of these normalised errors, a column per state and NaN where unknown, are independent."""
    series = [column[~np.isnan(column)] for table in tables for column in table.T]
    count = sum(map(len, series))
    return max(sum(len(z) / memory(z) for z in series if len(z)), min(count, _LEAST_WORTH)) / max(count, 1)


def memory(z: Array) -> float:
    """Over how many values a series' square stays correlated: 1 for white noise."""
    size = fft.next_fast_len(2 * len(z))
    sums = fft.irfft(np.abs(fft.rfft(z, size)) ** 2, size)[: len(z)]
    if not sums[0] > 0:
        return 1.0
    lasting = sums[1 : np.argmax(np.append(sums, 0) < 0.05 * sums[0])] / sums[0]
    return float(1 + 2 * lasting @ lasting)
