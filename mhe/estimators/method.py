"""What a kind of estimator adds to the filter step that all of them take."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Self

from mhe.arrays import Array
from mhe.filtering.equalities import Equalities
from mhe.filtering.kernels import Filter, Prediction
from mhe.history.state import OK, Outcome, State
from mhe.history.timeline import Jump
from mhe.model.adjustable import adjustable, form
from mhe.model.model import Model
from mhe.runtime.exports import Exports
from mhe.runtime.layout import Layout
from mhe.window.window import Window


class Method(ABC):
    """It holds kernels and no state. They are not pickled: a copy of an estimator builds its own."""

    filter: Filter
    equalities: Equalities | None

    def form(self, model: Model) -> Hashable:
        """The same for all models that one set of kernels can serve."""
        return form(model)

    def of(self, model: Model) -> Self:
        """The method of another model of the same form. It shares the kernels."""
        other = copy.copy(self)
        other.filter = self.filter.of(model, adjustable(model))
        return other

    @abstractmethod
    def refine(self, state: State, filtered: Array, reading: Array, ends: Array | None) -> tuple[State, Outcome]:
        """The state after a reading, from the plain filter's belief after it, and any saturated ``ends``."""

    @abstractmethod
    def free(self, state: State) -> bool:
        """Whether ``restrain`` would have nothing to do."""

    @abstractmethod
    def restrain(self, state: State, u: Array) -> tuple[State, Outcome]:
        """The state of a sample that has no reading, within whatever limits the estimator keeps."""

    @abstractmethod
    def stored(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        """For a checkpoint: the settings that give a state its meaning, and the layouts of its arrays."""

    @abstractmethod
    def exports(self) -> Exports:
        """What the method's own file of C needs."""

    def first_window(self, mean: Array, root: Array) -> Window | None:
        """The window of a first sample with this prior."""
        return None

    def jump(self, state: State, u: Array, jump: Jump, after: Array) -> tuple[Window | None, Outcome]:
        """The window that goes with a jump from ``state`` to the belief ``after``."""
        return None, OK

    def follow(self, state: State, prediction: Prediction) -> tuple[Window | None, Outcome]:
        """The window that goes with a prediction from ``state``."""
        return None, OK
