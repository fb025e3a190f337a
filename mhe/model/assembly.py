"""Checking the arguments of a model, and assembling its equations from them."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.model import domain, sensors, values
from mhe.model.equations import Equations, Integrator, wrap
from mhe.model.graphs import uses
from mhe.model.newton import implicit
from mhe.model.tracing import trace
from mhe.model.values import Names
from mhe.runtime.guarded import Extent

_NEEDED = {
    "output": "the function that gives the measured signals",
    "x0": "a first guess of the state",
    "P0": "the variance of the error in x0",
    "R": "the variance of the measurement noise",
}
_COMPARISONS = (ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)


class Assembly:
    """The checked parts of a model. ``definition`` ends up as plain values and traced functions, which pickle."""

    def __init__(self, definition: Mapping[str, Any], unknowns: Mapping[str, Any]) -> None:
        self.definition, self.unknowns = dict(definition), unknowns
        self._check_choices()
        self._read_names()
        self._read_numbers()
        self.x, self.u = ca.SX.sym("x", len(self.states)), ca.SX.sym("u", len(self.inputs))
        self.implicit = False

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
        values.by_name("angles", dict.fromkeys(self.angles), *_optional(self.states + self.outputs))
        values.by_name("The unknowns", self.unknowns, *_optional(tuple(self.parameters)))
        self.noise_names: Names = (self.noises or self.own) + tuple(self.unknowns)
        self.w_names: Names = self.states if self.white else self.noise_names
        self.v_names: Names = self.output_noises or self.outputs

    def _constants(self, what: str) -> dict[str, float]:
        given = self.definition[what]
        if not isinstance(given, Mapping | None):
            raise ModelError(f"{what} must be a dict of numbers by name, such as {{'k': 0.5}}; got {given!r}.")
        given = dict(given or {})
        numbers = {name: values.number(f"{what}[{name!r}]", given[name]) for name in values.names(what, given)}
        return self._keep(what, numbers)

    def _read_numbers(self) -> None:
        given, unknowns = self.definition, self.unknowns.items()
        self.dt: float = self._keep("dt", values.number("dt", given["dt"], above=0))
        starts = {name: self.parameters[name] for name in self.unknowns}
        self.x0: Array = self._keep("x0", values.vector("x0", given["x0"], self.states, starts))
        variances = {name: unknown.variance for name, unknown in unknowns}
        self.P0: Array = self._keep("P0", values.covariance("P0", given["P0"], self.states, variances))
        self.R: Array = self._keep("R", values.sensor_covariance(given["R"], self.v_names))

        per = self.dt if self.white else 1
        self.drifts = {name: values.number(f"The drift of {name}", it.drift) / per for name, it in unknowns}
        values.covariance("The drift", self.drifts, tuple(self.drifts))
        self.Q, self.Qc = self._constant_noise("Q"), self._constant_noise("Qc")

        limits = {} if given["bounds"] is None else given["bounds"]
        if isinstance(limits, Mapping):
            limits = {name: unknown.bounds for name, unknown in unknowns} | dict(limits)
        lower, upper = values.bounds("bounds", limits, self.states + tuple(self.guesses))
        pairs = zip(self.states + tuple(self.guesses), zip(lower.tolist(), upper.tolist(), strict=True), strict=True)
        # An unknown's open pair is kept, or else its own bounds would return in a copy.
        kept = self._keep("bounds", {n: pair for n, pair in pairs if np.isfinite(pair).any() or n in self.unknowns})
        limited = {name: pair for name, pair in kept.items() if np.isfinite(pair).any()}
        for name in limited.keys() & set(self.angles):
            raise ModelError(f"{name!r} is an angle that wraps, so it cannot have bounds. Drop one of the two.")
        self.lower, self.upper = lower[: len(self.states)], upper[: len(self.states)]

    def _constant_noise(self, what: str) -> Array | None:
        given = self.definition[what]
        if given is None or callable(given):
            return None
        return self._keep(what, values.covariance(what, given, self.noise_names, self.drifts))

    def _keep(self, what: str, value: Any) -> Any:
        self.definition[what] = value
        return value

    def equations(self, following: bool) -> Equations:
        """If ``following``, the algebraic states are sought from a guess that comes after the inputs."""
        self.z = ca.SX.sym("z", len(self.guesses))
        self._near = ca.SX.sym("near", len(self.guesses) * following)
        w, v = ca.SX.sym("w", len(self.noises)), ca.SX.sym("v", len(self.v_names))
        self._solve_algebraic()
        kind = "ode" if self.continuous else "step"
        dynamics = self._function(kind, self._dynamics(kind, w), self.states, w)
        y = self._call("output", self.outputs, self.output_noises, v)
        output = self._function("output", y if self.output_noises else y + v, self.outputs, v)
        if self.output_noises and not following:
            sensors.require_independent(output, self.outputs, self.x0, self.lower, self.upper)
        inner = 0 if self.white else len(self.noises)
        return Equations(
            dynamics=self._function(kind, dynamics(self.x, self._held, 0), self.states, ca.SX(0, 1))
            if self.white
            else dynamics,
            output=output,
            constraints=self._function("constraints", ca.vertcat(self._list("constraints"), *self._algebraic_bounds())),
            soft_constraints=self._function("soft_constraints", self._list("soft_constraints")),
            algebraic=self._function("algebraic", self.z),
            noise=self._function("Qc" if self.white else "Q", self._noise(dynamics, w)),
            continuous=self.continuous,
            white=self.white,
            inner_noises=inner,
            guesses=tuple(self.guesses.values()) * following,
        )

    @property
    def _held(self) -> Expression:
        return ca.vertcat(self.u, self._near)

    def _call(self, what: str, results: Names | None, noises: Names = (), noise: Expression = None) -> Expression:
        """Trace a user's function, and apply it to the whole state."""
        typical = {
            "x": dict(zip(self.own, self.x0.tolist(), strict=False)) | self.guesses,
            "u": dict.fromkeys(self.inputs, 0.0),
            "p": self.parameters,
        }
        entries = _entries(self.states, self.x) | _entries(tuple(self.guesses), self.z)
        arguments = [entries, _entries(self.inputs, self.u), self.parameters | {n: entries[n] for n in self.unknowns}]
        if noises:
            typical["v" if what == "output" else "w"] = dict.fromkeys(noises, 0.0)
            arguments.append(_entries(noises, noise))
        return self._keep(what, trace(what, self.definition[what], typical, results, self._extents()))(*arguments)

    def _extents(self) -> dict[str, dict[str, Extent]]:
        """Where each argument of a numeric function lies, as far as that is known."""
        limits, free = self.definition["bounds"], (-math.inf, math.inf)
        variances = self.P0.diagonal() + (0 if self.Q is None or self.noises else self.Q.diagonal())
        sizes = np.where(variances > 0, np.sqrt(variances), self.x0).tolist()
        scales = dict(zip(self.states, sizes, strict=True)) | self.guesses
        blurs = dict(zip(self.states, self._blur().tolist(), strict=True))
        x = {n: Extent._make([*limits.get(n, free), abs(it) or 1.0, blurs.get(n, 0.0)]) for n, it in scales.items()}
        extents = {"x": x, "p": {name: x[name] for name in self.unknowns}}
        for label, names, P in (("w", self.noise_names, self.Q), ("v", self.v_names, self.R)):
            pairs = () if P is None else zip(names, P.diagonal().tolist(), strict=True)
            extents[label] = {name: Extent(scale=variance**0.5 or 1.0) for name, variance in pairs}
        return extents

    def _list(self, what: str) -> Expression:
        column = ca.SX(0, 1) if self.definition[what] is None else ca.vec(self._call(what, None))
        # A comparison is 1 where it holds, so keeping it at zero would demand its opposite.
        if any(entry.op() in _COMPARISONS for entry in column.nonzeros()):
            raise ModelError(
                f"{what} returned a comparison. Return what must stay at or below zero: x.a - 5 for x.a <= 5."
            )
        return column

    def _dynamics(self, kind: str, w: Expression) -> Expression:
        own, unknown = ca.vertsplit(self.x, [0, len(self.own), len(self.states)])
        value = self._call(kind, self.own, self.noises, w)
        if self.continuous:
            return ca.vertcat(value, ca.SX.zeros(unknown.shape))
        # Angles stay continuous inside the estimators, even if the user's step wraps them.
        angles = [name in self.angles for name in self.own]
        unwrapped = own + wrap(value - own, angles)
        return ca.vertcat(*(unwrapped[i] if angle else value[i] for i, angle in enumerate(angles)), unknown)

    def _solve_algebraic(self) -> None:
        """Turn ``z`` from symbols into their solution, so that to everything else the model is an ODE."""
        if not self.guesses:
            return
        residual = self._call("algebraic", tuple(self.guesses))
        J = ca.jacobian(residual, self.z)
        if ca.sprank(J) < self.z.numel():
            raise ModelError(
                f"algebraic cannot be solved for {values.listed(self.guesses)}: the DAE's index is above 1. "
                "Differentiate the equations until each algebraic state appears in one of its own."
            )
        self.implicit = ca.depends_on(J, self.z)
        if self.implicit:
            self.z = implicit(
                residual, self.z, ca.DM(list(self.guesses.values())), self._near if self._near.numel() else None
            )
        else:
            self.z = -ca.solve(J, ca.substitute(residual, self.z, ca.SX.zeros(self.z.shape)))
        self._function("algebraic", self.z, tuple(self.guesses))

    def _algebraic_bounds(self) -> list[Expression]:
        limits, z = self.definition["bounds"], _entries(tuple(self.guesses), self.z)
        sides = ((sign, name, limits[name][side]) for name in z if name in limits for side, sign in enumerate((-1, 1)))
        return [sign * (z[name] - bound) for sign, name, bound in sides if math.isfinite(bound)]

    def _noise(self, dynamics: ca.Function, w: Expression) -> Expression:
        what, constant = ("Qc", self.Qc) if self.white else ("Q", self.Q)
        Q = self._varying_noise(what) if constant is None else ca.SX(values.sparse(constant))
        if self.white and self.noises:
            G = ca.substitute(ca.jacobian(dynamics(self.x, self._held, w), w), w, ca.SX.zeros(w.shape))
            G = ca.diagcat(G[: len(self.own), :], ca.SX.eye(len(self.unknowns)))
            return G @ Q @ G.T
        return Q

    def _varying_noise(self, what: str) -> Expression:
        Q, own = self._call(what, None), len(self.noises or self.own)
        # Like a constant, a matrix may cover the unknowns too, in place of their drifts.
        n = Q.shape[0] if Q.is_square() and own < Q.shape[0] <= len(self.noise_names) else own
        Q, names = square(what, Q, n), self.noise_names[:n]
        at_prior = ca.Function(what, [self.x, self._held], [Q])(self.x0, self._typical_input(1)).full()
        if np.isfinite(at_prior).all() and not ca.depends_on(Q, self.u):
            values.covariance(f"{what} at x0", at_prior, names)
        # A negative variance would otherwise pass for zero.
        Q = ca.sparsify(Q) + ca.diag(ca.if_else(ca.densify(ca.diag(Q)) < 0, math.nan, 0))
        return ca.diagcat(Q, ca.diag(ca.SX(ca.DM(list(self.drifts.values())[n - own :]))))

    def _blur(self) -> Array:
        """By state, a distance that its own process noise drowns."""
        noise = self.Q if self.Qc is None else self.Qc * self.dt
        if noise is None or self.noises:
            return np.zeros(len(self.states))
        return np.minimum(0.03 * np.sqrt(noise.diagonal()), (self.upper - self.lower) / 1000)

    def _typical_input(self, value: float) -> Array:
        return np.append(np.full(len(self.inputs), value), list(self.guesses.values())[: self._near.numel()])

    def _function(self, name: str, value: Expression, results: Names = (), *noise: Expression) -> ca.Function:
        function = ca.Function(name, [self.x, self._held, *noise], [value])
        scale = np.sqrt(np.where(self.P0.diagonal() > 0, self.P0.diagonal(), 1))
        blur = self._blur() if name == "ode" else np.zeros(len(scale))
        function = domain.guard(function, self.lower, self.upper, self.x0, self._typical_input(0.5), scale, blur)
        # What depends on the input can be judged only once there is one.
        if results and not uses(function, 1) and not self._near.numel():
            fault = domain.undefined(function, results, self.states, self.x0, np.zeros(len(self.inputs)), slopes=False)
            if fault:
                remedy = (
                    "Give a closer guess, or another x0" if name == "algebraic" else "Choose an x0 where it is defined"
                )
                raise ModelError(f"{fault}, which is x0. {remedy}.")
        return function


def square(what: str, Q: Expression, n: int) -> Expression:
    """What a covariance function returned, as a matrix."""
    if Q.is_vector() and Q.numel() in (1, n):
        return ca.diag(ca.vec(Q) * ca.DM.ones(n))
    if Q.shape != (n, n):
        raise ModelError(f"{what} must return a scalar, {n} variances or a {n} by {n} matrix; got {Q.shape}.")
    return Q


def _entries(names: Names, column: Expression) -> dict[str, Expression]:
    return {name: column[i] for i, name in enumerate(names)}


def _optional(names: Names) -> tuple[Names, dict[str, None]]:
    return names, dict.fromkeys(names)
