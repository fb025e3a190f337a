"""From tables to one log: the model's columns out of each, in the order of time."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError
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


def assemble(
    tables: Sequence[Table], model: Model, wanted: Wanted, options: Options, needed: Sequence[str]
) -> tuple[Log, bool]:
    """The log, and whether it turns the first table round. Its ``u`` is None if an input not ``needed`` is absent."""
    places, source = locate(tables, wanted, needed), listed(table.name for table in tables)
    sources = [(_columns(*each, wanted, len(tables) == 1), each[1]) for each in zip(tables, places, strict=True)]
    frames = [_signals(*each, options) for each in sources]
    axis = shared_axis(sources, model.dt, options)
    for k, clock in enumerate(axis.clocks):
        order = _order(axis.times[k], clock, options.sort)
        axis.times[k], frames[k] = axis.times[k][order], frames[k].iloc[order]
        if axis.dates:
            axis.dates[k] = axis.dates[k][order]
    for table, each, frame in zip(tables, places, frames, strict=True):
        _require_inputs(table, each, frame, model.inputs, options.hold)
    frames = [_with_variances(*each, model, wanted) for each in zip(tables, places, frames, strict=True)]
    t, frame, stamps = next(iter(axis.times), None), frames[0], next(iter(axis.dates), None)
    if len(tables) > 1:
        if not model.equations.continuous:
            _put_truth_on_steps(tables, axis.times, frames, wanted, model.dt)
        t, frame, stamps = _merge(tables, axis, frames)
        doubt_one_record(tables, axis, frames, model.outputs)
    dates = None if stamps is None else pd.DatetimeIndex(stamps)
    if dates is not None and axis.zone is not None:
        dates = dates.tz_localize("UTC").tz_convert(axis.zone)
    log = _log(model, wanted, t, dates, frame, source, options)
    return log, frames[0].index[0] > frames[0].index[-1]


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


def _signals(columns: Columns, places: Places, options: Options) -> pd.DataFrame:
    values = {
        name: computed(columns, places.formulas[name], options)
        if name in places.formulas
        else readings(columns, i, options)
        for name, i in places.signals.items()
    }
    return pd.DataFrame(values, columns.rows, copy=False)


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


def _require_inputs(table: Table, places: Places, frame: pd.DataFrame, inputs: Sequence[str], hold: bool) -> None:
    for name in (name for name in inputs if name in frame):
        gaps = frame[name].isna().to_numpy()
        if gaps.all() or (gaps.any() and not hold):
            remedy = "Fill it in." if gaps.all() else f"To keep its last value over gaps, pass {flag('hold')}."
            place = table.place(frame.index[gaps][0], places.signals[name])
            raise DataError(f"{place} has no value, but {name} is an input. {remedy}")


def _with_variances(table: Table, places: Places, frame: pd.DataFrame, model: Model, wanted: Wanted) -> pd.DataFrame:
    """Square the standard deviations. Each belongs to the reading in its own row and table, and else means nothing."""
    if not (spreads := {name: i for name, i in wanted.spreads.items() if name in frame}):
        return frame
    read, variances = noises_read(model, frame.reindex(columns=list(model.outputs)).to_numpy(float)), {}
    for name, i in spreads.items():
        std = np.where(read[:, i], frame[name], np.nan)
        with np.errstate(over="ignore"):
            variances[name] = variance = std**2
        for k in np.flatnonzero((std < 0) | (variance == 0) | np.isinf(variance))[:1]:
            raise DataError(
                f"{table.place(frame.index[k], places.signals[name])} is {std[k]:g}, which cannot be the standard "
                f"deviation of {model.v_names[i]}. Give a positive one, or leave the cell empty for the model's."
            )
    return frame.assign(**variances)


def _put_truth_on_steps(
    tables: Sequence[Table], times: list[Array], frames: list[pd.DataFrame], wanted: Wanted, dt: float
) -> None:
    """A step model has no state between its steps, so a file of truth alone is moved to the nearest of them."""
    alone = [i for i, frame in enumerate(frames) if not set(frame) & set(wanted.needed)]
    grid = np.sort(np.concatenate([t for i, t in enumerate(times) if i not in alone]))
    for i in alone:
        nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, times[i])]
        moved = nearest + dt * np.round((times[i] - nearest) / dt)
        if (far := abs(moved - times[i]).max()) > dt / 5:
            warnings.warn(
                f"{tables[i].name}: the truth was moved by up to {far:.3g} to the model's steps of dt = {dt:g}.",
                stacklevel=2,
            )
        times[i] = moved


def _merge(tables: Sequence[Table], axis: Axis, frames: list[pd.DataFrame]) -> tuple[Array, pd.DataFrame, Any]:
    """Rows of the same time become one, with the longest table's date. A time that a table repeats stays repeated."""
    keyed = []
    for t, frame in zip(axis.times, frames, strict=True):
        t = np.round(t, 12)  # 0.1 + 0.2 is 0.3.
        keyed.append(frame.set_axis(pd.MultiIndex.from_arrays([t, pd.Series(t).groupby(t).cumcount()])))
    groups = pd.concat(keyed).groupby(level=[0, 1])
    merged = groups.min()
    for k, i in np.argwhere((groups.max() > merged).to_numpy())[:1]:
        name, key = merged.columns[i], merged.index[k]
        rows = (
            f"{table.name}, row {frame.index[it.index.get_loc(key)]}"
            for table, frame, it in zip(tables, frames, keyed, strict=True)
            if name in it and key in it.index
        )
        raise DataError(
            f"{' and '.join(rows)} give {name} different values at one time. Remove one, or rename it. {APART}"
        )
    stamps = np.empty(len(merged), np.int64)
    for i in sorted(range(len(axis.dates)), key=lambda i: len(keyed[i])):
        stamps[merged.index.get_indexer(keyed[i].index)] = axis.dates[i]
    return merged.index.get_level_values(0).to_numpy(float), merged, stamps if axis.dates else None


def _log(
    model: Model, wanted: Wanted, t: Array | None, dates: Any, frame: pd.DataFrame, source: str, options: Options
) -> Log:
    log, rows = span(Log(t, None, frame[list(model.outputs)].to_numpy(copy=True), dates=dates), model.dt, options)
    log, u = log[rows], None
    if np.isnan(log.y).all():
        cause = " In a workbook, formulas need their values saved." if rows == slice(None) else " Widen the range."
        raise DataError(f"{source} holds no reading of {listed(model.outputs)}.{cause}")
    if t is not None and log.t is not None:
        _doubt_repeats(log.t, log.y, source, wanted.several)
    if set(model.inputs) <= set(frame):
        inputs = frame[list(model.inputs)].ffill()
        early = [name for name in model.inputs if np.isnan(inputs[name].iloc[rows.start or 0])]
        if early and not options.hold:
            warnings.warn(
                f"{source}: the log begins before {listed(early)} is given, so its first value was used from the "
                f"start. To confirm that, pass {flag('hold')}.",
                stacklevel=2,
            )
        u = (inputs.bfill() if early else inputs).iloc[rows].to_numpy(float, copy=True)
    frame = frame.iloc[rows]
    R = _variances(model, wanted, frame, source) if wanted.spreads else None
    return replace(log, u=u, x=_truth(model, wanted, frame, source), R=R)


def _truth(model: Model, wanted: Wanted, frame: pd.DataFrame, source: str) -> Array | None:
    if not (found := [name for name in wanted.truth if name in frame]):
        return None
    if empty := [name for name in found if frame[name].isna().all()]:
        warnings.warn(f"{source}: {listed(empty)} holds no value, so that state cannot be scored.", stacklevel=2)
    # The truth of all the model's own states needs no columns for the unknowns that follow them.
    whole = len(found) >= len(model.states) - len(model.unknowns) and found == list(wanted.truth[: len(found)])
    return frame.reindex(columns=found if whole else list(wanted.truth)).to_numpy(float, copy=True)


def _variances(model: Model, wanted: Wanted, frame: pd.DataFrame, source: str) -> Array:
    R = np.full((len(frame), len(model.v_names)), np.nan)
    for name, i in wanted.spreads.items():
        R[:, i] = frame[name]
        if np.isnan(R[:, i]).all():
            warnings.warn(
                f"{source}: {name} has no value beside a reading, so the model's R was used for {model.v_names[i]}. "
                "A standard deviation must be in the same file and row as its reading.",
                stacklevel=2,
            )
    return R


def _doubt_repeats(t: Array, y: Array, source: str, several: bool) -> None:
    """Where most readings of an output share their time with another, the clock is coarser than the sampling."""
    t, unread = t[:10_000], np.isnan(y[:10_000])
    steps = np.diff(t[~unread[:, np.argmin(unread.sum(axis=0))]])
    if np.count_nonzero(steps == 0) > max(1, 0.6 * len(steps)):
        none = f", or pass {column_flag('t', 'none')}" * (not several)
        warnings.warn(
            f"{source}: most rows have the time of the row above, and count as readings of one instant. If the times "
            f"are rounded, name a finer column with {column_flag('t', 'HEADER')}{none}.",
            stacklevel=2,
        )
