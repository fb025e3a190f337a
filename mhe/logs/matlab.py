"""Tables in MATLAB's files. Vectors of one length make a table, wherever in the structs they lie."""

import io
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
from scipy.io.matlab import MatlabOpaque

from mhe.errors import DataError, warn
from mhe.logs.headers import Wanted, is_time_name
from mhe.logs.options import MOST_COLUMNS, Options, flag, too_large
from mhe.logs.tables import FrameTable, Table
from mhe.model.values import listed, no_such

Field = tuple[str, ...]  # The names that lead to it, from the variable's on.
Fields = dict[Field, np.ndarray]

_OBJECTS = (
    "MATLAB objects, such as a table, a datetime or a string, which only MATLAB can read. "
    "Save numbers and cell arrays of text instead, or export a table with writetable."
)


def matlab_tables(name: str, data: bytes, wanted: Wanted, options: Options) -> list[Table]:
    """The tables that hold the model's signals; or all, for the message that names what the file has."""
    fields, has_objects = _load(name, data)
    if options.sheet is not None:
        fields = _in_variable(name, fields, options.sheet)
    tables = _tables(name, fields, wanted)
    signals = {label: set(wanted.locate(it.name, it.headers).signals) for label, it in tables.items()}
    used = [tables[label] for label in tables if signals[label]]
    if has_objects and not used:
        raise DataError(f"{name} holds {_OBJECTS}")
    if has_objects:
        warn(f"{name}: some variables were left out, as they are {_OBJECTS}")
    if not tables:
        raise DataError(f"{name} holds no vector or matrix.")
    _refuse_rivals(name, signals, wanted)
    if not used and (matrix := _lone_matrix(fields)) is not None:
        table = FrameTable(pd.DataFrame(matrix, columns=range(1, matrix.shape[1] + 1)), name)
        table.headed = False
        return [table]
    whole = wanted.several or set(wanted.needed) <= set().union(*signals.values())
    return used if used and whole else list(tables.values())


def _refuse_rivals(name: str, signals: dict[str, set[str]], wanted: Wanted) -> None:
    for signal in wanted.needed:
        if len(rivals := [label for label in signals if signal in signals[label]]) > 1:
            raise DataError(f"{name}: {listed(rivals)} each hold {signal}. Choose with {flag('sheet', rivals[0])}.")


def _load(name: str, data: bytes) -> tuple[Fields, bool]:
    """All arrays in the file, and whether MATLAB objects were left out."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise DataError(
            f"{name} is an HDF5 file, as MATLAB's format 7.3 is, and that is not read. "
            "In MATLAB, load it and save it again with save('log.mat', '-v7')."
        )
    try:
        variables = scipy.io.loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy reports damage by whichever error its parts raise.
        raise DataError(f"{name} is a damaged MATLAB file ({error}). Copy or save it again.") from None
    variables = {key: value for key, value in variables.items() if not key.startswith("__")}
    fields = dict(it for key, value in variables.items() for it in _fields((key,), value))
    arrays = {field: it for field, it in fields.items() if not isinstance(it, MatlabOpaque)}
    return arrays, len(arrays) < len(fields)


def _in_variable(name: str, fields: Fields, variable: str) -> Fields:
    known = dict.fromkeys(".".join(it[:i]) for it in fields for i in range(1, 9))
    if variable not in known:
        raise DataError(f"{name} was asked for the variable {no_such(variable, known)}")
    return {it: array for it, array in fields.items() if f"{'.'.join(it)}.".startswith(f"{variable}.")}


def _fields(field: Field, value: Any) -> Iterator[tuple[Field, np.ndarray]]:
    """Each array in a value, without its axes of length 1. A cell array of single values counts as an array."""
    if isinstance(value, MatlabOpaque):
        yield field, value
    elif not isinstance(value, np.ndarray) or not value.size:
        return
    elif value.dtype.names:
        for name in value.dtype.names:
            yield from _fields((*field, name), value[name])
    elif value.dtype.kind != "O":
        yield field, value.squeeze()
    elif value.size == 1:
        yield from _fields(field, value.item())
    elif all(type(it) is np.ndarray and it.size < 2 and it.dtype.kind in "biufU" for it in value.flat):
        cells = [it.item() if it.size else "" for it in value.flat]
        yield field, np.array(cells, object).reshape(value.shape).squeeze()
    else:
        # An array of structs is numbered by its own name, so that each of them keeps its fields together.
        at = max(len(field) - 2, 0) if value.base is not None and value.base.dtype.names else len(field) - 1
        for i, it in enumerate(value.flat, 1):
            yield from _fields((*field[:at], f"{field[at]}{i}", *field[at + 1 :]), it)


def _columns(name: str, fields: Fields) -> Fields:
    """A matrix runs along its longer side. Its columns are named by a list of words beside it, or as ``y1``."""
    columns = {field: array for field, array in fields.items() if array.ndim == 1}
    for field, array in fields.items():
        if array.ndim != 2:
            continue
        if len(vectors := _upright(array).T) > MOST_COLUMNS:
            raise too_large(name, "columns", MOST_COLUMNS)
        lists = [it for it in fields if it[:-1] == field[:-1] and _is_names(fields[it], len(vectors))]
        names = [f"{field[-1]}{i + 1}" for i in range(len(vectors))]
        if lists:
            # Two lists of that length may be names and units, in either order.
            words = min(lists, key=lambda it: "unit" in it[-1].lower())
            names = [it.strip() for it in fields[words]]
            field = (*field, "")
        for each in lists:
            columns.pop(each, None)
        for header, vector in zip(names, vectors, strict=True):
            if columns.setdefault((*field[:-1], header), vector) is not vector:
                raise DataError(f"{name} has two columns named {header}. Rename one, or its matrix.")
    return columns


def _upright(matrix: np.ndarray) -> np.ndarray:
    return matrix.T if len(matrix) < matrix.shape[1] else matrix


def _is_names(array: np.ndarray, count: int) -> bool:
    return array.shape == (count,) and all(isinstance(it, str) and not it[:1].isdigit() for it in array)


def _lone_matrix(fields: Fields) -> np.ndarray | None:
    arrays = [array for array in fields.values() if array.ndim]
    return _upright(arrays[0].reshape(len(arrays[0]), -1)) if len(arrays) == 1 and arrays[0].ndim < 3 else None


def _groups(columns: Fields) -> dict[str, Fields]:
    """A vector goes with the nearest time of its length in the structs around it, or else with all of its length."""
    timed = {(field[:-1], len(array)) for field, array in columns.items() if is_time_name(field[-1])}
    owners = Counter(size for _, size in timed)
    groups: dict[tuple[Field, int], Fields] = defaultdict(dict)
    for field, array in columns.items():
        around = (field[:i] for i in reversed(range(len(field))) if (field[:i], len(array)) in timed)
        groups[next(around, ()) if owners[len(array)] > 1 else (), len(array)][field] = array
    labels = {key: _label(list(group)) for key, group in groups.items()}
    shared = Counter(labels.values())
    return {it if shared[it] == 1 else f"{it} of {key[1]} rows": groups[key] for key, it in labels.items()}


def _label(fields: list[Field]) -> str:
    """The innermost struct that holds them all."""
    common = [names[0] for names in zip(*fields, strict=False) if len(set(names)) == 1]
    return ".".join(name for i, name in enumerate(common) if name == fields[0][i]) or "the vectors"


def _tables(name: str, fields: Fields, wanted: Wanted) -> dict[str, Table]:
    groups = _groups(_columns(name, fields))
    return {label: _table(f"{name}, {label}" if len(groups) > 1 else name, it, wanted) for label, it in groups.items()}


def _table(name: str, columns: Fields, wanted: Wanted) -> Table:
    """A column is named by as much of its path as the user wrote, or else by as little as tells it from the others."""
    paths = {field: [".".join(field[-i:]) for i in range(1, len(field) + 1)] for field in columns}
    counts = Counter(path for each in paths.values() for path in each)
    frame = {}
    for field, each in paths.items():
        unique = [path for path in each if counts[path] == 1] or each[-1:]
        array = columns[field]
        frame[next(filter(wanted.asks_for, reversed(unique)), unique[0])] = array.astype(array.dtype.newbyteorder("="))
    return FrameTable(pd.DataFrame(frame), name)
