"""Telling a sensor's spikes and dropouts from what the plant did."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # It loads a module on first use, which keeps the slow ones out of `import mhe`.

from mhe.arrays import Array, Flags
from mhe.tuning.stage import PATIENCE

# An outlier lies so many standard deviations from its prediction. Where this share of the readings does, less will do.
_FAR, _SPIKY, _LESS_FAR = 5, 0.005, 3.7
# A channel with a larger share of them is noisy in a way of its own.
_MOST = 0.2
# The first pass turns away only what would wreck the filter. Each later one knows the usual spread better.
_FIRST, _PASSES = 1e3, 5
# Nothing shows that readings at a log's ends would have come back. So many of them may be outliers all the same.
_AT_AN_END = 3
# The gain in log-likelihood that a wary first pass must bring.
_WARRANTED = 5


class Pass(NamedTuple):
    """Each reading's innovation, the standard deviation of that, and whether it was taken."""

    r: Array
    std: Array
    taken: Array


#: From each reading's limit in standard deviations, to the pass. A limit of zero always turns a reading away.
Gated = Callable[[Array], Pass]


def outliers(y: Array, judged: Flags, gated: Gated, lenient: bool) -> Flags:
    """Those of the ``judged`` readings that leap away from their prediction and soon leap back.

    Readings that drift away, or that stay away, are the plant's doing, and the fit must see them. If ``lenient``,
    an outlier must be far by the filter's own measure too, and not only beside the other innovations.
    """
    suspects, early, found = np.zeros((3, *y.shape), bool)
    for i, rows in enumerate(judged.T):
        suspects[rows, i], early[rows, i] = _suspects(y[rows, i])
    best = _settled(y, judged, gated, lenient, np.where(suspects, 0, _FIRST), np.zeros_like(early))
    # Under a wide prior, the filter swallows a spike, and the good readings after it look like the outliers.
    if early.any() or (np.abs(best.r) > _FAR * best.std)[judged].any():
        wary = _settled(y, judged, gated, lenient, np.where(suspects, 0, _FAR), early)
        if _cost(wary, judged) < _cost(best, judged) - _WARRANTED:
            best, found = wary, early
    for i, rows in enumerate(judged.T):
        size = np.abs(best.r[rows, i])
        leaps = _leaps(size, best.taken[rows, i] == 0)
        found[rows, i] |= _unprovoked(leaps, size, (y - best.r)[rows, i]) if leaps.any() else leaps
    return found & (found.sum(axis=0) <= np.maximum(_MOST * judged.sum(axis=0), 1))


def _suspects(y: Array) -> tuple[Flags, Flags]:
    """The readings that stand out from their neighbours, whatever the model; and those before a leap at the start."""
    if len(y) < 10:
        return np.zeros(len(y), bool), np.zeros(len(y), bool)
    steps = np.abs(np.diff(y, append=y[-2]))
    usual = np.maximum(scipy.ndimage.median_filter(steps, 21, mode="mirror"), np.median(steps))
    leaps = steps[:_AT_AN_END] > 5 * np.maximum(steps[_AT_AN_END : 2 * _AT_AN_END].min(), usual[0])
    early = np.arange(len(y)) <= np.flatnonzero(leaps).max(initial=-1)
    return np.abs(y - scipy.ndimage.median_filter(y, 9, mode="mirror")) > 5 * usual, early & (usual > 0)


def _settled(y: Array, judged: Flags, gated: Gated, lenient: bool, limits: Array, barred: Flags) -> Pass:
    """Repeat the pass, with limits from the last one's spread, until it turns away the same readings."""
    # A coarse sensor may sit on one value, and then flicker by a step.
    least, limits = 2.5 * _resolution(y), np.where(judged, limits * ~barred, 1e300)
    for _ in range(_PASSES):
        r, std, taken = last = gated(limits)
        for i, rows in enumerate(judged.T):
            limit = _limit(np.abs(r[rows, i] / std[rows, i]), lenient)
            limits[rows, i] = np.maximum(limit, least[i] / std[rows, i]) * ~barred[rows, i]
        if np.array_equal(judged & (np.abs(r) > limits * std), judged & (taken == 0)):
            break
    return last


def _cost(it: Pass, judged: Flags) -> float:
    """Of all the readings, taken or not, under Student's t with 4 degrees of freedom."""
    return float(np.sum(np.log(it.std[judged]) + 2.5 * np.log1p((it.r[judged] / it.std[judged]) ** 2 / 4)))


def _resolution(y: Array) -> Array:
    """By channel, the least difference between its values, if it repeats them as a coarse sensor does; else zero."""
    levels = [(np.unique(read := column[~np.isnan(column)]), len(read)) for column in y.T]
    # Three levels at least: two may be one value and an outlier.
    return np.array([np.diff(each).min() if 2 < len(each) <= count / 2 else 0.0 for each, count in levels])


def _limit(z: Array, lenient: bool) -> Array:
    """For each of a channel's absolute, normalised innovations, from the spread of all and of its neighbours."""
    if not len(z):
        return z
    quartile = scipy.stats.norm.ppf(0.75)
    near = scipy.ndimage.median_filter(z, min(2 * PATIENCE + 11, len(z)), mode="mirror")
    usual = np.median(z[z <= _FAR * np.median(z) / quartile])
    # The noisier side counts. Its median is often a half larger by chance.
    spread = np.maximum(scipy.ndimage.maximum_filter(near, 2 * PATIENCE + 1) / 1.5, usual) / quartile
    far = _LESS_FAR if np.sum(z > _FAR * spread) > max(2, _SPIKY * len(z)) else _FAR
    # A median of few is uncertain: it is worth a standard deviation from a third as many.
    few = scipy.stats.t.isf(scipy.stats.norm.sf(far), len(z) / 3)
    return np.minimum(few * np.maximum(spread, 1 if lenient else 0.01), _FAR * np.maximum(spread, 1))


def _leaps(size: Array, rejected: Flags) -> Flags:
    """The runs of rejected readings whose innovations are far larger than those on both sides."""
    padded, found = np.pad(size, 1), np.zeros(len(size), bool)
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(rejected)[0]) if len(size) else ():
        abrupt = 1.5 * padded[run.start] < size[run.start] and 1.5 * padded[run.stop + 1] < size[run.stop - 1]
        found[run] = abrupt and (run.stop < len(size) or run.stop - run.start <= min(_AT_AN_END, 1 + len(size) // 20))
    return found


def _unprovoked(leaps: Flags, size: Array, predicted: Array) -> Flags:
    """Leaps that mostly come when the prediction itself leaps, as at steps of an input, are the model's errors."""
    motion = scipy.ndimage.maximum_filter(np.abs(np.diff(predicted, prepend=predicted[0])), 3)
    rank, (_, runs) = scipy.stats.rankdata(motion) / len(motion), scipy.ndimage.label(leaps)
    # By chance, the ranks are spread evenly, with a variance of 1/12.
    coincide = np.mean(rank[leaps]) - 0.5 > max(0.2, 4 / (12 * runs) ** 0.5)
    if coincide and np.median(size[leaps]) < 2 * np.median(motion[leaps]):
        return leaps & (size > 3 * motion.max())
    return leaps
