"""Both forms of each factorisation, against what defines it."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mhe.linalg import lapack, roots
from mhe.linalg.householder import factorize
from mhe.plugins import triangular


@pytest.mark.parametrize("seed", range(20))
def test_any_pattern_and_rank(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 7), rng.integers(6, 10)
    M = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < rng.uniform(0.2, 1))
    if seed % 3 == 0:
        M[-1] = 2 * M[0]
    numbers, z = ca.sparsify(ca.DM(M)), rng.normal(size=rows)
    symbol = ca.SX.sym("M", numbers.sparsity())
    factors = factorize(symbol)
    L, restored = (
        each.full() for each in ca.Function("f", [symbol], [factors.lower, factors.restore(ca.SX(z))])(numbers)
    )
    assert_allclose(L, np.tril(L))
    assert_allclose(L @ L.T, M @ M.T, atol=1e-13)
    assert_allclose(M @ restored.ravel(), L @ z, atol=1e-13)
    L, back = lapack.reflected(M, rows)
    assert_allclose(M @ back, np.tril(L), atol=1e-13)
    assert_allclose(back.T @ back, np.eye(rows), atol=1e-13)


def evaluated(kind, function, *matrices):
    symbols = [kind.sym("M", *np.shape(M)) for M in matrices]
    return ca.Function("f", symbols, [function(*symbols)])(*matrices).full()


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("rank", [2, 5])
def test_roots_of_singular_covariances_in_any_units(kind, rank):
    units = np.logspace(-9, 9, 5)[:, None]
    M = units * np.random.default_rng(rank).normal(size=(5, rank))
    P = M @ M.T
    L = evaluated(kind, triangular, M)
    for root in L, evaluated(kind, roots.cholesky, P), evaluated(kind, roots.symmetric_root, L):
        assert_allclose(root @ root.T / units / units.T, P / units / units.T, atol=1e-11)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_root_keeps_digits_that_its_square_loses(kind):
    assert abs(evaluated(kind, triangular, np.array([[1, 0], [1, 1e-10]]))[1, 1]) == pytest.approx(1e-10, rel=1e-6)


@pytest.mark.parametrize("shape", [(3, 5), (20, 12), (30, 30)])
def test_the_root_differentiates(shape):
    M, scale = np.random.default_rng(0).normal(size=shape), ca.SX.sym("scale")
    root = triangular(ca.SX.eye(shape[0]), scale * ca.DM(M))
    slope = ca.Function("f", [scale], [ca.jacobian(ca.sumsqr(root), scale)])
    # The sum of squares is the trace of I + scale² M M'.
    assert float(slope(1.5)) == pytest.approx(3 * np.sum(M**2))
