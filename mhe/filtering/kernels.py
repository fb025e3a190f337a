"""A filter rule run on arrays."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Rule
from mhe.algebra.packing import BeliefLayout
from mhe.algebra.system import Belief, Reading, System
from mhe.arrays import Array
from mhe.errors import NotFiniteError, SolverError
from mhe.integration.step_control import Choice
from mhe.linalg.householder import triangular
from mhe.model.domain import point
from mhe.model.equations import Equations
from mhe.model.model import Model
from mhe.model.values import lower_entries, lower_root, sparse
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports
from mhe.runtime.kernel import Kernel
from mhe.runtime.layout import Layout

# Rounding leaves a singular covariance a tiny pivot, and that shows as a NIS above this.
_SINGULAR = 1e20


@dataclass(slots=True)
class Prediction:
    """A belief one interval on, that interval packed, and the level at which it was integrated."""

    belief: Array
    interval: Array
    choice: Choice


class Filter(ABC):
    """The kernels of one rule on one model. Its kinds differ in how they predict."""

    def __init__(self, system: System, rule: Rule, compiler: Compiler) -> None:
        self.rule, self._kind = rule, system.kind if rule.takes_matrices else ca.SX
        self._adopt(system)
        prior = rule.start(system, prior_of(self.model, self._kind))
        self.layout = BeliefLayout(system, prior.memory.numel())
        self.prior = self.layout.numbers(prior, system.box)
        self.report = Layout(value=system.ny, std=system.ny, nis=1, log_likelihood=1)
        self._corrector = self._build_corrector(compiler)
        self._y, self._u = system.reading["y"], system.reading["u"]
        self._begin = cache(self._build_begin)

    def of(self, model: Model, equations: Equations) -> Self:
        """The filter of another model of the same form. It shares the kernels."""
        other = copy.copy(self)
        other._adopt(self.system.of(model, equations))
        other.prior = other.begin(self.prior[self.layout["mean"]], self.layout.root(self.prior))
        return other

    def exports(self) -> Exports:
        system = self.system
        sizes = {"STATES": system.n, "OUTPUTS": system.ny, "NOISES": system.nv, "HELD": system.nu}
        places = self.layout.places("BELIEF") | system.reading.places("READING") | system.interval.places("INTERVAL")
        return {
            **sizes,
            **places,
            "ADDITIVE": system.additive_output,
            "SINGULAR": _SINGULAR,
            "correct": self._corrector,
        }

    def _adopt(self, system: System) -> None:
        self.system, self.model = system, system.model
        self._usual = self._pack(np.zeros(system.ny), np.zeros(system.nu), self.model.R)

    def begin(self, mean: Array, root: Array, more: Array | None = None) -> Array:
        """The belief with this mean, whose covariance is the sum of those that the two square roots give."""
        return self._begin()(mean, root.T, 0 if more is None else more.T, self.system.equations.idle)[0]

    def reading(self, y: Array, u: Array, R: Array | None = None, complete: bool = False) -> Array:
        """Pack a measurement. NaN stops here: a missing channel gets a mask, and noise that is its own alone.

        It is quicker if ``y`` is known to be ``complete``.
        """
        if R is None and complete:
            reading = self._usual.copy()
            reading[self._y], reading[self._u] = y, u
            return reading
        return self._pack(y, u, self.model.R if R is None else R)

    def _pack(self, y: Array, u: Array, R: Array) -> Array:
        seen = ~np.isnan(y)
        if not self.model.output_noises:
            R = np.where(seen & seen[:, None], R, np.eye(len(y)))
        return np.concatenate((np.where(seen, y, 0), seen, u, lower_entries(np.linalg.cholesky(R))))

    def correct(self, belief: Array, reading: Array) -> list[Array]:
        """The belief after a reading, and the ``report`` on its innovation."""
        try:
            results = self._corrector(belief, reading)
        except NotFiniteError:
            if (fault := self._fault(belief, reading[self._u], "output")) is None:
                self._require_doubt(belief, reading)
            raise self._failure("The update", fault, belief) from None
        if results[1].item(-2) > _SINGULAR:
            self._require_doubt(belief, reading)
        return results

    @abstractmethod
    def predict(self, belief: Array, hint: int, u: Array, dt: float, root: Array | None) -> Prediction | None:
        """None if the interval cannot be crossed at once. ``hint`` is the integrator's level to try first."""

    def hopeless(self, belief: Array) -> SolverError:
        """The error for a prediction that could not be made."""
        return self._failure("The prediction", None, belief)

    def _build_corrector(self, compiler: Compiler) -> Kernel:
        system = self.system
        belief, reading = self.layout.symbol("belief", self._kind), system.reading.symbol("reading", self._kind)
        given = Reading(**system.reading.unpack(reading))
        system = system.under(given.u)
        after, innovation = self.rule.correct(system, self.layout.read(belief), given)
        outputs = [self.layout.write(after, system.box), self.report.pack(**innovation._asdict())]
        return Kernel("correct", [belief, reading], outputs, compiler)

    def _build_begin(self) -> Kernel:
        kind, n = self._kind, self.system.n
        mean, root, more, u = symbols = [kind.sym("x", *shape) for shape in ((n,), (n, n), (n, n), (self.system.nu,))]
        system = self.system.under(u)
        belief = self.rule.start(system, Belief(mean, triangular(root, more)))
        return Kernel("begin", symbols, [self.layout.write(belief, system.box)])

    def _require_doubt(self, belief: Array, reading: Array) -> None:
        """Raise if the innovation's covariance is finite but singular, which takes outputs that share noises."""
        if not self.model.output_noises:
            return
        system, prior = self.system, self.layout.read(ca.SX(belief))
        _, H, Sv = system.linear_output(prior.mean, Reading(**system.reading.unpack(ca.SX(reading))))
        root = ca.evalf(ca.horzcat(Sv, H @ prior.root)).full()
        if not np.isfinite(root).all():
            return
        sizes = np.abs(root).max(axis=1, keepdims=True)
        if np.linalg.matrix_rank(root / np.where(sizes > 0, sizes, 1), tol=1e-12) < system.ny:
            raise SolverError(
                "Some combination of the outputs has neither noise nor uncertainty, so no reading of it can be "
                "weighed. Give each output a noise of its own, or the states a P0 above zero."
            ) from None

    def _fault(self, belief: Array, u: Array, *functions: str) -> str | None:
        return self.system.fault(belief[self.layout["mean"]], u, "algebraic", *functions)

    def _failure(self, what: str, fault: str | None, belief: Array) -> SolverError:
        if fault is None:
            where = point(self.model.states, belief[self.layout["mean"]])
            fault = f"the model overflows or is undefined near {where}"
        remedy = "Give the states bounds that keep the model defined, or start from a closer x0 and a smaller P0."
        if self.model.algebraic_states:
            remedy += " The guess in algebraic_states must suit all states that the plant passes through."
        return SolverError(f"{what} is not finite: {fault}. {remedy}")


def prior_of(model: Model, kind: Any) -> Belief:
    return Belief(kind(ca.DM(model.x0)), kind(sparse(lower_root(model.P0))))
