"""Model functions that work on numbers only: marking them, calling them, and explaining their failures."""

import dis
import functools
import inspect
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.model import values
from mhe.model.values import Names, listed
from mhe.runtime.differences import Differences
from mhe.runtime.guarded import Extent, Guarded
from mhe.runtime.nodes import FailedCallError, UndefinedError
from mhe.runtime.opaque import Opaque

#: By argument and then by name: a typical value; and what is known of where an entry lies.
Typical = Mapping[str, Mapping[str, float]]
Extents = Mapping[str, Mapping[str, Extent]]
#: What may be numeric. A DAE's equations and a loss need exact derivatives.
MARKABLE = ("ode", "step", "output", "constraints", "soft_constraints", "Q", "Qc")


def numeric(function: Callable[..., Any] | None = None, *, tolerance: float = 1e-12) -> Any:
    """Mark a model function that works on numbers only, such as a simulator. It also serves as a decorator.

    The function gets the usual arguments, which now hold floats; ``x.vector`` is a flat NumPy array. It must give the
    same result whenever it gets the same arguments. Its Jacobian is found by central finite differences.

    Args:
        function: An ``ode``, ``step`` or ``output``; or ``constraints``, ``soft_constraints``, ``Q`` or ``Qc``.
        tolerance: The relative size of the noise in its results, which sets the finite-difference step. Give it if
            they are rounded: 1e-7 for single precision. An adaptive integrator usually needs none.
    """
    if not 1e-16 <= values.number("tolerance", tolerance) <= 1e-2:
        raise ModelError(f"tolerance must lie between 1e-16 and 0.01; got {tolerance!r}.")
    if function is None:
        return functools.partial(numeric, tolerance=tolerance)
    if not callable(function):
        raise ModelError(f"mhe.numeric takes a function, such as lambda x, u, p: [...]; got {function!r}.")
    return Numeric(function.function if isinstance(function, Numeric) else function, float(tolerance))


class Numeric:
    """A marked function. It can still be called like the original."""

    def __init__(self, function: Callable[..., Any], tolerance: float) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self.tolerance = function, tolerance
        # A simulator may keep its work in global variables, so threads take turns.
        self.lock = threading.RLock()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if any(isinstance(getattr(argument, "vector", argument), ca.SX | ca.MX) for argument in arguments):
            raise ModelError(
                "A function marked with mhe.numeric was called on symbols. Mark the outermost function, the one that "
                f"the Model is given as one of: {listed(MARKABLE)}. Nothing else can be marked."
            )
        return self.function(*arguments, **named)

    def __get__(self, instance: Any, owner: Any = None) -> "Numeric":
        """As a decorator of a method, it binds like one."""
        if instance is None or not inspect.isfunction(self.function):
            return self
        return Numeric(self.function.__get__(instance, owner), self.tolerance)

    def __reduce__(self) -> tuple[Any, ...]:
        return Numeric, (portable(self.function), self.tolerance)


class Numbers:
    """An argument of a numeric function: floats by name, index or unpacking, and a flat array as ``vector``."""

    __slots__ = ("__entries", "__label", "__places")

    def __init__(self, label: str, places: Mapping[str, int], entries: list[Any]) -> None:
        self.__label, self.__places, self.__entries = label, places, entries

    @property
    def vector(self) -> Array:
        return np.array(self.__entries)

    def __getattr__(self, name: str) -> Any:
        # A copy is asked for attributes before its slots are filled, and NumPy asks for several of its own.
        if name.startswith("_Numbers__") or (name.startswith("_") and name not in self.__places):
            raise AttributeError(name)
        if name not in self.__places:
            raise AttributeError(f"{self.__label} was asked for {values.no_such(name, self.__places)}")
        return self.__entries[self.__places[name]]

    def __getitem__(self, key: str | int | slice) -> Any:
        try:
            return self.__getattr__(key) if isinstance(key, str) else self.__entries[key]
        except IndexError:
            raise IndexError(f"{self.__label}[{key}] does not exist; it holds: {listed(self.__places)}.") from None

    def __iter__(self) -> Iterator[Any]:
        return iter(self.__entries)

    def __len__(self) -> int:
        return len(self.__entries)

    def __repr__(self) -> str:
        shown = (f"{it:.6g}" if isinstance(it, float) else it for it in self)
        return f"{self.__label}: {listed(f'{name} = {it}' for name, it in zip(self.__places, shown, strict=True))}"


class Call:
    """A marked function in one role of a model, as a function of one flat array.

    That array leaves out the arguments that the function never looks at, so an ``output`` may need no ``u``.
    """

    def __init__(self, what: str, marked: Numeric, typical: Typical, results: Names | None) -> None:
        if what not in MARKABLE:
            raise ModelError(
                f"{what} cannot be marked with mhe.numeric: it needs exact derivatives. Write it in CasADi."
            )
        self._what, self._marked, self._results = what, marked, results
        self._read = {label: i == 0 or reads(marked.function, i) for i, label in enumerate(typical)}
        self._typical = {(label, n): it for label in typical if self._read[label] for n, it in typical[label].items()}
        places = [{name: i for i, name in enumerate(typical[label])} for label in typical]
        ends = [0, *itertools.accumulate(len(typical[label]) * self._read[label] for label in typical)]
        self._parts = list(zip(typical, places, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        self._shape: tuple[int, ...] | None = None if results is None else (len(results),)

    def opaque(self, extents: Extents) -> Opaque:
        """The function as a node, for a model with these extents."""
        differences = Differences(self._guarded(extents), self._marked.tolerance)
        return Opaque(differences, [label not in ("u", "p") for label, _ in self._typical])

    def _guarded(self, extents: Extents) -> Guarded:
        known = [
            extents.get(label, {}).get(name, Extent(scale=abs(value) or 1.0))
            for (label, name), value in self._typical.items()
        ]
        if self._what != "ode":
            known = [extent._replace(blur=0.0) for extent in known]
        return Guarded(self, math.prod(self._shape or [0]), known, self._start(0.5))

    def _start(self, guess: float) -> Array:
        return np.array([guess if label == "u" else value for (label, _), value in self._typical.items()])

    def apply(self, opaque: Opaque, columns: list[Expression]) -> Expression:
        assert self._shape is not None
        read = (column for column, is_read in zip(columns, self._read.values(), strict=True) if is_read)
        return ca.reshape(opaque(ca.vertcat(*read)), *(*self._shape, 1)[:2])

    def try_out(self, extents: Extents) -> None:
        """Find the slips that show at ``x0``, and the result's shape. The inputs are guesses, so those may fail."""
        inputs, function = any(label == "u" for label, _ in self._typical), self._guarded(extents)
        for guess in (0.0, 1.0, 0.5) if inputs else (0.0,):
            try:
                function(self._start(guess))
                return
            except FailedCallError as error:
                failure = error
                if isinstance(error.__cause__, AttributeError | NameError):
                    break
        else:
            if inputs and self._shape is not None:
                return
        raise ModelError(
            f"{failure.fault}, where the model starts. Mend it, or choose another x0."
        ) from failure.__cause__

    def __call__(self, z: Array) -> Array:
        entries = z.tolist()
        arguments = [Numbers(label, places, entries[part]) for label, places, part in self._parts]
        try:
            with self._marked.lock, np.errstate(all="ignore"):
                result = self._marked.function(*arguments)
        except ModelError:
            raise
        except Exception as error:
            where = "; ".join(f"{each!r:.300}" for each in arguments if len(each))
            # These are how Python says NaN and infinity.
            from_math = type(error) is ValueError and str(error).startswith(("math domain error", "expected a "))
            kind = UndefinedError if from_math or isinstance(error, ArithmeticError) else FailedCallError
            raise kind(f"{self._what} raised {type(error).__name__}: {error} (at {where})") from error
        return self._flat(result)

    def _flat(self, result: Any) -> Array:
        what, names = self._what, self._results
        if isinstance(result, Mapping) and names is not None:
            result = values.by_name(what, result, names, {})
        array = _array(result)
        if array is None or (array.dtype.kind == "b" and "constraints" in what):
            raise ModelError(f"{what} must return a list or an array of numbers; got {result!r:.200}.")
        shape = array.squeeze().shape or (1,)
        self._shape = self._shape or shape
        if shape != self._shape or len(shape) > 2:
            wanted = "the same shape each time" if names is None else f"one value for each of: {listed(names)}"
            raise ModelError(f"{what} must return {wanted}; got {shape[0] if len(shape) == 1 else f'shape {shape}'}.")
        if array.dtype.kind == "c":  # Python's root of a negative number.
            array = np.where(array.imag == 0, array.real, np.nan)
        return array.astype(float).ravel("F")


def _array(result: Any) -> Any:
    """None if it is not numbers. A flat list may mix scalars and arrays."""
    try:
        try:
            array = np.asarray(result)
        except ValueError:
            array = np.concatenate([np.ravel(part) for part in result])
    except (TypeError, ValueError):
        return None
    return array if array.dtype.kind in "biufc" else None


def reads(function: Any, argument: int) -> bool:
    """Whether a function may look at this positional argument. It does not if its code never names it."""
    if inspect.ismethod(function):
        function, argument = function.__func__, argument + 1
    if not inspect.isfunction(function) or argument >= (code := function.__code__).co_argcount:
        return True
    telling = {code.co_varnames[argument], "locals", "vars", "eval", "exec", "_getframe", "currentframe"}
    named = (step.argval for step in dis.get_instructions(code) if step.opname != "LOAD_CONST")
    return any(not telling.isdisjoint(name if isinstance(name, tuple) else [name]) for name in named)


def portable(value: Any) -> Any:
    """Wrap ``value`` so that it can be pickled even if it is a lambda or a closure."""
    import joblib

    return joblib.wrap_non_picklable_objects(value, keep_wrapper=False)
