"""From tables to one log: the model's columns out of each, in the order of time."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.log import Log, noises_read
from mhe.logs.clocks import TimeColumn, common_axis
from mhe.logs.headers import Places, Wanted
from mhe.logs.locating import locate
from mhe.logs.numbers import readings
from mhe.logs.options import Options, column_flag, flag
from mhe.logs.tables import Table
from mhe.model.model import Model
from mhe.model.values import listed


def assemble(
    tables: Sequence[Table], model: Model, wanted: Wanted, options: Options, needed: Sequence[str]
) -> tuple[Log, bool]:
    """The log, and whether it turns the first table round. Its ``u`` is None if an input not ``needed`` is absent."""
    places = locate(tables, wanted, needed)
    frames, clocks = [], []
    for table, (signals, time, _) in zip(tables, places, strict=True):
        if len(tables) > 1 and not (time and signals):
            lack = f"time column; pass {column_flag('t', 'HEADER')}" if signals else "column that the model uses"
            raise DataError(f"{table.name} cannot be merged with the other files, as it has no {lack}.")
        columns = table.columns(sorted({*signals.values(), *time}), bool(time))
        if columns.rows.empty:
            raise DataError(f"{table.name} has a header, but no rows of data.")
        values = {name: readings(columns, i, options) for name, i in signals.items()}
        frames.append(pd.DataFrame(values, columns.rows, copy=False))
        clocks += [TimeColumn(columns, time, options)] if time else []

    times, stamps = common_axis(clocks, model.dt, options) if clocks else ([], [])
    for k, clock in enumerate(clocks):
        order = _order(times[k], clock, options.sort)
        times[k], frames[k] = times[k][order], frames[k].iloc[order]
        if stamps:
            stamps[k] = stamps[k][order]
    for table, each, frame in zip(tables, places, frames, strict=True):
        _require_inputs(table, each, frame, model.inputs, options.hold)
    frames = [_with_variances(*each, model, wanted) for each in zip(tables, places, frames, strict=True)]
    t, frame, rows = (times[0] if times else None), frames[0], np.arange(len(frames[0]))
    if len(tables) > 1:
        t, frame, rows = _merge(tables, times, frames)
    log = _log(model, wanted, t, frame, listed(table.name for table in tables), options.hold)
    if stamps:
        dates = pd.DatetimeIndex(np.concatenate(stamps)[rows])
        zone = clocks[0].zone
        log = replace(log, dates=dates if zone is None else dates.tz_localize("UTC").tz_convert(zone))
    return log, frames[0].index[0] > frames[0].index[-1]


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


def _merge(
    tables: Sequence[Table], times: list[Array], frames: list[pd.DataFrame]
) -> tuple[Array, pd.DataFrame, np.ndarray]:
    """Rows of the same time become one. A time that a table repeats stays repeated."""
    keyed = []
    for t, frame in zip(times, frames, strict=True):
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
        raise DataError(f"{' and '.join(rows)} give {name} different values at one time. Remove one, or rename it.")
    return merged.index.get_level_values(0).to_numpy(float), merged, np.unique(groups.ngroup(), return_index=True)[1]


def _log(model: Model, wanted: Wanted, t: Array | None, frame: pd.DataFrame, source: str, hold: bool) -> Log:
    y, u = frame[list(model.outputs)].to_numpy(copy=True), None
    if np.isnan(y).all():
        raise DataError(f"{source} holds no reading of {listed(model.outputs)}. Formulas need their values saved.")
    if t is not None:
        _doubt_repeats(t, y, source)
    if set(model.inputs) <= set(frame):
        inputs = frame[list(model.inputs)].ffill()
        if early := [name for name in model.inputs if np.isnan(inputs[name].iloc[0])]:
            if not hold:
                warnings.warn(
                    f"{source}: the log begins before {listed(early)} is given, so its first value was used from the "
                    f"start. To confirm that, pass {flag('hold')}.",
                    stacklevel=2,
                )
            inputs = inputs.bfill()
        u = inputs.to_numpy(float, copy=True)
    x = _truth(model, wanted, frame, source)
    return Log(t, u, y, x, _variances(model, wanted, frame, source) if wanted.spreads else None)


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


def _doubt_repeats(t: Array, y: Array, source: str) -> None:
    """Where most readings of an output share their time with another, the clock is coarser than the sampling."""
    t, unread = t[:10_000], np.isnan(y[:10_000])
    steps = np.diff(t[~unread[:, np.argmin(unread.sum(axis=0))]])
    if np.count_nonzero(steps == 0) > max(1, 0.6 * len(steps)):
        warnings.warn(
            f"{source}: most rows have the time of the row above, and count as readings of one instant. If the times "
            f"are rounded, name a finer column with {column_flag('t', 'HEADER')}, or pass --column t=none.",
            stacklevel=2,
        )
