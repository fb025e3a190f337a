"""The errors that the library raises. A call that raises leaves its estimator as it was."""

import inspect
import warnings


class ModelError(ValueError):
    """A model, or a setting of an estimator, is wrong."""


class DataError(ValueError):
    """A measurement, input, time, log or checkpoint is wrong."""


class SolverError(RuntimeError):
    """No estimate could be computed from valid data."""


class NotFiniteError(ArithmeticError):
    """A result holds a NaN or an infinity, or a solver inside gave up. The library turns this into a diagnosis."""


def warn(text: str) -> None:
    """Give a warning that names the line from which the library was called, however deep inside it this is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("mhe.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)
