"""A recursion along any number of stages. CasADi's own takes more than linear time and memory to build."""

from collections.abc import Sequence

import casadi as ca

from mhe.arrays import Array
from mhe.runtime.kernel import Buffered

# So many stages go into one call, which makes the cost of the call nothing beside theirs.
_PIECE = 128


class Chain:
    """``stage`` takes dense columns ``(carried, *given)`` to ``(carried, *results)``. In C it is a plain loop."""

    def __init__(self, stage: ca.Function, stages: int) -> None:
        self.stage = stage
        self.stages = stages
        sizes = {first: min(_PIECE, stages - first) for first in range(0, stages, _PIECE)}
        built = {size: Buffered(stage.mapaccum(size, {"base": _PIECE})) for size in set(sizes.values())}
        self._pieces = [(slice(first, first + size), built[size]) for first, size in sizes.items()]

    def run(self, carried: Array, given: Sequence[Array], results: Sequence[Array]) -> bool:
        """Fill ``results`` from ``given``, which all have a row per stage, and pass ``carried`` along in place.

        It tells whether all stages could be evaluated.
        """
        for rows, piece in self._pieces:
            piece.load(carried, *(table[rows] for table in given))
            if not piece.attempt():
                return False
            for table, found in zip(results, piece.outputs[1:], strict=True):
                table[rows] = found
            carried[...] = piece.outputs[0].reshape(-1, len(carried))[-1]
        return True
