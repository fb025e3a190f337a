"""The systems of python-control, in the form that ``Model`` takes. That package is not imported."""

import copy
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

from mhe.errors import ModelError
from mhe.model import sources, values
from mhe.model.numeric import numeric, reads
from mhe.model.values import Names


def of_control(system: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``Model``."""
    _require_dynamic(system)
    arguments = dict(settings)
    if system.dt and system.dt is not True and arguments.setdefault("dt", system.dt) != system.dt:
        raise ModelError(f"dt is {settings['dt']}, but the system is sampled every {system.dt}. Leave dt out.")
    continuous = arguments.pop("continuous", not system.dt)
    names = {"states": system.state_labels, "inputs": system.input_labels, "outputs": system.output_labels}
    if hasattr(system, "A"):
        return sources.linear(system.A, system.B, system.C, system.D, continuous, names | arguments)

    names = _checked_names(system, names, settings)
    defaults, given = _parameters(system), values.as_dict("parameters", settings.get("parameters"), "{'k': 0.5}")
    parameters, size = defaults | given, len(names["outputs"])
    dynamics, output = (_Method(system, name, tuple(parameters), defaults) for name in ("dynamics", "output"))
    functions: dict[str, Callable[..., Any]] = {
        "ode" if continuous else "step": numeric(dynamics.driven),
        "output": numeric(output.driven if _feeds_through(system) else output.undriven),
    }
    if system.outfcn is None:
        functions["output"] = lambda x, u, p: x[:size]
    return functions | arguments | names | {"parameters": parameters}


def _require_dynamic(system: Any) -> None:
    kind = type(system).__name__
    if hasattr(system, "num") and hasattr(system, "den"):
        raise ModelError(
            f"A {kind} has no states for x0, P0 and Q to describe. Pass control.ss(system), which chooses some. "
            "That needs a numerator of no higher degree than the denominator."
        )
    if not hasattr(system, "updfcn"):
        raise ModelError(f"system must be a control.StateSpace or a control.NonlinearIOSystem; got {kind}.")
    if system.nstates is None:
        raise ModelError("The system does not say what its states are. Build it with states=, their names or number.")
    if not system.nstates:
        raise ModelError("The system has no states, so there is nothing to estimate.")
    if system.dt is None:
        raise ModelError("The system has no time base. Build it with dt=0 (continuous) or its sample time.")


def _checked_names(system: Any, labels: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Names]:
    """A nonlinear system's states, inputs and outputs: by the user's names, or else by its own ``labels``."""
    if system.ninputs is None and reads(system.updfcn, 2):
        raise ModelError("The system does not say what its inputs are. Build it with inputs=, their names or number.")
    if system.noutputs is None and system.outfcn is not None:
        raise ModelError("The system does not say what its outputs are. Build it with outputs=, their names or number.")
    names = {**labels, "outputs": labels["outputs"] or labels["states"]}
    for what, own in names.items():
        names[what] = values.names(what, settings.get(what, own))
        if len(names[what]) != len(own) and not (what == "outputs" and "output" in settings):
            raise ModelError(f"The system has {len(own)} {what}, but {len(names[what])} names were given.")
    return names


def _parameters(system: Any) -> dict[str, float]:
    """The ``params`` that are single numbers. One that differs between subsystems stays with each."""

    def seen(system: Any, outer: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        own = {**system.params, **outer}
        if not hasattr(system, "syslist"):
            yield from own.items()
        for part in getattr(system, "syslist", ()):
            yield from seen(part, own)

    found: dict[str, set[float]] = {}
    for name, value in seen(system, {}):
        plain = isinstance(name, str) and isinstance(value, numbers.Real) and not isinstance(value, bool)
        found.setdefault(name, set()).add(float(value) if plain else math.nan)
    return {name: min(each) for name, each in found.items() if len(each) == 1 and math.isfinite(min(each))}


def _feeds_through(system: Any) -> bool:
    """Whether the output may depend on the input."""
    if hasattr(system, "D"):
        return bool(system.D.any())
    if not hasattr(system, "syslist"):
        return system.outfcn is not None and reads(system.outfcn, 2)
    # Follow the inputs along the connections, through each subsystem that passes them on.
    inputs, parts = system.input_map.any(axis=1), system.syslist
    for _ in range(len(parts) + 1):
        outputs, first = [], 0
        for part in parts:
            outputs += [bool(inputs[first : first + part.ninputs].any()) and _feeds_through(part)] * part.noutputs
            first += part.ninputs
        inputs |= system.connect_map[:, outputs].any(axis=1)
    return bool(system.output_map[:, [*outputs, *inputs]].any())


class _Method:
    """A system's ``dynamics`` or ``output`` as a model function. It has its own copy, as a call changes a system."""

    def __init__(self, system: Any, name: str, parameters: Names, defaults: Mapping[str, float]) -> None:
        self._system, self._name, self._parameters, self._defaults = copy.deepcopy(system), name, parameters, defaults

    def driven(self, x: Any, u: Any, p: Any) -> Any:
        return self._call(x, u.vector, p)

    def undriven(self, x: Any, u: Any, p: Any) -> Any:
        return self._call(x, [0.0] * (self._system.ninputs or 0), p)

    def _call(self, x: Any, u: Any, p: Any) -> Any:
        # One that keeps its value keeps its type too: it may be a count.
        changed = {name: p[name] for name in self._parameters if p[name] != self._defaults.get(name)}
        return getattr(self._system, self._name)(_NoTime(), x.vector, u, changed)


class _NoTime:
    """It stands for the time, which a ``Model`` does not have. Any number would give wrong estimates in silence."""

    def _refuse(self, *arguments: Any, **named: Any) -> NoReturn:
        raise ModelError(
            "The system uses its time t, but a Model's functions have none. Make what varies with time an input of "
            "the system; or give it a clock as a state, whose entries in P0 and Q are 0."
        )

    __float__ = __int__ = __index__ = __bool__ = __round__ = __array__ = __array_ufunc__ = __hash__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __neg__ = __pos__ = __abs__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __floordiv__ = __mod__ = __divmod__ = __pow__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rfloordiv__ = __rmod__ = __rpow__ = _refuse
