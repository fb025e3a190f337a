"""The clock that all tables share, as times in the model's unit and as dates.

A table may have two clocks: one that counts from a start of its own, and one that tells the date or the time of day.
"""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.logs.clocks import NUMBERS, TimeColumn
from mhe.logs.headers import Places
from mhe.logs.options import DATE_ORDERS, SECONDS, Options, flag
from mhe.logs.stamps import DAY, TIMES_OF_DAY, Nanoseconds
from mhe.logs.tables import Columns
from mhe.logs.units import counts_from_1970, in_model_unit

logger = logging.getLogger("mhe")


class Axis(NamedTuple):
    """For each table, the column that its times came from, those times, and its dates if all have some."""

    clocks: list[TimeColumn]
    times: list[Array]
    dates: list[Nanoseconds]
    zone: Any


class _Clocks(NamedTuple):
    """One table's. ``main`` is the one that it is read by when it is alone, and is one of the other two."""

    main: TimeColumn | None
    elapsed: TimeColumn | None
    calendar: TimeColumn | None


class _Tie(NamedTuple):
    """An elapsed time's unit, the start on the calendar that each row implies, and that calendar's resolution."""

    unit: str
    starts: Nanoseconds
    digit: int


def shared_axis(tables: Sequence[tuple[Columns, Places]], dt: float, options: Options) -> Axis:
    """Numbers are kept as they are. Dates count from the earliest."""
    mains = _main_clocks(tables, dt, options)
    # For a lone table, or those that were told their clock, a second clock gives only dates, and may be at fault.
    told = all(at.chosen for _, at in tables) and len({it and it.kind for it in mains}) == 1
    settled = len(tables) == 1 or told
    each = [_clocks(main, *table, options, settled) for main, table in zip(mains, tables, strict=True)]
    clocks, likely = (mains, None) if settled else _choose(each, options)
    if not (used := [it for it in clocks if it]):
        return Axis([], [], *_dates(each, [], options))
    _require_one_kind(used)
    times = in_model_unit(used, _own_times(used, each, options, settled), dt, options, likely)
    return Axis(used, times, *_dates(each, times, options, tied=not used[0].dated))


def _main_clocks(tables: Sequence[tuple[Columns, Places]], dt: float, options: Options) -> list[TimeColumn | None]:
    """Each table's time column. Unix times become dates in all tables or in none."""
    mains = [TimeColumn(it, at.time, options, at.formulas.get("t")) if at.time else None for it, at in tables]
    unix = [it for it in mains if it and it.epoch]
    if unix and counts_from_1970(max(unix, key=lambda it: len(it.numbers)), dt, options.time_unit):
        mains = [it.as_dates() if it and it.epoch else it for it in mains]
    return mains


def _second_clock(
    main: TimeColumn | None, source: Columns, places: Places, options: Options, settled: bool
) -> TimeColumn | None:
    has_dates = main is not None and main.dated
    if not places.other or (settled and has_dates):
        return None
    try:
        other = TimeColumn(source, places.other, options)
    except DataError as error:
        if not settled and not has_dates:
            raise
        logger.info("The log's second clock was left out: %s", error)
        return None
    if other.kind == NUMBERS and not has_dates:
        return other.as_dates() if other.epoch else _as_days(other, main, options)
    return other


def _clocks(main: TimeColumn | None, source: Columns, places: Places, options: Options, settled: bool) -> _Clocks:
    other = _second_clock(main, source, places, options, settled)
    if main and other and main.dated:
        return _Clocks(main, None if other.dated else other, main)
    if main is None or (other and other.kind != main.kind):
        return _Clocks(main, main, other)
    if main.kind != NUMBERS:
        return _Clocks(main, None, main)
    unix = main.epoch == (main.unit or options.time_unit or "s")
    return _Clocks(main, main, main.as_dates() if unix else None)


def _as_days(clock: TimeColumn, elapsed: TimeColumn | None, options: Options) -> TimeColumn | None:
    """Numbers are a spreadsheet's dates if, as days, they keep step with an elapsed time in a finer unit."""
    if clock.serial and clock.unit in (None, "d") and np.ptp(clock.numbers) < 10_000:
        dates = clock.as_dates()
        if _shown_unit(_Clocks(elapsed, elapsed, dates), options) not in (None, "d"):
            return dates
    return None


def _choose(each: list[_Clocks], options: Options) -> tuple[list[TimeColumn | None], str | None]:
    """Elapsed times serve if they may count from one start, and else the calendar does. With it comes their unit."""
    mains = [it.main for it in each]
    elapsed = [it.elapsed for it in each]
    calendars = [it.calendar for it in each if it.calendar]
    if len({it.dated for it in calendars}) != 1:
        return elapsed if all(elapsed) else mains, None
    together, unit = _common_start(calendars, each, options)
    if len(calendars) == len(each) and not (together and mains == elapsed):
        return list(calendars), unit
    if together and all(elapsed):
        return elapsed, None
    return [it.calendar or it.main for it in each], None


def _common_start(calendars: list[TimeColumn], each: list[_Clocks], options: Options) -> tuple[bool, str | None]:
    """Whether the elapsed times beside these calendars may count from one start; and their unit, if that shows."""
    _require_one_kind(calendars)
    elapsed = [it.elapsed for it in each if it.calendar]
    stamps = _stamps(calendars, elapsed, options)[0]
    ties = [_tie(it, own, options) for it, own in zip(stamps, elapsed, strict=True)]
    together = len(calendars) == 1 or _start_together(ties)
    return together, next((tie.unit for tie in ties if tie), None)


def _own_times(used: list[TimeColumn], each: list[_Clocks], options: Options, settled: bool) -> list[Array]:
    """Numbers as they are, whose clocks learn any unit that a calendar shows; or seconds from the earliest stamp."""
    if used[0].kind == NUMBERS:
        for clock, own in zip(used, each, strict=True) if options.time_unit else ():
            clock.unit = clock.unit or _shown_unit(own, options)
        return [it.numbers for it in used]
    stamps = _stamps(used, [it.elapsed for it in each], options)[0]
    if not settled:
        stamps = [_refined(it, own.elapsed, options) for it, own in zip(stamps, each, strict=True)]
    earliest = min(it.min() for it in stamps)
    return [(it - earliest) / 1e9 for it in stamps]


def _require_one_kind(clocks: Sequence[TimeColumn]) -> None:
    first = clocks[0]
    for clock in (it for it in clocks if it.kind != first.kind):
        remedy = "Give each file a column of dates, or each one of times from the same start."
        if first.dated and clock.dated:
            remedy = f"Name the zone of the local ones: {flag('timezone', 'Europe/Berlin')} or yours."
        raise DataError(
            f"{first.place(0)}, and {clock.place(0)}: {first.kind} and {clock.kind} share no axis. {remedy}"
        )


def _tie(stamps: Nanoseconds, elapsed: TimeColumn | None, options: Options) -> _Tie | None:
    """None if the two clocks do not keep step, in any unit that the elapsed time may have."""
    if elapsed is None:
        return None
    digit = next(it for it in (DAY, 60 * 10**9, 10**9, 10**6, 1) if not (stamps % it).any())
    # Stamps that never repeat may be round only because the samples were taken so.
    coarse = not np.diff(stamps).all()
    stated = "s" if elapsed.kind == TIMES_OF_DAY else elapsed.unit
    for unit in [stated] if stated else [options.time_unit or "s", *reversed(SECONDS)]:
        if abs(elapsed.numbers).max() * SECONDS[unit] < 5e9:
            counted = np.round(elapsed.numbers * (SECONDS[unit] * 1e9)).astype(np.int64)
            length = int(np.ptp(counted))
            if np.ptp(stamps - counted) <= (digit if coarse else min(digit, length)) + 0.01 * length:
                return _Tie(unit, stamps - counted, digit)
    return None


def _shown_unit(own: _Clocks, options: Options) -> str | None:
    """The unit of an elapsed time, if the calendar beside it runs long enough to show that."""
    for stamps in own.calendar.readings.values() if own.calendar and own.elapsed and not own.elapsed.formula else ():
        if (
            (tie := _tie(stamps, own.elapsed, options))
            and len(np.unique(stamps)) > 2
            and np.ptp(stamps) >= 5 * tie.digit
        ):
            return tie.unit
    return None


def _start_together(ties: Sequence[_Tie | None]) -> bool:
    """Whether the starts differ by less than the calendars can show, or than one file's clocks drift apart."""
    if len(known := [it for it in ties if it]) < len(ties):
        return False
    drift = max((2 * np.ptp(it.starts) for it in known if np.ptp(it.starts) > it.digit), default=1000)
    return bool(np.ptp(np.concatenate([it.starts for it in known])) < max(min(it.digit for it in known), drift))


def _refined(stamps: Nanoseconds, elapsed: TimeColumn | None, options: Options) -> Nanoseconds:
    """Where rows share a stamp, as at ten rows a second, the elapsed time tells them apart."""
    tie = None if np.diff(stamps).all() else _tie(stamps, elapsed, options)
    return stamps if tie is None or tie.digit == DAY else stamps - tie.starts + tie.starts.max()


def _stamps(
    clocks: list[TimeColumn], elapsed: list[TimeColumn | None], options: Options
) -> tuple[list[Nanoseconds], bool]:
    """The stamps under an order of day and month that settles their distances; and whether it is the only one."""
    orders = [order for order in DATE_ORDERS if all(order in clock.readings for clock in clocks)]
    if not orders:
        raise DataError(f"{clocks[0].place(0)}, and {clocks[-1].place(0)}. Write the day and the month in one order.")
    fitting = {order: [clock.readings[order] for clock in clocks] for order in orders}
    if clocks[0].kind == TIMES_OF_DAY:
        return _same_night(fitting[orders[0]]), True
    rising = {order: each for order, each in fitting.items() if all((np.diff(it) >= 0).all() for it in each)}
    fitting = rising or fitting
    first, *others = fitting.values()
    if all(all(map(np.array_equal, first, it)) for it in others):
        return first, True
    orders = _likeliest_orders(fitting, clocks, elapsed, options)
    return fitting[orders[0]], all(fitting[it][0][0] == fitting[orders[0]][0][0] for it in orders)


def _likeliest_orders(
    fitting: dict[str, list[Nanoseconds]], clocks: list[TimeColumn], elapsed: list[TimeColumn | None], options: Options
) -> list[str]:
    """Those under which the most calendars keep step with their elapsed times. They must agree on all distances."""
    tied = {it: sum(bool(_tie(*pair, options)) for pair in zip(fitting[it], elapsed, strict=True)) for it in fitting}
    orders = [it for it in fitting if tied[it] == max(tied.values())]
    first, *others = ([it - min(map(np.min, fitting[order])) for it in fitting[order]] for order in orders)
    for order, other in zip(orders[1:], others, strict=True):
        for clock, a, b in zip(clocks, first, other, strict=True):
            for k in np.flatnonzero(a != b)[:1]:
                raise DataError(
                    f"{clock.place(k)}, and no date shows the order of day, month and year. "
                    f"Pass {flag('dates', orders[0])} or {flag('dates', order)}."
                )
    return orders


def _same_night(times: list[Nanoseconds]) -> list[Nanoseconds]:
    """Files without dates are put on the days that bring them closest to the first."""

    def gap(t: Nanoseconds) -> int:
        return max(0, t.min() - times[0].max(), times[0].min() - t.max())

    return [min((t, t + DAY, t - DAY), key=gap) for t in times]


def _dates(
    each: list[_Clocks], times: list[Array], options: Options, tied: bool = False
) -> tuple[list[Nanoseconds], Any]:
    """Each table's dates, unless they are in doubt. Tables that are ``tied`` by elapsed times share them."""
    known = {i: it.calendar for i, it in enumerate(each) if it.calendar and it.calendar.dated}
    if len({it.kind for it in known.values()}) != 1:
        return [], None
    try:
        stamps, sure = _stamps(list(known.values()), [each[i].elapsed for i in known], options)
    except DataError:
        sure = False
    if not sure:
        logger.info("The log's dates were left out, as none shows the order of day and month.")
        return [], None
    dates = dict(zip(known, stamps, strict=True))
    if tied and len(each) > 1:
        if (implied := _implied_dates(each, dates, times, options)) is None:
            return [], None
        dates = implied | dates
    return [dates[i] for i in range(len(each))], known[min(known)].zone


def _implied_dates(
    each: list[_Clocks], dates: dict[int, Nanoseconds], times: list[Array], options: Options
) -> dict[int, Nanoseconds] | None:
    """All tables' ``times`` on the calendar of the first with ``dates``. None unless those show one start."""
    ties = [_tie(it, each[i].elapsed, options) for i, it in dates.items()]
    if (tie := ties[0]) is None or not _start_together(ties):
        return None
    first = min(dates)
    elapsed = each[first].elapsed
    scale = SECONDS[options.time_unit if elapsed and elapsed.unit and options.time_unit else tie.unit] * 1e9
    start = tie.starts.max() + dates[first][0] - tie.starts[0]
    return {i: start + np.round((t - times[first][0]) * scale).astype(np.int64) for i, t in enumerate(times)}
