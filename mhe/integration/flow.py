"""A model's way over one interval, as CasADi functions. Its ``level`` of effort is an argument like any other."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.integration.exponential import discretizer, exponential
from mhe.integration.loops import Chain, Curvatures, cases
from mhe.integration.schemes import RK4, Collocation, Radau, RungeKutta, Stepping, split
from mhe.linalg.matrices import product
from mhe.model.equations import Equations
from mhe.model.graphs import holds_matrices, uses
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.remembered import remembered
from mhe.runtime.size import too_long

#: What each level of the default integrator stands for. Checkpoints hold levels, so a change needs a migration.
LADDER: Sequence[RK4 | Radau] = (
    *map(RK4, (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024, 2048, 4096)),
    *map(Radau, (2, 4, 8, 16, 32, 64, 128, 256, 512)),
)


class Flow(ABC):
    """Its methods take expressions of either kind. ``w`` are the noises inside the dynamics, held like ``u``."""

    #: Whether ``linear`` costs little where it has been called before.
    remembers = False

    def __init__(self, model: Equations, large: bool) -> None:
        self.model, self._large = model, large
        self.kind: Any = ca.MX if large else ca.SX

    @abstractmethod
    def step(self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression) -> Expression:
        """The state after ``dt``."""

    @abstractmethod
    def linear(
        self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression
    ) -> list[Expression]:
        """The same, and its Jacobians with respect to ``x`` and ``w``."""

    def noise(self, x: Expression, u: Expression, dt: Expression, level: Expression) -> Expression:
        """The covariance that white noise builds up over ``dt``, along the path from ``x``."""
        raise NotImplementedError

    def curvature(self) -> ca.Function:
        """``(level, x, u, w, dt, weights)`` to the Hessian of the weighted ``step`` in ``x`` and ``w``."""
        (x, u, w), level, dt = self.model.dynamics.sx_in(), ca.SX.sym("level"), ca.SX.sym("dt")
        weights = ca.SX.sym("weights", x.numel())
        H = ca.hessian(ca.dot(weights, self.step(x, u, w, dt, level)), ca.vertcat(x, w))[0]
        return ca.Function("curvature", [level, x, u, w, dt, weights], [H])


def flow_of(model: Model, equations: Equations, large: bool, compiler: Compiler) -> Flow:
    flow = _of_one_piece(model, equations, large, compiler)
    return Piecewise(flow, large) if equations.changes else flow


def _of_one_piece(model: Model, equations: Equations, large: bool, compiler: Compiler) -> Flow:
    if not equations.continuous:
        return Discrete(equations, large)
    if model.integrator is None and equations.affine and not (equations.white and uses(equations.noise, 0)):
        return Exact(equations, large, compiler)
    # A state that is known exactly is taken to be of the size that it starts with.
    std = np.sqrt(model.P0.diagonal())
    typical = 1e-6 * np.where(std > 0, std, np.where(model.x0 != 0, np.abs(model.x0), 1e-6))
    assert isinstance(model.integrator, RK4 | Radau | None)
    return Stepped(equations, large, LADDER if model.integrator is None else [model.integrator], typical, compiler)


class Piecewise(Flow):
    """Another flow, taken over each of the pieces into which delayed inputs cut an interval."""

    def __init__(self, flow: Flow, large: bool) -> None:
        super().__init__(flow.model, large)
        self.flow, self.remembers = flow, flow.remembers

    def step(self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression) -> Expression:
        for held, length in self.model.pieces(u, dt):
            x = self.flow.step(x, held, w, length, level)
        return x

    def linear(
        self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression
    ) -> list[Expression]:
        A, G = ca.DM.eye(x.numel()), ca.DM(x.numel(), self.model.inner_noises)
        for held, length in self.model.pieces(u, dt):
            x, Phi, B = self.flow.linear(x, held, w, length, level)
            A, G = product(Phi, A), product(Phi, G) + B
        return [x, A, G]

    def noise(self, x: Expression, u: Expression, dt: Expression, level: Expression) -> Expression:
        P = ca.DM(x.numel(), x.numel())
        for held, length in self.model.pieces(u, dt):
            added = self.flow.noise(x, held, length, level)
            x, Phi, _ = self.flow.linear(x, held, ca.DM(0, 1), length, level)
            P = product(product(Phi, P), Phi.T) + added
        return P

    def curvature(self) -> ca.Function:
        one = self.flow.curvature()
        level, x, u, w, dt, weights = symbols = one.sx_in()
        n, H, path, both = x.numel(), 0, [], ca.DM.eye(x.numel() + w.numel())
        for held, length in self.model.pieces(u, dt):
            ahead, A, G = self.flow.linear(x, held, w, length, level)
            path.append(((level, x, held, w, length), ca.vertcat(ca.horzcat(A, G), both[n:, :])))
            x = ahead
        for given, S in reversed(path):
            H, weights = one(*given, weights) + S.T @ (H * ca.DM.ones(S.shape)) @ S, S[:n, :n].T @ weights
        return ca.Function("curvature", symbols, [H])


class Discrete(Flow):
    """The flow of a ``step`` model is its step, except that an interval of length zero changes nothing."""

    def step(self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression) -> Expression:
        return ca.if_else(dt > 0, self.model.dynamics(x, u, w), x)

    def linear(
        self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression
    ) -> list[Expression]:
        ahead, A, G = self.model.slopes(x, u, w)
        return [ca.if_else(dt > 0, *pair) for pair in ((ahead, x), (A, ca.DM.eye(x.numel())), (G, ca.DM(*G.shape)))]


class Exact(Flow):
    """The flow of a linear ``ode``."""

    def __init__(self, model: Equations, large: bool, compiler: Compiler) -> None:
        super().__init__(model, large)
        pattern = model.slopes.sparsity_out(1)
        kept = partial(remembered, compiler=compiler) if large else lambda function: function
        self._exponential = kept(exponential(pattern, self.kind))
        if model.white:
            self._discretize = kept(discretizer(pattern, model.noise.sparsity_out(0), self.kind))

    def step(self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression) -> Expression:
        return self.linear(x, u, w, dt, level)[0]

    def linear(
        self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression
    ) -> list[Expression]:
        rate, A, B = self.model.slopes(x, u, w)
        Phi, integral = self._exponential(A, dt)
        return [x + integral @ rate, Phi, product(integral, B)]

    def noise(self, x: Expression, u: Expression, dt: Expression, level: Expression) -> Expression:
        return self._discretize(self.model.slopes(x, u, 0)[1], self.model.noise(x, u), dt)[1]


class Stepped(Flow):
    """The flow by the integrator that ``level`` picks from ``rungs``."""

    def __init__(
        self, model: Equations, large: bool, rungs: Sequence[RK4 | Radau], typical: Array, compiler: Compiler
    ) -> None:
        super().__init__(model, large)
        self.rungs, self.typical, self._n = rungs, typical, len(typical)
        if long := too_long(8 * model.slopes.n_instructions()) or holds_matrices(model.dynamics):
            self.kind = ca.MX  # The steps call long equations, and do not write them out again for each stage.
        by_lapack = large and not compiler.portable
        self.methods = {
            RK4: RungeKutta(model, typical, self.kind, by_lapack),
            Radau: Collocation(model, typical, self.kind, by_lapack),
        }
        # Runs that are remembered cannot be compiled as a whole.
        costly = long or (large and rungs != [RK4(1)])
        self.remembers = costly and not compiler.portable
        self._compiler = compiler if self.remembers else Compiler(False)
        self._plain = cache(self._build_plain)
        self._step, self._linear = self._runs(self._plain), self._runs(self._linearized)
        if self.remembers:
            self._linear = remembered(self._linear, compiler)
        if model.white:
            #: ``(level, z, u, w, dt)`` to ``z``, which is a state and the covariance that noise has built up.
            self.moments = self._runs(self._spreading, lambda method: method.noise_steps)

    def step(self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression) -> Expression:
        return self._step(level, x, u, w, dt)

    def linear(
        self, x: Expression, u: Expression, w: Expression, dt: Expression, level: Expression
    ) -> list[Expression]:
        return self._linear(level, x, u, w, dt)

    def noise(self, x: Expression, u: Expression, dt: Expression, level: Expression) -> Expression:
        return split(self.moments(level, ca.horzcat(x, ca.DM(self._n, self._n)), u, 0, dt))[1]

    def curvature(self) -> ca.Function:
        if self._step.is_a("SXFunction"):
            return super().curvature()
        runs = self._runs(self._curving)
        return ca.Function("curvature", symbols := runs.sx_in(), [runs(*symbols)[1]])

    def probe(self) -> ca.Function:
        """``(level, z, u, w, dt)`` to ``z``, which is a state with one change of it; and the steps' hidden error."""
        return self._runs(self._probing)

    def _runs(
        self, chain_of: Callable[[Stepping], Chain], factor: Callable[[Stepping], int] = lambda method: 1
    ) -> ca.Function:
        """``(level, z, u, w, dt)`` to the results of that level's run, in ``factor`` times its steps."""
        chain_of, methods = cache(chain_of), [self.methods[type(rung)] for rung in self.rungs]
        counts = [rung.steps * factor(method) for rung, method in zip(self.rungs, methods, strict=True)]
        runs = [chain_of(method).run(steps, len(counts) == 1) for method, steps in zip(methods, counts, strict=True)]
        kind = ca.SX if len(runs) == 1 and runs[0].is_a("SXFunction") else ca.MX
        level, (z, _, u, w, dt, _, *more) = kind.sym("level"), runs[0].sx_in() if kind is ca.SX else runs[0].mx_in()
        if len(runs) == 1:
            results = runs[0].call([z, 0, u, w, dt, counts[0], *more])
        else:
            results = cases(runs).call([level, z, 0, u, w, dt, ca.MX(ca.DM(counts))[level], *more])
        return ca.Function("flow", [level, z, u, w, dt, *more], results, {"never_inline": kind is ca.MX})

    def _symbols(self, columns: int) -> list[Expression]:
        """The arguments of a step: ``z``, its number, ``u``, ``w``, ``dt``, and the number of steps."""
        sizes = {"k": 1, "u": self.model.dynamics.numel_in(1), "w": self.model.inner_noises, "dt": 1, "steps": 1}
        return [self.kind.sym("z", self._n, columns), *(self.kind.sym(*item) for item in sizes.items())]

    def _build_plain(self, method: Stepping) -> Chain:
        x, k, u, w, dt, steps = symbols = self._symbols(1)
        ahead = method.step(x, u, w, dt * method.share(k, steps), ca.DM(w.numel(), 0))[0]
        return Chain(ca.Function("step", symbols, [ahead]))

    def _linearized(self, method: Stepping) -> Chain:
        x, k, u, w, dt, steps = symbols = self._symbols(1)
        n, identity, times = self._n, ca.DM.eye(self._n + w.numel()), product if self._large else operator.matmul
        z = method.step(ca.horzcat(x, identity[:n, :]), u, w, dt * method.share(k, steps), identity[n:, :])[0]

        def join(first: list[Expression], second: list[Expression]) -> list[Expression]:
            return [times(second[0], first[0]), times(second[0], first[1]) + second[1]]

        step = ca.Function("step", symbols, ca.horzsplit(z, [0, 1, 1 + n, z.shape[1]]), {"cse": True})
        return Chain(self._compiler(step), join)

    def _curving(self, method: Stepping) -> Chain:
        plain, weights = self._plain(method), self.kind.sym("weights", self._n)
        x, _, _, w, *_ = symbols = self._symbols(1)
        ahead, both = plain.run(1)(*symbols), ca.vertcat(x, w)
        results = [ca.jacobian(ca.vertcat(ahead, w), both), ca.hessian(ca.dot(weights, ahead), both)[0]]
        return Curvatures(ca.Function("step", [*symbols, weights], results, {"cse": True}), plain)

    def _probing(self, method: Stepping) -> Chain:
        z, k, u, w, dt, steps = symbols = self._symbols(2)
        results = method.step(z, u, w, dt * method.share(k, steps), ca.DM(w.numel(), 1))
        step = ca.Function("step", symbols, results, {"cse": True})
        return Chain(step, lambda first, second: [ca.fmax(*first, *second)])

    def _spreading(self, method: Stepping) -> Chain:
        z, k, u, _, dt, steps = symbols = self._symbols(1 + self._n)
        return Chain(ca.Function("step", symbols, [method.spread(z, u, dt, k, steps)], {"cse": True}))
