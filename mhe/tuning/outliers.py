"""Telling a sensor's spikes and dropouts from what the plant did."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, stats

from mhe.arrays import Array, Flags
from mhe.tuning.stage import PATIENCE

# An outlier lies so many standard deviations from its prediction.
FAR = 5
# A channel with a larger share of them is noisy in a way of its own.
_MOST = 0.2
# The first pass turns away only what would wreck the filter. Each later one knows the usual spread better.
_FIRST, _PASSES = 1e3, 4
# Among leaps that are the model's errors, an outlier is so many times as large as is usual for them.
_GROSS = 30

#: From each reading's limit in standard deviations, to its innovation, that deviation, and whether it was taken.
Gated = Callable[[Array], tuple[Array, Array, Array]]


def outliers(y: Array, judged: Flags, gated: Gated, lenient: bool) -> Flags:
    """Those of the ``judged`` readings that leap away from their prediction and soon leap back.

    Readings that drift away, or that stay away, are the plant's doing, and the fit must see them. If ``lenient``,
    an outlier must be far by the filter's own measure too, and not only beside the other innovations.
    """
    limits, found, steps = np.full(y.shape, _FIRST), np.zeros(y.shape, bool), resolution(y)
    r, std, taken = gated(np.where(judged, limits, 1e300))
    for _ in range(_PASSES):
        for i, rows in enumerate(judged.T):
            # A coarse sensor may sit on one value, and then flicker by a step.
            limits[rows, i] = np.maximum(
                _limit(np.abs(r[rows, i] / std[rows, i]), lenient), 2.5 * steps[i] / std[rows, i]
            )
        if np.array_equal(judged & (np.abs(r) > limits * std), judged & (taken == 0)):
            break
        r, std, taken = gated(np.where(judged, limits, 1e300))
    for i, rows in enumerate(judged.T):
        size = np.abs(r[rows, i])
        leaps = _leaps(size, taken[rows, i] == 0)
        if leaps.any() and _provoked(leaps, (y - r)[rows, i]):
            leaps &= size > _GROSS * np.median(size[leaps])
        found[rows, i] = leaps
    return found & (found.sum(axis=0) <= np.maximum(_MOST * judged.sum(axis=0), 1))


def resolution(y: Array) -> Array:
    """By channel, the least difference between its values, if it repeats them as a coarse sensor does; else zero."""
    levels = [(np.unique(read := column[~np.isnan(column)]), len(read)) for column in y.T]
    # Three levels at least: two may be one value and an outlier.
    return np.array([np.diff(each).min() if 2 < len(each) <= count / 2 else 0.0 for each, count in levels])


def _limit(z: Array, lenient: bool) -> Array:
    """For each of a channel's absolute, normalised innovations, from the spread of all and of its neighbours."""
    if not len(z):
        return z
    near = ndimage.median_filter(z, min(2 * PATIENCE + 11, len(z)), mode="mirror")
    spread = np.maximum(near, np.median(z)) / stats.norm.ppf(0.75)
    # A median of few is uncertain: it is worth a standard deviation from a third as many.
    few = stats.t.isf(stats.norm.sf(FAR), len(z) / 3)
    return np.minimum(few * np.maximum(spread, 1 if lenient else 0.01), FAR * np.maximum(spread, 1))


def _leaps(size: Array, rejected: Flags) -> Flags:
    """The runs of rejected readings whose innovations are far larger than those on both sides."""
    padded, found = np.pad(size, 1), np.zeros(len(size), bool)
    for (run,) in ndimage.find_objects(ndimage.label(rejected)[0]) if len(size) else ():
        abrupt = 2 * padded[run.start] < size[run.start] and 2 * padded[run.stop + 1] < size[run.stop - 1]
        # At the log's end, nothing shows whether they would have come back.
        found[run] = abrupt and (run.stop < len(size) or run.stop - run.start == 1)
    return found


def _provoked(leaps: Flags, predicted: Array) -> bool:
    """Leaps that mostly come when the prediction itself leaps, as at steps of an input, are the model's errors."""
    motion = np.abs(np.diff(predicted, prepend=predicted[0]))
    rank, (_, runs) = stats.rankdata(ndimage.maximum_filter(motion, 3)) / len(motion), ndimage.label(leaps)
    # By chance, the ranks are spread evenly, with a variance of 1/12.
    return bool(np.mean(rank[leaps]) - 0.5 > max(0.2, 4 / (12 * runs) ** 0.5))
