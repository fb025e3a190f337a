"""The cells of a long table, kept in about the space that they take in a file."""

import marshal
from array import array

import numpy as np
import pandas as pd

from mhe.logs.tables import Row, as_column

_BLOCK = 1000


class PackedRows:
    """As Python objects, short cells take eight times their size; so only one column at a time is unpacked."""

    def __init__(self) -> None:
        self.numbers = array("q")
        self._blocks: list[list[bytes]] = []
        self._loose: list[Row] = []

    def append(self, number: int, row: Row) -> None:
        self.numbers.append(number)
        self._loose.append(row)
        if len(self._loose) == _BLOCK:
            self._blocks.append([marshal.dumps(column) for column in zip(*self._loose, strict=True)])
            self._loose = []

    def column(self, i: int) -> pd.Series:
        """Each row's cell ``i``, indexed by the rows' numbers."""
        cells = [cell for block in self._blocks for cell in marshal.loads(block[i])] + [row[i] for row in self._loose]
        return as_column(cells, np.array(self.numbers))
