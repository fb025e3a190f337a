"""What an estimator runs on, for each model that it has been given."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca

from mhe.errors import ModelError
from mhe.estimators.compiled import CompiledStepper
from mhe.estimators.method import Method
from mhe.estimators.reporting import Reporter
from mhe.estimators.stepping import Stepper
from mhe.export.blueprint import Blueprint
from mhe.export.native import Library, source_of
from mhe.filtering.gate import Gate
from mhe.history.timeline import Clock
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler, Jit, Target
from mhe.runtime.exports import Routine
from mhe.runtime.nodes import parts as functions_in
from mhe.runtime.quiet import heeding_signals
from mhe.runtime.size import is_large, outruns_loops
from mhe.translation.kernels import require_portable

# So many models, and so many forms of model, are kept ready.
_KEPT = 8


class Build(NamedTuple):
    """How an estimator's method is made. An ``obstacle`` says why it cannot be had in C.

    Under ``jit``, a method that runs ``whole`` in C does so. Any other has only its kernels compiled.
    """

    method: Callable[[Model, Compiler], Method]
    obstacle: str = ""
    whole: bool = True


class Parts(NamedTuple):
    model: Model
    stepper: Stepper
    reporter: Reporter
    clock: Clock


class Builder:
    """``parts`` gives those of a model. It builds only for a form that it has not met. A copy has met none."""

    def __init__(self, build: Build, jit: Any, gate: Gate | None) -> None:
        self._recipe, self._compiler = (build, jit if jit is Jit.KERNELS else bool(jit), gate), Compiler(bool(jit))
        self._built: list[Parts] = []
        self._form = lru_cache(_KEPT + 1)(self._form_of)
        self.parts = lru_cache(_KEPT)(self._parts)

    @heeding_signals()
    def _parts(self, model: Model) -> Parts:
        for parts in self._built:
            if parts.model is model:
                return parts
            if self._form(parts.model) == self._form(model):
                stepper = parts.stepper.of(model)
                return Parts(model, stepper, parts.reporter.of(stepper), parts.clock)
        self._built = [self._compiled(model) or self._build(model, self._compiler), *self._built[: _KEPT - 1]]
        return self._built[0]

    @heeding_signals()
    def blueprint(self, model: Model, target: Target) -> Blueprint:
        """What the C code for this model is made from. It raises if there can be none."""
        if obstacle := self._recipe[0].obstacle:
            raise ModelError(obstacle)
        if model.equations.numeric:
            raise ModelError(
                "A function marked mhe.numeric cannot be exported, because only Python can run it. "
                "Write it with CasADi's operations, or as a table with mhe.lookup."
            )
        for function in vars(model.equations).values():
            for part in functions_in(function) if isinstance(function, ca.Function) else ():
                require_portable(part)
        _, stepper, reporter, clock = self._build(model, Compiler(False, target))
        exports = stepper.exports(target) | reporter.exports() | {"steps": Routine(clock.steps)}
        return Blueprint(exports, stepper.method.filter, stepper.blank)

    def _build(self, model: Model, compiler: Compiler) -> Parts:
        build, _, gate = self._recipe
        stepper = Stepper(build.method(model, compiler), gate, compiler)
        return Parts(model, stepper, Reporter(stepper, compiler), Clock(model))

    def _compiled(self, model: Model) -> Parts | None:
        """Parts that take whole steps in C, if they may and that is the faster way."""
        (build, jit, _), size = self._recipe, (len(model.states), len(model.outputs))
        if not (jit is True and build.whole) or outruns_loops(*size):
            return None
        if is_large(*size) and model.equations.continuous and model.equations.affine:
            return None  # Python keeps the matrix exponential, which C would find again for each stage.
        try:
            blueprint = self.blueprint(model, Target.LIBRARY)
            library = self._compiler.library(source_of(blueprint))
        except ModelError:
            return None
        if library is None:
            return None
        plain = self._build(model, Compiler(False))
        stepper = CompiledStepper(plain.stepper, Library(library, blueprint))
        return plain._replace(stepper=stepper, reporter=plain.reporter.of(stepper))

    def _form_of(self, model: Model) -> Hashable:
        return self._built[0].stepper.method.form(model)

    def __reduce__(self) -> tuple[Any, ...]:
        return Builder, self._recipe
