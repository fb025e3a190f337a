"""A table from any source, as the readers of its columns see it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import pandas as pd

Row = Sequence[Any]

# The layout is judged from this many rows.
HEAD = 300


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
    def cells(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame:
        """Those columns, labelled by number, with each row's number as the index. ``timed`` are those of the time."""

    @abstractmethod
    def written(self, row: int, column: int) -> Any:
        """One cell as its source has it, for a message. The row counts from 1."""

    def glimpse(self, column: int) -> list[Any]:
        """The column's first cells that are not empty."""
        return [row[column] for row in self.sample if column < len(row) and str(row[column]).strip()]

    def unit(self, column: int) -> str:
        """The column's cell in the row of units."""
        return str(self.units[column]) if column < len(self.units) else ""

    def place(self, row: Any, column: int) -> str:
        return f"{self.name}, row {row}, column {column + 1}" + f" ({self.headers[column]})" * self.headed


class FrameTable(Table):
    """A DataFrame. Unless its index merely counts the rows, that gives its last columns."""

    def __init__(self, frame: pd.DataFrame) -> None:
        columns = [(str(label), frame.iloc[:, i]) for i, label in enumerate(frame.columns)]
        for level in (frame.index.get_level_values(i) for i in range(frame.index.nlevels)):
            index = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level
            counts = index.name is None and (index.dtype.kind in "iu" or isinstance(index, pd.RangeIndex))
            if not counts and str(index.name) not in dict(columns):
                columns.append(("the index" if index.name is None else str(index.name), pd.Series(index)))
        self.name, self.headers = "The DataFrame", [label for label, _ in columns]
        self._columns = [column.set_axis(pd.RangeIndex(1, len(frame) + 1)) for _, column in columns]
        self.sample = list(zip(*(column.iloc[:HEAD].tolist() for column in self._columns), strict=True))

    def cells(self, columns: list[int], timed: tuple[int, ...]) -> pd.DataFrame:
        return pd.DataFrame({i: self._columns[i] for i in columns})

    def written(self, row: int, column: int) -> Any:
        return self._columns[column].iloc[row - 1]
