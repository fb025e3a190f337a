"""The fast way through text whose rows are all alike. It gives up on anything that needs a judgement."""

import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mhe.logs.cells import ABSENT

_BLOCK = 1 << 22
# Before 3.1 the default parser keeps 17 digits and counts leading zeros among them, so small numbers come out as 0.
_EXACT: dict[str, Any] = (
    {} if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1) else {"float_precision": "round_trip"}
)


@dataclass(frozen=True)
class Rectangle:
    """Rows of ``width`` cells. The ``columns`` hold numbers, but for the ``stamps``; ``spare`` ones hold nothing."""

    separator: str
    decimal: str
    width: int
    columns: list[int]
    stamps: list[int]
    spare: list[int]

    def read(self, data: bytes, start: int, stop: int, prepare: Callable[[bytes], bytes]) -> pd.DataFrame | None:
        """The columns of ``data[start:stop]``, or None if that is no such rectangle."""
        ends = [start]
        while ends[-1] < stop:
            ends.append(data.find(b"\n", ends[-1] + _BLOCK, stop) + 1 or stop)
        # The parser lets go of Python's lock, so threads share the work.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            parts = list(pool.map(lambda a, b: self._parse(prepare(data[a:b])), ends, ends[1:]))
        return None if not parts or any(part is None for part in parts) else pd.concat(parts, ignore_index=True)

    def _parse(self, block: bytes) -> pd.DataFrame | None:
        block = block if block.endswith(b"\n") else block + b"\n"
        block = _single_spaced(block) if self.separator == " " else block
        if not self._fits(block):
            return None
        frame = pd.read_csv(
            io.BytesIO(block),
            sep=self.separator,
            decimal=self.decimal,
            header=None,
            names=range(self.width),
            usecols=self.columns + self.spare,
            dtype=dict.fromkeys(self.stamps, object) or None,
            na_values=[spelling for word in ABSENT for spelling in (word, word.upper())],
            skip_blank_lines=False,
            skipinitialspace=self._may_be_padded(block),  # It costs a third more.
            low_memory=False,
            **_EXACT,
        )
        numbers = [frame[i].to_numpy() for i in self.columns if i not in self.stamps]
        if any(column.dtype.kind not in "iuf" for column in numbers) or frame[self.spare].notna().any(axis=None):
            return None
        unread = np.all([np.isnan(column) for column in numbers], axis=0)
        return None if unread.any() and frame.loc[unread, self.stamps].isna().all(axis=1).any() else frame[self.columns]

    def _may_be_padded(self, block: bytes) -> bool:
        return self.separator != " " and b" " in block and (b'"' in block or f"{self.separator} ".encode() in block)

    def _fits(self, block: bytes) -> bool:
        """Whether each line has its separators, none of them in quotes, and no sign of a comment or a unit."""
        spaced, text = self.separator == " ", np.frombuffer(block, np.uint8)
        if spaced and b"[" in block:
            return False
        # The other marks all lie below the plus sign. NumPy sifts first, as it lets the other threads go on.
        sifted = text.compress((text < ord("+")) | (text == ord(self.separator))).tobytes()
        marks = f'{self.separator}\n"#%{"(" * spaced}'.encode()
        outline = sifted.translate(None, bytes(set(range(256)) - set(marks)))
        first = outline[: outline.index(b"\n") + 1]
        if _repeats(outline, first):
            outline = first  # This spares the removal of every pair of quotes.
        return _repeats(outline.replace(b'""', b""), f"{self.separator * (self.width - 1)}\n".encode())


def _repeats(text: bytes, line: bytes) -> bool:
    return text == line * (len(text) // len(line))


def _single_spaced(block: bytes) -> bytes:
    """Whole lines, less each space that follows a space or a line's end, and then each that ends a line."""
    blank = np.frombuffer(block, np.uint8) <= ord(" ")
    if not blank[0] and not (blank[1:] & blank[:-1]).any():
        return block
    for side in (1, -1):
        text = np.frombuffer(block, np.uint8)
        space = text == ord(" ")
        block = text[~(space & np.roll(space | (text == ord("\n")), side))].tobytes()
    return block
