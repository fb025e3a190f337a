"""Translated C against the Python that it was made from, and what the translator refuses."""

import ctypes
import math
import runpy
from typing import NamedTuple

import numpy as np
import pytest
from exported import succeed
from numpy.testing import assert_allclose

from mhe import ModelError
from mhe.runtime.exports import Routine, python_only, read_only
from mhe.translation.program import Declarations, Program
from mhe.translation.values import UntranslatableError

WEIGHTS = (0.5, 2.0, 4.0)


class Pair(NamedTuple):
    low: float
    count: int = 0


class Part:
    """Each method takes a 3 by 4 array, which it may change, and a number."""

    def __init__(self):
        self.total = np.zeros(4)
        self.row = read_only([1, -2, 3, -4])
        self.missing = None
        self.filled = np.ones(2)

    def views(self, M: np.ndarray, a: float) -> float:
        column = M[:, 1]
        column *= a
        M[::-1, 2:] += self.row[:2]
        M[0] = np.where(M[1] > M[2], M[1], np.sqrt(np.abs(M[2])))
        return (M @ self.row).sum() + M.reshape(6, 2)[5, 0]

    def copies(self, M: np.ndarray, a: float) -> float:
        before = M.copy()
        first = M[0, 0]
        M[...] = a
        M[1] = 1, first, a, 4
        return before.max() + first

    def overlaps(self, M: np.ndarray, a: float) -> float:
        M[0, 1:] = M[0, :-1]
        M[1] -= M[1, ::-1]
        M[:, 0] = M[:, :3] @ M[:, 0]
        M[:, 3] += M.sum(axis=-1)
        M[2, :2] = M[2, 1], M[2, 0]
        pair = a, M[0, 0]
        a += 1
        return pair[0] * 10**12

    def reductions(self, M: np.ndarray, a: float) -> float:
        self.total[...] = np.square(M).sum(axis=0)
        M[:, 0] = M.argmax(axis=1)
        M[0, 1] = self.total.argmin()
        M[1, 1] = np.count_nonzero(a < M)
        M[2, 1] = (M[:, 2] > a).any() + 2 * (M[:, 3] > a).all()
        return self.total.min()

    def nans(self, M: np.ndarray, a: float) -> float:
        M[1, 1] = math.nan
        M[0] = M.max(), M.min(), max(a, M.item(1, 1)), min(M.item(1, 1), a)
        M[2] = np.maximum(M[1], a)
        M[2, 0] = M[1].argmax()
        return float(not M[1, 1] > a)

    def loops(self, M: np.ndarray, a: float) -> float:
        total = 0.0
        for k in range(1, len(M)):
            if M[k, 0] < 0:
                continue
            total += WEIGHTS[k] * M[k, k] + k / 2
        while abs(a) > 0.1:
            a /= 2
            if a < -0.2:
                break
        return total + a

    def records(self, M: np.ndarray, a: float) -> float:
        pair = self._lower(Pair(a), M.item(0, 0))
        if self.missing is not None:
            pair = self.missing.anything("at all")
        low, count = self._lower(pair, M.item(0, 1))
        log(f"{low}")
        return low + count

    def conditions(self, M: np.ndarray, a: float) -> float:
        """Only the operands that Python evaluates may count a call."""
        either = self._counted(M, a) or self._counted(M, -a)
        both = self._counted(M, a) and -1 < a < 1
        return (self._counted(M, a) if both else a) + either

    def _lower(self, pair: Pair, value: float) -> Pair:
        return pair._replace(low=value, count=pair.count + 1) if value < pair.low else pair

    def _counted(self, M: np.ndarray, a: float) -> bool:
        M[0, 0] += 1
        return a > 0

    def attribute(self, M: np.ndarray, a: float) -> None:
        self.missing = a

    def mask(self, M: np.ndarray, a: float) -> None:
        M[M[:, 0].argmax() :] = a

    def narrowing(self, M: np.ndarray, a: float) -> float:
        total = 0
        total += a
        return total

    def library(self, M: np.ndarray, a: float) -> float:
        return math.erf(a)

    def exception(self, M: np.ndarray, a: float) -> None:
        raise ValueError

    def values(self, M: np.ndarray, a: float) -> float:
        return self.filled[0]

    def constant(self, M: np.ndarray, a: float) -> None:
        self.row[0] = a


@python_only
def log(text):
    assert text


def translated(name):
    shared = Declarations()
    program = Program(shared, "Space")
    entry = program.entry(Routine(getattr(Part(), name), {"M": np.zeros((3, 4))}))
    fields = "".join(f"double {field}[{size}];" for field, size in program.fields.items())
    return "\n".join(
        [
            "#include <math.h>",
            "#include <string.h>",
            "static double square(double x) { return x * x; }",
            f"typedef struct {{ int none; {fields} }} Space;",
            *shared.records.values(),
            *shared.functions,
            f"double run(double *M, double a) {{ static Space s; return {entry}(&s, M, a); }}",
        ]
    )


TRANSLATED = ["views", "copies", "overlaps", "reductions", "nans", "loops", "records", "conditions"]


@pytest.mark.parametrize("name", TRANSLATED)
def test_c_gives_what_python_gives(name, tmp_path):
    (tmp_path / "part.c").write_text(translated(name))
    succeed("gcc", "-std=c99", "-shared", "-fPIC", "part.c", "-o", "part.so", "-lm", cwd=tmp_path)
    run = ctypes.CDLL(str(tmp_path / "part.so")).run
    run.argtypes, run.restype = [ctypes.c_void_p, ctypes.c_double], ctypes.c_double
    rng = np.random.default_rng(0)
    for a in rng.normal(size=50).tolist():
        M = rng.normal(size=(3, 4))
        theirs = M.copy()
        assert run(M.ctypes.data, a) == pytest.approx(getattr(Part(), name)(theirs, a), rel=1e-13)
        assert_allclose(M, theirs, rtol=1e-13)


REFUSED = {
    "attribute": "no state of its own",
    "mask": "ends of a slice",
    "narrowing": "a float is given where",
    "library": "erf",
    "exception": "Raise",
    "values": "holds values",
    "constant": "may be written",
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_would_mean_something_else_in_c_is_refused_with_its_line(name):
    with pytest.raises(UntranslatableError, match=REFUSED[name]) as caught:
        translated(name)
    assert f"Part.{name} to C: {__file__}, line" in caught.value.__notes__[0]


def test_a_file_that_has_changed_since_its_import_is_not_translated(tmp_path):
    (tmp_path / "old.py").write_text("def half(a: float) -> float:\n    return a / 2\n")
    half = runpy.run_path(tmp_path / "old.py")["half"]
    (tmp_path / "old.py").write_text("def half(a: float) -> float:\n    return a / 3\n")
    with pytest.raises(ModelError, match="has changed"):
        Program(Declarations(), "Space").entry(Routine(half))
