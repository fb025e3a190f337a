"""A filter rule run on arrays, with an integrator that is checked on every interval."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Rule
from mhe.algebra.packing import BeliefLayout
from mhe.algebra.roots import spread
from mhe.algebra.system import Belief, Interval, Reading, System
from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.integration.schemes import ladder
from mhe.model.domain import point
from mhe.model.model import Model
from mhe.model.values import lower_entries, lower_root
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel, NotFiniteError
from mhe.runtime.layout import Layout


@dataclass(slots=True)
class Prediction:
    """A belief one interval on. ``level`` is the rung of the integrator used, ``hint`` the one to try next."""

    belief: Array
    interval: Array
    level: int
    hint: int
    error: float
    accurate: bool


class Filter:
    """The kernels of one rule on one model. ``systems`` has the model under each rung of its integrators."""

    def __init__(
        self, model: Model, rule: Rule, compiler: Compiler, w_bounds: Any = None, v_bounds: Any = None
    ) -> None:
        self.model, self._rule, self._compiler = model, rule, compiler
        rungs = ladder(model.equations, model.integrator)
        self.systems = [System(model, integrator, w_bounds, v_bounds) for integrator, _ in rungs]
        self._allowed = [allowed for _, allowed in rungs]
        self._strict = self._allowed[0]
        self._predictor = cache(self._build_predictor)

        system = self.systems[0]
        prior = rule.start(system, prior_of(model))
        self.layout = BeliefLayout(system, prior.memory.numel())
        self.prior: Array = ca.evalf(self.layout.write(prior)).full().ravel()
        self.report = Layout(value=system.ny, std=system.ny, nis=1, log_likelihood=1)
        self._corrector = self._build_corrector(system)
        self._y, self._u = system.reading["y"], system.reading["u"]
        self._usual = self._pack(np.zeros(system.ny), np.zeros(system.nu), model.R)
        self.lowest = 0
        self.lowest = self._calibrate()

    def reading(self, y: Array, u: Array, R: Array | None = None) -> Array:
        """Pack a measurement. NaN stops here: a missing channel gets a mask, and noise that is its own alone."""
        if R is None and math.isfinite(sum(y.tolist())):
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
        # Rounding leaves a singular covariance a tiny pivot, and that shows as an enormous NIS.
        if results[1].item(-2) > 1e20:
            self._require_doubt(belief, reading)
        return results

    def predict(self, belief: Array, hint: int, u: Array, dt: float, root: Array | None) -> Prediction | None:
        """By the first rung from ``hint`` that is accurate, else by the best; None if none gives numbers."""
        best = None
        for level in range(hint, len(self.systems)):
            kernel = self._predictor(level, root is not None)
            try:
                ahead, interval = kernel(belief, u, dt) if root is None else kernel(belief, u, dt, root)
            except NotFiniteError:
                if fault := self._fault(belief, u, "dynamics", "noise"):
                    raise self._failure("The prediction", fault, belief) from None
                continue
            interval, error = interval[:-1], interval.item(-1)
            # A long interval gets no slack, since it can be halved instead.
            if error <= (self._allowed[level] if dt <= 2 * self.model.dt else self._strict):
                # One rung down multiplies the error by 16 or so.
                easy = level > self.lowest and dt > 0 and 30 * error <= self._allowed[level - 1]
                return Prediction(ahead, interval, level, level - easy, error, True)
            if best is None or error < best.error:
                best = Prediction(ahead, interval, level, self.lowest, error, False)
        return best

    def hopeless(self, belief: Array) -> SolverError:
        """The error for a prediction that no rung could make."""
        return self._failure("The prediction", None, belief)

    def _calibrate(self) -> int:
        """The rung that the prior needs. Staying at or above it saves building others while the plant runs."""
        try:
            trial = self.predict(self.prior, 0, np.zeros(self.systems[0].nu), self.model.dt, None)
        except SolverError:
            return 0  # A zero input is only a guess; the first real prediction reports any fault.
        return trial.level if trial and trial.accurate else 0

    def _build_corrector(self, system: System) -> Kernel:
        belief, reading = self.layout.symbol("belief"), system.reading.symbol("reading")
        after, innovation = self._rule.correct(
            system, self.layout.read(belief), Reading(**system.reading.unpack(reading))
        )
        outputs = [self.layout.write(after), self.report.pack(**innovation._asdict())]
        return Kernel("correct", [belief, reading], outputs, self._compiler)

    def _build_predictor(self, level: int, given: bool) -> Kernel:
        system = self.systems[level]
        packed, u, dt = self.layout.symbol("belief"), ca.SX.sym("u", system.nu), ca.SX.sym("dt")
        belief, root = self.layout.read(packed), ca.SX.sym("root", ca.Sparsity.lower(system.nw))
        interval = Interval(u, dt, system.noise_root(belief.mean, u, dt, root if given else None))
        error = 0
        if math.isfinite(self._allowed[level]):
            error = system.integrator.error(system.equations, belief.mean, u, dt, spread(belief.root))
        ahead = self.layout.write(self._rule.predict(system, belief, interval))
        inputs = [packed, u, dt, *([ca.vertcat(*root.nonzeros())] if given else [])]
        return Kernel(
            "predict", inputs, [ahead, ca.vertcat(system.interval.pack(**interval._asdict()), error)], self._compiler
        )

    def _require_doubt(self, belief: Array, reading: Array) -> None:
        """Raise if the innovation's covariance is finite but singular, which takes outputs that share noises."""
        if not self.model.output_noises:
            return
        system, prior = self.systems[0], self.layout.read(ca.SX(belief))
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
        return self.systems[0].fault(belief[self.layout["mean"]], u, "algebraic", *functions)

    def _failure(self, what: str, fault: str | None, belief: Array) -> SolverError:
        if fault is None:
            where = point(self.model.states, belief[self.layout["mean"]])
            fault = f"the model overflows or is undefined near {where}"
        remedy = "Give the states bounds that keep the model defined, or start from a closer x0 and a smaller P0."
        if self.model.algebraic_states:
            remedy += " The guess in algebraic_states must suit all states that the plant passes through."
        return SolverError(f"{what} is not finite: {fault}. {remedy}")


def prior_of(model: Model) -> Belief:
    return Belief(ca.SX(model.x0), ca.sparsify(ca.SX(lower_root(model.P0))))
