"""A covariance per reading: from the forms that users write to ``Log.R``, and its checks."""

import math
from typing import Any

import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.log import completed, noises_read, ordered
from mhe.model.model import Model
from mhe.model.values import Names, as_array, listed, require_among, sensor_covariance

# Matrices are checked about so many entries at a time, so that a long log needs no further copies of its own size.
_BATCH = 1 << 18


def per_row(model: Model, R: Any, y: Array, of_log: bool = False) -> Array:
    """A checked copy of ``R`` with a row for each of ``y``. One that stands for all rows is stored once.

    ``of_log`` says that it is a ``Log``'s, where a square table has a row per sample as everything else does.
    """
    names, read = model.v_names, noises_read(model, y)
    R = _shaped(R, names, len(y), of_log)
    if len(R) == 1:
        read = read.max(axis=0, keepdims=True)
    _require_variances(R if R.ndim == 2 else R.diagonal(axis1=1, axis2=2), read, names)
    if R.ndim == 3:
        size = math.ceil(_BATCH / R[0].size)
        for first in range(0, len(R), size):
            rows = slice(first, first + size)
            _require_definite(completed(model.R, R[rows], read[rows]), names, first if len(R) > 1 else None)
    return R if len(R) == len(y) else np.broadcast_to(R, (len(y), *R.shape[1:]))


def _shaped(value: Any, names: Names, rows: int, of_log: bool) -> Array:
    """Variances ``(rows, n)`` or matrices ``(rows, n, n)``, or either with a single row."""
    n = len(names)
    if (columns := ordered("R", value, names, math.nan)) is not value:
        # A name that is left out means the model's variance, so a label that is misspelt must not pass for one.
        require_among("R", value.keys(), names, DataError)
        return _of_columns(columns, names, rows)
    if type(value) is np.ndarray and value.ndim > 1 and len(value) == rows and value.strides[0] == 0:
        value = value[:1]  # It was stored once, and stays so.
    R = given = as_array("R", value, DataError)
    if R.ndim == 0 or R.shape == (n,):
        R = np.full((1, n), R)
    elif n == 1 and R.shape == (len(R), 1, 1)[: R.ndim]:
        R = R.reshape(-1, 1)
    elif R.shape == (n, n) and (rows != n or (not of_log and _is_one_matrix(R, names))):
        R = R[None]
    if R.shape[1:] not in ((n,), (n, n)) or len(R) not in (1, rows):
        forms = f"({rows},)" if n == 1 else f"({rows}, {n}) for variances or ({rows}, {n}, {n}) for matrices"
        raise DataError(
            f"R must have shape {forms}, a row for each sample of: {listed(names)}; got {given.shape}. "
            "Or give one covariance for all rows, or a dict of variances by name."
        )
    return R


def _of_columns(columns: list[Any], names: Names, rows: int) -> Array:
    arrays = [as_array(f"R for {name!r}", column, DataError) for name, column in zip(names, columns, strict=True)]
    for name, array in zip(names, arrays, strict=True):
        if array.shape not in ((), (1,), (rows,), (rows, 1)):
            raise DataError(f"R for {name!r} needs one variance, or one for each of {rows} rows; got {array.shape}.")
    return np.column_stack(np.broadcast_arrays(*(array.ravel() for array in arrays)))


def _is_one_matrix(R: Array, names: Names) -> bool:
    """With as many samples as outputs, only the numbers can tell a matrix from a table of variances."""
    try:
        sensor_covariance(R, names, DataError)
    except DataError:
        return False
    if (R > 0).all():
        raise DataError(
            f"R has shape {R.shape}, and could be one matrix for all rows or each row's variances of {listed(names)}. "
            "Pass [R] for the matrix, or a dict by name for the variances."
        )
    return True


def _require_variances(variances: Array, read: Flags, names: Names) -> None:
    for k, i in np.argwhere(read & ((variances <= 0) | np.isinf(variances)))[:1]:
        remedy = "Give a near-exact reading a small variance, or NaN for the model's."
        if variances[k, i] > 0:
            remedy = "To leave a reading out, make it NaN in y."
        row = f" in row {k}" * (len(variances) > 1)
        raise DataError(f"R is {variances[k, i]:g} for {names[i]!r}{row}, but must be positive and finite. {remedy}")


def _require_definite(R: Array, names: Names, first: int | None) -> None:
    """By the tolerances of a model's ``R``. ``first`` is the row of the first matrix, if there is one for each row."""

    def refuse(k: int, fault: str, remedy: str) -> DataError:
        return DataError(f"R{'' if first is None else f' in row {first + k}'} is {fault}. {remedy}")

    std = np.sqrt(R.diagonal(axis1=1, axis2=2))
    C = R / std[:, :, None] / std[:, None, :]
    for k, i, j in np.argwhere(np.isinf(C))[:1]:
        raise refuse(k, f"infinite between {names[i]!r} and {names[j]!r}", "Give finite covariances.")
    for k, i, j in np.argwhere(np.abs(C - C.swapaxes(1, 2)) > 1e-8)[:1]:
        raise refuse(k, f"not symmetric in {names[i]!r} and {names[j]!r}", "Give a covariance, not a root of one.")
    for k in np.flatnonzero(np.linalg.eigvalsh(C)[:, 0] < 1e-13)[:1]:
        i = next(i for i in range(len(names)) if np.linalg.eigvalsh(C[k, : i + 1, : i + 1])[0] < 1e-13)
        cause = f"{names[i]!r} is too strongly correlated with {listed(names[:i])}"
        raise refuse(k, f"not positive definite: {cause}", "Reduce the off-diagonal entries.")
