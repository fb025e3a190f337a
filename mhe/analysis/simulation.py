"""Simulating a model as the true plant."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Linearized
from mhe.algebra.manifold import Manifold
from mhe.algebra.system import System
from mhe.arrays import Array
from mhe.errors import DataError, ModelError, NotFiniteError, SolverError
from mhe.filtering.equalities import Equalities
from mhe.filtering.kernels import Prediction
from mhe.filtering.prediction import FlowFilter
from mhe.filtering.projection import Projection
from mhe.integration.branch import Branch
from mhe.integration.delays import Line
from mhe.integration.moments import Cvodes, MomentFlow
from mhe.linalg.roots import cholesky
from mhe.log import Log, inputs_of, sample
from mhe.model import values
from mhe.model.domain import point
from mhe.model.equations import wrap
from mhe.model.model import Model, Values, require_model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.runtime.quiet import heeding_signals, silencer
from mhe.runtime.size import is_large

_TOLERANCE = 1e-10
# A DAE's interval is crossed in so many parts, each of which starts from the algebraic states that the last ended in.
_PARTS = 8

Advance = Callable[[Array, Array, Array], list[Array]]


@heeding_signals()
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
    is clipped to the bounds after each step's noise. That noise is drawn so that any equalities hold, and the
    readings stop at the ends of their ranges.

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
    line, surface = Line(model.delays, model.dt, model.following), _Surface(model)
    mark, past, root = branch.first, line.empty, values.lower_root(model.P0)
    silenced = silencer(model.following.dynamics)

    def read(k: int, given: Array) -> tuple[Array, Array, Array, Array]:
        """The state, its mark, its outputs and the state as shown, if this input is given at sample ``k``."""
        acting = line.now(past, given, t[k])
        state = surface.onto(x, root, branch.follow(mark, x, acting).held, exactly=not k and x0 is not None)
        acting, there, _ = branch.follow(mark, state, acting)
        y, shown = measure(state, acting, v[k])
        return state, there, np.clip(y, *model._ranges), shown

    for k in range(steps):
        omega = process.standard_normal(shape)
        try:
            if k:
                ((held, _),) = line.ahead(past, inputs[k - 1], model.dt, t[k])
                held, past = branch.follow(mark, x, held).held, line.after(past, inputs[k - 1], model.dt)
                with silenced():
                    root, (x,) = surface.noise(x, held), advance(x, held, omega)
            if callable(u):
                inputs[k] = sample("The controller's u", u(float(t[k]), read(k, inputs[k - 1])[2]), model.inputs)
            x, mark, y, shown = read(k, inputs[k])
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


class _Surface:
    """Where the equalities hold. A Gaussian draw that is moved there along its covariance is a draw given them."""

    def __init__(self, model: Model) -> None:
        self._model, self._equalities = model, None
        if model.equations.equalities.numel_out(0):
            kernels = self._filter = _filter(model)
            self._equalities = Equalities(kernels, Manifold(kernels.system), Compiler(False))
            self._project = Projection(kernels.system, kernels.layout, self._equalities, bounds_only=True)

    def noise(self, x: Array, u: Array) -> Array:
        """A root of the covariance that the interval from ``x`` adds."""
        return x if self._equalities is None else self._filter.layout.root(_noisy_step(self._filter, x, u).belief)

    def onto(self, x: Array, root: Array, u: Array, exactly: bool) -> Array:
        """A state that was given ``exactly`` may miss the surface by no more than its rounding."""
        if self._equalities is None:
            return x
        belief = self._equalities(self._filter.begin(x, root), u)[0]
        found = self._project(belief, u)[0][: len(x)]
        if exactly and not np.allclose(found, x, rtol=0, atol=1e-2 * np.abs(x).max()):
            raise DataError(
                f"x0 does not meet the equalities. A state that does is {point(self._model.states, found)}."
            )
        return found


def _filter(model: Model) -> FlowFilter:
    return FlowFilter(System(model, Compiler(False)), Linearized(), Compiler(False))


def _noisy_step(kernels: FlowFilter, x: Array, u: Array) -> Prediction:
    """The EKF's prediction from a state that is known exactly."""
    prediction = kernels.predict(kernels.begin(x, np.zeros((len(x), len(x)))), 0, u, kernels.model.dt, None)
    if prediction is None:
        raise NotFiniteError
    return prediction


def _first_state(model: Model, x0: Values | None, rng: np.random.Generator) -> Array:
    if x0 is None:
        drawn = model.x0 + values.lower_root(model.P0) @ rng.standard_normal(len(model.x0))
        return np.clip(drawn, model.lower, model.upper)
    x = values.vector("x0", x0, model.states, {name: model.parameters[name] for name in model.unknowns}, DataError)
    values.normalize("x0", x, model.equations.quaternions, model.states, DataError)
    return x


def _measure(model: Model) -> Kernel:
    """``(x, u, v)`` to the outputs and the state, both with their angles wrapped."""
    x, u, v = model.following.output.sx_in()
    pairs = ((model.following.output(x, u, v), model.outputs), (x, model.states))
    return Kernel("measure", [x, u, v], [wrap(value, [n in model.angles for n in names]) for value, names in pairs])


def _advance(model: Model) -> tuple[Advance, tuple[int, ...]]:
    """``(x, u, whitened noise)`` to the next state; and the shape of that noise."""
    equations, draw, inner = model.following, _draw(model), model.following.inner_noises
    x, u, w = equations.dynamics.sx_in()
    cross = _crossing(model) if equations.continuous else Kernel("step", [x, u, w], [equations.dynamics(x, u, w)])

    def advance(x: Array, u: Array, omega: Array) -> list[Array]:
        (w,) = draw(x, u, omega)
        (x,) = cross(x, u, w[:inner])
        x[len(x) - len(w[inner:]) :] += w[inner:]
        return [np.clip(x, model.lower, model.upper)]

    return advance, (len(model.w_names),)


def _crossing(model: Model) -> Advance:
    """``(x, u, the noises inside the ode)`` to the end of the interval."""
    equations = model.following
    x, u, w = equations.dynamics.sx_in()
    flow = Cvodes(x, ca.vertcat(u, w), equations.dynamics(x, u, w), *_tolerances(model))
    algebraic = Kernel("algebraic", [x, u], [equations.algebraic(x, u)]) if equations.guesses else None
    parts, guesses = _PARTS if algebraic else 1, slice(equations.inputs, equations.weight)

    def cross(x: Array, u: Array, w: Array) -> list[Array]:
        z = u[guesses]
        for acting, length in equations.pieces(u, model.dt):
            held = np.append(acting, w)
            for _ in range(parts):
                held[guesses] = z
                x = flow(x, held, length / parts)
                z = algebraic(x, held[: len(u)])[0] if algebraic else z
        return [x]

    return cross


def _draw(model: Model) -> Advance:
    """``(x, u, whitened noise)`` to the process noise."""
    equations, n = model.following, len(model.states)
    (x, u), omega = equations.noise.sx_in(), ca.SX.sym("omega", len(model.w_names))
    if not equations.white:
        return Kernel("draw", [x, u, omega], [cholesky(equations.noise(x, u)) @ omega])
    if not is_large(n, 0):
        flow, P = MomentFlow(equations, *_tolerances(model)), ca.SX.sym("P", n, n)
        coloured = Kernel("draw", [P, omega], [cholesky(P) @ omega])

        def draw(x: Array, u: Array, omega: Array) -> list[Array]:
            P: Array = np.zeros((n, n))
            for acting, length in equations.pieces(u, model.dt):
                x, P = flow(x, P, acting, length)
            return coloured(P, omega)

        return draw
    # CVODES would have an equation for each entry of the covariance.
    kernels = _filter(model)
    place = kernels.system.interval["root"]
    return lambda x, u, omega: [values.lower_matrix(_noisy_step(kernels, x, u).interval[place], n) @ omega]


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
    # Each substep takes the piece of the interval in which its middle lies.
    (*earlier, (acting, _)), middle = equations.pieces(u, model.dt), ca.SX.sym("middle")
    start = sum(length for _, length in earlier)
    for held, length in reversed(earlier):
        acting, start = ca.if_else(middle < start, held, acting), start - length
    ahead = x + h * equations.dynamics(x, acting, 0) + h**0.5 * cholesky(equations.noise(x, acting)) @ omega
    # fmin and fmax would turn a NaN into the bound.
    ahead = ca.if_else(ahead < model.lower, model.lower, ca.if_else(ahead > model.upper, model.upper, ahead))
    path = ca.Function("euler", [x, u, omega, middle], [ahead]).fold(substeps)
    x, u, omega = ca.MX.sym("x", x.numel()), ca.MX.sym("u", u.numel()), ca.MX.sym("omega", x.numel(), substeps)
    kernel = Kernel("advance", [x, u, omega], [path(x, u, omega, h * (np.arange(substeps)[None] + 0.5))])
    return kernel, kernel.inputs[2].shape
