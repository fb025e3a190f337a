"""From an estimator's state to the ``Estimate`` that a user gets."""

import copy
import math
from typing import Self

import numpy as np

from mhe.arrays import Array
from mhe.errors import NotFiniteError, SolverError
from mhe.estimators.stepping import Innovation, Stepper
from mhe.export.native import Packed, Shown
from mhe.history.state import Outcome, State
from mhe.results import Estimate
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports
from mhe.runtime.kernel import Kernel


class Reporter:
    def __init__(self, stepper: Stepper, compiler: Compiler) -> None:
        kernels = stepper.method.filter
        self._stepper, self._system, self._model, model = stepper, kernels.system, kernels.model, kernels.model
        # Taking by an array copies and shapes in one call.
        places = np.arange(kernels.layout["P"].stop)
        self._x, self._P = places[kernels.layout["mean"]], places[kernels.layout["P"]].reshape(len(model.states), -1)
        self._angles, self._no_z = [i for i, name in enumerate(model.states) if name in model.angles], np.zeros(0)
        # Unlike an ordinary call, a kernel lets Ctrl-C through CasADi's root finder.
        symbols = (algebraic := kernels.system.equations.algebraic).sx_in()
        self._solve = Kernel("algebraic", symbols, [algebraic(*symbols)], compiler) if model.algebraic_states else None

    def of(self, stepper: Stepper) -> Self:
        """The reporter of another model of the same form."""
        other = copy.copy(self)
        other._stepper, other._model = stepper, stepper.model
        return other

    def exports(self) -> Exports:
        wraps = tuple(name in self._model.angles for name in self._model.states)
        return {"ALGEBRAIC": len(self._model.algebraic_states), "WRAPS": wraps, "algebraic": self._solve}

    def estimate(self, state: State, outcome: Outcome, innovation: Innovation | None) -> Estimate:
        x, P, z, window = (type(state) is Packed and state.shown()) or self._shown(state)
        status, message, solver, iterations, cost, readings = outcome
        solve = solver, self._model, iterations, cost, readings
        value, std, nis, likelihood, rejected = innovation or self._stepper.no_innovation()
        return Estimate(x, P, state.t, z, value, std, nis, likelihood, rejected.copy(), status, message, window, *solve)

    def _shown(self, state: State) -> Shown:
        x, P = state.belief.take(self._x), state.belief.take(self._P)
        window = None if state.window is None else state.window.states()
        z = self._algebraic(self._solve, x, state) if self._solve else self._no_z
        for i in self._angles:
            turns = 2 * math.pi * math.floor(x[i] / (2 * math.pi) + 0.5)
            x[i] -= turns
            if window is not None:
                window[:, i] -= turns
        return x, P, z, window

    def _algebraic(self, solve: Kernel, x: Array, state: State) -> Array:
        u = self._stepper.held(state, state.u)[0]
        try:
            return solve(x, u)[0]
        except NotFiniteError:
            raise SolverError(f"{self._system.fault(x, u, 'algebraic')}. Give a closer first guess.") from None
