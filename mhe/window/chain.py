"""A recursion along any number of stages. CasADi's own takes more than linear time and memory to build."""

from collections.abc import Sequence

import casadi as ca

from mhe.arrays import Array
from mhe.runtime.kernel import Buffered

# So many stages go into one call, which makes the cost of the call nothing beside theirs.
_PIECE = 128


class Chain:
    """``stage`` takes dense columns ``(carried, *given)`` to ``(carried, *results)``."""

    def __init__(self, stage: ca.Function, stages: int) -> None:
        sizes = [min(_PIECE, stages - first) for first in range(0, stages, _PIECE)]
        built = {size: Buffered(stage.mapaccum(size, {"base": _PIECE})) for size in set(sizes)}
        self._pieces = [(slice(i * _PIECE, i * _PIECE + size), size, built[size]) for i, size in enumerate(sizes)]

    def __call__(self, carried: Array, given: Sequence[Array], results: Sequence[Array]) -> Array:
        """Fill ``results`` from ``given``, which all have a row per stage. Returns what the last stage carries on."""
        for rows, size, piece in self._pieces:
            piece.load(carried, *(table[rows] for table in given))
            piece.evaluate()
            for table, found in zip(results, piece.outputs[1:], strict=True):
                table[rows] = found
            carried = piece.outputs[0].reshape(size, -1)[-1]
        return carried.copy()
