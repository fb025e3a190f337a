"""Fitting a model's parameters."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mhe.errors import ModelError
from mhe.model import families, values
from mhe.model.model import Bounds, Model
from mhe.runtime.quiet import heeding_signals
from mhe.tuning.fit import Fit, as_logs, fit
from mhe.tuning.scoring import Limits
from mhe.tuning.search import Search
from mhe.tuning.stage import Family


@heeding_signals()
def fit_parameters(
    model: Model,
    y: Any,
    u: Any = None,
    t: ArrayLike | None = None,
    *,
    names: Sequence[str] | None = None,
    bounds: Bounds | None = None,
    jit: bool = False,
    progress: bool = False,
) -> Fit:
    """Fit constant parameters to a log by maximum likelihood, starting from the model's values.

    This is the prediction error method: the likelihood is that of an EKF's innovations, under the model's noises, prior
    and bounds. With ``Q = 0`` and ``P0 = 0`` it is weighted least squares between the simulated and the measured
    outputs. Outliers are detected and left out.

    ``y``, ``u`` and ``t`` are as in ``Estimator.run``. ``y`` may also be a list of experiments, each of which starts
    from the prior.

    Args:
        names: The parameters to fit. By default they are those named in ``bounds``. Without ``bounds`` they are the
            model's unknowns, or all its parameters if it has none.
        bounds: ``(lower, upper)`` by name, with None for an open side. An unknown keeps its own bounds by default.
        jit: Compile the likelihood to machine code.
        progress: Show a progress bar on standard error.
    """
    logs = as_logs(model, y, u, t)
    known = tuple(model.parameters)
    given = dict(zip(known, zip(*values.bounds("bounds", bounds, known), strict=True), strict=True)) if known else {}
    chosen = values.names("names", (bounds or model.unknowns or known) if names is None else names)
    if not chosen:
        raise ModelError("There is nothing to fit. Give the model parameters={...}, and name some of them.")
    for name in chosen:
        values.one_of("The parameter to fit", name, known)
    start = dict(model.parameters)
    for name in model.unknowns:
        i = model.states.index(name)
        start[name] = model.x0[i]
        if name not in (bounds or ()):
            given[name] = model.lower[i], model.upper[i]
    lower, upper = np.array([given[name] for name in chosen]).T
    delays = {name: chosen.index(it) for name, it in model._definition["delays"].items() if it in chosen}
    lower[list(delays.values())] = np.maximum(lower[list(delays.values())], 0)
    first, none = np.clip([start[name] for name in chosen], lower, upper), np.zeros(len(chosen), bool)
    R = ca.sparsify(ca.SX(model.R))
    search = Search(
        Family(families.over_parameters(model, chosen), lambda theta: R, delays),
        chosen,
        first,
        [first],
        Limits(lower, upper, none, np.abs(first)),
        none,
        lambda theta: dict(zip(chosen, ca.vertsplit(theta), strict=True)),
        lambda theta: model.replace(parameters=dict(zip(chosen, theta.tolist(), strict=True))),
    )
    return fit(model, logs, search, False, jit, progress)
