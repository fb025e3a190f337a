"""Turning the numbers that users write into checked arrays. Every refusal names the argument and a remedy."""

import contextlib
import datetime
import difflib
import math
import numbers
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Flags
from mhe.errors import DataError, ModelError

Names = tuple[str, ...]
Error = type[ValueError]


class Spared(tuple[str, ...]):
    """Those of the names in ``whole`` that are used. Data may give the others too, which are then dropped."""

    whole: Names

    def take(self, read: Callable[[Names], Array]) -> Array:
        try:
            return read(tuple(self))
        except DataError:
            with contextlib.suppress(DataError):
                return read(self.whole)[..., list(map(self.whole.index, self))]
            raise


def listed(names: Iterable[object]) -> str:
    return ", ".join(map(str, names)) or "none"


def numbered(letter: str, size: int) -> Names:
    return tuple(f"{letter}{i + 1}" for i in range(size))


def no_such(name: object, known: Collection[str]) -> str:
    """The end of a sentence about a name that does not exist, with a guess at the slip."""
    close = difflib.get_close_matches(str(name), known, n=1)
    return f"{name!r}, which is not among: {listed(known)}." + (f" Did you mean {close[0]!r}?" if close else "")


def one_of(what: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{what} is {no_such(value, choices)}")


def number(what: str, value: Any, above: float = -math.inf, error: Error = ModelError) -> float:
    """A finite number greater than ``above``."""
    if type(value) is not float:
        array = None if isinstance(value, bool) else as_array(what, value, error)
        value = array.item() if array is not None and array.size == 1 else value
    if type(value) is not float or not above < value < math.inf:
        limit = f" above {above:g}" if math.isfinite(above) else ""
        raise error(f"{what} must be a finite number{limit}; got {value!r}.")
    return value


def is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64)


def count(what: str, value: Any, least: int = 0, most: float = math.inf, error: Error = ModelError) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"from {least} to {most:,}" if math.isfinite(most) else f"of at least {least}"
        raise error(f"{what} must be a whole number {span}; got {value!r}.")
    return int(value)


def names(what: str, value: Any) -> Names:
    if value is None:
        return ()
    if isinstance(value, str | set) or not isinstance(value, Iterable):
        raise ModelError(f"{what} must be a list of names, such as ['a', 'b']; got {value!r}.")
    given = tuple(value)
    for name in given:
        if not isinstance(name, str) or not name:
            raise ModelError(f"{what} must be a list of names, but holds {name!r}.")
        if name == "vector":
            raise ModelError(f"{what} holds 'vector', which stands for the whole column. Choose another name.")
        if given.count(name) > 1:
            raise ModelError(f"{what} holds {name!r} twice. Give each its own name.")
    return value if isinstance(value, Spared) else tuple(map(str, given))


def as_array(what: str, value: Any, error: Error = ModelError) -> Array:
    """A new array of floats. None, pandas's NA and masked entries become NaN."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float), np.nan)
        array = np.asarray(value.full() if isinstance(value, ca.DM) else value)
        if array.dtype.kind == "O" and (pandas := sys.modules.get("pandas")):
            array = np.where(pandas.isna(array), np.nan, array)
        if array.dtype.kind in "biufO":
            return array.astype(float)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise error(f"{what} must be real numbers in a regular shape; got {value!r:.200}.")


def as_dict(what: str, value: Any, example: str) -> dict[str, Any]:
    """A new dict, which is empty for None."""
    if not isinstance(value, Mapping | None):
        raise ModelError(f"{what} must be a dict such as {example}; got {value!r}.")
    return dict(value or {})


def require_among(what: str, given: Iterable[str], known: Names, error: Error = ModelError) -> None:
    for name in given:
        if name not in known:
            raise error(f"{what} names {no_such(name, known)}")


def by_name(
    what: str, value: Mapping[str, Any], known: Names, defaults: Mapping[str, Any], error: Error = ModelError
) -> list[Any]:
    """The dict's entries in the order of ``known``."""
    require_among(what, value, known, error)
    if missing := [name for name in known if name not in value and name not in defaults]:
        raise error(f"{what} has no entry for {listed(missing)}. Give one for each of: {listed(known)}.")
    return [value[name] if name in value else defaults[name] for name in known]


def vector(
    what: str, value: Any, known: Names, defaults: Mapping[str, float] | None = None, error: Error = ModelError
) -> Array:
    """One finite number per name, from a scalar, a sequence or a dict.

    ``defaults`` belong to the last names, which a value may leave out.
    """
    defaults = defaults or {}
    array = as_array(what, by_name(what, value, known, defaults, error) if isinstance(value, Mapping) else value, error)
    own = len(known) - len(defaults)
    flat = np.full(own, array) if array.ndim == 0 else np.atleast_1d(array.squeeze())
    if flat.ndim == 1 and own <= len(flat) < len(known):
        flat = np.append(flat, as_array(what, [defaults[name] for name in known[len(flat) :]], error))
    if flat.shape != (len(known),):
        raise error(f"{what} needs one number for each of: {listed(known)}; got shape {array.shape}.")
    for name, entry in zip(known, flat, strict=True):
        if not math.isfinite(entry):
            raise error(f"{what} is {entry} for {name!r}. Give a finite number.")
    return flat


def normalize(
    what: str, x: Array, quaternions: Iterable[Sequence[int]], known: Names, error: Error = ModelError
) -> None:
    """Scale each of these groups of entries to unit length, in place."""
    for group in map(list, quaternions):
        if not (length := np.linalg.norm(x[group])):
            raise error(f"{what} is zero for the quaternion {listed(known[i] for i in group)}. Give it unit length.")
        if abs(length - 1) > 1e-15:
            x[group] /= length


def rows(what: str, value: Any, known: Names) -> Array:
    """A table with a column per name, from one row, several, or a dict. A lone column may be flat."""
    if isinstance(known, Spared):
        return known.take(lambda names: rows(what, value, names))
    if isinstance(value, Mapping):
        table = as_array(what, by_name(what, value, known, {}, DataError), DataError).T
    else:
        table = as_array(what, value, DataError)
    if table.ndim < 2:
        table = table.reshape((-1, 1) if len(known) == 1 else (1, -1))
    if table.shape[1:] != (len(known),) or not len(table):
        raise DataError(f"{what} needs a column for each of: {listed(known)}; got shape {table.shape}.")
    return table


def covariance(
    what: str, value: Any, known: Names, defaults: Mapping[str, float] | None = None, error: Error = ModelError
) -> Array:
    """A symmetric, positive semidefinite matrix, from a matrix or from variances in a form of ``vector``."""
    n, defaults = len(known), defaults or {}
    given = value if isinstance(value, Mapping) else as_array(what, value, error)
    if isinstance(given, Mapping) or given.ndim < 2 or (given.ndim == 2 and 1 in given.shape):
        P = np.diag(vector(what, given, known, defaults, error))
    elif given.shape == (len(given),) * 2 and n - len(defaults) <= len(given) <= n:
        P = np.diag(vector(what, 0, known, defaults, error))
        P[: len(given), : len(given)] = given
    else:
        raise error(f"{what} must be {n} by {n}, for {listed(known)}; got shape {given.shape}.")
    if not np.isfinite(P).all():
        raise error(f"{what} holds NaN or infinity. Give finite covariances.")
    for name, variance in zip(known, P.diagonal(), strict=True):
        if variance < 0:
            raise error(f"{what} has variance {variance:g} for {name!r}. A variance is zero or positive.")
    C = _correlation(P)[0]
    if np.abs(C - C.T).max(initial=0) > 1e-8:
        raise error(f"{what} is not symmetric. Give a covariance, not a square root of one.")
    if np.linalg.eigvalsh(C).min(initial=0) < -1e-8 or P[P.diagonal() == 0].any():
        raise error(f"{what} is not positive semidefinite: its off-diagonal entries are too large. Reduce them.")
    return (P + P.T) / 2


def sensor_covariance(value: Any, known: Names, error: Error = ModelError) -> Array:
    """``R``, which must be positive definite because the window problem divides residuals by its root."""
    R = covariance("R", value, known, error=error)
    if np.linalg.eigvalsh(_correlation(R)[0]).min() < 1e-13:
        exact = listed(name for name, variance in zip(known, R.diagonal(), strict=True) if variance == 0)
        cause = f"zero for {exact}" if not R.diagonal().all() else "singular"
        raise error(f"R is {cause}, but must be positive definite. Give a near-exact sensor a small variance.")
    return R


def lower_root(P: Array) -> Array:
    """A lower-triangular ``S`` with ``S S' = P``, for a semidefinite ``P`` whose entries differ widely in size."""
    if np.count_nonzero(P) == np.count_nonzero(P.diagonal()):
        return np.sqrt(P)
    C, std = _correlation(P)
    variances, axes = np.linalg.eigh(C)
    variances[variances < 1e-14] = 0
    S = np.linalg.qr((axes * np.sqrt(variances)).T).R.T
    return std[:, None] * S * np.where(S.diagonal() < 0, -1, 1)


def sparse(M: Array) -> ca.DM:
    """The matrix without its zeros. CasADi's own conversion of an array is slow on a large one."""
    columns, rows = np.nonzero(M.T)
    return ca.DM(ca.Sparsity.triplet(*M.shape, rows.tolist(), columns.tolist()), M[rows, columns].tolist())


def lower_entries(S: Array) -> Array:
    """The lower triangle by columns, as CasADi stores it."""
    return S.T[_triangle(len(S))]


def lower_matrix(entries: Array, n: int) -> Array:
    """The reverse of ``lower_entries``."""
    S = np.zeros((n, n), order="F")
    S.T[_triangle(n)] = entries
    return S


@cache
def _triangle(n: int) -> Flags:
    return np.tri(n, dtype=bool).T


def bounds(what: str, value: Any, known: Names, shared: bool = False) -> tuple[Array, Array]:
    """Lower and upper limits from a dict of ``(lower, upper)`` pairs, or if ``shared`` from one pair for all."""
    if value is None:
        value = {}
    elif shared and isinstance(value, Sequence) and len(value) == 2:
        sides = [np.ravel(np.array(side, dtype=object)) for side in value]
        if any(len(side) not in (1, len(known)) for side in sides):
            raise ModelError(f"Each side of {what} needs one number, or one for each of: {listed(known)}.")
        pairs = zip(*(np.resize(side, len(known)) for side in sides), strict=True)
        value = dict(zip(known, pairs, strict=True))
    elif not isinstance(value, Mapping):
        raise ModelError(f"{what} must be a dict such as {{{known[0]!r}: (0, None)}}; got {value!r}.")
    given = by_name(what, value, known, dict.fromkeys(known))
    lower, upper = np.array([_pair(f"{what} of {n!r}", pair) for n, pair in zip(known, given, strict=True)]).T
    return lower.copy(), upper.copy()


def _pair(what: str, pair: Any) -> tuple[float, float]:
    if pair is None:
        return -math.inf, math.inf
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise ModelError(f"{what} must be a pair (lower, upper), with None for an open side; got {pair!r}.")
    lower, upper = (
        free if side is None or (isinstance(side, float) and side == free) else number(what, side)
        for side, free in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if lower > upper:
        raise ModelError(f"{what} are crossed: {lower:g} is above {upper:g}. Write (lower, upper).")
    return lower, upper


def _correlation(P: Array) -> tuple[Array, Array]:
    std = np.sqrt(P.diagonal())
    divisor = np.where(std > 0, std, 1)
    return P / divisor / divisor[:, None], std
