"""Dates and times of day, as counts of nanoseconds."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mhe.errors import DataError
from mhe.logs.cells import ABSENT, WEEKDAYS, plain
from mhe.logs.options import DATE_ORDERS, Options, column_flag, flag

Nanoseconds = NDArray[np.int64]
Codes = NDArray[np.intp]
Place = Callable[[int], str]

DAY = 86_400 * 10**9
TIMES_OF_DAY = "times of day"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = datetime.date(1970, 1, 1)
_YEARS = 1677, 2262  # Nanoseconds since 1970 fit in 64 bits only between these.
_ISO = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)"
    r"(?:[t ](\d\d|\d(?=:))(?:(:\d\d?(?!\d)|\d\d(?!:))(?:(:\d\d?|\d\d)(?:\.(\d*))?)?)?"
    r" *(?:(z)|([-+])(\d\d?)(:\d\d?|\d\d)?)?)?"
)
_CLOCK = re.compile(
    r"(?:^| |[t_,]+)(\d+):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?(?:([ap])\.?m\.?)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
    r"(?: ?[a-z]{1,3}t)?$"
)
# The whole days before a duration's clock, as in "-1 days +23:59:52".
WHOLE_DAYS = re.compile(r"(?<![^ ])(-?\d{1,5}) days?,? \+?(?=\d+:)")


class Stamps(NamedTuple):
    """What kind of times these are, and their values under each order of day and month that fits them all."""

    kind: str
    readings: dict[str, np.ndarray]
    zone: datetime.tzinfo | str | None = None


def stamps(cells: pd.Series, place: Place, options: Options) -> Stamps:
    if cells.dtype.kind == "m":
        return Stamps(TIMES_OF_DAY, dict.fromkeys(DATE_ORDERS, cells.to_numpy("m8[ns]").view(np.int64)))
    if cells.dtype.kind == "M" and _YEARS[0] < cells.min().year <= cells.max().year < _YEARS[1]:
        index = pd.DatetimeIndex(cells).as_unit("ns")
        zone, readings = index.tz, dict.fromkeys(DATE_ORDERS, index.to_numpy("M8[ns]").view(np.int64))
    else:
        codes, dates, clock, zone = _split(cells, place)
        if not any(map(str.strip, dates)):
            return times_of_day(clock)
        readings = {order: DAY * days + clock for order, days in _days(codes, dates, place, options.dates).items()}
    return dated(readings, zone, place, options)


def dated(readings: dict[str, Nanoseconds], zone: datetime.tzinfo | None, place: Place, options: Options) -> Stamps:
    """Nanoseconds since 1970, which are in UTC if there is a ``zone`` and else on the local clock."""
    if zone is None and options.timezone:
        readings = {order: _universal(it, options.timezone, place) for order, it in readings.items()}
    shown = options.timezone or zone
    return Stamps("local dates" if shown is None else "dates with a time zone", readings, shown)


def times_of_day(clock: Nanoseconds) -> Stamps:
    """A clock that jumps against its direction by most of a day has passed midnight."""
    direction = 0 if is_duration(clock) else _direction(clock)
    days = direction * np.cumsum(direction * np.diff(clock, prepend=clock[0]) < -DAY // 2)
    return Stamps(TIMES_OF_DAY, dict.fromkeys(DATE_ORDERS, clock + DAY * days))


def is_duration(clock: Nanoseconds) -> bool:
    """Whether these times keep their own count of days. Some clocks call the hour after midnight 24."""
    return bool(clock.min() < 0 or clock.max() >= DAY + DAY // 24)


def untimed(place: str) -> DataError:
    return DataError(
        f"{place}, which is no time. Write a number or a date such as 2024-01-31 23:59:59, "
        f"or in a file that is read alone, ignore all times with {column_flag('t', 'none')}."
    )


def _direction(times: Nanoseconds) -> int:
    """1 if most rows are later than the row above, and -1 if the newest comes first."""
    steps = np.diff(times)
    return -1 if np.sign(steps[abs(steps) < DAY // 2]).sum() < 0 else 1


def _split(cells: pd.Series, place: Place) -> tuple[Codes, list[str], Nanoseconds, datetime.tzinfo | None]:
    """Each cell's index into the dates; those as text; its time since midnight less any offset; and their zone."""
    codes, clock, zones = np.empty(len(cells), np.intp), np.empty(len(cells), np.int64), set()
    dates: dict[str, int] = {}
    for k, text in enumerate(map(plain, cells)):
        if text in ABSENT:
            raise untimed(place(k))
        date, since, offset = _date_and_clock(text)
        if since is None:
            raise DataError(f"{place(k)}, which is no time of day. Mend that cell.")
        zones.add(offset)
        if len(zones) > 1 and None in zones:
            raise DataError(f"{place(k)}, but only some of the times have a zone. Write them all alike.")
        codes[k], clock[k] = dates.setdefault(date, len(dates)), since
    # Offsets that change, as with summer time, do not say which zone it is.
    offset = zones.pop() if len(zones) == 1 else 0
    return codes, list(dates), clock, None if offset is None else datetime.timezone(datetime.timedelta(minutes=offset))


def _date_and_clock(text: str) -> tuple[str, int | None, int | None]:
    """What precedes the clock in this text; the clock's value; and its zone's minutes ahead of UTC."""
    if "day" in text and (days := WHOLE_DAYS.search(text)):
        date, since, offset = _date_and_clock(text[: days.start()] + text[days.end() :])
        return date, None if since is None else since + DAY * int(days[1]), offset
    if text[0] == "-" and (match := _CLOCK.match(text[1:])):
        since = _since_midnight(*match.groups()[:-1], dated=False)
        return "", since and -since, None
    match = _CLOCK.search(text := _written_out(text))
    if match is None:
        return text, 0, None
    *fields, zone = match.groups()
    since = _since_midnight(*fields, dated=match.start() > 0)
    if zone is None or since is None:
        return text[: match.start()], since, None
    offset = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)) if zone[0] in "+-" else 0
    return text[: match.start()], since - offset * 60 * 10**9 if abs(offset) < 24 * 60 else None, offset


def _written_out(text: str) -> str:
    """ISO 8601 may leave out separators and last fields, as in ``20240131T2359+01``. Other text stays as it is."""
    if (match := _ISO.fullmatch(text)) is None:
        return text
    year, month, day, h, m, s, fraction, utc, sign, zone_h, zone_m = (it.lstrip(":") for it in match.groups(""))
    zone = f"{sign}{zone_h:0>2}{zone_m:0>2}" if sign else utc
    return f"{year}-{month}-{day} {h:0>2}:{m:0>2}:{s:0>2}.{fraction or 0}{zone}"


def _since_midnight(*fields: Any, dated: bool) -> int | None:
    first, second, third, fraction, half = fields
    # Only a stopwatch's mm:ss has a fraction on its second field.
    h, m, s = map(int, (0, first, second) if fraction and third is None else (first, second, third or 0))
    if s > 60 or (m > 59 and third is not None) or h > (12 if half else 24 if dated else 10**6):
        return None
    if half:
        h = h % 12 + 12 * (half == "p")
    return (3600 * h + 60 * m + s) * 10**9 + int((fraction or "").ljust(9, "0")[:9])


def _days(codes: Codes, dates: list[str], place: Place, asked: str | None) -> dict[str, Nanoseconds]:
    texts = [plain(date) for date in dates]
    usual = ("dmy",) if re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", texts[0]) else DATE_ORDERS
    days = {
        order: [_day(text, order) for text in texts] for order in ([asked] if asked in DATE_ORDERS else usual) if order
    }
    if fitting := {order: np.array(each, np.int64)[codes] for order, each in days.items() if None not in each}:
        return fitting
    k = int(np.argmax(codes == max(each.index(None) for each in days.values())))
    orders = (order for order in DATE_ORDERS if all(_day(text, order) is not None for text in texts))
    other = next((f"; or if they are written {order}, pass {flag('dates', order)}" for order in orders), "")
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
        return (datetime.date(y, m, d) - _EPOCH).days if _YEARS[0] < y < _YEARS[1] else None
    except (ValueError, OverflowError):
        return None


def _universal(local: Nanoseconds, zone: str, place: Place) -> Nanoseconds:
    rising = slice(None, None, _direction(local))
    try:
        zoned = pd.DatetimeIndex(local[rising]).tz_localize(zone, ambiguous="infer", nonexistent="NaT")[rising]
    except Exception:  # Its class depends on the version of pandas.
        k = int(np.argmax(pd.DatetimeIndex(local).tz_localize(zone, "NaT", "shift_forward").isna()))
        raise DataError(
            f"{place(k)}, which came twice in {zone} as summer time ended, and the rows do not show which is meant. "
            f"Write the times with their offsets, or read them as they stand with {flag('timezone', 'UTC')}."
        ) from None
    for k in np.flatnonzero(zoned.isna())[:1].tolist():
        raise DataError(
            f"{place(k)}, which {zone} skipped as summer time began. Name the zone that the clock kept; "
            f"for one with no summer time, {flag('timezone', 'UTC')} reads the times as they stand."
        )
    return zoned.to_numpy("M8[ns]").view(np.int64)
