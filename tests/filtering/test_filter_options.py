"""The papers' variants of the filters, against closed forms and plainly written versions."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, bent_output, bent_step, walk
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.optimize import minimize
from textbook import Kalman, jacobian, moments, sigma_points

import mhe
from models import batch_reactor, cascade


def product(a, b, P):
    """Solberg's mean and variance of a product of Gaussians."""
    return a * b + P[0][1], a**2 * P[1][1] + b**2 * P[0][0] + 2 * a * b * P[0][1] + P[0][0] * P[1][1] + P[0][1] ** 2


def test_propagate_linearises():
    P = np.array([[0.01, 0.004], [0.004, 0.02]])
    mean, covariance = mhe.propagate(lambda x: [x[0] * ca.cos(x[1]), x[0] * ca.sin(x[1])], [2, 0.5], P)
    J = jacobian(lambda x: np.array([x[0] * np.cos(x[1]), x[0] * np.sin(x[1])]), np.array([2, 0.5]))
    assert_allclose(mean, [2 * np.cos(0.5), 2 * np.sin(0.5)])
    assert_allclose(covariance, J @ P @ J.T)


def unpacked(x):
    a, b = x
    return a + 2 * b


@pytest.mark.parametrize(
    ("function", "mean"),
    [(unpacked, [1, 2]), (lambda x: ca.DM([[1, 2]]) @ x, [1, 2]), (lambda x: x.a + 2 * x.b, {"a": 1, "b": 2})],
)
def test_propagate_takes_each_spelling_and_a_singular_covariance(function, mean):
    assert_allclose(np.ravel([*map(np.ravel, mhe.propagate(function, mean, np.ones((2, 2))))]), [5, 9])


def test_the_second_order_gives_the_product_formula_and_the_first_warns():
    P = [[2, 0.7], [0.7, 1]]
    mean, variance = mhe.propagate(lambda x: x[0] * x[1], [0.3, -0.2], P, order=2)
    assert_allclose([mean[0], variance[0, 0]], product(0.3, -0.2, P))
    with pytest.warns(UserWarning, match="loses 97% of the variance of result 0"):
        mhe.propagate(lambda x: x[0] * x[1], [0.3, -0.2], P)
    # The square of a standard normal is chi-square, and uncorrelated with it.
    assert_allclose(mhe.propagate(lambda x: [x**2, x], 0, 1, order=2).covariance, np.diag([2, 1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda x: ca.sqrt(x), -1, 1), "no finite value or derivative at x1 = -1"),
        ((lambda x: x, [1, 2], np.eye(3)), "must be 2 by 2"),
        ((lambda x: max(x[0], 0), [1], 1), "ca.fmax"),
    ],
)
def test_propagate_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        mhe.propagate(*arguments)


def test_the_second_order_filter_on_a_product():
    model = bent().replace(step=lambda x, u, p: [x.a * x.b, x.b], output=lambda x, u, p: [x.a * x.b])
    mean, variance = product(*model.x0, model.P0)
    ahead = mhe.EKF(model, order=2).predict()
    assert_allclose([ahead.x[0], ahead.P[0, 0]], [mean, variance + model.Q[0, 0]])
    gain = model.P0 @ model.x0[::-1] / (variance + model.R[0, 0])
    assert_allclose(mhe.EKF(model, order=2).update(1.5).x, model.x0 + gain * (1.5 - mean))


@pytest.mark.parametrize("sequential", [False, True])
def test_solberg_s_example_is_the_textbook_filter(sequential):
    def step(z):
        first = z[2] * z[0] + z[4]
        return np.array([first, z[3] * z[1] + (z[0] + first) / 2, z[2], z[3]])

    model, log = cascade.model, mhe.simulate(cascade.plant, 40, seed=0)
    kf, rows = Kalman(model.x0, model.P0), []
    for y in log.y:
        kf.update(y, np.eye(2, 4), model.R)
        rows.append(kf.x)
        A, G = np.hsplit(jacobian(step, np.append(kf.x, 0)), [4])
        kf.predict(A, model.Q[0, 0] * G @ G.T, step(np.append(kf.x, 0)) - A @ kf.x)
    result = mhe.EKF(model, sequential=sequential).run(log)
    assert_allclose(result.x, rows, atol=1e-10)
    assert result.log_likelihood == pytest.approx(kf.log_likelihood)


def test_one_at_a_time_linearises_again_for_each_channel():
    model = walk(outputs=["x", "square"], output=lambda x, u, p: [x.x, x.x**2])
    # The first channel gives x = 1 and P = 1/2; there the second has slope 2 and innovation 3.
    assert_allclose(mhe.EKF(model, sequential=True).update([2, 4]).x, 1 + 3 / 3)
    assert_allclose(mhe.EKF(model).update([2, 4]).x, 1)


def test_the_hybrid_filter_solves_the_moment_equations():
    model = batch_reactor.model.replace(x0=[0.5, 0.3, 0.1], P0=0.01, Qc=0.02)
    k = type("Constants", (), dict(model.parameters))

    def rate(x):
        return np.array(batch_reactor.ode(type("State", (), dict(zip(model.states, x, strict=True))), None, k))

    def rates(t, z):
        A, P = jacobian(rate, z[:3]), z[3:].reshape(3, 3)
        return np.append(rate(z[:3]), A @ P + P @ A.T + model.Qc)

    end = solve_ivp(rates, (0, 0.25), np.append(model.x0, model.P0), rtol=1e-11, atol=1e-13).y[:, -1]
    ahead = mhe.EKF(model).predict()
    assert_allclose(np.append(ahead.x, ahead.P), end, atol=1e-7)


@pytest.mark.parametrize("clip", [False, True])
def test_the_augmented_filter(clip):
    model = bent(bounds={"b": (0, None)})
    points, Wm, Wc = sigma_points(np.append(model.x0, [0, 0, 0]), block_diag(model.P0, model.Q, model.R))
    X = np.array([bent_step([z[0], max(z[1], 0) if clip else z[1]]) + z[2:4] for z in points])
    Y = np.array([bent_output(x) for x in X]) + points[:, 4:]
    (x, P), (y, S), cross = moments(X, X, Wm, Wc), moments(Y, Y, Wm, Wc), moments(X, Y, Wm, Wc)[1]
    result = mhe.UKF(model, augmented=True, clip=clip).run([np.nan, 1.2])
    assert_allclose(result.x[1], x + cross @ (1.2 - y) / S[0])
    assert_allclose(result.P[1], P - cross @ cross.T / S)


def test_the_qp_correction_solves_a_qp_for_each_point():
    C, y = np.array([1, 2]), -0.5
    model = bent(bounds={"a": (0, None), "b": (0, None)}).replace(output=lambda x, u, p: [x.a + 2 * x.b])
    points, Wm, Wc = sigma_points(model.x0, model.P0)

    def solved(point):
        def cost(z):
            return (z - point) @ np.linalg.solve(model.P0, z - point) + (y - C @ z) ** 2 / 0.05

        return minimize(cost, [1, 1], method="SLSQP", bounds=[(0, None)] * 2, tol=1e-14).x

    moved = np.array([solved(point) for point in points])
    x, P = moments(moved, moved, Wm, Wc)
    K = model.P0 @ C / (C @ model.P0 @ C + 0.05)
    estimate = mhe.UKF(model, constrain="qp").update(y)
    assert_allclose(estimate.x, x, atol=1e-6)
    assert_allclose(estimate.P, P + 0.05 * np.outer(K, K), atol=1e-6)


def test_the_projection_where_bounds_tie():
    P = np.eye(5) + 2
    model = mhe.Model.linear(np.eye(5), x0=0.5, P0=2 * P, Q=1, R=2 * P)
    model = model.replace(bounds=dict.fromkeys(model.states, (0, 1)))
    mean, x = np.array([1, 0, -2, 0, 3]), np.array([1, 0, 0, 0, 1])
    # The slope inv(P) (x - mean) is (0, 0, 2, 0, -2): x is the minimum, and three of its bounds carry no force.
    assert_allclose(mhe.EKF(model, constrain=True).update(2 * mean - 0.5).x, x, atol=1e-9)


def test_the_projection_where_the_fast_solver_gives_up(monkeypatch):
    def give_up(*_, **__):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr("scipy.optimize.nnls", give_up)
    model = bent(x0=[-0.3, 0.4], bounds={"a": (0, None)})
    assert_allclose(mhe.EKF(model, constrain=True).update(np.nan).x, [0, 0.4 + 0.3 * 0.1 / 0.3], atol=1e-9)


def test_a_prior_from_bounds():
    model = bent(**mhe.prior_from_bounds({"a": (0, 1), "b": (-4, 2)}, factor=2))
    assert_allclose(model.x0, [0.5, -1])
    assert_allclose(model.P0, np.diag([0.5, 18]))
    with pytest.raises(mhe.ModelError, match="'a' are open"):
        mhe.prior_from_bounds({"a": (0, None)})


@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF, lambda model: mhe.MHE(model, 2)])
def test_noise_from_the_parameters_covariance(make):
    model = walk(step=lambda x, u, p: [p.a * x.x + p.b], parameters={"a": 0.5, "c": 9, "b": 1}, x0=3, P0=0)
    # Jp is (x, 1) = (3, 1).
    noisy = model.with_parameter_noise([[2, -1], [-1, 4]], ["a", "b"], factor=10)
    assert make(noisy).predict().P[0, 0] == pytest.approx(10 * (18 - 6 + 4))


def test_noise_from_a_parameter_that_acts_through_an_algebraic_state():
    model = walk(
        ode=lambda x, u, p, w: [x.z + w.w],
        noises=["w"],
        algebraic=lambda x, u, p: [2 * x.z - p.k**2],
        algebraic_states={"z": 0},
        parameters={"k": 3},
        P0=0,
    )
    assert mhe.EKF(model.with_parameter_noise({"k": 0.5})).predict(dt=2).P[0, 0] == pytest.approx(3**2 * 0.5 * 2)
