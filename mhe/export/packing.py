"""An estimator's numbers and its state, as the fields of the structs in ``c/memory.h``."""

import math
from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike

from mhe.filtering.kernels import Filter
from mhe.filtering.prediction import drowned
from mhe.history.state import State

Fields = dict[str, ArrayLike]


def numbers(kernels: Filter, blank: State) -> Fields:
    """Those of ``struct prefix_numbers``. ``blank`` is any state of the estimator."""
    model, system = kernels.model, kernels.system
    return {
        "idle": system.equations.idle,
        "lower": model.lower,
        "upper": model.upper,
        "drowned": drowned(model),
        "R": model.R,
        "usual": kernels.reading(np.zeros(system.ny), np.zeros(system.nu)),
        "ranges": model._ranges,
        "delays": list(model.delays.values()),
        "blank": () if blank.window is None else blank.window.columns.blank,
    }


def fields(state: State) -> Fields:
    """Those of ``struct prefix_state``, with its window's."""
    found: Fields = {name: getattr(state, name) for name in ("read", "level", "missed", "streaks", "belief", "mark")}
    found |= {"t": 0 if math.isnan(state.t) else state.t, "rows": len(state.past), "past": state.past}
    found |= {"given": state.u is not None, "u": () if state.u is None else state.u}
    if (window := state.window) is not None:
        found |= {"arrival": window.arrival, "data": window.data, "iterate": window.iterate} | asdict(window.doubt)
    return found
