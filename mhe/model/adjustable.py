"""The equations that estimators run, and whether two models differ in nothing but their numbers."""

from collections.abc import Hashable
from dataclasses import fields
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from mhe.model.assembly import Assembly
from mhe.model.equations import Equations
from mhe.model.model import Model

_ASSEMBLED: WeakKeyDictionary[Model, Equations] = WeakKeyDictionary()


def adjustable(model: Model) -> Equations:
    """The model's equations, with the parameters, the process noise and the bounds as the last entries of ``u``."""
    if model not in _ASSEMBLED:
        _ASSEMBLED[model] = Assembly(model._arguments, model._assembly, adjustable=True).equations
    return _ASSEMBLED[model]


def form(model: Model) -> Hashable:
    """All that an estimator builds on, beside those numbers. Models of equal form can share what was built."""
    equations = adjustable(model)
    if equations.numeric:
        return model  # Its differences suit this model's numbers.
    parts = [getattr(equations, field.name) for field in fields(equations) if field.name != "numbers"]
    try:
        parts = [part.serialize() if isinstance(part, ca.Function) else part for part in parts]
    except RuntimeError:
        return model  # It calls a function that has no text, so it equals only itself.
    names = model.w_names, model.v_names, model.angles, model.quaternions, tuple(model.saturation)
    return *parts, *names, model.dt, model.integrator, np.append(model.x0, model.P0).tobytes()
