"""A record of a plant's inputs and measurements, and the checks that data pass on their way in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.model.graphs import uses
from mhe.model.model import Model
from mhe.model.values import Names, Spared, as_array, by_name, listed, no_such

if TYPE_CHECKING:
    import pandas as pd

_FLOAT = np.dtype(float)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Samples of a plant, a row each. ``log[100:200]`` is the log of those rows.

    Attributes:
        t: The times, ``(samples,)``; or None for samples ``dt`` apart.
        u: The inputs, ``(samples, inputs)``. Row k is applied from ``t[k]`` to ``t[k+1]``.
        y: The measurements, ``(samples, outputs)``, NaN where a reading is missing.
        x: The true states, ``(samples, states)``, NaN where one is not known; or None if none is. The last states
            may be left out, as ``read_log`` leaves out the unknowns when it finds the truth of all other states.
        R: Each reading's noise, in place of the model's: variances ``(samples, outputs)``, which keep the model's
            correlation coefficients, or matrices ``(samples, outputs, outputs)``. NaN stands for the model's value.
            For a model with ``output_noises``, it is of those.
        dates: Each row's calendar date as a ``pandas.DatetimeIndex``, if the log had dates. Estimators go by ``t``.
    """

    t: Array | None
    u: Array | None
    y: Array
    x: Array | None = None
    R: Array | None = None
    dates: "pd.DatetimeIndex | None" = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> "Log":
        if not isinstance(rows, slice):
            raise TypeError(f"A Log takes a slice of rows, as in log[100:200]; got {rows!r:.60}.")
        return Log(**{name: _rows(value, rows, len(self)) for name, value in vars(self).items()})

    def __repr__(self) -> str:
        shown = {name: array for name, array in vars(self).items() if name not in ("R", "dates") or array is not None}
        shapes = (f"{name}={None if array is None else np.shape(array)}" for name, array in shown.items())
        return f"Log({', '.join(shapes)})"


def _rows(value: Any, rows: slice, count: int) -> Any:
    """In a log made by hand, a field may be a dict by name, or one row that stands for all."""
    if isinstance(value, Mapping):
        return {name: _rows(column, rows, count) for name, column in value.items()}
    return getattr(value, "iloc", value)[rows] if np.shape(value)[:1] == (count,) else value


def whole_truth(model: Model, log: Log) -> Array:
    """The truth of a log that ``as_log`` gave, with a column for each of the model's states and no other."""
    x = np.full((len(log), len(model.states)), np.nan)
    if log.x is not None:
        x[:, : log.x.shape[1]] = log.x[:, : len(model.states)]
    return x


def reading_covariance(model: Model, log: Log, k: int) -> Array | None:
    """The whole, positive definite ``R`` of row k of a log that ``as_log`` gave; or None where the model's holds."""
    if log.R is None:
        return None
    given, read = log.R[k], noises_read(model, log.y[k])
    if np.isnan(given[read] if given.ndim == 1 else given[read][:, read]).all():
        return None
    R = completed(model.R, given, read)
    return (R + R.T) / 2


def noises_read(model: Model, y: Array) -> Flags:
    """For one row of readings or for many, which of the measurement noises enter an output that was read."""
    if not model.output_noises:
        return ~np.isnan(y)
    enters = np.zeros((len(model.outputs), len(model.v_names)), bool)
    enters[tuple(model.equations.output.jac_sparsity(0, 2).get_triplet())] = True
    return ~np.isnan(y) @ enters


def completed(usual: Array, given: Array, read: Flags) -> Array:
    """Matrices from one row of ``Log.R`` or from many. Gaps get the ``usual`` variance or correlation coefficient.

    What is given for a noise that was not ``read`` has no effect on any estimate, and may be any number. It is dropped.
    """
    whole, variances = given.ndim > read.ndim, usual.diagonal()
    own = given.diagonal(axis1=-2, axis2=-1) if whole else given
    scale = np.sqrt(np.where(read & ~np.isnan(own), own, variances)) / np.sqrt(variances)
    R = scale[..., :, None] * usual * scale[..., None, :]
    if not whole:
        return R
    return np.where(read[..., :, None] & read[..., None, :], np.where(np.isnan(given), R, given), np.diag(variances))


def sample(what: str, value: Any, names: Names, gaps: bool = False) -> Array:
    """One row of data as a new flat array. With ``gaps``, NaN and names left out stand for missing readings."""
    if type(names) is Spared:
        return names.take(partial(sample, what, value))
    if type(value) is np.ndarray and value.dtype is _FLOAT:
        if value.shape == (len(names),) and (not names or math.isfinite(sum(value.tolist()))):
            return value.copy()
        row = value.copy()
    else:
        row = as_array(what, ordered(what, value, names, math.nan if gaps else None), DataError)
    if row.ndim != 1 or len(row) != len(names):
        if value is None and gaps:
            return np.full(len(names), math.nan)
        if row.size != len(names) or (row.size and row.size != max(row.shape, default=1)):
            raise DataError(f"{what} needs {len(names)} values ({listed(names)}); got shape {row.shape}.")
        row = row.ravel()
    if not math.isfinite(sum(row.tolist())):
        _require_finite(what, row[None], names, gaps)
    return row


def checked(model: Model, t: Any, u: Any, y: Any, x: Any = None, dates: Any = None) -> Log:
    """A log of checked copies of these arrays."""
    y = table("y", y, model.outputs, gaps=True)
    if len(y) == 0:
        raise DataError("y has no samples.")
    if u is not None:
        u = table("u", u, model.inputs, len(y))
    if t is not None:
        t = table("t", t, ("t",))[:, 0]
        if len(t) != len(y):
            raise DataError(f"t has {len(t)} samples, but y has {len(y)}.")
        if (backward := np.flatnonzero(np.diff(t) < 0)).size:
            k = backward[0] + 1
            raise DataError(f"t goes back from {t[k - 1]:g} to {t[k]:g} at row {k}. Sort the rows by time.")
    x = None if x is None else _truth(model, x, len(y))
    return Log(t, u, y, x, None, None if dates is None else _dates(dates, len(y)))


def _truth(model: Model, value: Any, rows: int) -> Array:
    """Columns count from the first state. A log that another model made may have fewer or more of them."""
    columns = ordered("x", value, model.states, math.nan)
    if columns is not value:
        columns = [np.full(rows, it) if np.ndim(it) == 0 else it for it in columns]
    x = as_array("x", columns, DataError)
    x = x if columns is value else x.T
    if x.ndim == 1 and len(model.states) - len(model.unknowns) == 1:
        x = x[:, None]
    if x.ndim != 2 or len(x) != rows or not x.size:
        raise DataError(
            f"x must have shape ({rows}, {len(model.states)}), a column for each of: {listed(model.states)}; "
            f"got {x.shape}. Use NaN where the truth is not known."
        )
    _require_finite("x", x[:, : len(model.states)], model.states, gaps=True)
    return x


def _dates(value: Any, rows: int) -> "pd.DatetimeIndex":
    import pandas as pd

    try:
        # pandas would take numbers for nanoseconds since 1970.
        dates = None if pd.Index(value).dtype.kind in "biuf" else pd.DatetimeIndex(value)
    except (TypeError, ValueError):
        dates = None
    if dates is None or len(dates) != rows:
        raise DataError(f"dates must hold a date for each of the {rows} rows; got {value!r:.100}.")
    return dates


def inputs_of(model: Model, u: Any, rows: int) -> Array:
    """The inputs as a table. They may be left out only if the model never uses them."""
    if u is not None:
        return table("u", u, model.inputs, rows)
    equations = model.equations
    if any(uses(function, 1) for function in (equations.dynamics, equations.noise, equations.output)):
        raise DataError(f"The model has inputs ({listed(model.inputs)}), so it needs u.")
    return np.zeros((rows, len(model.inputs)))


def table(what: str, value: Any, names: Names, rows: int | None = None, gaps: bool = False) -> Array:
    """Data with a row per sample. If ``rows`` is given, a single row stands for all of them."""
    if type(names) is Spared:
        return names.take(partial(table, what, value, rows=rows))
    columns = ordered(what, value, names, None)
    array = as_array(what, columns, DataError)
    if columns is not value:
        array = array.T
    if not names and array.size == 0:
        return np.zeros((rows or 0, 0))
    if rows is not None and array.ndim < 2 and array.size == len(names):
        array = np.tile(array, (rows, 1))
    elif array.ndim == 1 and len(names) == 1:
        array = array[:, None]
    elif array.ndim == 3 and array.shape[2] == 1:
        array = array[:, :, 0]
    if array.ndim != 2 or array.shape[1] != len(names) or rows not in (None, len(array)):
        shape = f"({'samples' if rows is None else rows}, {len(names)})"
        raise DataError(f"{what} must have shape {shape}, a column for each of: {listed(names)}; got {array.shape}.")
    _require_finite(what, array, names, gaps)
    return np.ascontiguousarray(array)


def ordered(what: str, value: Any, names: Names, absent: float | None) -> Any:
    """A dict's or a labelled pandas object's entries in the model's order; anything else as it is."""
    if isinstance(value, Mapping):
        return by_name(what, value, names, {} if absent is None else dict.fromkeys(names, absent), DataError)
    if not hasattr(value, "iloc"):
        return value
    labels = list(value.keys())
    if not any(name in labels for name in names) and (len(names) < 2 or not all(isinstance(it, str) for it in labels)):
        return value
    for name in names:
        if name not in labels and absent is None:
            raise DataError(f"{what} needs {no_such(name, [str(label) for label in labels])}")
    return [value[name] if name in labels else absent for name in names]


def _require_finite(what: str, rows: Array, names: Names, gaps: bool) -> None:
    for k, i in np.argwhere(np.isinf(rows) if gaps else ~np.isfinite(rows))[:1]:
        place = f"{what} is {rows[k, i]} for {names[i]!r}" + (f" in row {k}" if len(rows) > 1 else "")
        remedy = "Use NaN for a missing reading." if gaps else "Only measurements may be missing; give a number."
        raise DataError(f"{place}. {remedy}")
