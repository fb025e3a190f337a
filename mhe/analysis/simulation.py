"""Simulating a model as the true plant."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.algebra.system import System
from mhe.arrays import Array, Expression
from mhe.errors import DataError, ModelError, NotFiniteError, SolverError
from mhe.filtering.prediction import FlowFilter
from mhe.integration.branch import Branch
from mhe.integration.moments import cvodes, solve_moments
from mhe.linalg.roots import cholesky
from mhe.log import Log, inputs_of, sample
from mhe.model import values
from mhe.model.domain import point
from mhe.model.equations import wrap
from mhe.model.model import Model, Values, require_model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.quiet import quietly
from mhe.runtime.size import is_large

_TOLERANCE = 1e-10
# A DAE's interval is crossed in so many pieces, each of which starts from the algebraic states that the last ended in.
_PIECES = 8

Advance = Callable[[Array, Array, Array], list[Array]]


def simulate(
    model: Model,
    steps: int,
    x0: Values | None = None,
    u: Any = None,
    seed: int | np.random.Generator | np.random.SeedSequence | None = None,
    *,
    substeps: int | None = None,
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
        substeps: For a model with ``Qc``, integrate by Euler-Maruyama in so many steps per sample. Without it,
            each sample adds one draw with the covariance that the noise builds up along the noiseless path.
    """
    require_model(model)
    steps = values.count("steps", steps, 1, error=DataError)
    try:
        prior, process, sensor = np.random.default_rng(seed).spawn(3)
    except (TypeError, ValueError):
        raise DataError(f"seed must be a whole number from 0, or a NumPy Generator; got {seed!r}.") from None
    v = sensor.standard_normal((steps, len(model.v_names))) @ np.linalg.cholesky(model.R).T
    x = _first_state(model, x0, prior)
    inputs = np.zeros((steps, len(model.inputs))) if callable(u) else inputs_of(model, u, steps)
    t, states, outputs = model.dt * np.arange(steps), [], []
    advance, shape = _advance(model) if substeps is None else _euler_maruyama(model, substeps)
    measure, branch = _measure(model), Branch(model.following, Compiler(False))
    mark = held = branch.first
    for k in range(steps):
        omega = process.standard_normal(shape)
        try:
            if k:
                with quietly():
                    (x,) = advance(x, held, omega)
            if callable(u):
                y = measure(x, branch.follow(mark, x, inputs[k - 1]).held, v[k])[0]
                inputs[k] = sample("The controller's u", u(float(t[k]), y), model.inputs)
            held, mark, _ = branch.follow(mark, x, inputs[k])
            y, shown = measure(x, held, v[k])
        except NotFiniteError:
            unsolved = " Or the guess in algebraic_states is too far from the solution there."
            raise SolverError(
                f"The simulation broke down near t = {t[k]:g}, at {point(model.states, x)}. "
                "The model overflows or is undefined there; check x0 and u, or give the states bounds."
                + (unsolved if model.algebraic_states else "")
            ) from None
        states.append(shown)
        outputs.append(y)
    return Log(t, inputs, np.array(outputs), np.array(states))


def _first_state(model: Model, x0: Values | None, rng: np.random.Generator) -> Array:
    if x0 is None:
        drawn = model.x0 + values.lower_root(model.P0) @ rng.standard_normal(len(model.x0))
        return np.clip(drawn, model.lower, model.upper)
    return values.vector("x0", x0, model.states, {name: model.parameters[name] for name in model.unknowns}, DataError)


def _measure(model: Model) -> Kernel:
    """``(x, u, v)`` to the outputs and the state, both with their angles wrapped."""
    x, u, v = model.following.output.sx_in()
    pairs = ((model.following.output(x, u, v), model.outputs), (x, model.states))
    return Kernel("measure", [x, u, v], [wrap(value, [n in model.angles for n in names]) for value, names in pairs])


def _advance(model: Model) -> tuple[Advance, tuple[int, ...]]:
    """``(x, u, whitened noise)`` to the next state; and the shape of that noise."""
    equations, draw = model.following, _draw(model)
    (x, u, held), w = equations.dynamics.sx_in(), ca.SX.sym("w", len(model.w_names))
    inner, added = equations.split_noise(w)
    ahead = equations.dynamics(x, u, inner)
    if equations.continuous:
        flow = cvodes(x, ca.vertcat(u, held), equations.dynamics(x, u, held), *_tolerances(model))
        ahead, guessed, pieces = x, u, _PIECES if equations.guesses else 1
        for _ in range(pieces):
            ahead = flow(ahead, ca.vertcat(guessed, inner), model.dt / pieces)
            guessed = ca.vertcat(u[: len(model.inputs), 0], equations.algebraic(ahead, guessed))
    kernel = Kernel("advance", [x, u, w], [_clipped(model, ahead + added)])
    return lambda x, u, omega: kernel(x, u, *draw(x, u, omega)), (w.numel(),)


def _draw(model: Model) -> Advance:
    """``(x, u, whitened noise)`` to the process noise."""
    equations, n = model.following, len(model.states)
    (x, u), omega = equations.noise.sx_in(), ca.SX.sym("omega", len(model.w_names))
    if not equations.white:
        return Kernel("draw", [x, u, omega], [cholesky(equations.noise(x, u)) @ omega])
    if not is_large(n, 0):
        P = solve_moments(equations, x, ca.SX(n, n), u, model.dt, *_tolerances(model))[1]
        return Kernel("draw", [x, u, omega], [cholesky(P) @ omega])
    # CVODES would have an equation for each entry of the covariance.
    kernels = FlowFilter(System(model, Compiler(False)), Linearized(), Compiler(False))

    def draw(x: Array, u: Array, omega: Array) -> list[Array]:
        belief, root = kernels.prior.copy(), np.zeros((n, n))
        belief[kernels.layout["mean"]] = x
        if (prediction := kernels.predict(belief, 0, u, model.dt, None)) is None:
            raise NotFiniteError
        root[np.triu_indices(n)] = prediction.interval[kernels.system.interval["root"]]
        return [omega @ root]

    return draw


def _tolerances(model: Model) -> tuple[float, float]:
    """The relative one, and an absolute one under which a state that is known to lie close to zero keeps its digits."""
    std = np.sqrt(model.P0.diagonal())
    return _TOLERANCE, _TOLERANCE * std[std > 0].min(initial=1e-6)


def _euler_maruyama(model: Model, substeps: int) -> tuple[Advance, tuple[int, ...]]:
    """As ``_advance``, with a row of noise for each substep."""
    equations, h = model.following, model.dt / values.count("substeps", substeps, 1, 10**7, DataError)
    if not equations.white:
        raise ModelError("substeps is for an ode with white noise. Give the model Qc, or leave substeps out.")
    (x, u), omega = equations.noise.sx_in(), ca.SX.sym("omega", len(model.states))
    ahead = x + h * equations.dynamics(x, u, 0) + h**0.5 * cholesky(equations.noise(x, u)) @ omega
    path = ca.Function("euler", [x, u, omega], [_clipped(model, ahead)]).fold(substeps)
    x, u, omega = ca.MX.sym("x", x.numel()), ca.MX.sym("u", u.numel()), ca.MX.sym("omega", x.numel(), substeps)
    kernel = Kernel("advance", [x, u, omega], [path(x, u, omega)])
    return kernel, kernel.inputs[2].shape


def _clipped(model: Model, x: Expression) -> Expression:
    # fmin and fmax would turn a NaN into the bound.
    return ca.if_else(x < model.lower, model.lower, ca.if_else(x > model.upper, model.upper, x))
