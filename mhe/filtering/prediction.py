"""The filter that predicts by the model's own integrator, whose effort it chooses for each interval."""

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Rule
from mhe.algebra.system import Interval, System
from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.filtering.kernels import Filter, Prediction
from mhe.integration.effort import EXACT, Choice, Effort, effort_of
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Buffered, Kernel
from mhe.runtime.layout import Layout
from mhe.runtime.portable import offer


class FlowFilter(Filter):
    """A filter that predicts by the model's flow. ``effort`` is None if there is no number of steps to choose."""

    def __init__(self, system: System, rule: Rule, compiler: Compiler) -> None:
        super().__init__(system, rule, compiler)
        self.effort = effort_of(system.flow, compiler)
        self._usual_Q, self._given_Q = (self._build_predictor(given, compiler) for given in (False, True))
        self._mean, self._variances = self.layout["mean"], self.layout.variances
        self._points = self.effort and self._build_points(self.effort, compiler)

    def _adopt(self, system: System) -> None:
        super()._adopt(system)
        self._drowned = drowned(self.model)

    def predict(self, belief: Array, hint: int, u: Array, dt: float, root: Array | None) -> Prediction | None:
        effort = EXACT if self.effort is None else self._choose(self.effort, belief, hint, u, dt)
        try:
            if effort.usable:
                given = belief, u, dt, effort.level
                ahead, interval = self._usual_Q(*given) if root is None else self._given_Q(*given, root)
                return Prediction(ahead, interval, effort)
        except NotFiniteError:
            pass
        if fault := self._fault(belief, u, "dynamics", "noise"):
            raise self._failure("The prediction", fault, belief)
        return None

    def _choose(self, effort: Effort, belief: Array, hint: int, u: Array, dt: float) -> Choice:
        if not dt:
            return Choice(0, hint)
        share = dt / self.model.dt
        std = np.sqrt(belief[self._variances] + (self._drowned if share == 1 else share * self._drowned))
        choice = effort.choose(belief[self._mean], std, u, dt, hint)
        if self._points and choice.accurate:
            # The sigma point at which the slopes differ most may need more than the mean does.
            self._points.load(belief, std, u, dt)
            self._points.evaluate()
            points, changes = self._points.outputs
            if changes[worst := changes.argmax()] > 1:
                return effort.choose(points[worst], std, u, dt, choice.level, ease=False)._replace(hint=choice.hint)
        return choice

    def _build_predictor(self, given: bool, compiler: Compiler) -> Kernel:
        system, kind, noise = self.system, self._kind, Layout(root=ca.Sparsity.lower(self.system.nw))
        packed, u = self.layout.symbol("belief", kind), kind.sym("u", system.nu)
        dt, level = kind.sym("dt"), kind.sym("level")
        belief, entries, system = self.layout.read(packed), noise.symbol("Q", kind), system.at(level).under(u)
        root = noise.unpack(entries)["root"] if given else None
        interval = Interval(u, dt, system.noise_root(belief.mean, u, dt, root))
        outputs = [
            self.layout.write(self.rule.predict(system, belief, interval), system.box),
            system.interval.pack(**interval._asdict()),
        ]
        inputs = [packed, u, dt, level, *[entries] * given]
        return Kernel("predict_given" if given else "predict", inputs, outputs, compiler)

    def _build_points(self, effort: Effort, compiler: Compiler) -> Buffered | None:
        system, kind = self.system, self._kind
        packed = self.layout.symbol("belief", kind)
        rest = [kind.sym("std", system.n), kind.sym("u", system.nu), kind.sym("dt")]
        if (points := self.rule.points(system.under(rest[1]), belief := self.layout.read(packed))) is None:
            return None
        changes = effort.change()(points, belief.mean, *rest).T
        function = ca.Function("points", [packed, *rest], [ca.densify(points), ca.densify(changes)])
        offer(outposts=function, OUTPOSTS=changes.numel())
        return Buffered(compiler(function))


def drowned(model: Model) -> Array:
    """The variance that each state gains per ``dt`` for certain. An error of integration below that does not matter."""
    return np.zeros(len(model.states)) if model.Q is None or model.noises else model.Q.diagonal().copy()
