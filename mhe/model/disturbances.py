"""Adding unknown offsets to a model's inputs, dynamics and outputs."""

from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca

from mhe.arrays import Expression
from mhe.model.tracing import Traced


def disturbed(definition: Mapping[str, Any], offsets: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    """The changes to a definition. For inputs, states and outputs, ``offsets`` names the parameter added to each."""

    def shifted(function: Traced, results: str | None) -> Callable[..., Expression]:
        def call(x: Any, u: Any, p: Any, *noise: Any) -> Expression:
            def offset(group: str, name: str) -> Expression:
                return p[offsets[group][name]] if name in offsets[group] else 0

            value = function(x, {name: u[name] + offset("inputs", name) for name in definition["inputs"]}, p, *noise)
            return value + ca.vertcat(*(offset(results, name) for name in definition[results])) if results else value

        return call

    results = {"ode": "states", "step": "states", "output": "outputs"}
    functions = {what: shifted(it, results.get(what)) for what, it in definition.items() if isinstance(it, Traced)}
    return functions | {"parameters": {name: 0.0 for group in offsets.values() for name in group.values()}}
