"""A table's columns as numbers."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.logs.cells import number, plain, proven_marks
from mhe.logs.options import Options, flag
from mhe.logs.tables import Table

_CUSTOMARY_SENTINELS = (-999, -999.9, -999.25, -6999, -7999, -9999, -99999, 9.9e37, -9.9e37, 9.91e37)


def readings(table: Table, cells: pd.Series, column: int, options: Options) -> Array:
    """A signal's values, with NaN for the missing ones."""
    values = numbers(table, cells, column, options)
    sentinels = [number(word, mark) for word in options.missing for mark in {".", options.decimal or ","}]
    values[np.isin(values, [it for it in sentinels if it is not None])] = math.nan
    if np.fmax.reduce(values) < 1e37 and np.fmin.reduce(values) > -999:
        return values
    for k in np.flatnonzero(np.isinf(values))[:1]:
        place = table.place(cells.index[k], column)
        raise DataError(f"{place} is infinite. If that means no reading, pass {flag('missing', str(values[k]))}.")
    for k in np.flatnonzero(np.isin(values, _CUSTOMARY_SENTINELS))[:1]:
        place, word = table.place(cells.index[k], column), f"{values[k]:g}"
        warnings.warn(f"{place} is {word}. If that means no reading, pass {flag('missing', word)}.", stacklevel=2)
    return values


def numbers(table: Table, cells: pd.Series, column: int, options: Options) -> Array:
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=math.nan, copy=True)
    codes, uniques = pd.factorize(cells.astype(object))
    distinct = [cell.item() if isinstance(cell, np.number) else cell for cell in uniques]

    def place(i: int) -> str:
        return f"{table.place(cells.index[codes == i][0], column)} holds {str(distinct[i])[:60]!r}"

    decimal = options.decimal or _decimal(table, distinct, place)
    chosen, values = set(map(plain, options.missing)), [number(cell, decimal) for cell in distinct]
    for i in (i for i, value in enumerate(values) if value is None):
        if plain(distinct[i]) not in chosen:
            if number(distinct[i], "," if decimal == "." else ".") is not None:
                raise DataError(f"{place(i)}, but the decimal mark is {decimal!r}. Use one mark, or pass --decimal.")
            word = str(distinct[i]).strip()[:60]
            raise DataError(
                f"{place(i)}, which is no number. Mend it; or if it means no reading, pass {flag('missing', word)}."
            )
    return np.array([*values, None], float)[codes]


def _decimal(table: Table, cells: list[Any], place: Any) -> str:
    """The mark that the column proves, or else the table. Without proof, ``1,234`` may be either of two numbers."""
    proven = proven_marks(cells) or proven_marks(cell for row in table.sample for cell in row)
    if len(proven) == 1:
        return proven.pop()
    text = {i: cell.strip() for i, cell in enumerate(cells) if isinstance(cell, str)}
    # A comma in a file of commas is likelier to group thousands. A point is in doubt only beside semicolons.
    for mark in ",." if table.separator == ";" else ",":
        if doubtful := [i for i, cell in text.items() if mark in cell and None not in (number(cell, m) for m in ".,")]:
            doubt = f"{place(doubtful[0])}, where {mark!r} may mark decimals or thousands."
            remedy = f"{flag('decimal', ',')} or --decimal ."
            if table.separator == "," or proven or any(cell.lstrip("-").isdigit() for cell in text.values()):
                raise DataError(f"{doubt} Pass {remedy}")
            if (mark, table.separator) != (",", ";"):
                warnings.warn(f"{doubt} It was read as decimals; to settle it, pass {remedy}", stacklevel=2)
            return mark
    return "."
