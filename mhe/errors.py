"""The errors that the library raises. A call that raises leaves its estimator as it was."""


class ModelError(ValueError):
    """A model, or a setting of an estimator, is wrong."""


class DataError(ValueError):
    """A measurement, input, time, log or checkpoint is wrong."""


class SolverError(RuntimeError):
    """No estimate could be computed from valid data."""


class NotFiniteError(ArithmeticError):
    """A result holds a NaN or an infinity, or a solver inside gave up. The library turns this into a diagnosis."""
