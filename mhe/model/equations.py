"""A model's equations as CasADi functions of the whole state, with the parameters' values filled in."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from mhe.arrays import Expression
from mhe.model.kinks import Kinks, kinks


@dataclass(frozen=True)
class Equations:
    """The state ``x`` includes the unknown parameters. Noises that are simply added do not appear in ``dynamics``."""

    dynamics: ca.Function  # (x, u, inner noises) -> dx/dt, or the next state
    output: ca.Function  # (x, u, v) -> y
    constraints: ca.Function  # (x, u) -> values kept <= 0
    soft_constraints: ca.Function  # (x, u) -> values that cost their square where positive
    algebraic: ca.Function  # (x, u) -> the algebraic states
    noise: ca.Function  # (x, u) -> Q over w; or, if white, the intensity of the noise on dx/dt
    continuous: bool
    white: bool  # the model gave Qc
    inner_noises: int  # how many entries of w, the first, go into dynamics

    def split_noise(self, w: Expression) -> tuple[Expression, Expression]:
        """The noises that go into ``dynamics``, and what the others add to the last states."""
        inner, added = ca.vertsplit(w, [0, self.inner_noises, w.numel()])
        return inner, ca.vertcat(ca.SX(self.dynamics.numel_in(0) - added.numel(), 1), added)

    def moment_rates(self, x: Expression, u: Expression, P: Expression) -> tuple[Expression, Expression]:
        """``dx/dt`` and ``dP/dt = A P + P A' + Qc`` under white noise."""
        rate, A = self.linear_dynamics(x, u, 0)
        return rate, A @ P + (A @ P).T + self.noise(x, u)

    def solve_moments(
        self, x: Expression, P: Expression, u: Expression, dt: Expression, rtol: float, atol: float
    ) -> tuple[Expression, Expression]:
        """The mean and covariance after ``dt``, by CVODES."""
        (mean, held), lower = self.noise.sx_in(), ca.Sparsity.lower(x.numel())
        half = ca.SX.sym("P", lower)

        def column(x: Expression, P: Expression) -> Expression:
            return ca.densify(ca.vertcat(x, *ca.project(ca.SX(P), lower).nonzeros()))

        rates = column(*self.moment_rates(mean, held, ca.tril2symm(half)))
        end = cvodes(column(mean, half), held, rates, rtol, atol)(column(x, P), u, dt)
        return end[: x.numel()], ca.tril2symm(ca.SX(lower, end[x.numel() :]))

    def linear_dynamics(self, x: Expression, u: Expression, w: Expression) -> tuple[Expression, Expression]:
        symbols = self.dynamics.sx_in()
        value = self.dynamics(*symbols)
        return ca.Function("linear_dynamics", symbols, [value, ca.jacobian(value, symbols[0])])(x, u, w)

    @cached_property
    def kinks(self) -> list[list[Kinks]]:
        """Those of each entry of ``output``, ``dynamics``, ``constraints`` and ``soft_constraints``."""
        return kinks(self.output, self.dynamics, self.constraints, self.soft_constraints)

    @cached_property
    def kinked(self) -> bool:
        """Whether a slope may jump as the state or a noise moves."""
        return any(map(any, self.kinks))

    @property
    def affine(self) -> bool:
        """Whether the dynamics are linear in the state, so that a matrix exponential solves them."""
        x, u, w = self.dynamics.sx_in()
        plain = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG}
        rate = self.dynamics(x, u, w)
        if ca.depends_on(ca.jacobian(rate, x), x):
            return False
        # Steps such as sign and floor have zero derivative too, so look for any that acts on the state.
        pending, visited = list(rate.nonzeros()), set()
        while pending:
            node = ca.SX(pending.pop())
            if node.element_hash() not in visited and not node.is_leaf() and ca.depends_on(node, x):
                visited.add(node.element_hash())
                if node.op() not in plain and node.op() != getattr(ca, "OP_TWICE", None):
                    return False
                pending += [node.dep(i) for i in range(node.n_dep())]
        return True


def cvodes(x: Expression, held: Expression, rate: Expression, rtol: float, atol: float) -> Callable[..., Expression]:
    """The silent adaptive solution of ``dx/dt = rate``, as a function of the start, the held values and ``dt``."""
    options = {"reltol": rtol, "abstol": atol, "max_num_steps": 100_000}
    quiet = {"show_eval_warnings": False, "disable_internal_warnings": True}
    dt = ca.SX.sym("dt")
    problem = {"x": x, "p": ca.vertcat(held, dt), "ode": dt * rate}
    solver = ca.integrator("flow", "cvodes", problem, 0, 1, options | quiet)
    return lambda start, held, dt: solver(x0=start, p=ca.vertcat(held, dt))["xf"]


def wrap(column: Expression, which: Sequence[bool]) -> Expression:
    """The column with the chosen entries brought into [-π, π), at unit slope."""
    if not any(which):
        return column
    turn = 2 * math.pi
    entries = zip(ca.vertsplit(column), which, strict=True)
    return ca.vertcat(*(a - turn * ca.floor(a / turn + 0.5) if chosen else a for a, chosen in entries))


def uses(function: ca.Function, argument: int) -> bool:
    """Whether the result depends on an argument at all, be it only through a comparison."""
    steps = range(function.n_instructions())
    inputs = (k for k in steps if function.instruction_id(k) == ca.OP_INPUT)
    return any(function.instruction_input(k)[0] == argument for k in inputs)
