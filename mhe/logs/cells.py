"""What a cell holds: a number in some spelling, a time, nothing, or other text."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

#: It stands for such a cell of a workbook. That is no value, but its row is one of data.
UNCOMPUTED = "a formula with no saved value"
ABSENT = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nan(ind)", "-nan(ind)", "<na>", "null", "none", "nil", "missing"}
    | {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", "1.#qnan", "-1.#ind"}
    | {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
_SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+)([{mark}]\d*)?(?<![-+])([ed][-+]?\d+)?", re.ASCII
    )
    for mark, other in (".,", ",.")
}
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?[-. ]*[a-z]{3,9}[-., ]+\d|[a-z]{3,9}\.? \d\d?,? \d\d|\d{8}t"
    r"|-?\d+(:\d\d| days?,? )"
)
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEKDAY = re.compile(rf"^({'|'.join(WEEKDAYS)})[a-z]*\W+")


def plain(cell: Any) -> str:
    """The text in lower case and ordinary characters."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return text.strip().casefold()


def number(cell: Any, decimal: str) -> float | None:
    """The cell's value, NaN if it stands for none; or None if it is other text."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float | Decimal) else None
    if (decimal == "." or "." not in cell) and "_" not in cell:
        try:
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass  # It is not in the plainest spelling.
    text = plain(cell)
    if text in ABSENT:
        return math.nan
    # Nobody groups the thousands of 1,234e5, so that comma marks decimals.
    if (match := _SPELLINGS[decimal].fullmatch(text)) and not (match[2] and match[4] and not match[3]):
        digits = text.replace(match[2][0], "") if match[2] else text
        try:
            return float(digits.replace(",", ".").replace("d", "e"))
        except ValueError:
            return None
    return _SWITCHES.get(text)


def is_stamp(cell: Any) -> bool:
    """Whether it begins as a date or a time of day does."""
    return _DATE.match(_WEEKDAY.sub("", plain(cell))) is not None


def is_clock(cell: Any) -> bool:
    """Whether it is a time of day, or a duration, with no date."""
    return re.match(r"-?\d+:\d\d", plain(cell)) is not None


def is_value(cell: Any) -> bool:
    text = plain(cell)
    return text not in ABSENT and (is_stamp(text) or any(number(text, mark) is not None for mark in ".,"))


def proven_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell cannot be read without. ``1,234`` proves neither."""
    proven: set[str] = set()
    for cell in cells:
        for mark, other in (".,", ",."):
            open_question = mark not in proven and isinstance(cell, str) and (mark in cell or other in cell)
            if open_question and number(cell, other) is None and number(cell, mark) is not None:
                proven.add(mark)
    return proven
