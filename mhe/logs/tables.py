"""A table from any source, as the readers of its columns see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mhe.logs.options import HEAD

Row = Sequence[Any]


def as_column(cells: Sequence[Any], rows: Any = None) -> pd.Series:
    """The cells as they are. Given a type and not a dtype, pandas swaps the warning filters that all threads share."""
    return pd.Series(cells, rows, np.dtype(object))


class Table(ABC):
    """``headers`` are the columns' numbers if it has none. ``sample`` is some first rows of data."""

    name: str
    headers: list[str]
    sample: list[Row]
    units: Row = ()
    headed = True
    separator: str | None = None
    code_page: str | None = None

    @abstractmethod
    def columns(self, used: list[int], timed: bool, spare: Sequence[int] = ()) -> "Columns":
        """The rows of data in those columns. ``timed`` is whether the time is among them.

        The ``spare`` columns come too, but have no say in which rows are data.
        """

    def label(self, column: int) -> str:
        """What names this column in an option: its header if that is its own, and else its number."""
        header = self.headers[column]
        return header if header and self.headers.count(header) == 1 else str(column + 1)

    def glimpse(self, column: int) -> list[Any]:
        """The column's first cells that are not empty."""
        return [row[column] for row in self.sample if column < len(row) and str(row[column]).strip()]

    def unit(self, column: int) -> str:
        """The column's cell in the row of units."""
        return str(self.units[column]) if column < len(self.units) else ""

    def place(self, row: Any, column: int) -> str:
        return f"{self.name}, row {row}, column {column + 1}" + f" ({self.headers[column]})" * self.headed


class Columns(NamedTuple):
    """The ``used`` columns of a table. ``cells`` gives one as its source has it, indexed by ``rows``, from 1."""

    table: Table
    used: list[int]
    rows: pd.Index
    cells: Callable[[int], pd.Series]


class FrameTable(Table):
    """A DataFrame. Unless its index merely counts the rows, that gives its last columns."""

    def __init__(self, frame: pd.DataFrame, name: str = "The DataFrame") -> None:
        columns = [(str(label), frame.iloc[:, i]) for i, label in enumerate(frame.columns)]
        for level in (frame.index.get_level_values(i) for i in range(frame.index.nlevels)):
            index = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level
            counts = index.name is None and (index.dtype.kind in "iu" or isinstance(index, pd.RangeIndex))
            if not counts and str(index.name) not in dict(columns):
                columns.append(("the index" if index.name is None else str(index.name), pd.Series(index)))
        self.name, self.headers = name, [label for label, _ in columns]
        self._rows = pd.RangeIndex(1, len(frame) + 1)
        self._columns = [column.set_axis(self._rows) for _, column in columns]
        self.sample = list(zip(*(_cells(column.iloc[:HEAD]) for column in self._columns), strict=True))

    def columns(self, used: list[int], timed: bool, spare: Sequence[int] = ()) -> Columns:
        return Columns(self, used, self._rows, self._columns.__getitem__)


def _cells(column: pd.Series) -> list[Any]:
    return ["" if absent else cell for cell, absent in zip(column.tolist(), column.isna().tolist(), strict=True)]
