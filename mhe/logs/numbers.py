"""A table's columns as numbers."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError, warn
from mhe.logs.cells import number, plain, proven_marks
from mhe.logs.formulas import Formula
from mhe.logs.options import Options, flag
from mhe.logs.stamps import untimed
from mhe.logs.tables import Columns, as_column

CUSTOMARY_SENTINELS = (-999, -999.9, -999.25, -6999, -7999, -9999, -99999, 9.9e37, -9.9e37, 9.91e37)


def computed(columns: Columns, formula: Formula, options: Options) -> Array:
    values = formula.values(lambda i: readings(columns, i, options))
    for k in np.flatnonzero(np.isinf(values))[:1]:
        raise DataError(f"{columns.table.name}, row {columns.rows[k]}: {formula.text} is infinite there.")
    return values


def sentinels(options: Options) -> list[float]:
    """The numbers that stand for no reading."""
    values = [number(word, mark) for word in options.missing for mark in {".", options.decimal or ","}]
    return [it for it in values if it is not None]


def readings(columns: Columns, column: int, options: Options) -> Array:
    """A signal's values, with NaN for the missing ones."""
    values = numbers(columns, columns.cells(column), column, options)
    values[np.isin(values, sentinels(options))] = math.nan
    for k in np.flatnonzero(np.isinf(values))[:1]:
        place = columns.table.place(columns.rows[k], column)
        raise DataError(f"{place} is infinite. If that means no reading, pass {flag('missing', str(values[k]))}.")
    for k in np.flatnonzero(np.isin(values, CUSTOMARY_SENTINELS))[:1]:
        place, word = columns.table.place(columns.rows[k], column), f"{values[k]:g}"
        warn(f"{place} is {word}. If that means no reading, pass {flag('missing', word)}.")
    return values


def numbers(columns: Columns, cells: pd.Series, column: int, options: Options, timed: bool = False) -> Array:
    """``timed`` says that they are times, which cannot be missing."""
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=math.nan, copy=True)
    codes, uniques = pd.factorize(as_column(cells.tolist()))
    distinct = [cell.item() if isinstance(cell, np.number) else cell for cell in uniques]

    def place(i: int) -> str:
        return f"{columns.table.place(cells.index[codes == i][0], column)} holds {str(distinct[i])[:60]!r}"

    decimal = options.decimal or _decimal(columns, distinct, place)
    chosen, values = set(map(plain, options.missing)), [number(cell, decimal) for cell in distinct]
    for i in (i for i, value in enumerate(values) if value is None):
        if plain(distinct[i]) not in chosen:
            if number(distinct[i], other := "," if decimal == "." else ".") is not None:
                remedy = (
                    "Use one mark in that column."
                    if decimal in proven_marks(distinct)
                    else f"Pass {flag('decimal', other)}."
                )
                raise DataError(f"{place(i)}, but the decimal mark is {decimal!r}. {remedy}")
            if timed:
                raise untimed(place(i))
            word = str(distinct[i]).strip()[:200]
            raise DataError(
                f"{place(i)}, which is no number. Mend it; or if it means no reading, pass {flag('missing', word)}."
            )
    return np.array([*values, None], float)[codes]


def _decimal(columns: Columns, cells: list[Any], place: Callable[[int], str]) -> str:
    """The mark that the column proves, or else the table. Without proof, ``1,234`` may be either of two numbers."""
    table = columns.table
    if proven := proven_marks(cells):
        return max(proven)  # Of two, the point; the cells with a comma are then refused.
    text = {i: cell.strip() for i, cell in enumerate(cells) if isinstance(cell, str)}
    seen = {mark for mark in ".," if any(mark in cell for cell in text.values())}
    # A column that is not used may hold a version 1.2 or a list 1,2, so those in use are heard first.
    used = [cell for i in columns.used for cell in table.glimpse(i)]
    if len(agreed := proven_marks(used)) == 1 and seen <= agreed:
        return agreed.pop()
    proven = proven_marks(itertools.chain.from_iterable(table.sample))
    stray = proven == {","} and table.separator not in (";", ",", None) and "," not in "".join([*seen, *used])
    if len(proven) == 1 and not stray:
        return proven.pop()
    return _guess_decimal(text, table.separator, place, stray, mixed=len(proven) > 1)


def _guess_decimal(
    text: dict[int, str], separator: str | None, place: Callable[[int], str], stray: bool, mixed: bool
) -> str:
    """``stray`` is whether only unused columns prove a comma, and ``mixed`` whether the table proves both marks."""
    # A comma in a file of commas likely groups thousands. A point is in doubt only beside semicolons or a stray comma.
    for mark in ",." if separator == ";" or stray else ",":
        if doubtful := [i for i, cell in text.items() if mark in cell and None not in (number(cell, m) for m in ".,")]:
            doubt = f"{place(doubtful[0])}, where {mark!r} may mark decimals or thousands."
            remedy = f"{flag('decimal', ',')} or {flag('decimal', '.')}."
            if separator == "," or mixed or any(cell.lstrip("-").isdigit() for cell in text.values()):
                raise DataError(f"{doubt} Pass {remedy}")
            if (mark, separator) != (",", ";"):
                warn(f"{doubt} It was read as decimals; to settle it, pass {remedy}")
            return mark
    return "."
