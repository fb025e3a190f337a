"""Checking the names and numbers among the arguments of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mhe.arrays import Array
from mhe.errors import ModelError
from mhe.model import values
from mhe.model.equations import Integrator
from mhe.model.values import Names

_NEEDED = {
    "output": "the function that gives the measured signals",
    "x0": "a first guess of the state",
    "P0": "the variance of the error in x0",
    "R": "the variance of the measurement noise",
}


class Arguments:
    """The checked parts of a model. ``definition`` ends up as plain values and traced functions, which pickle."""

    def __init__(self, definition: Mapping[str, Any], unknowns: Mapping[str, Any]) -> None:
        self.definition, self.unknowns = dict(definition), unknowns
        self._check_choices()
        self._read_names()
        self._read_numbers()
        self._read_bounds()
        self.delays, self.saturation = self._read_delays(), self._read_saturation()

    def _check_choices(self) -> None:
        given = {name for name, value in self.definition.items() if value is not None}
        for name, meaning in _NEEDED.items():
            if name not in given:
                raise ModelError(f"The model needs {name}=, {meaning}.")
        if len(given & {"ode", "step"}) != 1:
            raise ModelError("Give exactly one of ode= (continuous time) and step= (discrete time).")
        if len(given & {"Q", "Qc"}) != 1:
            raise ModelError(
                "Give exactly one of Q= (process noise per interval; it may be 0) and Qc= (its intensity)."
            )
        self.continuous, self.white = "ode" in given, "Qc" in given
        for name in given & {"Qc", "integrator"} if not self.continuous else ():
            raise ModelError(f"{name} applies to an ode only. A step model takes Q, and needs no integrator.")
        self.integrator: Integrator | None = self.definition["integrator"]
        if not isinstance(self.integrator, Integrator | None):
            raise ModelError(
                f"integrator must be mhe.RK4(steps), mhe.Radau(steps) or None; got {self.integrator!r}. "
                "NIRK and CVODES go to the filter: mhe.EKF(model, integrator=...)."
            )
        if bool(self.definition["algebraic_states"]) != ("algebraic" in given):
            raise ModelError("algebraic_states= and algebraic= go together: the names, and their equations.")

    def _read_names(self) -> None:
        self.own, self.inputs, self.outputs, self.noises, self.output_noises, self.angles = (
            self._keep(what, values.names(what, self.definition[what]))
            for what in ("states", "inputs", "outputs", "noises", "output_noises", "angles")
        )
        if not self.own or not self.outputs:
            raise ModelError("A model needs at least one name in states and one in outputs.")
        self.parameters, self.guesses = self._constants("parameters"), self._constants("algebraic_states")
        self.states: Names = self.own + tuple(self.unknowns)
        values.names("states, with the algebraic ones and the inputs,", (*self.states, *self.guesses, *self.inputs))
        values.require_among("angles", self.angles, self.states + self.outputs)
        values.require_among("The unknowns", self.unknowns, tuple(self.parameters))
        self.noise_names: Names = (self.noises or self.own) + tuple(self.unknowns)
        self.w_names: Names = self.states if self.white else self.noise_names
        self.v_names: Names = self.output_noises or self.outputs
        self.quaternions: tuple[Names, ...] = self._keep("quaternions", self._read_quaternions())
        #: The indices in ``x`` of each quaternion that consists of states.
        self.rotations = places(self.quaternions, self.states)

    def _read_quaternions(self) -> tuple[Names, ...]:
        given = self.definition["quaternions"] or ()
        if not isinstance(given, list | tuple) or not all(
            isinstance(it, list | tuple) and len(it) == 4 for it in given
        ):
            raise ModelError(f"quaternions must be a list such as [('qw', 'qx', 'qy', 'qz')]; got {given!r}.")
        for name in values.names("quaternions", [name for group in given for name in group]):
            values.one_of("The entry of quaternions", name, self.own + self.outputs)
            if name in self.angles:
                raise ModelError(f"{name!r} is among both angles and quaternions. Drop one of the two.")
        for group in given:
            if not places([group], self.own) + places([group], self.outputs):
                raise ModelError(f"The quaternion {values.listed(group)} mixes states and outputs. List them apart.")
        return tuple(map(tuple, given))

    def _constants(self, what: str) -> dict[str, float]:
        given = values.as_dict(what, self.definition[what], "{'k': 0.5}")
        numbers = {name: values.number(f"{what}[{name!r}]", given[name]) for name in values.names(what, given)}
        return self._keep(what, numbers)

    def _read_numbers(self) -> None:
        given, unknowns = self.definition, self.unknowns.items()
        self.dt: float = self._keep("dt", values.number("dt", given["dt"], above=0))
        starts = {name: self.parameters[name] for name in self.unknowns}
        self.x0: Array = self._keep("x0", values.vector("x0", given["x0"], self.states, starts))
        values.normalize("x0", self.x0, self.rotations, self.states)
        variances = {name: unknown.variance for name, unknown in unknowns}
        self.P0: Array = self._keep("P0", values.covariance("P0", given["P0"], self.states, variances))
        self.R: Array = self._keep("R", values.sensor_covariance(given["R"], self.v_names))

        per = self.dt if self.white else 1
        self.drifts = {name: values.number(f"The drift of {name}", it.drift) / per for name, it in unknowns}
        values.covariance("The drift", self.drifts, tuple(self.drifts))
        self.Q, self.Qc = self._constant_noise("Q"), self._constant_noise("Qc")

    def _read_bounds(self) -> None:
        limits = {} if self.definition["bounds"] is None else self.definition["bounds"]
        if isinstance(limits, Mapping):
            limits = {name: unknown.bounds for name, unknown in self.unknowns.items()} | dict(limits)
        lower, upper = values.bounds("bounds", limits, self.states + tuple(self.guesses))
        for i in (i for group in self.rotations for i in group):
            if lower[i] > -1 or upper[i] < 1:
                raise ModelError(f"{self.states[i]!r} is part of a quaternion, so it cannot have bounds. Drop them.")
            lower[i], upper[i] = -np.inf, np.inf
        pairs = zip(self.states + tuple(self.guesses), zip(lower.tolist(), upper.tolist(), strict=True), strict=True)
        # An unknown's open pair is kept, or else its own bounds would return in a copy.
        kept = self._keep("bounds", {n: pair for n, pair in pairs if np.isfinite(pair).any() or n in self.unknowns})
        for name in (name for name in self.angles if np.isfinite(kept.get(name, ())).any()):
            raise ModelError(f"{name!r} is an angle that wraps, so it cannot have bounds. Drop one of the two.")
        self.lower, self.upper = lower[: len(self.states)], upper[: len(self.states)]

    def _read_delays(self) -> dict[str, float]:
        given, delays = self._by_name("delays", self.inputs, "{'pump': 2.3}"), {}
        for name, delay in given.items():
            what = f"The delay of {name!r}"
            if isinstance(delay, str):
                values.one_of(what, delay, self.parameters)
                if delay in self.unknowns:
                    raise ModelError(f"{delay!r} is among the delays, so it cannot be an unknown. Use fit_parameters.")
            delays[name] = self.parameters[delay] if isinstance(delay, str) else values.number(what, delay)
            if delays[name] < 0:
                raise ModelError(f"{what} is {delays[name]:g}. A dead time is zero or positive.")
        return delays

    def _read_saturation(self) -> dict[str, tuple[float, float]]:
        given = self._by_name("saturation", self.outputs, "{'gauge': (0, 10)}")
        pairs = zip(self.outputs, np.transpose(values.bounds("saturation", given, self.outputs)).tolist(), strict=True)
        ranges = {name: (low, high) for name, (low, high) in pairs if np.isfinite([low, high]).any()}
        for name, (low, high) in ranges.items():
            if low == high:
                raise ModelError(f"The saturation of {name!r} leaves it no range. Write (lower, upper).")
            if name in self.angles or any(name in group for group in self.quaternions):
                raise ModelError(f"{name!r} is among the angles or quaternions, so it cannot have a saturation.")
            if self.output_noises:
                raise ModelError("saturation needs the sensors' noise to be added, so it cannot go with output_noises.")
        return ranges

    def _by_name(self, what: str, known: Names, example: str) -> dict[str, Any]:
        given = values.as_dict(what, self.definition[what], example)
        values.require_among(what, given, known)
        return self._keep(what, {name: given[name] for name in known if name in given})

    def _constant_noise(self, what: str) -> Array | None:
        given = self.definition[what]
        if given is None or callable(given):
            return None
        return self._keep(what, values.covariance(what, given, self.noise_names, self.drifts))

    def _keep(self, what: str, value: Any) -> Any:
        self.definition[what] = value
        return value


def places(groups: Any, names: Names) -> tuple[tuple[int, ...], ...]:
    """The indices in ``names`` of each group's members, for the groups that lie wholly among them."""
    return tuple(tuple(map(names.index, group)) for group in groups if set(group) <= set(names))
