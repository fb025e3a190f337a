"""Running the fits' filter along a table of stages, with or without derivatives."""

import math
from collections.abc import Sequence
from functools import cache

import casadi as ca
import numpy as np

from mhe.arrays import Array
from mhe.model.values import Names
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel
from mhe.tuning.stage import Family, Stage

# Stages per call, which bounds the memory that a long log needs.
_CHUNK, _LARGE_CHUNK = 250, 10
# So many derivatives share one pass.
_TOGETHER = 8


class Passes:
    """Its methods give the named fields of ``Stage.step`` side by side, in a row for each row of the log."""

    def __init__(self, family: Family, stage: Stage, longest: int, looped: bool, compiler: Compiler) -> None:
        self._stage, self._compiler, system = stage, compiler, stage.system
        self._chunk = min(_LARGE_CHUNK if system.large else _CHUNK, longest)
        self._kernel, self._step = cache(self._build), cache(self._build_step)
        rough = system.large or system.flow.remembers or system.equations.numeric or looped
        size = stage.carried["theta"].stop
        #: The entries of θ that have no exact derivative.
        self.rough = np.array([rough or i in family.delays.values() for i in range(size)])
        self._together = math.ceil(size / math.ceil(size / _TOGETHER))

    def values(self, table: Array, theta: Array, fields: Names, rows: int, gated: bool = False) -> Array:
        return self._run(self._kernel(fields, 0, gated), self._first(theta), table, rows)

    def slopes(self, table: Array, theta: Array, fields: Names, rows: int, entries: Sequence[int]) -> list[Array]:
        """The derivatives of ``values`` with respect to these entries of θ."""
        found: list[Array] = []
        for start in range(0, len(entries), self._together):
            own, seeds = entries[start : start + self._together], np.zeros((self._together, self._stage.carried.size))
            seeds[range(len(own)), own] = 1
            kernel = self._kernel(fields, self._together, False)
            whole = self._run(kernel, np.append(self._first(theta), seeds), table, rows)
            found += np.hsplit(whole, self._together)[: len(own)]
        return found

    def _first(self, theta: Array) -> Array:
        return np.append(theta, self._stage.prior[len(theta) :])

    def _run(self, kernel: Kernel, carried: Array, table: Array, rows: int) -> Array:
        at, found = self._stage.row, np.full((rows + 1, kernel.outputs[1].size // self._chunk), np.nan)
        places = table[:, at["place"].start].astype(int)
        last = np.flatnonzero((places > 0) & (places <= rows))[-1] + 1
        for start in range(0, last, self._chunk):
            chunk = table[start : min(start + self._chunk, last)]
            if short := self._chunk - len(chunk):
                # Padding has no reading and no length, so it changes nothing.
                chunk = np.vstack((chunk, np.tile(chunk[-1], (short, 1))))
                chunk[-short:, : at["u"].start] = chunk[-short - 1 :, at["dt"]] = chunk[-short - 1 :, at["level"]] = 0
            carried, terms = kernel(carried, chunk)
            found[chunk[:, at["place"].start].astype(int)] = terms.reshape(self._chunk, -1)
        return found[1:]

    def _build_step(self, gated: bool) -> tuple[ca.Function, Names]:
        stage = self._stage
        carried, row = (layout.symbol("column", stage.system.kind) for layout in (stage.carried, stage.row))
        onward, found = stage.step(carried, row, gated)
        return ca.Function("stage", [carried, row], [onward, *found.values()]), tuple(found)

    def _build(self, fields: Names, directions: int, gated: bool) -> Kernel:
        stage, (whole, names) = self._stage, self._step(gated)
        carried, row = symbols = [layout.symbol("column", stage.system.kind) for layout in (stage.carried, stage.row)]
        onward, *found = whole.call(symbols, True)
        results = [onward, ca.vertcat(*(found[names.index(name)] for name in fields))]
        if directions:
            seeds = [stage.carried.symbol("seed") for _ in range(directions)]
            ahead, terms = zip(*ca.forward(results, [carried], [[seed] for seed in seeds]), strict=True)
            carried, results = ca.vertcat(carried, *seeds), [ca.vertcat(onward, *ahead), ca.vertcat(*terms)]
        step = ca.Function("stage", [carried, row], [ca.densify(result) for result in results])
        first, rows = ca.MX.sym("first", carried.numel()), ca.MX.sym("rows", row.numel(), self._chunk)
        path, terms = step.mapaccum(self._chunk)(first, rows)
        return Kernel("likelihood", [first, rows], [path[:, -1], terms], self._compiler)
