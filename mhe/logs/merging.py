"""From tables to one log: the model's columns out of each, in the order of time."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.logs.cells import is_stamp, number
from mhe.logs.clocks import TimeColumn, common_axis
from mhe.logs.headers import Places, Wanted
from mhe.logs.log import Log
from mhe.logs.numbers import readings
from mhe.logs.options import Options, column_flag, flag
from mhe.logs.tables import Table
from mhe.model.model import Model
from mhe.model.values import listed, no_such


def assemble(tables: Sequence[Table], model: Model, wanted: Wanted, options: Options, needed: Sequence[str]) -> Log:
    """The log's ``u`` is None if an input that is not ``needed`` is absent."""
    places = [_locate(table, model, wanted, len(tables) == 1) for table in tables]
    for name in (*needed, *options.columns):
        if name != "t" and not any(name in each.signals for each in places):
            raise _absent(tables, name, wanted.headers[name])
    frames, clocks = [], []
    for table, (signals, time) in zip(tables, places, strict=True):
        if len(tables) > 1 and not (time and signals):
            lack = f"time column; pass {column_flag('t', 'HEADER')}" if signals else "column that the model uses"
            raise DataError(f"{table.name} cannot be merged with the other files, as it has no {lack}.")
        cells = table.cells(sorted({*signals.values(), *time}), time)
        if cells.empty:
            raise DataError(f"{table.name} has a header, but no rows of data.")
        columns = {name: readings(table, cells[i], i, options) for name, i in signals.items()}
        frames.append(pd.DataFrame(columns, cells.index, copy=False))
        clocks += [TimeColumn(table, cells, time, options)] if time else []

    times: list[Array] = common_axis(clocks, model.dt, options) if clocks else []
    for k, clock in enumerate(clocks):
        order = _order(times[k], clock, options.sort)
        times[k], frames[k] = times[k][order], frames[k].iloc[order]
    for table, each, frame in zip(tables, places, frames, strict=True):
        _require_inputs(table, each, frame, model.inputs, options.hold)
    t, frame = _merge(tables, times, frames) if len(tables) > 1 else (times[0] if times else None, frames[0])
    return _log(model, wanted, t, frame, listed(table.name for table in tables), options.hold)


def _locate(table: Table, model: Model, wanted: Wanted, alone: bool) -> Places:
    if not table.sample and not table.headed:
        raise DataError(f"{table.name} holds no table of numbers.")
    signals, time = wanted.locate(table.name, table.headers)
    filled = [i for i in range(len(table.headers)) if any(str(row[i]).strip() for row in table.sample if i < len(row))]
    if not table.headed and not wanted.given and alone and len(filled) - len(wanted.needed) in (0, 1):
        names = ("t", *wanted.needed)[-len(filled) :]
        warnings.warn(
            f"{table.name} has no header, so its columns were taken as {listed(names)}. "
            f"To confirm or change that, give their numbers, as in {column_flag(names[-1], str(len(filled)))}.",
            stacklevel=2,
        )
        timed = len(filled) - len(wanted.needed)
        return Places(dict(zip(wanted.needed, filled[timed:], strict=True)), tuple(filled[:timed]))
    if not time and "t" not in wanted.given and signals:
        time = _unnamed_time(table, [i for i in filled if i not in signals.values()], model.dt)
    return Places(signals, time)


def _unnamed_time(table: Table, unused: list[int], dt: float) -> tuple[int, ...]:
    """Columns of dates speak for themselves. One of rising numbers may be anything, so it is only pointed out."""
    columns = {i: [row[i] for row in table.sample[:20] if i < len(row)] for i in unused}
    if dated := [i for i, cells in columns.items() if sum(map(is_stamp, cells)) > len(cells) / 2]:
        return tuple(dated[:2] if ":" not in str(columns[dated[0]][0]) else dated[:1])
    for i in unused[:1]:
        steps = np.diff(np.array([number(cell, ",") or number(cell, ".") for cell in columns[i]], float))
        if len(steps) > 1 and (steps > 0).all() and not np.allclose(steps, dt):
            warnings.warn(
                f"{table.name} has no time column, so its rows were taken to lie dt = {dt:g} apart. If column {i + 1} "
                f"is the time, pass {column_flag('t', table.headers[i] or str(i + 1))}; if not, --column t=none.",
                stacklevel=2,
            )
    return ()


def _absent(tables: Sequence[Table], name: str, header: str) -> DataError:
    files = listed(table.name for table in tables)
    if not any(table.headed for table in tables):
        width = len(tables[0].headers)
        return DataError(
            f"{files} has no header. Give each of its {width} columns by number: {column_flag(name, '2')}."
        )
    headers = [header[:60] for table in tables for header in table.headers[:60] if header]
    pages = [f" It was read as {it.code_page}; or pass {flag('encoding', 'NAME')}." for it in tables if it.code_page]
    remedy = f"Name its header with {column_flag(name, 'HEADER')}."
    return DataError(f"{files} needs the column {no_such(header, headers)} {remedy}{''.join(pages[:1])}")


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


def _merge(tables: Sequence[Table], times: list[Array], frames: list[pd.DataFrame]) -> tuple[Array, pd.DataFrame]:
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
    return merged.index.get_level_values(0).to_numpy(float), merged


def _log(model: Model, wanted: Wanted, t: Array | None, frame: pd.DataFrame, source: str, hold: bool) -> Log:
    y, u = frame[list(model.outputs)].to_numpy(copy=True), None
    if np.isnan(y).all():
        raise DataError(f"{source} holds no reading of {listed(model.outputs)}. Formulas need their values saved.")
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
    known = next((i for i, name in enumerate(wanted.truth) if name not in frame), len(wanted.truth))
    whole = known >= len(model.states) - len(model.unknowns)
    return Log(t, u, y, frame[list(wanted.truth[:known])].to_numpy(copy=True) if whole else None)
