"""Simulating a model as the true plant."""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.roots import cholesky
from mhe.arrays import Array
from mhe.errors import DataError, ModelError, SolverError
from mhe.logs.log import Log, sample, table
from mhe.model import values
from mhe.model.domain import point
from mhe.model.equations import uses, wrap
from mhe.model.model import Model, Values
from mhe.runtime.kernel import Kernel, NotFiniteError

Controller = Callable[[float, Array], Any]


def simulate(
    model: Model,
    steps: int,
    x0: Values | None = None,
    u: Any = None,
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
) -> Log:
    """Simulate ``steps`` samples, ``dt`` apart from ``t = 0``, with the model's noises.

    An ``ode`` is integrated by CVODES to 1e-10, independently of the estimators' integrators. The true state
    is clipped to the bounds after each step's noise.

    Args:
        model: The plant. For one without process noise, pass ``model.replace(Q=0)``.
        steps: The number of rows.
        x0: The true first state. By default it is drawn from the prior.
        u: One input for all samples, a row per sample, or a controller ``u(t, y)``. The ``y`` that a controller
            is handed was measured under the previous input (zero at first); the log's is under the new one.
        seed: The same seed gives the same noise, whatever ``x0`` and ``u`` are.
    """
    if not isinstance(model, Model):
        raise ModelError(f"simulate needs an mhe.Model; got {type(model).__name__}.")
    steps = values.count("steps", steps, 1, error=DataError)
    prior, process, sensor = np.random.default_rng(seed).spawn(3)
    omega = process.standard_normal((steps, len(model.w_names)))
    v = sensor.standard_normal((steps, len(model.v_names))) @ np.linalg.cholesky(model.R).T
    x = _first_state(model, x0, prior)
    inputs = np.zeros((steps, len(model.inputs))) if callable(u) else _inputs(model, u, steps)
    t, states, outputs = model.dt * np.arange(steps), [], []
    advance, measure = _advance(model), _measure(model)
    for k in range(steps):
        try:
            if k:
                with contextlib.redirect_stderr(io.StringIO()):  # No option stops CasADi listing a failed call.
                    (x,) = advance(x, inputs[k - 1], omega[k])
            if callable(u):
                y = measure(x, inputs[k - 1], v[k])[0]
                inputs[k] = sample("The controller's u", u(float(t[k]), y), model.inputs)
            y, shown = measure(x, inputs[k], v[k])
        except NotFiniteError:
            raise SolverError(
                f"The simulation broke down near t = {t[k]:g}, at {point(model.states, x)}. "
                "The model overflows or is undefined there; check x0 and u, or give the states bounds."
            ) from None
        states.append(shown)
        outputs.append(y)
    return Log(t, inputs, np.array(outputs), np.array(states))


def _first_state(model: Model, x0: Values | None, rng: np.random.Generator) -> Array:
    if x0 is None:
        drawn = model.x0 + values.lower_root(model.P0) @ rng.standard_normal(len(model.x0))
        return np.clip(drawn, model.lower, model.upper)
    return values.vector("x0", x0, model.states, {name: model.parameters[name] for name in model.unknowns}, DataError)


def _inputs(model: Model, u: Any, steps: int) -> Array:
    if u is not None:
        return table("u", u, model.inputs, steps)
    equations = model.equations
    if any(uses(function, 1) for function in (equations.dynamics, equations.noise, equations.output)):
        raise DataError(f"The model has inputs ({values.listed(model.inputs)}), so simulate needs u.")
    return np.zeros((steps, len(model.inputs)))


def _measure(model: Model) -> Kernel:
    """``(x, u, v)`` to the outputs and the state, both with their angles wrapped."""
    x, u, v = model.equations.output.sx_in()
    pairs = ((model.equations.output(x, u, v), model.outputs), (x, model.states))
    return Kernel("measure", [x, u, v], [wrap(value, [n in model.angles for n in names]) for value, names in pairs])


def _advance(model: Model) -> Kernel:
    """``(x, u, whitened noise)`` to the next state."""
    equations, n = model.equations, len(model.states)
    x, u, held = equations.dynamics.sx_in()
    omega = ca.SX.sym("omega", len(model.w_names))
    if equations.white:
        P = ca.SX.sym("P", n, n)
        end = _flow(model, ca.veccat(x, P), u, ca.veccat(*equations.moment_rates(x, u, P)), ca.veccat(x, 0 * P), u)
        ahead = end[:n] + cholesky(ca.reshape(end[n:], n, n)) @ omega
    else:
        inner, added = equations.split_noise(cholesky(equations.noise(x, u)) @ omega)
        if equations.continuous:
            ahead = _flow(model, x, ca.vertcat(u, held), equations.dynamics(x, u, held), x, ca.vertcat(u, inner))
        else:
            ahead = equations.dynamics(x, u, inner)
        ahead += added
    # fmin and fmax would turn a NaN into the bound.
    ahead = ca.if_else(ahead < model.lower, model.lower, ca.if_else(ahead > model.upper, model.upper, ahead))
    return Kernel("advance", [x, u, omega], [ahead])


def _flow(model: Model, x: Any, p: Any, rate: Any, start: Any, held: Any) -> Any:
    options = {"reltol": 1e-10, "abstol": 1e-16, "max_num_steps": 100_000}
    quiet = {"show_eval_warnings": False, "disable_internal_warnings": True}
    solver = ca.integrator("plant", "cvodes", {"x": x, "p": p, "ode": rate}, 0, model.dt, options | quiet)
    return solver(x0=start, p=held)["xf"]
