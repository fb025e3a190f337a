"""The one description of a plant that every estimator, the simulator and the tuning tools share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array, Expression
from mhe.errors import DataError, ModelError, warn
from mhe.model import adapters, design, disturbances, do_mpc, sources, values
from mhe.model.arguments import Arguments
from mhe.model.assembly import Assembly
from mhe.model.equations import Integrator
from mhe.model.graphs import uses
from mhe.runtime.nodes import strictly
from mhe.runtime.opaque import lent
from mhe.runtime.quiet import heeding_signals

Function = Callable[..., Any]
Values = ArrayLike | Mapping[str, float]
Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate, starting from the model's value for it.

    Args:
        variance: The variance of that starting value.
        drift: The variance that it gains per interval ``dt``, as a random walk. Zero for a constant.
        bounds: ``(lower, upper)``, with None for an open side.
    """

    variance: float
    drift: float = 0.0
    bounds: tuple[float | None, float | None] | None = None


class Model:
    """A plant with its noises, prior and bounds. It is immutable, and checked when it is built.

    The functions take ``(x, u, p)``: states, inputs and parameters, each reached by name (``x.h``), by index, by
    unpacking, or as a column (``x.vector``). They are called on CasADi symbols, and return a list.
    A covariance is a scalar, a diagonal, a matrix, or a dict of variances by name.

    Args:
        states: The names of the states.
        outputs: The names of the measured signals.
        inputs: The names of the known inputs.
        parameters: Constants by name. ``with_unknowns`` turns them into things to estimate.
        ode: ``dx/dt``, in continuous time.
        step: ``x(k+1)``, in discrete time. Give either this or ``ode``.
        output: ``y(k)`` without its noise.
        dt: The usual time between samples.
        x0: The mean of the state at the first sample, before its measurement.
        P0: The covariance of that prior.
        Q: The covariance of the process noise over one ``dt``, or a function ``(x, u, p)`` that gives it.
        Qc: Instead of ``Q``, the intensity (spectral density) of white noise on an ``ode``, or a function for it.
        R: The covariance of the measurement noise.
        bounds: ``(lower, upper)`` by state name, with None for an open side.
        constraints: Inequality constraints: a function whose results the estimate keeps at or below zero.
        soft_constraints: A function whose results may exceed zero at a quadratic penalty: an excess of 1 costs as
            much as a residual of one standard deviation.
        noises: Names of noises that enter ``ode`` or ``step`` as a fourth argument, instead of being added.
        output_noises: The same for ``output``.
        angles: The states and outputs that are angles in radians, and wrap at ±π.
        algebraic_states: For an index-1 DAE, an initial guess of each algebraic state by name. With several
            solutions, the guess picks the branch that is followed. They come last in the functions' ``x``.
        algebraic: The DAE's algebraic equations: a function that returns one residual for each algebraic state.
        integrator: ``RK4(steps)`` or ``Radau(steps)`` for a fixed number of steps per interval. By default, error
            control chooses the method and the number of steps for each interval.
        saturation: The range ``(lower, upper)`` of a sensor by its name, with None for an open side. A reading at
            or past an end says only that the signal was at least that far.
        delays: The dead time of an input by its name: a number, or a parameter's name. Before the first sample,
            the input is taken to have been constant at its first value.
        equalities: Equality constraints: a function whose results are zero at every sample. They also reduce the
            covariance, like measurements without noise.
        quaternions: Groups of four states, which keep unit length; or of four outputs, which may have either sign.

    Attributes:
        states (tuple[str, ...]): The states' names, then those of the unknowns.
        inputs (tuple[str, ...]): Their names; likewise ``outputs``, ``unknowns`` and ``algebraic_states``.
        parameters (Mapping[str, float]): As given; likewise ``dt``.
        delays (Mapping[str, float]): The dead time of each input that has one; likewise ``saturation``.
        x0 (ndarray): An entry for each of ``states``. ``P0`` and ``R`` are matrices.
        lower (ndarray): The states' lower bounds, ``-inf`` where there is none; likewise ``upper``.
        Q (ndarray | None): A matrix, or None if ``Q`` is a function or the model has ``Qc``; likewise ``Qc``.
    """

    def __init__(
        self,
        *,
        states: Sequence[str],
        outputs: Sequence[str],
        inputs: Sequence[str] = (),
        parameters: Mapping[str, float] | None = None,
        ode: Function | None = None,
        step: Function | None = None,
        output: Function | None = None,
        dt: float = 1.0,
        x0: Values | None = None,
        P0: Values | None = None,
        Q: Values | Function | None = None,
        Qc: Values | Function | None = None,
        R: Values | None = None,
        bounds: Bounds | None = None,
        constraints: Function | None = None,
        soft_constraints: Function | None = None,
        noises: Sequence[str] = (),
        output_noises: Sequence[str] = (),
        angles: Sequence[str] = (),
        algebraic_states: Mapping[str, float] | None = None,
        algebraic: Function | None = None,
        integrator: Integrator | None = None,
        saturation: Bounds | None = None,
        delays: Mapping[str, float | str] | None = None,
        equalities: Function | None = None,
        quaternions: Sequence[Sequence[str]] = (),
    ) -> None:
        self._define({name: value for name, value in locals().items() if name != "self"}, {})
        self._doubt_noises()

    @heeding_signals()
    def _define(self, definition: dict[str, Any], unknowns: dict[str, Unknown]) -> None:
        parts = self._arguments = Arguments(definition, unknowns)
        self._definition, self._unknowns = parts.definition, unknowns
        self.states, self.inputs, self.outputs = parts.states, parts.inputs, parts.outputs
        self.unknowns, self.algebraic_states = tuple(unknowns), tuple(parts.guesses)
        self.noises, self.output_noises, self.angles = parts.noises, parts.output_noises, parts.angles
        self.drifts = MappingProxyType({name: unknown.drift for name, unknown in unknowns.items()})
        self.w_names, self.v_names = parts.w_names, parts.v_names
        self.parameters: Mapping[str, float] = MappingProxyType(parts.parameters)
        self.dt, self.integrator = parts.dt, parts.integrator
        self.x0, self.P0, self.R, self.Q, self.Qc = parts.x0, parts.P0, parts.R, parts.Q, parts.Qc
        self.lower, self.upper = parts.lower, parts.upper
        self.delays, self.saturation = MappingProxyType(parts.delays), MappingProxyType(parts.saturation)
        self.quaternions, self._ranges = parts.quaternions, np.array(values.bounds("", parts.saturation, self.outputs))
        first = self._assembly = Assembly(parts)
        self.equations = first.equations
        #: The same, with a ``u`` that also holds a DAE's guesses and the pieces into which delays cut an interval.
        self.following = Assembly(parts, first).equations if first.implicit or parts.delays else self.equations
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self._frozen = True

    def _doubt_noises(self) -> None:
        if shared := [name for name in self.noises if name in self.output_noises]:
            warn(
                f"noises and output_noises both name {values.listed(shared)}, but the two are independent. "
                "To correlate them, make the noise a state that both the dynamics and the output read, as the recipe "
                "'Model correlated process and sensor noise' does. If they are meant to be independent, rename one."
            )

    @classmethod
    def _from(cls, definition: dict[str, Any], unknowns: dict[str, Unknown]) -> Self:
        model = cls.__new__(cls)
        model._define(definition, unknowns)
        return model

    @classmethod
    def linear(
        cls,
        A: ArrayLike,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        continuous: bool = False,
        **settings: Any,
    ) -> Self:
        """The model ``x(k+1) = A x + B u`` (if ``continuous``, ``dx/dt``) and ``y = C x + D u``.

        Without ``B`` there are no inputs, and without ``C`` every state is measured. ``settings`` are the other
        arguments of ``Model``; the names default to ``x1``, ``u1``, ``y1`` and so on.
        """
        return cls(**sources.linear(A, B, C, D, continuous, settings))

    @classmethod
    def from_casadi(
        cls,
        x: Expression,
        u: Expression = None,
        p: Expression = None,
        *,
        w: Expression = None,
        v: Expression = None,
        z: Expression = None,
        **settings: Any,
    ) -> Self:
        """A model from SX or MX symbols for the states, inputs, parameters, noises and algebraic states.

        ``settings`` are the arguments of ``Model``, with expressions in place of functions. Names default to
        the symbols' own, and ``parameters`` holds the values of ``p``, by name or in order.
        """
        return cls(**sources.from_casadi({"x": x, "u": u, "p": p, "w": w, "v": v, "z": z}, settings))

    @classmethod
    def from_control(cls, system: Any, **settings: Any) -> Self:
        """A model from a python-control ``StateSpace`` or ``NonlinearIOSystem``, with its names and sample time.

        ``settings`` are the other arguments of ``Model``. Give a continuous system its ``dt``. A nonlinear system is
        called through ``mhe.numeric``, and must not use its time. Its ``params`` that are numbers are the parameters.
        """
        return cls(**adapters.of_control(system, settings))

    @classmethod
    def from_do_mpc(cls, model: Any, **settings: Any) -> Self:
        """A model from a ``do_mpc.model.Model`` that has been set up.

        Its ``_u`` and then its ``_tvp`` are the inputs, and a vector ``q`` has the entries ``q_0``, ``q_1`` and so
        on. Measurements of inputs are left out, and so is a ``_tvp`` or ``_p`` that no equation uses. If it has
        process noises, ``Q`` is theirs. ``settings`` are the other arguments of ``Model``, with ``parameters`` for
        the ``_p`` and ``algebraic_states`` for the ``_z``. They may name a whole vector, as in ``x0={"q": [0, 1]}``.
        """
        return cls.from_casadi(**do_mpc.of_do_mpc(model, settings))

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed.

        ``parameters`` may name only those that change. Giving ``Qc`` removes ``Q``, giving ``step`` removes ``ode``,
        and the reverse. If a new ``x0``, ``P0``, ``Q`` or ``bounds`` leaves out an unknown parameter, that parameter
        takes its entry from its value in ``parameters`` or from its ``Unknown``.
        ``Q`` and the drifts are per ``dt``, and a new ``dt`` does not rescale them.
        """
        for name in changes:
            values.one_of("The argument to replace", name, self._definition)
        definition = dict(self._definition)
        for one, other in (("Q", "Qc"), ("Qc", "Q"), ("ode", "step"), ("step", "ode")):
            if changes.get(one) is not None:
                definition[other] = None
        if isinstance(new := changes.get("parameters"), Mapping):
            if not any(callable(change) for change in changes.values()):
                values.require_among("parameters", new, tuple(self.parameters))
            changes["parameters"] = {**self.parameters, **new}
            starts = dict(zip(self.states, self.x0, strict=True))
            definition["x0"] = starts | {name: new[name] for name in self.unknowns if name in new}
        model = self._from(definition | changes, self._unknowns)
        if (model.noises, model.output_noises) != (self.noises, self.output_noises):
            model._doubt_noises()
        return model

    def with_unknowns(self, **unknowns: Unknown) -> Self:
        """A copy with these parameters appended to the states, so that every estimator estimates them."""
        for name, unknown in unknowns.items():
            values.one_of("The parameter to estimate", name, self.parameters)
            if name in self.states:
                raise ModelError(f"{name!r} is among the states already, so it cannot be appended to them.")
            if not isinstance(unknown, Unknown):
                raise ModelError(f"{name} must be an Unknown, as in {name}=mhe.Unknown(variance=1.0).")
        return self._from(self._definition, self._unknowns | unknowns)

    def with_disturbances(
        self,
        *,
        inputs: Mapping[str, Unknown] | None = None,
        states: Mapping[str, Unknown] | None = None,
        outputs: Mapping[str, Unknown] | None = None,
    ) -> Self:
        """A copy with unknown additive disturbances, which start at zero and are appended to the states in this order.

        For offset-free control, add as many as there are outputs, each with a ``drift``.

        Args:
            inputs: ``d_<name>`` is added to that input.
            states: ``d_<name>`` is added to that state's ``dx/dt``, or to its next value.
            outputs: ``bias_<name>`` is added to that output.
        """
        offsets: dict[str, dict[str, str]] = {}
        unknowns: dict[str, Unknown] = {}
        for group, given, prefix in (("inputs", inputs, "d"), ("states", states, "d"), ("outputs", outputs, "bias")):
            chosen = values.as_dict(group, given, "{'T': mhe.Unknown(variance=1, drift=0.1)}")
            offsets[group] = {name: f"{prefix}_{name}" for name in chosen}
            for name, unknown in chosen.items():
                values.one_of(f"The disturbed {group[:-1]}", name, self._definition[group])
                if offsets[group][name] in self.parameters:
                    raise ModelError(f"The model has {offsets[group][name]!r} already, so {name!r} cannot get it.")
                unknowns[offsets[group][name]] = unknown
        return self.replace(**disturbances.disturbed(self._definition, offsets)).with_unknowns(**unknowns)

    def with_parameter_noise(self, covariance: Values, names: Sequence[str] | None = None, factor: float = 1.0) -> Self:
        """A copy whose process noise is ``factor Jp Cp Jp'``, from the uncertainty of the parameters.

        ``Jp`` is the Jacobian of the dynamics with respect to the parameters. The result replaces the model's process
        noise: as the intensity ``Qc`` of an ``ode``, or the ``Q`` of a ``step``.

        Args:
            covariance: ``Cp``, as ``fit_parameters`` gives it, or a dict of variances by name.
            names: The parameters that ``covariance`` is of. By default its keys, or else all.
            factor: Above 1 where the model misses more than its parameters' uncertainty explains.
        """
        default = covariance if isinstance(covariance, Mapping) else self.parameters
        chosen = values.names("names", default if names is None else names)
        if not chosen:
            raise ModelError("Noise from parameters needs at least one parameter.")
        for name in chosen:
            values.one_of("The uncertain parameter", name, self.parameters)
        Cp = values.number("factor", factor, above=0) * values.covariance("covariance", covariance, chosen)
        return self.replace(**design.parameter_noise(self._definition, chosen, Cp))

    @property
    def dynamics(self) -> ca.Function:
        """The CasADi function from columns ``(x, u)`` to ``dx/dt``, or to the next state, without noise."""
        x, u, _ = self.equations.dynamics.sx_in()
        return lent(ca.Function("dynamics", [x, u], [self.equations.dynamics(x, u, 0)], ["x", "u"], ["f"]))

    @property
    def process_noise(self) -> ca.Function:
        """The CasADi function from columns ``(x, u)`` to ``Q``, or to the intensity of the noise on ``dx/dt``."""
        return lent(self.equations.noise)

    def measure(self, x: Values, u: Values | None = None) -> Array:
        """The outputs without noise: ``(outputs,)`` for one state, or a row for each row of ``x`` and ``u``.

        They are clipped to their ``saturation``. ``delays`` are not applied, so pass the input as it acts on the plant.
        """
        if u is None and uses(self.equations.output, 1):
            raise DataError(f"output depends on the inputs, so give u for: {values.listed(self.inputs)}.")
        states = values.rows("x", x, self.states)
        inputs = values.rows("u", np.zeros(len(self.inputs)) if u is None else u, self.inputs)
        if len(inputs) not in (1, len(states)):
            raise DataError(f"u needs one row, or one for each of the {len(states)} of x; got {len(inputs)}.")
        with strictly():
            y = self.equations.output.map(len(states))(states.T, inputs.T if self.inputs else 0, 0).full().T
        y = np.clip(y, *self._ranges)
        return y if len(y) > 1 or np.asarray(x).ndim == 2 else y[0]

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise AttributeError(f"A Model is immutable. Use model.replace({name}=...) for a changed copy.")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from, (self._definition, self._unknowns)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        groups = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs}
        listing = ", ".join(f"{label}={list(names)}" for label, names in groups.items() if names)
        return f"Model({'ode' if self.equations.continuous else 'step'}, {listing}, dt={self.dt:g})"


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"model must be an mhe.Model; got {type(model).__name__}.")
