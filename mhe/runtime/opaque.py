"""A function that only runs on numbers, as a CasADi expression with slopes but no curvature."""

import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from mhe.arrays import Array, Expression
from mhe.runtime.differences import Differences
from mhe.runtime.nodes import Node, parts

_NUMBERS = itertools.count()
_OWNERS: "weakref.WeakValueDictionary[str, Opaque]" = weakref.WeakValueDictionary()
_LENT: set["Opaque"] = set()

#: A function's arguments and one seed, to a derivative: of its result, or for each argument.
Rule = Callable[..., list[Expression]]


class Opaque:
    """It is called on a column. Like a node, it must be kept for as long as any expression uses it.

    Only the columns of the Jacobian that a derivative needs are found. Going forward, the seed's zeros tell which. In
    reverse nothing does, so each entry but the ``usual`` ones gets its part through a call of its own, a ``tap``, whose
    value is zero. CasADi drops the calls whose results nobody reads.
    """

    def __init__(self, differences: Differences, usual: Sequence[bool]) -> None:
        self._differences, self._usual, (rows, n) = differences, usual, differences.shape
        none, nothing = ca.SX(n, 1), ca.SX.zeros(rows)
        # Of (z, taps), the value; of (z, seed), J seed; and of (z, mask, weights), the masked entries of J' weights.
        self._nodes = value, push, pull = (
            self._node(self._value, (n, rows), rows),
            self._node(self._push, (n, n), rows),
            self._node(self._pull, (n, n, rows), n),
        )
        value.ahead = lambda z, taps, dz, dtaps: [push(z, dz)]
        value.back = lambda z, taps, weights: [pull(z, ca.DM(usual), weights), weights]
        push.ahead = lambda z, seed, dz, dseed: [push(z, dseed)]
        push.back = lambda z, seed, weights: [none, pull(z, ca.DM.ones(n), weights)]
        pull.ahead = lambda z, mask, weights, dz, dmask, dweights: [pull(z, mask, dweights)]
        pull.back = lambda z, mask, weights, seed: [none, none, push(z, mask * seed)]

        def tapped(entry: Expression, z: Expression, mask: Expression, weights: Expression) -> list[Expression]:
            return [ca.dot(mask, pull(z, mask, weights)), none, none]

        self._derivatives = {
            "fwd1_tap": _derivative("fwd1_tap", lambda *_: [nothing], (1, n, n), rows, 1, forward=True),
            "adj1_tap": _derivative("adj1_tap", tapped, (1, n, n), rows, 1, forward=False),
        }
        symbols = [ca.SX.sym("argument", size) for size in (1, n, n)]
        self._tap = ca.Function("tap", symbols, [nothing], {"never_inline": True, "cache": self._derivatives})

    def __call__(self, z: Expression) -> Expression:
        masks = np.eye(z.numel())
        return self._nodes[0](z, sum(self._tap(z[j], z, masks[j]) for j, it in enumerate(self._usual) if not it))

    def _node(self, function: Callable[..., list[Array]], sizes: Sequence[int], rows: int) -> "_Ruled":
        node = _Ruled(function, [(size, 1) for size in sizes], [(rows, 1)], f"{function.__name__}_{next(_NUMBERS)}")
        _OWNERS[node.name()] = self
        return node

    def _value(self, z: Array, taps: Array) -> list[Array]:
        return [self._differences.value(z[:, 0])[:, None]]

    def _push(self, z: Array, seed: Array) -> list[Any]:
        which = seed.nonzero()[0].tolist()
        return [self._differences.columns(z[:, 0], which).T @ seed[which] if which else 0]

    def _pull(self, z: Array, mask: Array, weights: Array) -> list[Array]:
        which, rows, result = mask.nonzero()[0].tolist(), weights.nonzero()[0], np.zeros(z.shape)
        if rows.size:
            result[which] = self._differences.columns(z[:, 0], which)[:, rows] @ weights[rows]
        return [result]


class _Ruled(Node):
    """A node with one result, whose derivatives follow two rules."""

    differenced = False
    ahead: Rule
    back: Rule

    def has_forward(self, seeds: int) -> bool:
        return True

    def has_reverse(self, seeds: int) -> bool:
        return True

    def get_forward(self, seeds: int, name: str, *_: Any) -> ca.Function:
        return _derivative(name, self.ahead, [size for size, _ in self._inputs], self.nnz_out(0), seeds, forward=True)

    def get_reverse(self, seeds: int, name: str, *_: Any) -> ca.Function:
        return _derivative(name, self.back, [size for size, _ in self._inputs], self.nnz_out(0), seeds, forward=False)


def _derivative(name: str, rule: Rule, sizes: Sequence[int], rows: int, count: int, forward: bool) -> ca.Function:
    """As CasADi wants it: a function of the arguments, the result, and a column of each seed for each direction."""
    arguments = [ca.SX.sym("argument", size) for size in sizes]
    seeds = [ca.SX.sym("seed", size, count) for size in (sizes if forward else [rows])]
    columns = [rule(*arguments, *(seed[:, k] for seed in seeds)) for k in range(count)]
    results = [ca.horzcat(*parts) for parts in zip(*columns, strict=True)]
    # An argument without entries is not computed by the caller.
    used = {symbol.element_hash() for symbol in ca.symvar(ca.veccat(*results))}
    given = [*arguments, ca.SX.sym("result", rows), *seeds]
    needed = [it if any(entry.element_hash() in used for entry in it.nonzeros()) else ca.SX(*it.shape) for it in given]
    return ca.Function(name, needed, results)


def lent(function: ca.Function) -> ca.Function:
    """The function, for a user's own expressions. Nobody can tell how long those live, so what it calls is kept."""
    _LENT.update(opaque_in(function))
    return function


def opaque_in(*functions: ca.Function) -> set[Opaque]:
    """Those that these functions call."""
    if not _OWNERS:
        return set()
    names = (part.name() for function in functions for part in parts(function))
    return {owner for name in names if (owner := _OWNERS.get(name))}
