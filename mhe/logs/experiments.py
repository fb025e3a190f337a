"""Telling the files of one record from separate experiments, which are not to be merged."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mhe.arrays import Array
from mhe.errors import warn
from mhe.logs.axis import Axis
from mhe.logs.tables import Table
from mhe.logs.units import spacing

APART = (
    "If they are separate experiments, read each alone: a fit takes a list of logs, "
    "and mhe fit and mhe tune take --separate."
)
# A shorter pause between dates may be a logger's restart.
_HOUR = 3600 * 10**9


def doubt_one_record(
    tables: Sequence[Table], axis: Axis, parts: Sequence[Mapping[str, Array]], outputs: Sequence[str]
) -> None:
    """Warn of two files that read the same outputs, from one start on their own clocks or long after each other."""
    read = [{name for name in outputs if name in signals and not np.isnan(signals[name]).all()} for signals in parts]
    starts = sorted((i for i, t in enumerate(axis.times) if read[i] and len(t) > 2), key=lambda i: axis.times[i][0])
    alike = ([i for i in starts if read[i] == names] for names in dict.fromkeys(map(frozenset, read)))
    for i, j in itertools.chain.from_iterable(map(itertools.pairwise, alike)):
        if sign := _sign_of_two_experiments(axis, i, j):
            warn(
                f"{tables[i].name} and {tables[j].name} hold the same outputs, {sign}, and were merged into one "
                f"record. {APART}"
            )
            return


def _sign_of_two_experiments(axis: Axis, i: int, j: int) -> str | None:
    """What suggests it, in words. File ``i`` starts no later than file ``j``."""
    a, b = axis.times[i], axis.times[j]
    dated = axis.clocks[i].dated
    long = not (dated and axis.dates) or axis.dates[j][0] - axis.dates[i][-1] > _HOUR
    if b[0] - a[-1] > max(np.ptp(a), np.ptp(b)) and long:
        return "with a pause between them that is longer than either"
    same_start = not dated and b[0] - a[0] < min(spacing(a), spacing(b)) / 2
    if same_start and not _copies(a, b) and _as_dense(a, b):
        return "each on its own clock from the same start"
    return None


def _copies(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether one has only times of the other. The merge has then found their values to agree."""
    return bool(np.isin(a, b).all() or np.isin(b, a).all())


def _as_dense(a: np.ndarray, b: np.ndarray) -> bool:
    """A few samples for the lab beside a running sensor are no experiment of their own."""
    return max(len(a), len(b)) < 10 * min(len(a), len(b))
