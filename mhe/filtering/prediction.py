"""The filter that predicts by the model's own integrator, whose level it chooses for each interval."""

import casadi as ca
import numpy as np

from mhe.algebra.kalman import Rule
from mhe.algebra.system import Interval, System
from mhe.arrays import Array
from mhe.errors import NotFiniteError
from mhe.filtering.kernels import Filter, Prediction
from mhe.integration.step_control import EXACT, Choice, StepControl, control_of
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler, Target
from mhe.runtime.exports import Exports, Routine, given
from mhe.runtime.kernel import Buffered, Kernel
from mhe.runtime.layout import Layout


class FlowFilter(Filter):
    """A filter that predicts by the model's flow. ``control`` is None if there is no number of steps to choose."""

    def __init__(self, system: System, rule: Rule, compiler: Compiler) -> None:
        super().__init__(system, rule, compiler)
        self.control = control_of(system.flow, compiler)
        self._usual_Q = self._build_predictor(False, compiler)
        self._given_Q = self._build_predictor(True, compiler)
        self._takes_Q = compiler.target is not Target.EXPORT
        self._mean = self.layout["mean"]
        self._variances = self.layout.variances
        self._points = self._build_points(self.control, compiler) if self.control else None

    def _adopt(self, system: System) -> None:
        super()._adopt(system)
        self._drowned = drowned(self.model)

    def exports(self) -> Exports:
        system = self.system
        examples = {"belief": np.zeros(self.layout.size), "noise": given(system.n), "u": np.zeros(system.nu)}
        return super().exports() | {
            "choose": Routine(self.choose, examples),
            "predict": self._usual_Q,
            "predict_given": self._given_Q if self._takes_Q else None,
        }

    def predict(self, belief: Array, hint: int, u: Array, dt: float, root: Array | None) -> Prediction | None:
        choice = self.choose(belief, self._drowned, u, dt, hint)
        try:
            if choice.usable:
                arguments = belief, u, dt, choice.level
                ahead, interval = self._usual_Q(*arguments) if root is None else self._given_Q(*arguments, root)
                return Prediction(ahead, interval, choice)
        except NotFiniteError:
            pass
        if fault := self._fault(belief, u, "dynamics", "noise"):
            raise self._failure("The prediction", fault, belief)
        return None

    def choose(self, belief: Array, noise: Array, u: Array, dt: float, hint: int) -> Choice:
        """The integrator's level for the way from a belief. ``noise`` is what ``drowned`` gives."""
        if self.control is None:
            return EXACT
        if dt == 0:
            return Choice(0, hint)
        std = np.sqrt(belief[self._variances] + dt / self.model.dt * noise)
        choice = self.control.choose(belief[self._mean], std, u, dt, hint)
        if self._points is None or not choice.accurate:
            return choice
        # The sigma point at which the slopes differ most may need more than the mean does.
        self._points.load(belief, std, u, dt)
        points, changes = self._points.outputs
        if not self._points.attempt() or not changes.max() > 1:
            return choice
        worst = int(changes.argmax())
        return self.control.choose(points[worst], std, u, dt, choice.level, lower=False)._replace(hint=choice.hint)

    def _build_predictor(self, with_Q: bool, compiler: Compiler) -> Kernel:
        system, kind, noise = self.system, self._kind, Layout(root=ca.Sparsity.lower(self.system.nw))
        packed, u = self.layout.symbol("belief", kind), kind.sym("u", system.nu)
        dt, level = kind.sym("dt"), kind.sym("level")
        belief, entries, system = self.layout.read(packed), noise.symbol("Q", kind), system.at(level).under(u)
        root = noise.unpack(entries)["root"] if with_Q else None
        interval = Interval(u, dt, system.noise_root(belief.mean, u, dt, root))
        outputs = [
            self.layout.write(self.rule.predict(system, belief, interval), system.box),
            system.interval.pack(**interval._asdict()),
        ]
        inputs = [packed, u, dt, level, *[entries] * with_Q]
        return Kernel("predict_given" if with_Q else "predict", inputs, outputs, compiler)

    def _build_points(self, control: StepControl, compiler: Compiler) -> Buffered | None:
        system, kind = self.system, self._kind
        packed = self.layout.symbol("belief", kind)
        rest = [kind.sym("std", system.n), kind.sym("u", system.nu), kind.sym("dt")]
        if (points := self.rule.points(system.under(rest[1]), belief := self.layout.read(packed))) is None:
            return None
        changes = control.change()(points, belief.mean, *rest).T
        function = ca.Function("points", [packed, *rest], [ca.densify(points), ca.densify(changes)])
        return Buffered(compiler(function))


def drowned(model: Model) -> Array:
    """The variance that each state gains per ``dt`` for certain. An error of integration below that does not matter."""
    return np.zeros(len(model.states)) if model.Q is None or model.noises else model.Q.diagonal().copy()
