"""What an estimator runs on, for each model that it has been given."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

from mhe.estimators.method import Method
from mhe.estimators.reporting import Reporter
from mhe.estimators.stepping import Stepper
from mhe.filtering.gate import Gate
from mhe.history.timeline import Clock
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler

Build = Callable[[Model, Compiler], Method]
# So many models, and so many forms of model, are kept ready.
_KEPT = 8


class Parts(NamedTuple):
    model: Model
    stepper: Stepper
    reporter: Reporter
    clock: Clock


class Builder:
    """``parts`` gives those of a model. It builds only for a form that it has not met. A copy has met none."""

    def __init__(self, build: Build, jit: bool, gate: Gate | None) -> None:
        self._recipe, self._compiler = (build, jit, gate), Compiler(jit)
        self._built: list[Parts] = []
        self._form = lru_cache(_KEPT + 1)(self._form_of)
        self.parts = lru_cache(_KEPT)(self._parts)

    def _parts(self, model: Model) -> Parts:
        for parts in self._built:
            if parts.model is model:
                return parts
            if self._form(parts.model) == self._form(model):
                stepper = parts.stepper.of(model)
                return Parts(model, stepper, parts.reporter.of(stepper), parts.clock)
        (build, _, gate), compiler = self._recipe, self._compiler
        stepper = Stepper(build(model, compiler), gate, compiler)
        self._built = [Parts(model, stepper, Reporter(stepper, compiler), Clock(model)), *self._built[: _KEPT - 1]]
        return self._built[0]

    def _form_of(self, model: Model) -> Hashable:
        return self._built[0].stepper.method.form(model)

    def __reduce__(self) -> tuple[Any, ...]:
        return Builder, self._recipe
