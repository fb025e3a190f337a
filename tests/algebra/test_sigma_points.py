"""Sigma points and the filters built on them, against the equations written out in NumPy."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, bent_output, bent_step
from scipy.linalg import block_diag, sqrtm
from textbook import Kalman, jacobian, moments, sigma_points

import mhe
from arrival_cost import FixedArrival, UKFArrival
from arrival_cost.ukf import step_lengths, weights
from mhe.algebra.box import Box
from mhe.linalg.roots import symmetric_root

Y = np.array([0.9, 0.5, 0.2, 0.4, 0.7, 1.1])


def value(expression):
    return ca.evalf(expression).full().squeeze()


def clipped(centre, columns, lower, upper, kappa):
    columns = np.hstack([columns, -columns])
    lengths = step_lengths(ca.SX(centre), ca.SX(columns), Box.of(lower, upper), np.sqrt(len(centre) + kappa))
    return value(lengths), centre + (columns * value(lengths)).T, value(weights(lengths, kappa))


def test_a_case_worked_from_the_paper():
    # n = 2 and kappa = 2, so a free step is 2. The column (1, 0.5), reversed, meets x1 = 0 after 0.5.
    # Then Sr = 6.5, a = 3 / (8 (6.5 - 10)) = -3/28, and b = 1/8 + 3/14 = 19/56.
    centre, columns = np.array([0.5, 3.0]), np.array([[1, 0], [0.5, 1]])
    lengths, points, weights = clipped(centre, columns, np.zeros(2), np.full(2, np.inf), kappa=2)
    assert_allclose(lengths, [2, 2, 0.5, 2])
    assert_allclose(points, [[2.5, 4], [0.5, 5], [0, 2.75], [0.5, 1]])
    assert_allclose(weights, np.array([19, 7, 7, 16, 7]) / 56)


@pytest.mark.parametrize("seed", range(10))
def test_points_stay_feasible_and_weights_sum_to_one(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 8)
    centre, columns, kappa = rng.uniform(0, 1, n), rng.normal(size=(n, n)), 3 - n
    _, points, weights = clipped(centre, columns, np.zeros(n), np.ones(n), kappa)
    assert points.min() > -1e-15
    assert points.max() < 1 + 1e-15
    assert weights.sum() == pytest.approx(1)
    lengths, _, weights = clipped(centre, columns, np.full(n, -99), np.full(n, 99), kappa)
    assert_allclose(lengths, np.sqrt(3))
    assert_allclose(weights, [kappa / 3] + [1 / 6] * 2 * n, atol=1e-14)


@pytest.mark.parametrize("n", [1, 2, 3, 5, 9])
def test_the_symmetric_root(n):
    S = ca.SX.sym("S", ca.Sparsity.lower(n))
    root = ca.Function("root", [S], [symmetric_root(S)])
    rng = np.random.default_rng(n)
    for _ in range(30):
        L = np.tril(rng.normal(size=(n, n))) * 10 ** rng.uniform(-4, 2, (n, 1)) * (rng.random(n) < 0.9)
        M, std = root(L).full(), np.linalg.norm(L, axis=1) + 1e-100
        assert_allclose(M, M.T, atol=1e-12)
        assert_allclose((M @ M - L @ L.T) / np.outer(std, std), 0, atol=1e-7)


@pytest.mark.parametrize(("kind", "root"), [("symmetric", sqrtm), ("cholesky", np.linalg.cholesky)])
def test_the_ukf_arrival_cost_follows_equations_15_to_20(kind, root):
    model, kappa, n = bent(bounds={"a": (0, None), "b": (0.05, None)}), 1.0, 5
    lower, reach = np.array([0, 0.05, -np.inf, -np.inf, -np.inf]), np.sqrt(n + kappa)
    # At horizon 0, the estimate after a reading that tells nothing is the arrival cost itself.
    estimator = mhe.MHE(model, 0, UKFArrival(kappa, kind))
    filtered = estimator.run(Y).x
    shown = estimator.update(0, t=len(Y), R=1e30)

    def draw(x, P, Q):
        centre, columns = np.append(x, np.zeros(3)), block_diag(root(P), np.sqrt(Q), np.sqrt(model.R))
        s = np.vstack([columns.T, -columns.T])
        r = np.array([min([reach] + [(lower[j] - centre[j]) / d[j] for j in range(n) if d[j] < 0]) for d in s])
        a = (2 * kappa - 1) / (2 * (n + kappa) * (r.sum() - (2 * n + 1) * reach))
        b = 1 / (2 * (n + kappa)) - (2 * kappa - 1) / (2 * reach * (r.sum() - (2 * n + 1) * reach))
        assert r.min() < 0.9 * reach
        return np.vstack([centre, centre + r[:, None] * s]), a * np.append(0, r) + b

    points, W = draw(model.x0, model.P0, 0 * model.Q)
    chi = points[:, :2]
    for x in filtered:
        gamma = np.array([bent_output(each) for each in chi]) + points[:, 4:]
        P, Py, Pxy = (moments(a, b, W, W)[1] for a, b in [(chi, chi), (gamma, gamma), (chi, gamma)])
        points, W = draw(x, P - Pxy @ np.linalg.inv(Py) @ Pxy.T, model.Q)
        chi = np.array([bent_step(each[:2]) + each[2:4] for each in points])
    assert_allclose(shown.P, moments(chi, chi, W, W)[1], atol=1e-8)
    assert_allclose(shown.x, bent_step(filtered[-1]), atol=1e-7)


def test_an_indefinite_covariance_is_repaired_and_reported():
    model = mhe.Model(
        states=["x"], outputs=["y"], step=lambda x, u, p: x.x**2, output=lambda x, u, p: x.x, x0=0, P0=1, Q=0, R=1
    )
    # Points 0 and ±√0.5 with weights -1, 1, 1 map to 0 and 0.5: mean 1, variance -1 + 0.5.
    estimate = mhe.UKF(model, beta=0, kappa=-0.5).predict()
    assert "indefinite" in estimate.message
    assert_allclose(estimate.P, [[0.5]])


def test_ukf_matched_keeps_the_kalman_covariance_where_ukf_loses_it():
    A, C = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[1.0, 1.0]])
    model = mhe.Model.linear(A, C=C, x0=[0, 0.1], P0=1, Q=0.1, R=1, bounds={"x1": (0, 0.5), "x2": (0, None)})
    kf = Kalman(model.x0, model.P0)
    for k in range(len(Y)):
        if k:
            kf.predict(A, model.Q)
        kf.update(-Y[k : k + 1], C, model.R)
    assert_allclose(mhe.MHE(model, 1, "ukf-matched").run(-Y).P[-1], kf.P, atol=1e-9)
    assert np.abs(mhe.MHE(model, 1, "ukf").run(-Y).P[-1] - kf.P).max() > 0.02


def test_ukf_matched_gives_the_variance_of_a_square():
    model = mhe.Model(
        states=["x"], outputs=["y"], step=lambda x, u, p: x.x**2, output=lambda x, u, p: x.x, x0=1, P0=0.5, Q=0, R=1e30
    )
    for bounds in [None, {"x": (0.8, None)}]:
        result = mhe.MHE(model.replace(bounds=bounds), 0, "ukf-matched").run([0, 0])
        assert result.P[1] == pytest.approx(4 * 0.5 + 2 * 0.5**2)


def test_the_fixed_arrival_cost_takes_its_covariance():
    result = mhe.MHE(bent(R=1e30), 0, FixedArrival(P=[2, 3])).run(Y)
    assert_allclose(result.P[-1], np.diag([2, 3]), atol=1e-12)


def test_the_ekf_is_the_textbook_one():
    model = bent()
    kf, result = Kalman(model.x0, model.P0), mhe.EKF(model).run(Y)
    for k, y in enumerate(Y[:, None]):
        C = jacobian(bent_output, kf.x)
        kf.update(y, C, model.R, bent_output(kf.x) - C @ kf.x)
        assert_allclose(result.x[k], kf.x)
        assert_allclose(result.P[k], kf.P)
        A = jacobian(bent_step, kf.x)
        kf.predict(A, model.Q, bent_step(kf.x) - A @ kf.x)


@pytest.mark.parametrize(
    "options", [{}, {"alpha": 1e-2}, {"kappa": -1, "beta": 0}, {"kappa": 1, "root": "symmetric"}], ids=str
)
def test_the_ukf_is_the_textbook_one(options):
    model = bent()
    result, x, P = mhe.UKF(model, **options).run(Y), model.x0, model.P0
    options = options | {"root": sqrtm if "root" in options else np.linalg.cholesky}
    for k, y in enumerate(Y):
        points, *W = sigma_points(x, P, **options)
        outputs = np.array([bent_output(each) for each in points])
        (predicted, Py), (_, Pxy) = moments(outputs, outputs, *W), moments(points, outputs, *W)
        K = Pxy / (Py + model.R)
        x, P = x + K @ (y - predicted), P - K @ (Py + model.R) @ K.T
        assert_allclose(result.x[k], x, atol=1e-9)
        assert_allclose(result.P[k], P, atol=1e-9)
        points, *W = sigma_points(x, P, **options)
        ahead = np.array([bent_step(each) for each in points])
        x, P = moments(ahead, ahead, *W)
        P = P + model.Q
