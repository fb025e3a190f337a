"""What a kind of estimator adds to the filter step that all of them take."""

from abc import ABC, abstractmethod
from typing import Any

from mhe.arrays import Array
from mhe.filtering.kernels import Filter, Prediction
from mhe.history.state import OK, Outcome, State
from mhe.runtime.layout import Layout
from mhe.window.window import Window


class Method(ABC):
    """It holds kernels and no state. They are not pickled: a copy of an estimator builds its own."""

    filter: Filter

    @abstractmethod
    def refine(self, state: State, filtered: Array, reading: Array) -> tuple[State, Outcome]:
        """The state after a reading, given the belief that the plain filter draws from it."""

    @abstractmethod
    def restrain(self, state: State, u: Array) -> tuple[State, Outcome]:
        """The state of a sample that has no reading, within whatever limits the estimator keeps."""

    @abstractmethod
    def stored(self) -> tuple[dict[str, Any], dict[str, Layout]]:
        """For a checkpoint: the settings that give a state its meaning, and the layouts of its arrays."""

    def first_window(self) -> Window | None:
        return None

    def follow(self, state: State, prediction: Prediction) -> tuple[Window | None, Outcome]:
        """The window that goes with a prediction from ``state``."""
        return None, OK
