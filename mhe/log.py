"""A record of a plant's inputs and measurements, and the checks that data pass on their way in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.model.graphs import uses
from mhe.model.model import Model
from mhe.model.values import Names, Spared, as_array, by_name, listed, no_such

_FLOAT = np.dtype(float)


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """Samples of a plant, a row each.

    Attributes:
        t: The times, ``(samples,)``; or None for samples ``dt`` apart.
        u: The inputs, ``(samples, inputs)``. Row k is applied from ``t[k]`` to ``t[k+1]``.
        y: The measurements, ``(samples, outputs)``, NaN where a reading is missing.
        x: The true states, ``(samples, states)``, if they are known.
        R: Each reading's noise, in place of the model's: variances ``(samples, outputs)``, which keep the model's
            correlation coefficients, or matrices ``(samples, outputs, outputs)``. NaN stands for the model's value.
            For a model with ``output_noises``, it is of those.
    """

    t: Array | None
    u: Array | None
    y: Array
    x: Array | None = None
    R: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        shown = {name: array for name, array in vars(self).items() if name != "R" or array is not None}
        shapes = (f"{name}={None if array is None else np.shape(array)}" for name, array in shown.items())
        return f"Log({', '.join(shapes)})"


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


def checked(model: Model, t: Any, u: Any, y: Any, x: Array | None = None) -> Log:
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
    return Log(t, u, y, x)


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
