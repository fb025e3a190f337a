"""Dates and times of day, as counts of nanoseconds."""

import datetime
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe.errors import DataError
from mhe.logs.cells import ABSENT, WEEKDAYS, plain
from mhe.logs.hours import on_the_hour
from mhe.logs.options import DATE_ORDERS, Options, column_flag, flag

Nanoseconds = NDArray[np.int64]
Codes = NDArray[np.intp]
Place = Callable[[int], str]

DAY = 86_400 * 10**9
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = datetime.date(1970, 1, 1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d|\d{8}T")
_CLOCK = re.compile(
    r"(?:^|[ t_,]+)(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?(?:([ap])\.?m\.?)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
    r"(?: ?[a-z]{1,3}t)?$"
)


def stamps(cells: pd.Series, place: Place, options: Options) -> tuple[str, dict[str, Nanoseconds]]:
    """What kind of times these are, and their values under each order of day and month that fits them all."""
    if cells.dtype.kind == "m":
        return "times of day", dict.fromkeys(DATE_ORDERS, cells.to_numpy("m8[ns]").view(np.int64))
    if (index := _iso(cells)) is not None:
        zoned, readings = index.tz is not None, dict.fromkeys(DATE_ORDERS, index.to_numpy("M8[ns]").view(np.int64))
    else:
        codes, dates, clock, zoned = _split(cells, place)
        if not any(map(str.strip, dates)):
            return times_of_day(clock)
        readings = {order: DAY * days + clock for order, days in _days(codes, dates, place, options.dates).items()}
    if not zoned and options.timezone:
        zoned, readings = True, {order: _universal(it, options.timezone, place) for order, it in readings.items()}
    return "dates with a time zone" if zoned else "local dates", readings


def times_of_day(clock: Nanoseconds) -> tuple[str, dict[str, Nanoseconds]]:
    """As ``stamps``. A clock that jumps against its direction by most of a day has passed midnight."""
    direction = _direction(clock)
    days = direction * np.cumsum(direction * np.diff(clock, prepend=clock[0]) < -DAY // 2)
    return "times of day", dict.fromkeys(DATE_ORDERS, clock + DAY * days)


def untimed(place: str) -> DataError:
    return DataError(
        f"{place}, which is no time. Write a number or a date such as 2024-01-31 23:59:59, "
        f"or ignore all times with {column_flag('t', 'none')}."
    )


def _direction(times: Nanoseconds) -> int:
    """1 if most rows are later than the row above, and -1 if the newest comes first."""
    steps = np.diff(times)
    return -1 if np.sign(steps[abs(steps) < DAY // 2]).sum() < 0 else 1


def _iso(cells: pd.Series) -> pd.DatetimeIndex | None:
    """All at once, if they are in ISO 8601 and one zone."""
    text = cells.dtype.kind != "M"
    # pandas would read these two words off the computer's clock.
    if text and (not _ISO.match(str(cells.iloc[0]).strip()) or cells.isin(["now", "today"]).any()):
        return None
    try:
        with warnings.catch_warnings(action="error"):
            index = pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601", cache=False)).as_unit("ns")
    except (ValueError, TypeError, FutureWarning):
        return None
    # pandas 2 gives a time without a zone that of the times before it.
    lent = text and index.tz is not None and pd.__version__.startswith("2.")
    if lent and not cells.astype(str).str.contains(r"\d[T ]\d.*[-+Z]").all():
        return None
    return None if index.hasnans else index


def _split(cells: pd.Series, place: Place) -> tuple[Codes, list[str], Nanoseconds, bool]:
    """Each cell's index into the dates; those as text; its time since midnight less any offset; and if it has zones."""
    texts, lengths, past = on_the_hour(list(map(str, cells.tolist())))
    runs, distinct = pd.factorize(np.array(texts, object))
    codes = np.repeat(runs, lengths)
    for i, text in enumerate(distinct):
        if ":" not in text and plain(text) in ABSENT:
            raise untimed(place(_first(codes, i)))
    dates, clock, zones, parse = [], [], set(), cache(_clock)
    for i, text in enumerate(distinct):
        # Cut where dates and clocks each repeat, so that few need parsing.
        cut = text.rfind(" ", 0, text.find(":")) + 1
        rest, since, zoned = parse(text[cut:], cut > 0 and not text[:cut].isspace())
        dates.append(text[:cut] + rest)
        clock.append(since)
        zones.add(zoned)
        if since is None:
            raise DataError(f"{place(_first(codes, i))}, which is no time of day. Mend that cell.")
        if len(zones) > 1:
            raise DataError(f"{place(_first(codes, i))}, but only some of the times have a zone. Write them all alike.")
    days, once = pd.factorize(np.array(dates, object))
    return days[codes], list(once), np.array(clock, np.int64)[codes] + past, True in zones


def _first(codes: Codes, code: int) -> int:
    return int(np.argmax(codes == code))


def _clock(cell: str, dated: bool) -> tuple[str, int | None, bool]:
    """What precedes the clock in this text; the clock's value; and whether it has a zone."""
    match = _CLOCK.search(text := plain(cell))
    if match is None:
        return text, 0, False
    return text[: match.start()], _since_midnight(*match.groups(), dated=dated or match.start() > 0), bool(match[6])


def _since_midnight(*fields: Any, dated: bool) -> int | None:
    first, second, third, fraction, half, zone = fields
    # Only a stopwatch's mm:ss has a fraction on its second field.
    h, m, s = map(int, (0, first, second) if fraction and third is None else (first, second, third or 0))
    if s > 60 or (m > 59 and third is not None) or h > (12 if half else 24 if dated else 10**6):
        return None
    if half:
        h = h % 12 + 12 * (half == "p")
    if zone and zone[0] in "+-":
        m -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    return (3600 * h + 60 * m + s) * 10**9 + int((fraction or "").ljust(9, "0")[:9])


def _days(codes: Codes, dates: list[str], place: Place, asked: str | None) -> dict[str, Nanoseconds]:
    texts = [plain(date) for date in dates]
    usual = ("dmy",) if re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", texts[0]) else DATE_ORDERS
    days = {
        order: [_day(text, order) for text in texts] for order in ([asked] if asked in DATE_ORDERS else usual) if order
    }
    if fitting := {order: np.array(each, np.int64)[codes] for order, each in days.items() if None not in each}:
        return fitting
    k = _first(codes, max(each.index(None) for each in days.values()))
    other = "" if asked else f"; or if the month comes first, pass {flag('dates', 'mdy')}"
    raise DataError(f"{place(k)}, which is no date that can be read. Write it as in 2024-01-31 23:59:59{other}.")


def _day(text: str, order: str) -> int | None:
    """Days since 1970. A month's name or a leading year of four digits overrules ``order``."""
    parts = [part for part in re.findall(r"\d+|[^\W\d]+", text) if part[:3] not in WEEKDAYS]
    if len(parts) != 3:
        return None
    named = next((i for i, part in enumerate(parts) if part[:3] in _MONTHS), None)
    order = "ymd" if len(parts[0]) == 4 and named != 0 else order if named is None else ("mdy", "dmy", "")[named]
    if named is not None:
        parts[named] = str(_MONTHS.index(parts[named][:3]) + 1)
    try:
        y, m, d = (int(parts[order.index(letter)]) for letter in "ymd")
        y += 0 if y > 99 else 2000 if y < 70 else 1900
        return (datetime.date(y, m, d) - _EPOCH).days if 1680 < y < 2260 else None
    except (ValueError, OverflowError):
        return None


def _universal(local: Nanoseconds, zone: str, place: Place) -> Nanoseconds:
    try:
        rising = slice(None, None, _direction(local))
        zoned = pd.DatetimeIndex(local[rising]).tz_localize(zone, ambiguous="infer")
        return zoned.to_numpy("M8[ns]").view(np.int64)[rising]
    except Exception as error:  # Its class depends on the version of pandas.
        raise DataError(f"{place(0)}, and not all of the times fit the zone {zone}: {error}") from None
