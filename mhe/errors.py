"""The errors that the library raises. A call that raises leaves its estimator as it was."""


class ModelError(ValueError):
    """A model, or a setting of an estimator, is wrong."""


class DataError(ValueError):
    """A measurement, input, time, log or checkpoint is wrong."""


class SolverError(RuntimeError):
    """No estimate could be computed from valid data."""
