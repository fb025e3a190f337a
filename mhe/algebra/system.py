"""A model in discrete time, as the filter algebra sees it, and the records that the algebra passes around."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import casadi as ca

from mhe.algebra.box import Box
from mhe.arrays import Array, Expression
from mhe.integration.flow import flow_of
from mhe.linalg.matrices import product
from mhe.linalg.roots import cholesky
from mhe.model.arguments import places
from mhe.model.domain import undefined
from mhe.model.equations import Equations, wrap
from mhe.model.graphs import uses
from mhe.model.model import Model
from mhe.model.values import covariance, lower_root, sparse
from mhe.runtime.compiler import Compiler
from mhe.runtime.layout import Layout, kind_of
from mhe.runtime.size import is_large


class Belief(NamedTuple):
    """A Gaussian estimate in square-root form: its covariance is ``root root'``, as with a Cholesky factor.

    ``memory`` is a column that a method keeps from one step to the next. ``repaired`` is nonzero if the covariance came
    out indefinite and had to be corrected.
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
    """A model from one sample to the next. Its methods take and return CasADi expressions.

    Of the ``model``, ``n``, ``ny``, ``nw`` and ``nv`` count states, outputs, process noises and measurement noises.
    ``saturating`` lists the indices of the outputs that saturate, and ``angles`` is true for each output that wraps.
    ``w_bounds`` and ``v_bounds`` are ``(lower, upper)`` pairs of arrays, or None. ``box`` holds the states' bounds,
    and ``constraints`` is a CasADi function of ``(x, u)``. ``affine`` tells whether the dynamics are linear,
    and ``additive_step`` whether the process noise is only added to their result.
    """

    def __init__(
        self,
        model: Model,
        compiler: Compiler,
        w_bounds: Expression = None,
        v_bounds: Expression = None,
        equations: Equations | None = None,
    ) -> None:
        self.model, self.equations, self.box = model, equations or model.following, Box.of(model.lower, model.upper)
        self.w_bounds, self.v_bounds = w_bounds, v_bounds
        self.n, self.nu, self.ny = len(model.states), self.equations.dynamics.numel_in(1), len(model.outputs)
        self.nw, self.nv = len(model.w_names), len(model.v_names)
        self.saturating = [model.outputs.index(name) for name in model.saturation]
        self.angles = [name in model.angles for name in model.outputs]
        self.constraints, self.affine = self.equations.constraints, self.equations.affine
        self.additive_step = not self.equations.inner_noises
        self.large = is_large(self.n, self.ny)
        self.flow = flow_of(model, self.equations, self.large, compiler)
        self.kind: Any = ca.MX if self.large else ca.SX
        self._level: Callable[..., Expression] = lambda x, u, dt: 0
        self.reading = Layout(y=self.ny, seen=self.ny, u=self.nu, root=ca.Sparsity.lower(self.nv))
        self.interval = Layout(u=self.nu, dt=1, root=ca.Sparsity.lower(self.nw))
        self._step, (self._residual, self._linear_residual) = self._build_step(), self._build_residuals()
        self._jump: tuple[Expression, Expression] | None = None
        self._normalize = self._build_normalize() if self.equations.quaternions else None

    def of(self, model: Model, equations: Equations) -> Self:
        """The system of another model of the same form."""
        return self._with(model=model, equations=equations, box=Box.of(model.lower, model.upper))

    def under(self, u: Expression) -> Self:
        """The same system, whose ``box`` has the bounds that ``u`` holds."""
        if not self.equations.numbers:
            return self
        lower, upper = self.equations.bounds(u)
        return self._with(box=self.box._replace(lower=lower, upper=upper))

    def jumping(self, change: Expression, J: Expression) -> Self:
        """The same system, with ``change + J w`` added at the end of each step."""
        return self._with(_jump=(change, J))

    def at(self, level: Expression) -> Self:
        """The same system, integrated at this level of effort."""
        return self.choosing(lambda x, u, dt: level)

    def choosing(self, level: Callable[..., Expression]) -> Self:
        """The same system, integrated at the level that a function of the state, the input and ``dt`` gives."""
        return self._with(_level=level)

    def _with(self, **changes: Any) -> Self:
        system = copy.copy(self)
        vars(system).update(changes)
        return system

    def step(self, x: Expression, interval: Interval, w: Expression = None) -> Expression:
        """The state after the interval, under process noise ``w`` (default zero). It takes a column per point."""
        ahead = self._step(x, interval.u, 0 if w is None else w, interval.dt, self._level(x, interval.u, interval.dt))
        if self._jump:
            ahead += self._jump[0] if w is None else self._jump[0] + self._jump[1] @ w
        return self._normalize(ahead)[0] if self._normalize else ahead

    def linear_step(self, x: Expression, interval: Interval, w: Expression) -> tuple[Expression, ...]:
        """``step``, and its Jacobians ``A`` and ``G`` with respect to ``x`` and ``w``."""
        level = self._level(x, interval.u, interval.dt)
        held, kind = self.equations.inner_noises, kind_of(x, w, *interval, level)
        inner, added = self.equations.split_noise(kind(w) * ca.DM.ones(self.nw))
        ahead, A, G = self.flow.linear(kind(x), interval.u, inner, interval.dt, level)
        direct = ca.DM.eye(self.n)[:, self.n - self.nw + held :]
        ahead, G = ahead + added, ca.horzcat(G, direct) if held else kind(direct)
        if self._jump:
            change, J = self._jump
            ahead, G = (ahead + change + J @ w, G + J) if J.nnz() else (ahead + change, G)
        if not self._normalize:
            return ahead, A, G
        ahead, N = self._normalize(ahead)
        return ahead, product(N, A), product(N, G)

    def normalized(self, belief: Belief) -> Belief:
        """The belief with its quaternions rescaled to unit length, as at the end of a step."""
        if not self._normalize:
            return belief
        mean, N = self._normalize(belief.mean)
        return belief._replace(mean=mean, root=N @ belief.root)

    def curvature(self, x: Expression, interval: Interval, w: Expression, weights: Expression) -> Expression:
        """The Hessian of the weighted ``step``, with respect to ``x`` and the noises inside the dynamics."""
        level, inner = self._level(x, interval.u, interval.dt), self.equations.split_noise(w)[0]
        return self.flow.curvature()(level, x, interval.u, inner, interval.dt, weights)

    def residual(self, x: Expression, reading: Reading, v: Expression = None) -> Expression:
        """``y - h(x, u, v)``, and zero in missing channels. Each argument may have a column per point.

        Angles are wrapped, and a quaternion in ``h`` takes the sign that is nearer to its reading.
        """
        return self._residual(x, reading.u, 0 if v is None else v, reading.y, reading.seen)

    def outputs(self, x: Expression, reading: Reading, v: Expression) -> tuple[Expression, Expression]:
        """For a column of ``x`` and ``v`` per point: the first one's ``residual``, and each one's output less its.

        Unlike the outputs themselves, these differences can be averaged even if they are of angles or quaternions.
        """
        residuals = around = self.residual(x, reading, v)
        if self.model.quaternions:
            # Each point's quaternion must take the sign of the first one's, however far off the reading is.
            around = self.residual(x, reading._replace(y=reading.y - residuals[:, 0]), v)
        turns, turning = ca.DM(self.ny, x.shape[1]), [name in self.model.angles for name in self.model.states]
        if any(self.angles) and any(turning):
            # Wrapping alone would take a change of more than half a turn the wrong way round.
            rows, columns = (ca.sparsify(ca.diag(ca.DM(list(map(float, it))))) for it in (self.angles, turning))
            H = self.linear_output(x[:, 0], reading)[1]
            turns = ca.densify(rows @ H @ columns @ (x - ca.repmat(x[:, 0], 1, x.shape[1])))
        return residuals[:, 0], turns + self.wrap(around[:, 0] - around - turns)

    def wrap(self, change: Expression) -> Expression:
        """Columns of changes in the outputs, with those of angles brought into [-π, π)."""
        return wrap(change, self.angles)

    def root_of(self, P: Any) -> ca.DM:
        """The Cholesky factor of a constant covariance of the states, given in any form that ``P0`` takes."""
        return sparse(lower_root(covariance("P", P, self.model.states)))

    def linear_output(self, x: Expression, reading: Reading, v: Expression = None) -> tuple[Expression, ...]:
        """The measurement linearised at ``x`` and ``v``: ``r, H, Sv`` with ``r = H δx + Sv ν`` and ``ν ~ N(0, I)``.

        ``r`` is the residual, ``H`` the Jacobian of the output, and ``Sv`` a square root of the noise's covariance. A
        missing channel has the row ``0 = ν``, which tells nothing about the state.
        """
        v = ca.DM.zeros(self.nv) if v is None or self.additive_output else v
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
            return cholesky(self.flow.noise(x, u, dt, self._level(x, u, dt)))
        if root is None:
            root = cholesky(equations.noise(x, u))
        share = dt / model.dt
        # Noise held over the interval inside an ODE moves the state by dt·w, so its variance goes as 1/dt.
        held = equations.inner_noises if equations.continuous else 0
        added = share * u[equations.weight] if equations.changes else share
        factors = ca.vertcat(ca.if_else(dt > 0, 1 / share, 0) * ca.DM.ones(held), added * ca.DM.ones(self.nw - held))
        return ca.diag(ca.sqrt(factors)) @ root

    def fault(self, x: Array, u: Array, *functions: str) -> str | None:
        """A sentence on the first of these equations that is undefined at numeric ``x`` and ``u``, if one is."""
        model = self.model
        rows = {"dynamics": model.states, "output": model.outputs, "algebraic": model.algebraic_states}
        for name in functions:
            function = getattr(self.equations, name)
            if name == "noise":
                if not (uses(function, 0) or uses(model.equations.noise, 1)):
                    continue
                rows[name] = tuple(f"{a} and {b}" if a != b else a for a in model.w_names for b in model.w_names)
            results = rows.get(name, [f"entry {i}" for i in range(function.numel_out(0))])
            if fault := undefined(function, results, model.states, x, u, slopes=name != "noise"):
                return fault
        return None

    def _build_step(self) -> ca.Function:
        x, u, w, dt, level = symbols = _symbols(self.kind, x=self.n, u=self.nu, w=self.nw, dt=1, level=1)
        inner, added = self.equations.split_noise(w)
        options = {"never_inline": True} if self.large else {"cse": True}
        return ca.Function("step", symbols, [self.flow.step(x, u, inner, dt, level) + added], options)

    def _build_normalize(self) -> ca.Function:
        """Rescales each quaternion to unit length, which noise and integration disturb, and gives the Jacobian."""
        x = ca.SX.sym("x", self.n)
        unit = ca.SX(x)
        for group in map(list, self.equations.quaternions):
            unit[group] = x[group] / ca.norm_2(x[group])
        return ca.Function("normalize", [x], [unit, ca.jacobian(unit, x)])

    def _build_residuals(self) -> list[ca.Function]:
        x, u, v, y, seen = symbols = _symbols(ca.SX, x=self.n, u=self.nu, v=self.nv, y=self.ny, seen=self.ny)
        h = self.equations.output(x, u, v)
        for group in map(list, places(self.model.quaternions, self.model.outputs)):
            h[group] *= ca.if_else(ca.dot(h[group], y[group] * seen[group]) < 0, -1, 1)
        r = wrap(y - h, self.angles)
        # A selection, unlike a product, also drops the NaN of an output that is undefined while unseen.
        parts = [
            ca.vertcat(*(ca.if_else(seen[i], M[i, :], ca.SX(1, M.shape[1])) for i in range(self.ny)))
            for M in (r, ca.jacobian(h, x), ca.jacobian(h, v))
        ]
        return [ca.Function("residual", symbols, results, {"cse": True}) for results in (parts[:1], parts)]


def _symbols(kind: Any, **sizes: int) -> list[Expression]:
    return [kind.sym(name, size) for name, size in sizes.items()]
