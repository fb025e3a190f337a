"""Assembling a model's equations from its checked arguments."""

import math

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.errors import ModelError
from mhe.model import domain, sensors, values
from mhe.model.arguments import Arguments
from mhe.model.equations import Equations, wrap
from mhe.model.graphs import uses
from mhe.model.newton import implicit
from mhe.model.numbers import Numbers
from mhe.model.tracing import trace
from mhe.model.values import Names
from mhe.runtime.guarded import Extent

_COMPARISONS = (ca.OP_LE, ca.OP_LT, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT)


class Assembly:
    """One form of the ``equations``.

    The ``first`` form takes the inputs alone. It traces and checks the user's functions, and finds their guards. The
    later ones take all that estimators hold over an interval. If ``adjustable``, that includes the model's numbers.
    """

    #: Whether the algebraic states are found by Newton's method.
    implicit: bool

    def __init__(self, given: Arguments, first: "Assembly | None" = None, adjustable: bool = False) -> None:
        self._given, self._checking, self._number = given, first is None, Numbers(adjustable)
        self._guards: dict[str, list[domain.Guard]] = first._guards if first else {}
        self._x, self._u = ca.SX.sym("x", len(given.states)), ca.SX.sym("u", len(given.inputs))
        guesses = tuple(given.guesses.values()) if first and first.implicit else ()
        delayed = tuple(map(given.inputs.index, given.delays)) if first else ()
        self._near = ca.SX.sym("near", len(guesses))
        pieces = ca.SX.sym("pieces", 1 + len(delayed) * (1 + len(delayed)) if delayed and given.continuous else 0)
        self._parameters = {
            name: value if name in given.unknowns else self._number(name, value)
            for name, value in given.parameters.items()
        }
        self._z, self.implicit = self._algebraic(ca.SX.sym("z", len(given.guesses)))
        self.equations = self._equations(guesses, delayed, pieces)
        if given.output_noises and self._checking:
            sensors.require_independent(self.equations.output, given.outputs, given.x0, given.lower, given.upper)

    def _equations(self, guesses: tuple[float, ...], delayed: tuple[int, ...], pieces: Expression) -> Equations:
        given = self._given
        w, v = ca.SX.sym("w", len(given.noises)), ca.SX.sym("v", len(given.v_names))
        kind, noise = "ode" if given.continuous else "step", "Qc" if given.white else "Q"
        dynamics = self._guarded(kind, self._dynamics(kind, w), given.states, w)
        y = self._call("output", given.outputs, given.output_noises, v)
        y = self._guarded("output", y if given.output_noises else y + v, given.outputs, v)
        columns = {
            "constraints": ca.vertcat(self._list("constraints"), *self._algebraic_bounds()),
            "soft_constraints": self._list("soft_constraints"),
            "equalities": self._equalities(pieces[0] > 0 if pieces.numel() else 1),
            "algebraic": self._z,
            noise: self._noise(noise, dynamics, w),
        }
        columns = {name: self._guarded(name, value) for name, value in columns.items()}
        if given.white:
            dynamics, w = ca.substitute(dynamics, w, ca.SX.zeros(w.shape)), ca.SX(0, 1)
        ends = [self._ends(side, it) for side, it in (("lower", given.lower), ("upper", given.upper))]

        (dynamics, y, lower, upper, *rest), symbols, numbers = self._number.folded(
            [dynamics, y, *ends, *columns.values()], ca.vertcat(self._x, w, v)
        )
        x, u = self._x, ca.vertcat(self._u, self._near, pieces, symbols)
        functions = {name: ca.Function(name, [x, u], [value]) for name, value in zip(columns, rest, strict=True)}
        return Equations(
            dynamics=ca.Function(kind, [x, u, w], [dynamics]),
            output=ca.Function("output", [x, u, v], [y]),
            noise=functions.pop(noise),
            **functions,
            bounds=ca.Function("bounds", [u], [lower, upper]),
            continuous=given.continuous,
            white=given.white,
            inner_noises=w.numel(),
            inputs=len(given.inputs),
            quaternions=given.rotations,
            guesses=guesses,
            delayed=delayed,
            numbers=numbers,
        )

    def _call(
        self, what: str, results: Names | None, noises: Names = (), noise: Expression = None, z: Expression = None
    ) -> Expression:
        """Apply a user's function to the whole state."""
        given = self._given
        typical = {
            "x": dict(zip(given.own, given.x0.tolist(), strict=False)) | given.guesses,
            "u": dict.fromkeys(given.inputs, 0.0),
            "p": given.parameters,
        }
        entries = _entries(given.states, self._x) | _entries(tuple(given.guesses), self._z if z is None else z)
        arguments = [
            entries,
            _entries(given.inputs, self._u),
            self._parameters | {n: entries[n] for n in given.unknowns},
        ]
        if noises:
            typical["v" if what == "output" else "w"] = dict.fromkeys(noises, 0.0)
            arguments.append(_entries(noises, noise))
        if self._checking:
            given.definition[what] = trace(what, given.definition[what], typical, results, self._extents())
        return given.definition[what](*arguments)

    def _extents(self) -> dict[str, dict[str, Extent]]:
        """Where each argument of a numeric function lies, as far as that is known."""
        given, free = self._given, (-math.inf, math.inf)
        variances = given.P0.diagonal() + (0 if given.Q is None or given.noises else given.Q.diagonal())
        sizes = np.where(variances > 0, np.sqrt(variances), given.x0).tolist()
        scales, limits = dict(zip(given.states, sizes, strict=True)) | given.guesses, given.definition["bounds"]
        blurs = dict(zip(given.states, self._blur().tolist(), strict=True))
        x = {n: Extent._make([*limits.get(n, free), abs(it) or 1.0, blurs.get(n, 0.0)]) for n, it in scales.items()}
        extents = {"x": x, "p": {name: x[name] for name in given.unknowns}}
        for label, names, P in (("w", given.noise_names, given.Q), ("v", given.v_names, given.R)):
            pairs = () if P is None else zip(names, P.diagonal().tolist(), strict=True)
            extents[label] = {name: Extent(scale=variance**0.5 or 1.0) for name, variance in pairs}
        return extents

    def _list(self, what: str) -> Expression:
        column = ca.SX(0, 1) if self._given.definition[what] is None else ca.vec(self._call(what, None))
        # A comparison is 1 where it holds, so keeping it at zero would demand its opposite.
        if any(entry.op() in _COMPARISONS for entry in column.nonzeros()):
            rule = "zero: x.a - 5 for x.a == 5" if what == "equalities" else "or below zero: x.a - 5 for x.a <= 5"
            raise ModelError(f"{what} returned a comparison. Return what must stay at {rule}.")
        return column

    def _equalities(self, at_a_sample: Expression) -> Expression:
        column = self._list("equalities")
        for i in (i for i in range(column.numel()) if not ca.depends_on(column[i], self._x)):
            raise ModelError(f"Entry {i} of equalities does not depend on the states, so no estimate could meet it.")
        return ca.vertcat(
            at_a_sample * column, *(ca.sumsqr(self._x[list(group)]) - 1 for group in self._given.rotations)
        )

    def _dynamics(self, kind: str, w: Expression) -> Expression:
        given = self._given
        own, unknown = ca.vertsplit(self._x, [0, len(given.own), len(given.states)])
        value = self._call(kind, given.own, given.noises, w)
        if given.continuous:
            return ca.vertcat(value, ca.SX.zeros(unknown.shape))
        # Angles stay continuous inside the estimators, even if the user's step wraps them.
        angles = [name in given.angles for name in given.own]
        unwrapped = own + wrap(value - own, angles)
        # So do quaternions, even if it picks their sign.
        for group in map(list, given.rotations):
            value[group] *= ca.if_else(ca.dot(value[group], own[group]) < 0, -1, 1)
        return ca.vertcat(*(unwrapped[i] if angle else value[i] for i, angle in enumerate(angles)), unknown)

    def _algebraic(self, z: Expression) -> tuple[Expression, bool]:
        """The solution for ``z``, so that to everything else the model is an ODE; and whether it needs a guess."""
        guesses = self._given.guesses
        if not guesses:
            return z, False
        residual = self._call("algebraic", tuple(guesses), z=z)
        J = ca.jacobian(residual, z)
        if ca.sprank(J) < z.numel():
            raise ModelError(
                f"algebraic cannot be solved for {values.listed(guesses)}: the DAE's index is above 1. "
                "Differentiate the equations until each algebraic state appears in one of its own."
            )
        if guessed := ca.depends_on(J, z):
            z = implicit(residual, z, ca.DM(list(guesses.values())), self._near)
        else:
            z = -ca.solve(J, ca.substitute(residual, z, ca.SX.zeros(z.shape)))
        self._guarded("algebraic", z, tuple(guesses))
        return z, guessed

    def _algebraic_bounds(self) -> list[Expression]:
        limits, z = self._given.definition["bounds"], _entries(tuple(self._given.guesses), self._z)
        sides = ((sign, name, limits[name][side]) for name in z if name in limits for side, sign in enumerate((-1, 1)))
        return [sign * (z[name] - self._number((name, sign), end)) for sign, name, end in sides if math.isfinite(end)]

    def _ends(self, side: str, ends: Array) -> Expression:
        entries = (self._number((side, i), end) if math.isfinite(end) else end for i, end in enumerate(ends.tolist()))
        return ca.vertcat(ca.SX(0, 1), *entries)

    def _noise(self, what: str, dynamics: Expression, w: Expression) -> Expression:
        given = self._given
        constant = given.Qc if given.white else given.Q
        Q = self._varying_noise(what) if constant is None else self._number.covariance(constant)
        if given.white and given.noises:
            G = ca.substitute(ca.jacobian(dynamics, w), w, ca.SX.zeros(w.shape))
            G = ca.diagcat(G[: len(given.own), :], ca.SX.eye(len(given.unknowns)))
            return G @ Q @ G.T
        return Q

    def _varying_noise(self, what: str) -> Expression:
        given = self._given
        Q, own = self._call(what, None), len(given.noises or given.own)
        # Like a constant, a matrix may cover the unknowns too, in place of their drifts.
        n = Q.shape[0] if Q.is_square() and own < Q.shape[0] <= len(given.noise_names) else own
        Q, names = square(what, Q, n), given.noise_names[:n]
        if self._checking and not ca.depends_on(Q, self._u):
            at_prior = ca.Function(what, [self._x, self._u], [Q])(given.x0, 1).full()
            if np.isfinite(at_prior).all():
                values.covariance(f"{what} at x0", at_prior, names)
        # A negative variance would otherwise pass for zero.
        Q = ca.sparsify(Q) + ca.diag(ca.if_else(ca.densify(ca.diag(Q)) < 0, math.nan, 0))
        return ca.diagcat(Q, ca.diag(ca.SX(ca.DM(list(given.drifts.values())[n - own :]))))

    def _blur(self) -> Array:
        """By state, a distance that its own process noise drowns."""
        given = self._given
        noise = given.Q if given.Qc is None else given.Qc * given.dt
        if noise is None or given.noises:
            return np.zeros(len(given.states))
        return np.minimum(0.03 * np.sqrt(noise.diagonal()), (given.upper - given.lower) / 1000)

    def _guarded(self, name: str, value: Expression, results: Names = (), *noise: Expression) -> Expression:
        """The value, kept defined at the bounds. If its ``results`` have names, it must be defined at ``x0``."""
        given, symbols = self._given, [self._x, self._u, *noise]
        if name not in self._guards:
            scale = np.sqrt(np.where(given.P0.diagonal() > 0, given.P0.diagonal(), 1))
            blur, u = self._blur() if name == "ode" else np.zeros(len(scale)), np.full(len(given.inputs), 0.5)
            function = ca.Function(name, symbols, [value])
            self._guards[name] = domain.guards(function, given.lower, given.upper, given.x0, u, scale, blur)
        value = domain.guarded(value, self._x, self._guards[name], self._number)
        # What depends on the input can be judged only once there is one.
        if results and self._checking and not uses(function := ca.Function(name, symbols, [value]), 1):
            u = np.zeros(len(given.inputs))
            if fault := domain.undefined(function, results, given.states, given.x0, u, slopes=False):
                remedy = (
                    "Give a closer guess, or another x0" if name == "algebraic" else "Choose an x0 where it is defined"
                )
                raise ModelError(f"{fault}, which is x0. {remedy}.")
        return value


def square(what: str, Q: Expression, n: int) -> Expression:
    """What a covariance function returned, as a matrix."""
    if Q.is_vector() and Q.numel() in (1, n):
        return ca.diag(ca.vec(Q) * ca.DM.ones(n))
    if Q.shape != (n, n):
        raise ModelError(f"{what} must return a scalar, {n} variances or a {n} by {n} matrix; got {Q.shape}.")
    return Q


def _entries(names: Names, column: Expression) -> dict[str, Expression]:
    return {name: column[i] for i, name in enumerate(names)}
