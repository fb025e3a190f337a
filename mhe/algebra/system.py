"""A model in discrete time, as the filter algebra sees it, and the records that the algebra passes around."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca

from mhe.algebra.roots import cholesky
from mhe.arrays import Array, Expression
from mhe.integration.schemes import Integrator
from mhe.model.domain import undefined
from mhe.model.equations import wrap
from mhe.model.model import Model
from mhe.runtime.layout import Layout


class Belief(NamedTuple):
    """A Gaussian with covariance ``root root'``.

    ``memory`` is a column that a method keeps from one step to the next. ``repaired`` is nonzero if the
    covariance came out indefinite and was mended.
    """

    mean: Expression
    root: Expression
    memory: Expression = ca.DM(0, 1)
    repaired: Expression = 0


class Reading(NamedTuple):
    """A measurement ``y`` under input ``u``, with noise covariance ``root root'``.

    ``seen`` is 1 for each channel that was read and 0 for the others.
    """

    y: Expression
    seen: Expression
    u: Expression
    root: Expression


class Interval(NamedTuple):
    """Input ``u`` held for ``dt``, with process noise covariance ``root root'``. ``dt = 0`` changes nothing."""

    u: Expression
    dt: Expression
    root: Expression


class System:
    """A model under one integrator. Its methods take and return CasADi ``SX`` expressions.

    ``n``, ``ny``, ``nw`` and ``nv`` count states, outputs, process noises and measurement noises.
    ``w_bounds`` and ``v_bounds`` are ``(lower, upper)`` pairs of arrays, or None.
    """

    def __init__(
        self, model: Model, integrator: Integrator, w_bounds: Expression = None, v_bounds: Expression = None
    ) -> None:
        self.model, self.integrator = model, integrator
        self.w_bounds, self.v_bounds = w_bounds, v_bounds
        self.equations = model.equations
        self.n, self.nu, self.ny = len(model.states), len(model.inputs), len(model.outputs)
        self.nw, self.nv = len(model.w_names), len(model.v_names)
        self.reading = Layout(y=self.ny, seen=self.ny, u=self.nu, root=ca.Sparsity.lower(self.nv))
        self.interval = Layout(u=self.nu, dt=1, root=ca.Sparsity.lower(self.nw))

    def step(self, x: Expression, interval: Interval, w: Expression = None) -> Expression:
        """The state at the end of the interval, under process noise ``w`` (default zero)."""
        return self._step(x, interval.u, 0 if w is None else w, interval.dt)

    def linear_step(self, x: Expression, interval: Interval, w: Expression) -> tuple[Expression, ...]:
        """``step``, and its Jacobians ``A`` and ``G`` with respect to ``x`` and ``w``."""
        return self._linear_step(x, interval.u, w, interval.dt)

    def residual(self, x: Expression, reading: Reading, v: Expression = None) -> Expression:
        """``y - h(x, u, v)``, with angles wrapped and zero in the channels not seen."""
        return self._linear_residual(x, reading.u, 0 if v is None else v, reading.y, reading.seen)[0]

    def linear_output(self, x: Expression, reading: Reading, v: Expression = None) -> tuple[Expression, ...]:
        """``r, H, Sv`` such that near ``x`` and ``v`` the reading says ``r = H δx + Sv ν``, with ``ν ~ N(0, I)``.

        A channel that was not seen says ``0 = ν``, which tells nothing about the state.
        """
        v = ca.SX.zeros(self.nv) if v is None or self.additive_output else v
        r, H, D = self._linear_residual(x, reading.u, v, reading.y, reading.seen)
        if self.additive_output:
            return r, H, reading.root
        return r + D @ v, H, ca.horzcat(ca.diag(1 - reading.seen), D @ reading.root)

    @property
    def additive_output(self) -> bool:
        return not self.model.output_noises

    def noise_root(self, x: Expression, u: Expression, dt: Expression, root: Expression = None) -> Expression:
        """A root of the process noise over ``dt`` from ``x``: the model's, or from the ``root`` of another ``Q``."""
        model, equations = self.model, self.equations
        if root is None and equations.white:
            return cholesky(self.integrator.noise(equations, x, u, dt))
        if root is None:
            root = cholesky(equations.noise(x, u))
        share = dt / model.dt
        # Noise held over the interval inside an ODE moves the state by dt·w, so its variance goes as 1/dt.
        held = equations.inner_noises if equations.continuous else 0
        factors = ca.vertcat(*[ca.if_else(dt > 0, 1 / share, 0)] * held, *[share] * (self.nw - held))
        return ca.diag(ca.sqrt(factors)) @ root

    def fault(self, x: Array, u: Array, *functions: str) -> str | None:
        """A sentence on the first of these equations that is undefined at numeric ``x`` and ``u``, if one is."""
        model = self.model
        rows = {"dynamics": model.states, "output": model.outputs, "algebraic": model.algebraic_states}
        rows["noise"] = tuple(f"{a} and {b}" if a != b else a for a in model.w_names for b in model.w_names)
        for name in functions:
            function = getattr(self.equations, name)
            results = rows.get(name, [f"entry {i}" for i in range(function.numel_out(0))])
            if fault := undefined(function, results, model.states, x, u, slopes=name != "noise"):
                return fault
        return None

    @cached_property
    def _step(self) -> ca.Function:
        x, u, w, dt = _symbols(x=self.n, u=self.nu, w=self.nw, dt=1)
        inner, added = self.equations.split_noise(w)
        ahead = self.integrator.flow(self.equations, x, u, inner, dt) + added
        if not self.equations.continuous:
            ahead = ca.if_else(dt > 0, ahead, x)
        return ca.Function("step", [x, u, w, dt], [ahead], {"cse": True})

    @cached_property
    def _linear_step(self) -> ca.Function:
        x, u, w, dt = self._step.sx_in()
        ahead = self._step(x, u, w, dt)
        jacobians = ca.horzsplit(ca.jacobian(ahead, ca.vertcat(x, w)), [0, self.n, self.n + self.nw])
        return ca.Function("linear_step", [x, u, w, dt], [ahead, *jacobians], {"cse": True})

    @cached_property
    def _linear_residual(self) -> ca.Function:
        x, u, v, y, seen = _symbols(x=self.n, u=self.nu, v=self.nv, y=self.ny, seen=self.ny)
        h = self.equations.output(x, u, v)
        r = wrap(y - h, [name in self.model.angles for name in self.model.outputs])
        # A selection, unlike a product, also drops the NaN of an output that is undefined while unseen.
        parts = [
            ca.vertcat(*(ca.if_else(seen[i], M[i, :], ca.SX(1, M.shape[1])) for i in range(self.ny)))
            for M in (r, ca.jacobian(h, x), ca.jacobian(h, v))
        ]
        return ca.Function("linear_residual", [x, u, v, y, seen], parts, {"cse": True})


def _symbols(**sizes: int) -> list[Expression]:
    return [ca.SX.sym(name, size) for name, size in sizes.items()]
