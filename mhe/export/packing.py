"""An estimator's numbers, its state and its report, as the fields of C structs. All their entries are doubles."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mhe.filtering.kernels import Filter
from mhe.filtering.prediction import drowned
from mhe.history.state import State
from mhe.runtime.layout import Layout

Fields = dict[str, ArrayLike]
#: The length of each field of a struct, or None for a single number.
Sizes = Mapping[str, int | None]
WINDOW = ("arrival", "data", "iterate", "schedule")


def numbers(kernels: Filter, blank: State) -> Fields:
    """The model's. ``blank`` is any state of the estimator."""
    model = kernels.model
    system = kernels.system
    return {
        "idle": system.equations.idle,  # a whole held input: the inputs, then what else the equations hold
        "lower": model.lower,
        "upper": model.upper,
        "drowned": drowned(model),
        "R": model.R,
        "usual": kernels.reading(np.zeros(system.ny), np.zeros(system.nu)),  # a reading of all channels, under that R
        "ranges": model._ranges,  # the sensors' lower ends, and then their upper ones
        "delays": list(model.delays.values()),
        "blank": () if blank.window is None else blank.window.columns.blank,  # the data of a new stage
    }


def fields(state: State) -> Fields:
    """Those of a state without its window. ``given`` tells whether it has had an input."""
    found: Fields = {name: getattr(state, name) for name in ("read", "level", "missed", "streaks", "belief", "mark")}
    found |= {"t": 0 if math.isnan(state.t) else state.t, "rows": len(state.past), "past": state.past}
    return found | {"given": state.u is not None, "u": () if state.u is None else state.u}


def window_fields(state: State) -> Fields:
    return {name: getattr(state.window, name, ()) for name in WINDOW}


def structs(kernels: Filter, blank: State, past: int) -> dict[str, Sizes]:
    """By their names in ``c/memory.h``. A state has room for so many ``past`` inputs."""
    model = kernels.model
    n = len(model.states)
    inputs = len(model.inputs)
    report: Sizes = {
        "x": n,
        "P": n * n,
        "z": len(model.algebraic_states),
        "innovation": kernels.report.size,
        "rejected": len(model.outputs),
        **dict.fromkeys(("iterations", "cost", "readings", "status", "local_cost")),  # of the window's solution
    }
    window = _sizes(window_fields(blank))
    scratch: Sizes = {
        **dict.fromkeys(("predicted", "filtered", "solved"), len(blank.belief)),
        **dict.fromkeys(("R", "factor"), model.R.size),
        "arrival": window["arrival"],
    }
    state = _sizes(fields(blank)) | {"u": inputs, "past": past * (1 + inputs)}
    own = _sizes(numbers(kernels, blank))
    return {"numbers": own, "state": state, "window": window, "report": report, "scratch": scratch}


def layout(*parts: Sizes) -> Layout:
    """The places of the doubles in these structs, one after the other."""
    return Layout(**{name: size or 1 for sizes in parts for name, size in sizes.items()})


def _sizes(found: Fields) -> dict[str, int | None]:
    return {name: np.size(value) if np.ndim(value) else None for name, value in found.items()}
