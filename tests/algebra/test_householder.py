"""Both forms of the LQ factorisation, against what defines it."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mhe.algebra.householder import factorize, factorize_in_loops
from mhe.plugins import triangular


@pytest.mark.parametrize(("kind", "method"), [(ca.SX, factorize), (ca.MX, factorize_in_loops)])
@pytest.mark.parametrize("seed", range(20))
def test_any_pattern_and_rank(kind, method, seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 7), rng.integers(6, 10)
    M = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < rng.uniform(0.2, 1))
    if seed % 3 == 0:
        M[-1] = 2 * M[0]
    numbers, z = ca.sparsify(ca.DM(M)), rng.normal(size=rows)
    symbol = kind.sym("M", numbers.sparsity())
    factors = method(symbol)
    L, restored = (
        each.full() for each in ca.Function("f", [symbol], [factors.lower, factors.restore(kind(z))])(numbers)
    )
    assert_allclose(L, np.tril(L))
    assert_allclose(L @ L.T, M @ M.T, atol=1e-13)
    assert_allclose(M @ restored.ravel(), L @ z, atol=1e-13)


@pytest.mark.parametrize("shape", [(3, 5), (20, 30), (20, 12)])
def test_the_root_differentiates(shape):
    M, scale = np.random.default_rng(0).normal(size=shape), ca.SX.sym("scale")
    root = triangular(ca.SX.eye(shape[0]), scale * ca.DM(M))
    slope = ca.Function("f", [scale], [ca.jacobian(ca.sumsqr(root), scale)])
    # The sum of squares is the trace of I + scale² M M'.
    assert float(slope(1.5)) == pytest.approx(3 * np.sum(M**2))
