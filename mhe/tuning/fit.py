"""What the fits share: the search for the maximum, the standard errors, and the result."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.analysis.progress import tracked
from mhe.arrays import Array, Expression
from mhe.errors import DataError, SolverError
from mhe.log import Log, inputs_of
from mhe.model.model import Model
from mhe.model.values import Names, listed
from mhe.tuning.likelihood import Likelihood
from mhe.tuning.plan import Family
from mhe.tuning.scoring import Iterate, Limits, climb

# A variance this many times what it would be with all else known marks an entry that others can stand in for.
_INFLATED = 10


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The maximum of the likelihood. Printing it shows the values with their standard errors.

    Attributes:
        model: The model with the fitted values.
        values: By name. A noise's are such as ``"Q[h1]"``, ``"R[level]"`` and ``"Q[h1,h2]"``.
        standard_errors: By name, from the Fisher information; infinite for what the data do not determine.
        covariance: Of the values, in the order of ``names``.
        log_likelihood: That of the log under an EKF on ``model``.
        converged: Whether the maximum was reached. If not, there was a warning.
        notes: The warnings given, and remarks on values that lie at a bound or cannot be told from zero.
    """

    model: Model
    values: Mapping[str, float]
    standard_errors: Mapping[str, float]
    covariance: Array
    log_likelihood: float
    converged: bool
    notes: tuple[str, ...]

    @property
    def names(self) -> Names:
        """What was fitted."""
        return tuple(self.values)

    def __repr__(self) -> str:
        width = max(map(len, self.values))
        rows = (
            f"{name:{width}}  {value:11.5g} ± {self.standard_errors[name]:.2g}" for name, value in self.values.items()
        )
        return "\n".join([*rows, f"Log-likelihood: {self.log_likelihood:.3f}", *self.notes])


class Search(NamedTuple):
    """What to fit. ``labels`` name θ's entries, ``report`` gives the values to show, and ``model_at`` the result."""

    family: Family
    labels: Names
    starts: list[Array]
    limits: Limits
    report: Callable[[Expression], Mapping[str, Expression]]
    model_at: Callable[[Array], Model]


def fit(model: Model, log: Log, search: Search, jit: bool, progress: bool) -> Fit:
    if not np.isfinite(log.y).any():
        raise DataError("y holds no readings, so there is nothing to fit to.")
    likelihood = Likelihood(search.family, log, inputs_of(model, log.u, len(log)), jit)
    _plan_at_first(likelihood, search.starts)
    theta = min(search.starts, key=lambda start: likelihood.cost(start, glimpse=True))
    if theta is not search.starts[0]:
        _plan_at_first(likelihood, [theta, *search.starts])
    # The fitted values may call for more integration steps than the first guess did.
    for _ in range(3):
        *_, best = tracked(climb(likelihood, theta, search.limits), None, "Fitting", progress)
        theta = best.theta
        if not likelihood.plan(theta):
            break

    covariance, inflation = _invert(best.information)
    doubts, remarks = _doubts(search, best, covariance, inflation)
    if likelihood.missed:
        doubts.append(
            f"The integration missed its tolerance on {likelihood.missed} intervals; the ode may jump or chatter."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    symbol = ca.SX.sym("theta", len(theta))
    shown = search.report(symbol)
    column = ca.vertcat(*shown.values())
    value, J = (part.full() for part in ca.Function("shown", [symbol], [column, ca.jacobian(column, symbol)])(theta))
    covariance = J @ covariance @ J.T
    unknown = np.flatnonzero(np.abs(J) @ np.isinf(inflation))
    covariance[unknown, unknown] = np.inf
    values, errors = (
        dict(zip(shown, each.ravel().tolist(), strict=True)) for each in (value, covariance.diagonal() ** 0.5)
    )
    return Fit(search.model_at(theta), values, errors, covariance, -best.cost, best.converged, (*doubts, *remarks))


def _plan_at_first(likelihood: Likelihood, starts: Iterable[Array]) -> None:
    """Plan at the first start at which the EKF gets through the log."""
    failures = []
    for start in starts:
        try:
            likelihood.plan(start)
            return
        except SolverError as error:
            failures.append(error)
    raise SolverError(f"The EKF cannot follow this log from the first guess, so nothing can be fitted. {failures[0]}")


def _invert(information: Array) -> tuple[Array, Array]:
    """The covariance, and each variance over what it would be with all else known: infinite if undetermined."""
    known = information.diagonal() > 0
    unit = np.where(known, information.diagonal(), 1) ** -0.5
    eigenvalues, axes = np.linalg.eigh(unit[:, None] * information * unit)
    scaled = axes / np.maximum(eigenvalues, 1e-14) @ axes.T
    return unit[:, None] * scaled * unit, np.where(scaled.diagonal() > 1e11, np.inf, scaled.diagonal())


def _doubts(search: Search, best: Iterate, covariance: Array, inflation: Array) -> tuple[list[str], list[str]]:
    """The warnings, and the milder remarks."""
    labels, theta, std = np.array(search.labels), best.theta, np.sqrt(covariance.diagonal())
    idle, vague = best.information.diagonal() == 0, (std > np.abs(theta) / 2) | np.isinf(inflation)
    partners = np.abs(covariance / std / std[:, None]) - 2 * np.eye(len(theta))
    tangled = vague & (inflation > _INFLATED) & ~idle
    tangled[partners[tangled].argmax(axis=1)] = True
    held = ((theta == search.limits.lower) | (theta == search.limits.upper)) & ~search.limits.variances
    doubts = [] if best.converged else ["The fit stopped short of the maximum. Start closer, or fit fewer values."]
    if idle.any():
        doubts.append(f"The data say nothing about {listed(labels[idle])}; the first guess was kept.")
    if tangled.any():
        doubts.append(
            f"The data cannot tell {listed(labels[tangled])} apart. Fix some of them, or use a longer or richer log."
        )
    remarks = [f"At a bound: {listed(labels[held])}. The standard errors ignore it."] if held.any() else []
    if (small := vague & search.limits.variances & ~tangled & ~idle).any():
        remarks.append(f"Within two standard errors of zero: {listed(labels[small])}.")
    return doubts, remarks
