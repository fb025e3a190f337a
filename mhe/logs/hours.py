"""Stamps cut back to the full hour. A million of them then repeat so often that few are left to parse."""

import re

import numpy as np
from numpy.typing import NDArray

# The nanoseconds that each digit of :mm:ss.fffffffff is worth, by its distance from the first colon.
_CLOCK = {1: 600 * 10**9, 2: 60 * 10**9, 4: 10 * 10**9, 5: 10**9}
_FRACTION = {7 + i: 10 ** (8 - i) for i in range(9)}
_END = "\0"
_RUN = re.compile(r"([^\0]*\0)\1*+")  # One stamp and its repeats.


def on_the_hour(stamps: list[str]) -> tuple[list[str], list[int], NDArray[np.int64]]:
    """The stamps with zeros after the hour, as runs of one text; each run's length; and each stamp's lost nanoseconds.

    Only a stamp whose colons are those of one valid ``:mm:ss`` is changed.
    """
    past = np.zeros(len(stamps), np.int64)
    joined = bytearray(_END.join(["", *stamps, " " * max(_FRACTION)]), "utf-8", "replace")
    text = np.frombuffer(joined, np.uint8)
    marks = np.flatnonzero((text == ord(":")) | (text == ord(_END)))
    ends = np.flatnonzero(text[marks] == ord(_END))
    if len(ends) != len(stamps) + 1:
        return stamps, [1] * len(stamps), past
    rows = np.flatnonzero(np.diff(ends) == 3)
    colons = marks[ends[rows] + 1]

    def digit(distance: int) -> NDArray[np.uint8]:
        return text[distance:][colons] - np.uint8(ord("0"))  # Any other character wraps to above 9.

    def take(distance: int, worth: int, where: NDArray[np.bool_]) -> None:
        taken = digit(distance) * where
        text[distance:][colons] -= taken
        past[rows] += taken.astype(np.int64) * worth

    valid = (digit(1) < 6) & (digit(2) < 10) & (text[colons + 3] == ord(":")) & (digit(4) < 6) & (digit(5) < 10)
    valid &= digit(6) > 9
    for distance, worth in _CLOCK.items():
        take(distance, worth, valid)
    valid &= np.isin(text[colons + 6], list(b".,"))
    for distance, worth in _FRACTION.items():
        if valid.any():
            valid &= digit(distance) < 10
            take(distance, worth, valid)
    texts, lengths = [], []
    for run in _RUN.finditer(joined.decode(), len(_END)):
        texts.append(run[1][:-1])
        lengths.append(len(run[0]) // len(run[1]))
    return texts, lengths, past
