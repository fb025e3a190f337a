"""Adding unknown offsets to a model's inputs, dynamics and outputs."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

from mhe.arrays import Expression
from mhe.model.tracing import rewired


def disturbed(definition: Mapping[str, Any], offsets: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    """The changes to a definition. For inputs, states and outputs, ``offsets`` names the parameter added to each."""

    def offset(p: Any, group: str) -> dict[str, Expression]:
        return {name: p[offsets[group][name]] if name in offsets[group] else 0 for name in definition[group]}

    def added(function: Callable[..., Expression], group: str) -> Callable[..., Expression]:
        return lambda x, u, p, *noise: function(x, u, p, *noise) + ca.vertcat(*offset(p, group).values())

    changes = rewired(definition, lambda u, p: ({name: u[name] + d for name, d in offset(p, "inputs").items()}, p))
    for what, group in (("step" if definition["ode"] is None else "ode", "states"), ("output", "outputs")):
        changes[what] = added(changes[what], group)
    return changes | {"parameters": {name: 0.0 for group in offsets.values() for name in group.values()}}
