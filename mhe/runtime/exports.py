"""What a part of an estimator gives to the C code, and the marks for functions that are not translated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mhe.arrays import Array
from mhe.runtime.kernel import Buffered

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True)
class Routine:
    """A Python function that the hand-written C calls, and that is translated for it.

    ``examples`` has a value of the right shape for each argument that is an array or a window, and the class of a
    ``self`` that is a record. A routine that is called from inside a CasADi function cannot reach the estimator's work
    space, so it is ``detached``, with its own.
    """

    function: Callable[..., Any]
    examples: dict[str, Any] = field(default_factory=dict)
    detached: bool = False


#: By the name that the hand-written C gives it after a ``$``: a number, a table of numbers, a kernel or a routine.
#: None stands for a function that this estimator never calls.
Exports = dict[str, float | tuple[float, ...] | Buffered | Routine | None]


def read_only(values: Any) -> Array:
    """An array that translated code may read and not write: a constant, or the example of a ``const`` argument."""
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def given(size: int) -> Array:
    """The example of an argument that a routine only reads."""
    return read_only(np.zeros(size))


def python_only(function: Function) -> Function:
    """Marks a function that only reports or keeps time. In C, a call of it does nothing and gives None."""
    vars(function)["python_only"] = True
    return function


def hand_written(function: Function) -> Function:
    """Marks a function that calls a library. The C code calls the hand-written function of this name instead."""
    vars(function)["hand_written"] = True
    return function
