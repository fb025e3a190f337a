"""Models in which what is to be fitted arrives as extra inputs, so that one filter serves all its values."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Expression
from mhe.model.assembly import square
from mhe.model.model import Model
from mhe.model.tracing import rewired
from mhe.model.values import Names, numbered


def over_parameters(model: Model, names: Names) -> Model:
    """The model with these parameters as its last inputs. Any that were unknowns leave the state."""
    theta = dict(zip(names, numbered("θ", len(names)), strict=True))
    definition = model._definition | rewired(
        model._definition, lambda u, p: (u, {n: u[theta[n]] if n in theta else p[n] for n in model.parameters})
    )
    gone = [i - len(model.unknowns) for i, name in enumerate(model.unknowns) if name in theta]
    for name in ("x0", "P0", "Q", "Qc"):
        for axis in range(np.ndim(definition[name])):
            definition[name] = np.delete(definition[name], gone, axis)
    leaving = {model.unknowns[i] for i in gone}
    definition["bounds"] = {name: pair for name, pair in definition["bounds"].items() if name not in leaving}
    definition["angles"] = tuple(name for name in model.angles if name not in leaving or name in model.outputs)
    unknowns = {name: it for name, it in model._unknowns.items() if name not in leaving}
    return Model._from(definition | {"inputs": (*model.inputs, *theta.values())}, unknowns)


def scaled_noise(model: Model, size: int, matrix: Callable[[Expression], Expression]) -> Model:
    """The model with ``size`` more inputs θ, and ``matrix(θ)`` as its process noise.

    If the model's noise is a function, that matrix is diagonal and holds the factors on its variances.
    """
    what, theta = "Qc" if model.equations.white else "Q", numbered("θ", size)
    function = model._definition[what]

    def noise(x: Any, u: Any, p: Any) -> Expression:
        Q = ca.SX(matrix(ca.vertcat(ca.SX(0, 1), *(u[name] for name in theta))))
        return ca.sqrt(Q) @ square(what, function(x, u, p), Q.shape[0]) @ ca.sqrt(Q) if callable(function) else Q

    return model.replace(inputs=(*model.inputs, *theta), **{what: noise})
