"""The hand-written loops that stand in for LAPACK and SciPy, against those."""

import ctypes

import numpy as np
import pytest
from exported import STRICT, succeed
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment, lsq_linear

from mhe.export.blueprint import template

N, LIMITS = 5, 8
CALLS = """
void modes(double *M, double *parts) { eigenvalues(M, parts); }
void axes(double *P) { principal_axes(P); }
void left(double *E, double *residual, double *spare) { nonnegative_residual(E, residual, spare); }
void product(double *A, double *B, double *result) {
    const Call call = {5, 6, 2, A, B, 0, result, 0};
    twin_product(call);
}
static inline void twin_level(Call c) { (void)c; }
"""


@pytest.fixture(scope="module")
def call(tmp_path_factory):
    folder = tmp_path_factory.mktemp("numerics")
    sizes = {"STATES": N, "REACH": N, "LIMITS": LIMITS, "OUTPUTS": 1, "LOST": 1e-14, "TINY": 1e-140}
    text = template("base.c", "matrices.c", "twins.c", "modes.c", "nonnegative.c").substitute(sizes)
    (folder / "estimator.c").write_text(f"#include <math.h>\n{text}{CALLS}")
    succeed("gcc", "-std=c99", *STRICT, "-shared", "-fPIC", "estimator.c", "-o", "loops.so", "-lm", cwd=folder)
    library = ctypes.CDLL(str(folder / "loops.so"))
    return lambda name, *arrays: getattr(library, name)(*(ctypes.c_void_p(it.ctypes.data) for it in arrays))


def test_eigenvalues_in_any_units_and_of_a_cycle(call):
    rng = np.random.default_rng(0)
    for A in (np.roll(np.eye(N), 1, 0), np.triu(rng.normal(size=(N, N))), *rng.normal(size=(50, N, N))):
        units, parts = 10.0 ** rng.integers(-4, 5, N), np.zeros((2, N))
        call("modes", np.stack((A * units / units[:, None], A)), parts)
        distances = np.abs((parts[0] + 1j * parts[1])[:, None] - np.linalg.eigvals(A))
        assert distances[linear_sum_assignment(distances)].max() < 1e-7


def test_principal_axes_of_a_singular_covariance(call):
    S = np.random.default_rng(0).normal(size=(N, N - 1))
    call("axes", axes := S @ S.T)
    assert_allclose(axes.T @ axes, S @ S.T, atol=1e-12)
    assert_allclose(np.sort(np.square(axes).sum(axis=1)), np.linalg.eigvalsh(S @ S.T), atol=1e-12)


def test_nonnegative_least_squares(call):
    target = np.eye(N)[-1]
    for E in np.random.default_rng(0).normal(size=(100, LIMITS, N)):
        call("left", E, residual := np.zeros(N), np.zeros((N + 1) ** 2))
        assert_allclose(residual, target - E.T @ lsq_linear(E.T, target, (0, np.inf), "bvls").x, atol=1e-9)


def test_a_product_of_matrices_that_are_stored_by_columns(call):
    rng = np.random.default_rng(0)
    A, B, result = rng.normal(size=(6, 5)), rng.normal(size=(2, 6)), np.ones((2, 5))
    call("product", A, B, result)
    assert_allclose(result, B @ A)
