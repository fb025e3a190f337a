"""The models of python-control and do-mpc, in the forms that ``Model`` takes. Neither package is imported."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from mhe.errors import ModelError
from mhe.model import values
from mhe.model.values import Names


def of_control(system: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``Model.linear``."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "state_labels")):
        raise ModelError(f"system must be a control.StateSpace; got {type(system).__name__}. Try control.ss(system).")
    if system.dt is None:
        raise ModelError("The system has no time base. Build it with dt=0 (continuous) or its sample time.")
    timing: dict[str, Any] = {"continuous": not system.dt}
    if system.dt and system.dt is not True:
        timing["dt"] = system.dt
        if settings.get("dt", system.dt) != system.dt:
            raise ModelError(f"dt is {settings['dt']}, but the system is sampled every {system.dt}. Leave dt out.")
    names = {"states": system.state_labels, "inputs": system.input_labels, "outputs": system.output_labels}
    return {name: getattr(system, name) for name in "ABCD"} | names | timing | dict(settings)


def of_do_mpc(model: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``Model.from_casadi``."""
    if not hasattr(model, "set_meas"):
        raise ModelError(f"model must be a do_mpc.model.Model; got {type(model).__name__}.")
    if not model.flags["setup"]:
        raise ModelError("The do-mpc model is not finished. Call its setup() first.")
    names = {group: _names(getattr(model, group)) for group in ("x", "u", "z", "tvp", "p", "w", "y")}
    kind = ca.SX if model.symvar_type == "SX" else ca.MX
    x, u, z, tvp, p, w = (
        ca.vertcat(kind(0, 1), *map(kind.sym, names[group])) for group in ("x", "u", "z", "tvp", "p", "w")
    )
    # do-mpc offers its equations only through these private functions.
    y = model._meas_fun(x, u, z, tvp, p, 0)
    # Its estimator learns the inputs by measuring them. Here they are given, so those measurements go.
    kept = [i for i, used in enumerate(ca.which_depends(y, ca.vertcat(x, z, p), 1, True)) if used]
    arguments = {
        **{"x": x, "u": ca.vertcat(u, tvp), "p": p, "w": w, "z": z},
        "ode" if model.model_type == "continuous" else "step": model._rhs_fun(x, u, z, tvp, p, w),
        "output": y[kept],
        "outputs": [names["y"][i] for i in kept],
        "inputs": names["u"] + names["tvp"],
    }
    if names["z"]:
        arguments["algebraic"] = model._alg_fun(x, u, z, tvp, p, 0)
    for what, group in (("parameters", "p"), ("algebraic_states", "z")):
        if isinstance(given := settings.get(what, {}), Mapping):
            values.by_name(what, given, names[group], {})
    return arguments | dict(settings)


def _names(structure: Any) -> Names:
    sizes = {key: structure[key].numel() for key in structure.keys()}  # noqa: SIM118 (it is no dict)
    return tuple(key if size == 1 else f"{key}_{i}" for key, size in sizes.items() for i in range(size))
