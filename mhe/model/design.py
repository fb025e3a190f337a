"""Schneider and Georgakis's rules for a filter's prior and process noise."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.model import values
from mhe.model.tracing import Traced
from mhe.model.values import Names


def prior_from_bounds(bounds: Mapping[str, tuple[float, float]], factor: float = 1.0) -> dict[str, Any]:
    """``x0`` and ``P0`` for a first state that is known to lie in a box, as in ``Model(..., **prior)``.

    The mean is the box's centre, and each variance is ``factor`` times the square of half its width.

    Args:
        bounds: ``(lower, upper)`` by state name.
        factor: Above 1 for less trust in the centre.
    """
    if not isinstance(bounds, Mapping) or not bounds:
        raise ModelError(f"bounds must be a dict such as {{'c': (0, 1)}}; got {bounds!r}.")
    lower, upper = values.bounds("bounds", bounds, tuple(bounds))
    for name, width in zip(bounds, upper - lower, strict=True):
        if np.isinf(width):
            raise ModelError(f"The bounds of {name!r} are open. A prior needs both sides.")
    variances = values.number("factor", factor, above=0) * ((upper - lower) / 2) ** 2
    parts = {"x0": (lower + upper) / 2, "P0": variances}
    return {what: dict(zip(bounds, numbers.tolist(), strict=True)) for what, numbers in parts.items()}


def parameter_noise(definition: Mapping[str, Any], names: Names, covariance: Array) -> dict[str, Any]:
    """The changes to a model's definition that make its process noise ``Jp Cp Jp'``."""
    kind = "step" if definition["ode"] is None else "ode"
    dynamics: Traced = definition[kind].suited()
    x, u, p, *w = dynamics.function.sx_in()
    f, arguments = dynamics.function(x, u, p, *[0] * len(w)), dynamics.arguments[:3]
    uncertain = p[[arguments[2].index(name) for name in names]]
    J: Expression = ca.jacobian(f, uncertain)
    if definition["algebraic"] is not None:
        g, z = definition["algebraic"].function(x, u, p), x[len(definition["states"]) :]
        J -= ca.jacobian(f, z) @ ca.solve(ca.jacobian(g, z), ca.jacobian(g, uncertain))
    root = J @ ca.DM(values.lower_root(covariance))

    def traced(what: str, value: Expression) -> Traced:
        graph = ca.Function("traced", [x, u, p], [value])
        return Traced(graph, arguments, lambda: parameter_noise(definition, names, covariance)[what])

    noise = "Qc" if kind == "ode" else "Q"
    return {kind: traced(kind, f), "noises": (), noise: traced(noise, root @ root.T)}
