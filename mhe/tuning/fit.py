"""What the fits share: the way from logs to a result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.errors import DataError, warn
from mhe.log import Log
from mhe.logs.reading import as_log
from mhe.model.model import Model, require_model
from mhe.model.values import Names
from mhe.tuning.likelihood import Likelihood
from mhe.tuning.notes import notes
from mhe.tuning.scoring import Iterate, invert
from mhe.tuning.search import Search, find
from mhe.tuning.validation import validate

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of ``fit_parameters`` or ``fit_noise``. Printing it shows the values, the validation and the notes.

    Attributes:
        model: The model with the fitted values.
        values: The fitted values by name. Entries of a covariance have names such as ``"Q[h1]"``, ``"R[level]"`` and
            ``"Q[h1,h2]"``.
        standard_errors: Their standard errors by name, from the Fisher information. That of a value which the data do
            not determine is infinite.
        covariance: The covariance matrix of the values, in the order of ``names``.
        log_likelihood: The log-likelihood of the readings, without any outliers, under a constrained EKF on ``model``.
        converged: Whether the search reached a maximum. If not, a warning was given.
        notes: The text of each warning given, followed by remarks on the values and the data.
        validation: A hold-out test, for which the fit is repeated without the last part of the data. The table scores
            the model ``before`` and ``after`` that fit on the part held out. It is None if there are too few data, or
            that fit fails. ``model`` and ``values`` are always fitted to all the data.
        worse: Whether the validation shows that the fit made the model worse. If so, a warning was given.
    """

    model: Model
    values: Mapping[str, float]
    standard_errors: Mapping[str, float]
    covariance: Array
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]
    validation: "pd.DataFrame | None" = None
    worse: bool = False

    @property
    def names(self) -> Names:
        """The names of the fitted values."""
        return tuple(self.values)

    def __repr__(self) -> str:
        width = max(map(len, self.values))
        lines = [f"{name:{width}}  {it:11.5g} ± {self.standard_errors[name]:.2g}" for name, it in self.values.items()]
        lines.append(f"Log-likelihood: {self.log_likelihood:.3f}")
        if self.validation is not None:
            table = self.validation.to_string(float_format="{:.4g}".format, na_rep="fails", max_rows=24)
            lines += ["", f"On {self.validation.attrs['rows']}, after a fit to the rest:", table, ""]
        return "\n".join([*lines, *self.notes]).rstrip()


def as_logs(model: Model, y: Any, u: Any, t: Any) -> list[Log]:
    """One log, as ``run`` takes it; or a list of experiments, with a list for ``u`` and ``t`` or one for all."""
    require_model(model)
    if not _several(model, y):
        return [as_log(model, y, u, t)]
    logs = []
    for i, each in enumerate(y):
        try:
            logs.append(as_log(model, each, _own(u, i, y), _own(t, i, y)))
        except DataError as error:
            raise DataError(f"In experiment {i + 1} of {len(y)}: {error}") from None
    return logs


def _several(model: Model, y: Any) -> bool:
    """A list's entries are experiments unless they can be rows."""
    if not isinstance(y, list | tuple):
        return isinstance(y, np.ndarray) and y.ndim == 3
    if any(isinstance(each, Log | str) or hasattr(each, "columns") or hasattr(each, "__fspath__") for each in y):
        return True
    if all(isinstance(each, Mapping) for each in y):
        return bool(y)
    # With one output, an experiment may be a flat list.
    deep = all(_depth(each) > (len(model.outputs) > 1) for each in y)
    return deep and any(np.size(np.array(each, object)) > len(model.outputs) for each in y)


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def _own(value: Any, i: int, experiments: Sequence[Any]) -> Any:
    listed = (isinstance(value, list | tuple) or np.ndim(value) == 3) and len(value) == len(experiments)
    return value[i] if listed and all(isinstance(it, Mapping | None) or _depth(it) for it in value) else value


def fit(model: Model, logs: list[Log], search: Search, against_truth: bool, jit: bool, progress: bool) -> Fit:
    if not any(np.isfinite(log.y).any() for log in logs):
        raise DataError("y holds no readings, so there is nothing to fit to.")
    likelihood = Likelihood(model, search.family, logs, search.given, against_truth, jit)
    if not len(likelihood):
        raise DataError(
            "against='truth' needs true states, but the log has none. Give Log.x, or a column <state>_true "
            "(--column STATE_true=HEADER); it may be empty in most rows."
        )
    found = find(likelihood, search, progress)
    validation, theta = validate(likelihood, search, found), found.best.theta
    courses = [each.course(theta) for each in likelihood.experiments]
    said = notes(likelihood, search, found, courses, validation)
    for note in said:
        if note.doubt:
            warn(note.text)
    if validation:
        validation.table.attrs["rows"] = validation.rows
    # A variance that was given as zero rests on its lower limit, where the root still has a slope.
    exact = np.where(search.limits.variances & (theta == search.given) & (theta == search.limits.lower), 0, theta)
    return Fit(
        search.model_at(exact),
        *_shown(search, found.best, exact),
        sum(float(np.nansum(it.log_density)) for it in courses),
        found.best.converged,
        tuple(note.text for note in said),
        validation.table if validation else None,
        bool(validation and validation.losses),
    )


def _shown(search: Search, best: Iterate, exact: Array) -> tuple[dict[str, float], dict[str, float], Array]:
    """The values that θ stands for, their standard errors, and their covariance."""
    (covariance, inflation), symbol = invert(best.information), ca.SX.sym("theta", len(best.theta))
    shown = search.report(symbol)
    column = ca.vertcat(*shown.values())
    function = ca.Function("shown", [symbol], [column, ca.jacobian(column, symbol)])
    value, J = function(exact)[0].full(), function(best.theta)[1].full()
    covariance = J @ covariance @ J.T
    unknown = np.flatnonzero(np.abs(J) @ np.isinf(inflation))
    covariance[unknown, unknown] = np.inf
    values, errors = (
        dict(zip(shown, each.ravel().tolist(), strict=True)) for each in (value, covariance.diagonal() ** 0.5)
    )
    return values, errors, covariance
