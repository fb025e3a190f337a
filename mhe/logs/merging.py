"""From tables to one log: the model's columns out of each, in the order of time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError, warn
from mhe.log import Log, noises_read
from mhe.logs.axis import Axis, shared_axis
from mhe.logs.clocks import TimeColumn
from mhe.logs.experiments import APART, doubt_one_record
from mhe.logs.headers import Places, Wanted
from mhe.logs.locating import locate
from mhe.logs.numbers import computed, readings
from mhe.logs.options import Options, column_flag, flag
from mhe.logs.span import span
from mhe.logs.tables import Columns, Table
from mhe.model.model import Model
from mhe.model.values import listed

# Each signal's values by its name. A DataFrame would do, but pandas swaps the warning filters to look up a name.
Signals = dict[str, Array]


def assemble(
    tables: Sequence[Table], model: Model, wanted: Wanted, options: Options, needed: Sequence[str]
) -> tuple[Log, bool]:
    """The log, and whether it turns the first table round. Its ``u`` is None if an input not ``needed`` is absent."""
    places, source = locate(tables, wanted, needed), listed(table.name for table in tables)
    sources = [(_columns(*each, wanted, len(tables) == 1), each[1]) for each in zip(tables, places, strict=True)]
    parts, rows = [_signals(*each, options) for each in sources], [it.rows.to_numpy() for it, _ in sources]
    axis = shared_axis(sources, model.dt, options)
    for k, clock in enumerate(axis.clocks):
        order = _order(axis.times[k], clock, options.sort)
        axis.times[k], rows[k], parts[k] = axis.times[k][order], rows[k][order], _taken(parts[k], order)
        if axis.dates:
            axis.dates[k] = axis.dates[k][order]
    for each in zip(tables, places, rows, parts, strict=True):
        _require_inputs(*each, model.inputs, options.hold)
        _square_spreads(*each, model, wanted)
    t, signals, stamps = next(iter(axis.times), None), parts[0], next(iter(axis.dates), None)
    if len(tables) > 1:
        if not model.equations.continuous:
            _put_truth_on_steps(tables, axis.times, parts, wanted, model.dt)
        t, signals, stamps = _merge(tables, axis, rows, parts)
        doubt_one_record(tables, axis, parts, model.outputs)
    dates = None if stamps is None else pd.DatetimeIndex(stamps)
    if dates is not None and axis.zone is not None:
        dates = dates.tz_localize("UTC").tz_convert(axis.zone)
    log = _log(model, wanted, t, dates, signals, source, options)
    return log, rows[0][0] > rows[0][-1]


def _columns(table: Table, places: Places, wanted: Wanted, alone: bool) -> Columns:
    if not alone and not (places.time and places.signals):
        lack = "column that the model uses"
        if places.signals:
            choice = column_flag("t", wanted.within(table.name, "HEADER"))
            lack = f"time column. Name it with {choice}; t takes several headers, by repeating the flag or as a list"
        raise DataError(f"{table.name} cannot be merged with the other files, as it has no {lack}.")
    columns = table.columns(places.used, bool(places.time), places.other)
    if columns.rows.empty:
        raise DataError(f"{table.name} has a header, but no rows of data.")
    return columns


def _signals(columns: Columns, places: Places, options: Options) -> Signals:
    return {
        name: computed(columns, places.formulas[name], options)
        if name in places.formulas
        else readings(columns, i, options)
        for name, i in places.signals.items()
    }


def _taken(signals: Signals, rows: slice | np.ndarray) -> Signals:
    return {name: values[rows] for name, values in signals.items()}


def _stacked(signals: Signals, names: Sequence[str]) -> Array:
    """A column for each name, which is NaN if there is no such signal."""
    table = np.empty((len(next(iter(signals.values()))), len(names)))
    for i, name in enumerate(names):
        table[:, i] = signals.get(name, np.nan)
    return table


def _held(values: Array) -> Array:
    """Each gap gets the value before it; and one at the start, the first value."""
    given = ~np.isnan(values)
    return values[np.maximum.accumulate(np.where(given, np.arange(len(values)), np.argmax(given)))]


def _order(t: Array, clock: TimeColumn, sort: bool) -> slice | np.ndarray:
    """A table may run from the newest row to the oldest. Any other step back may be a clock that was reset."""
    steps = np.diff(t)
    if not (steps < 0).any():
        return slice(None)
    if (steps <= 0).all():
        return slice(None, None, -1)
    if sort:
        return np.argsort(t, kind="stable")
    zone = f"; if summer time ended there, {flag('timezone', 'Europe/Berlin')} or yours" * (clock.kind == "local dates")
    raise DataError(
        f"{clock.place(int(np.argmax(steps < 0)) + 1)}, which is earlier than the row above. "
        f"If the rows are merely out of order, pass {flag('sort')}{zone}."
    )


def _require_inputs(
    table: Table, places: Places, rows: np.ndarray, signals: Signals, inputs: Sequence[str], hold: bool
) -> None:
    for name in (name for name in inputs if name in signals):
        gaps = np.isnan(signals[name])
        if gaps.all() or (gaps.any() and not hold):
            remedy = "Fill it in." if gaps.all() else f"To keep its last value over gaps, pass {flag('hold')}."
            place = table.place(rows[gaps][0], places.signals[name])
            raise DataError(f"{place} has no value, but {name} is an input. {remedy}")


def _square_spreads(
    table: Table, places: Places, rows: np.ndarray, signals: Signals, model: Model, wanted: Wanted
) -> None:
    """Square the standard deviations. Each belongs to the reading in its own row and table, and else means nothing."""
    for name, i in ((name, i) for name, i in wanted.spreads.items() if name in signals):
        std = np.where(noises_read(model, _stacked(signals, model.outputs))[:, i], signals[name], np.nan)
        with np.errstate(over="ignore"):
            signals[name] = variance = std**2
        for k in np.flatnonzero((std < 0) | (variance == 0) | np.isinf(variance))[:1]:
            raise DataError(
                f"{table.place(rows[k], places.signals[name])} is {std[k]:g}, which cannot be the standard "
                f"deviation of {model.v_names[i]}. Give a positive one, or leave the cell empty for the model's."
            )


def _put_truth_on_steps(
    tables: Sequence[Table], times: list[Array], parts: list[Signals], wanted: Wanted, dt: float
) -> None:
    """A step model has no state between its steps, so a file of truth alone is moved to the nearest of them."""
    alone = [i for i, signals in enumerate(parts) if not set(signals) & set(wanted.needed)]
    grid = np.sort(np.concatenate([t for i, t in enumerate(times) if i not in alone]))
    for i in alone:
        nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, times[i])]
        moved = nearest + dt * np.round((times[i] - nearest) / dt)
        if (far := abs(moved - times[i]).max()) > dt / 5:
            warn(f"{tables[i].name}: the truth was moved by up to {far:.3g} to the model's steps of dt = {dt:g}.")
        times[i] = moved


def _merge(
    tables: Sequence[Table], axis: Axis, rows: list[np.ndarray], parts: list[Signals]
) -> tuple[Array, Signals, Any]:
    """Rows of the same time become one, with the longest table's date. A time that a table repeats stays repeated."""
    times = [np.round(t, 12) for t in axis.times]  # 0.1 + 0.2 is 0.3.
    # Complex numbers sort by their real part first, which is the time; and then by how often the table has had it.
    keys = [t + 1j * (t.argsort(kind="stable").argsort() - np.searchsorted(np.sort(t), t)) for t in times]
    shared = np.unique(np.concatenate(keys))
    places = [np.searchsorted(shared, it) for it in keys]
    merged: Signals = {}
    for signals, at in zip(parts, places, strict=True):
        for name, values in signals.items():
            known = merged.setdefault(name, np.full(len(shared), np.nan))
            for k in at[abs(known[at] - values) > 0][:1]:
                rivals = (
                    f"{table.name}, row {numbers[own == k][0]}"
                    for table, numbers, own, it in zip(tables, rows, places, parts, strict=True)
                    if name in it and k in own
                )
                raise DataError(
                    f"{' and '.join(rivals)} give {name} different values at one time. "
                    f"Remove one, or rename it. {APART}"
                )
            known[at] = np.fmin(known[at], values)
    stamps = np.empty(len(shared), np.int64)
    for i in sorted(range(len(axis.dates)), key=lambda i: len(places[i])):
        stamps[places[i]] = axis.dates[i]
    return shared.real.copy(), merged, stamps if axis.dates else None


def _log(
    model: Model, wanted: Wanted, t: Array | None, dates: Any, signals: Signals, source: str, options: Options
) -> Log:
    log, rows = span(Log(t, None, _stacked(signals, model.outputs), dates=dates), model.dt, options)
    log, u = log[rows], None
    if np.isnan(log.y).all():
        cause = "" if rows == slice(None) else " Widen the range."
        raise DataError(f"{source} holds no reading of {listed(model.outputs)}.{cause}")
    if t is not None and log.t is not None:
        _doubt_repeats(log.t, log.y, source, wanted.several)
    if set(model.inputs) <= set(signals):
        early = [name for name in model.inputs if np.isnan(signals[name][: (rows.start or 0) + 1]).all()]
        if early and not options.hold:
            warn(
                f"{source}: the log begins before {listed(early)} is given, so its first value was used from the "
                f"start. To confirm that, pass {flag('hold')}."
            )
        u = _stacked(_taken(signals | {name: _held(signals[name]) for name in model.inputs}, rows), model.inputs)
    signals = _taken(signals, rows)
    R = _variances(model, wanted, signals, source) if wanted.spreads else None
    return replace(log, u=u, x=_truth(model, wanted, signals, source), R=R)


def _truth(model: Model, wanted: Wanted, signals: Signals, source: str) -> Array | None:
    if not (found := [name for name in wanted.truth if name in signals]):
        return None
    if empty := [name for name in found if np.isnan(signals[name]).all()]:
        warn(f"{source}: {listed(empty)} holds no value, so that state cannot be scored.")
    # The truth of all the model's own states needs no columns for the unknowns that follow them.
    whole = len(found) >= len(model.states) - len(model.unknowns) and found == list(wanted.truth[: len(found)])
    return _stacked(signals, found if whole else wanted.truth)


def _variances(model: Model, wanted: Wanted, signals: Signals, source: str) -> Array:
    names = {i: name for name, i in wanted.spreads.items()}
    R = _stacked(signals, [names.get(i, "") for i in range(len(model.v_names))])
    for i, name in names.items():
        if np.isnan(R[:, i]).all():
            warn(
                f"{source}: {name} has no value beside a reading, so the model's R was used for {model.v_names[i]}. "
                "A standard deviation must be in the same file and row as its reading."
            )
    return R


def _doubt_repeats(t: Array, y: Array, source: str, several: bool) -> None:
    """Where most readings of an output share their time with another, the clock is coarser than the sampling."""
    t, unread = t[:10_000], np.isnan(y[:10_000])
    steps = np.diff(t[~unread[:, np.argmin(unread.sum(axis=0))]])
    if np.count_nonzero(steps == 0) > max(1, 0.6 * len(steps)):
        none = f", or pass {column_flag('t', 'none')}" * (not several)
        warn(
            f"{source}: most rows have the time of the row above, and count as readings of one instant. If the times "
            f"are rounded, name a finer column with {column_flag('t', 'HEADER')}{none}."
        )
