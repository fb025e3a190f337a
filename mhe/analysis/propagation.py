"""Pushing an uncertain value through any expression."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from mhe.algebra.second_order import curvature
from mhe.algebra.system import Belief
from mhe.arrays import Array, Expression
from mhe.errors import DataError, warn
from mhe.model import values
from mhe.model.domain import point
from mhe.model.model import Values
from mhe.model.tracing import trace


class Gaussian(NamedTuple):
    """A mean ``(n,)`` and its covariance ``(n, n)``."""

    mean: Array
    covariance: Array


def propagate(function: Callable[[Any], Any], mean: Values, covariance: Values, *, order: int = 1) -> Gaussian:
    """The mean and covariance of ``function(x)`` for a Gaussian ``x``.

    Args:
        function: Takes a CasADi column, which may also be unpacked, and returns an expression or a list of them.
            If ``mean`` is a dict, it takes entries by name instead, as a model's functions do.
        mean: ``(n,)``, or a dict by name.
        covariance: A scalar, a diagonal, a matrix, or a dict of variances. It may be singular.
        order: 1 linearises with the Jacobian, and warns if that misses most of a result's variance. 2 adds the terms
            of the Hessian, which makes it exact for products and other quadratics.
    """
    values.count("order", order, 1, 2)
    named = isinstance(mean, Mapping)
    names = tuple(mean) if isinstance(mean, Mapping) else values.numbered("x", values.as_array("mean", mean).size)
    if not names:
        raise DataError("mean is empty. Give a number for each entry of x.")
    centre = values.vector("mean", mean, names, error=DataError)
    S = values.lower_root(values.covariance("covariance", covariance, names, error=DataError))
    called = function if named or not callable(function) else lambda x: function(_Column(x.vector))
    graph = trace("function", called, {"x": dict(zip(names, centre.tolist(), strict=True))}, None).function

    x = graph.sx_in(0)
    value = ca.vec(graph(x))
    shift, extra = curvature(lambda x: ca.vec(graph(x)), Belief(x, ca.sparsify(ca.DM(S))))
    parts = ca.Function("moments", [x], [value, ca.jacobian(value, x) @ ca.sparsify(ca.DM(S)), shift, extra])
    y, root, shift, extra = (part.full() for part in parts(centre))
    if order == 2:
        y, root = y + shift, np.hstack((root, extra))
    if not (np.isfinite(y).all() and np.isfinite(root).all()):
        raise DataError(f"function has no finite value or derivative at {point(names, centre)}.")
    kept, lost = (root**2).sum(axis=1), (extra**2).sum(axis=1)
    for i in np.flatnonzero(lost > kept)[:1] if order == 1 else ():
        share = f"{100 / (1 + kept[i] / lost[i]):.0f}%"
        warn(f"Linearisation loses {share} of the variance of result {i}. Pass order=2.")
    return Gaussian(y.ravel(), root @ root.T)


class _Column(ca.SX):
    """A column that, like a model's ``x``, can also be unpacked."""

    def __iter__(self) -> Iterator[Expression]:
        return iter(ca.vertsplit(self))

    @property
    def vector(self) -> Expression:
        return ca.SX(self)
