"""A model's equations as CasADi functions of the whole state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.model.graphs import Kinks, kinks, linear
from mhe.runtime.opaque import opaque_in
from mhe.runtime.size import too_long


class Integrator:
    """What a model may name as its ``integrator``. The kinds are in ``mhe.integration``."""


@dataclass(frozen=True)
class Equations:
    """The state ``x`` includes the unknown parameters. Noises that are simply added do not appear in ``dynamics``.

    After the model's inputs, ``u`` holds whatever else is held over an interval:

    - for a DAE, guesses of the algebraic states;
    - with delays, a weight on the added noise, which is zero if the interval does not end at a sample; and for each
      later piece of the interval, its share and its delayed inputs;
    - the numbers that may change while an estimator runs.
    """

    dynamics: ca.Function  # (x, u, inner noises) -> dx/dt, or the next state
    output: ca.Function  # (x, u, v) -> y
    constraints: ca.Function  # (x, u) -> values kept <= 0
    soft_constraints: ca.Function  # (x, u) -> values that cost their square where positive
    equalities: ca.Function  # (x, u) -> values kept at zero; those of the quaternions come last
    algebraic: ca.Function  # (x, u) -> the algebraic states
    noise: ca.Function  # (x, u) -> Q over w; or, if white, the intensity of the noise on dx/dt
    bounds: ca.Function  # u -> the lower and the upper bounds
    continuous: bool
    white: bool  # the model gave Qc
    inner_noises: int  # how many entries of w, the first, go into dynamics
    inputs: int
    quaternions: tuple[tuple[int, ...], ...]  # the places of each in x
    guesses: tuple[float, ...]  # the first ones
    delayed: tuple[int, ...]  # the places of the delayed inputs
    numbers: tuple[float, ...]

    @property
    def weight(self) -> int:
        """The index in ``u`` of the weight on the added noise, which is where the guesses end."""
        return self.inputs + len(self.guesses)

    @property
    def changes(self) -> int:
        """How many later pieces an interval may have. A ``step`` takes the mean of its inputs instead."""
        return len(self.delayed) * self.continuous

    @cached_property
    def tail(self) -> Array:
        """What follows the inputs in ``u``, for the first guesses and an interval of one piece."""
        pieces = [1, *[0] * (self.changes * (1 + len(self.delayed)))] if self.changes else []
        return np.array([*self.guesses, *pieces, *self.numbers], float)

    @cached_property
    def idle(self) -> Array:
        """A whole ``u``, for when no input is known."""
        return self.constant(np.zeros(self.inputs))

    def constant(self, inputs: Array) -> Array:
        """A whole ``u`` that has these inputs in every piece."""
        u, size = np.append(inputs, self.tail), 1 + len(self.delayed)
        u[self.weight + 1 :][: self.changes * size].reshape(-1, size)[:, 1:] = inputs[list(self.delayed)]
        return u

    def pieces(self, u: Expression, dt: Expression) -> list[tuple[Expression, Expression]]:
        """The input and the length of each piece of an interval. It takes expressions, or an array and a number."""
        later, rest, size = [], 1, 1 + len(self.delayed)
        for start in range(self.weight + 1, self.weight + 1 + self.changes * size, size):
            places = np.arange(u.shape[0])
            places[list(self.delayed)] = range(start + 1, start + size)
            later.append((u[places.tolist()], u[start] * dt))
            rest -= u[start]
        return [(u, rest * dt), *later]

    def split_noise(self, w: Expression) -> tuple[Expression, Expression]:
        """The noises that go into ``dynamics``, and what the others add to the last states."""
        inner, added = ca.vertsplit(w, [0, self.inner_noises, w.numel()])
        return inner, ca.vertcat(ca.DM(self.dynamics.numel_in(0) - added.numel(), 1), added)

    @cached_property
    def slopes(self) -> ca.Function:
        """``dynamics``, and its Jacobians with respect to the state and the inner noises."""
        x, u, w = self.dynamics.sx_in()
        value = self.dynamics(x, u, w)
        results = [value, ca.jacobian(value, x), ca.jacobian(value, w)]
        return ca.Function("slopes", [x, u, w], results, {"cse": not too_long(self.dynamics.n_instructions())})

    @cached_property
    def kinks(self) -> list[list[Kinks]]:
        """The kinks of each entry of ``output``, ``dynamics``, ``constraints`` and ``soft_constraints``."""
        functions = self.output, self.dynamics, self.constraints, self.soft_constraints
        return [kinks(function, number) for number, function in enumerate(functions)]

    @cached_property
    def kinked(self) -> bool:
        """Whether a slope may jump as the state or a noise moves."""
        return any(map(any, self.kinks))

    @cached_property
    def numeric(self) -> bool:
        """Whether any function is marked ``numeric``. Its Jacobian is by finite differences, and its Hessian zero."""
        return bool(opaque_in(self.dynamics, self.output, self.constraints, self.soft_constraints, self.noise))

    @cached_property
    def affine(self) -> bool:
        """Whether the dynamics are linear in the state and the noises, so that a matrix exponential solves them."""
        return linear(self.dynamics, (0, 2))


def wrap(rows: Expression, which: Sequence[bool]) -> Expression:
    """The matrix with the chosen rows brought into [-π, π), at unit slope."""
    if not any(which):
        return rows
    turn = 2 * math.pi
    pairs = zip(ca.vertsplit(rows), which, strict=True)
    return ca.vertcat(*(a - turn * ca.floor(a / turn + 0.5) if chosen else a for a, chosen in pairs))
