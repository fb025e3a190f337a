"""The window problem against the same problem written in NumPy, by single shooting, and solved by SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, bent_output, bent_step, every_mhe, every_solver, walk
from scipy.optimize import minimize
from textbook import jacobian

import mhe

Y = np.array([0.9, 0.1, -0.4, -0.3, 0.2, 1.1, 1.5])
BOUNDS = {"a": (0.15, 0.8), "b": (None, 0.35)}


def shoot(model, y, centre, P, limits, output=lambda x, y: y - bent_output(x)[0]):
    """The optimal states. ``limits(states, w, v)`` are kept non-negative, and ``output`` gives v."""

    def unroll(z):
        states, w = [z[:2]], z[2:].reshape(-1, 2)
        for noise in w:
            states.append(bent_step(states[-1]) + noise)
        return np.array(states), w, np.array([output(x, yk) for x, yk in zip(states, y, strict=True) if yk == yk])

    def cost(z):
        states, w, v = unroll(z)
        arrival = (states[0] - centre) @ np.linalg.solve(P, states[0] - centre)
        return np.array([arrival + np.sum(w**2 / model.Q.diagonal()) + np.sum(v**2) / model.R[0, 0]]) / 100

    def room(z):
        return np.concatenate([np.ravel(each) for each in limits(*unroll(z))])

    constraints = {"type": "ineq", "fun": room, "jac": lambda z: jacobian(room, z)}
    start = np.append(centre, np.zeros(2 * len(y) - 2))
    options = {"ftol": 1e-16, "maxiter": 500}
    result = minimize(cost, start, jac=lambda z: jacobian(cost, z)[0], constraints=constraints, options=options)
    assert np.sum(room(result.x) < 1e-9) >= 1, "the case must have an active constraint"
    return unroll(result.x)[0]


def box(x, w, v):
    return [x[:, 0] - 0.15, 0.8 - x[:, 0], 0.35 - x[:, 1]]


@every_solver
@pytest.mark.parametrize(
    ("changes", "options", "limits"),
    [
        ({"bounds": BOUNDS}, {}, box),
        ({}, {"w_bounds": {"a": (-0.1, 0.12)}}, lambda x, w, v: [w[:, 0] + 0.1, 0.12 - w[:, 0]]),
        ({}, {"w_bounds": (0, None)}, lambda x, w, v: [w]),
        ({}, {"v_bounds": (-0.3, 0.25)}, lambda x, w, v: [v + 0.3, 0.25 - v]),
        ({"constraints": lambda x, u, p: [x.a**2 + x.b**2 - 0.8]}, {}, lambda x, w, v: [0.8 - (x**2).sum(1)]),
    ],
    ids=["x", "w by name", "w", "v", "constraints"],
)
def test_a_growing_window_with_active_limits(changes, options, limits, solver):
    model = bent(**changes)
    result = mhe.MHE(model, 10, solver=solver, **options).run(Y)
    assert set(result.status) == {"ok"}
    assert_allclose(result.window[-1], shoot(model, Y, model.x0, model.P0, limits), atol=1e-6)


@every_solver
def test_a_sliding_window_under_the_riccati_arrival_cost(solver):
    model, horizon = bent(bounds=BOUNDS), 3
    result = mhe.MHE(model, horizon, solver=solver).run(Y)
    P = model.P0
    for x in result.x[: len(Y) - horizon - 1]:
        A, C = jacobian(bent_step, x), jacobian(bent_output, x)
        P = A @ P @ A.T + model.Q - A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + model.R) @ C @ P @ A.T
        centre = bent_step(x)
    assert_allclose(result.window[-1], shoot(model, Y[-horizon - 1 :], centre, P, box), atol=1e-6)
    assert (result.x >= model.lower).all()
    assert (result.x <= model.upper).all()


@every_solver
def test_multiplicative_sensor_noise(solver):
    model = bent(bounds=BOUNDS).replace(output=lambda x, u, p, v: [(2 + x.a) * (1 + v.e)], output_noises=["e"], R=0.004)
    y = Y + 2
    y[5] = np.nan
    expected = shoot(model, y, model.x0, model.P0, box, output=lambda x, y: y / (2 + x[0]) - 1)
    assert_allclose(mhe.MHE(model, 10, solver=solver).run(y).window[-1], expected, atol=1e-6)


def test_smooth_solves_the_whole_log():
    model, y = bent(bounds=BOUNDS), np.tile(Y, 2)
    assert_allclose(mhe.smooth(model, y).x, shoot(model, y, model.x0, model.P0, box), atol=1e-6)


@every_solver
def test_a_prediction_across_a_bound_is_the_optimum_without_the_newest_reading(solver):
    # Minimise x² + (0 - x)² + w² subject to x - 2 + w >= -1: x = 1/3 and w = 2/3.
    estimator = mhe.MHE(walk(step=lambda x, u, p: [x.x - 2], bounds={"x": (-1, None)}), 3, solver=solver)
    estimator.update(0)
    assert_allclose(estimator.predict().window, [[1 / 3], [-1]], atol=1e-7)


@every_mhe
def test_the_window_grows_from_the_first_sample(make):
    estimator = make(walk())
    lengths = [len(window) for window in estimator.run(np.arange(13.0)).window]
    assert lengths == [min(k, estimator.horizon) + 1 for k in range(13)]


@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF])
def test_filters_ignore_bounds_unless_constrained(make):
    # The unconstrained update gives (-1, -0.5); lifting a by 1 lifts b by their regression coefficient, 0.5.
    model = mhe.Model.linear(
        np.eye(2), C=[1, 0], x0=0, P0=[[1, 0.5], [0.5, 1]], Q=1, R=1, bounds={"x1": (0, None), "x2": (-5, 5)}
    )
    assert_allclose(make(model).update(-2).x, [-1, -0.5])
    assert_allclose(make(model, constrain=True).update(-2).x, [0, 0], atol=1e-12)
    disc = model.replace(bounds=None, P0=[1, 0.5], x0=[2, 4], constraints=lambda x, u, p: x.x1**2 + x.x2**2 - 16)
    assert_allclose(make(disc, constrain=True).update(4).x, [2.4, 3.2], atol=1e-7)
