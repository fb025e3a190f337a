"""Equalities and quaternions, against a reduced model, SciPy's optimiser and a multiplicative EKF."""

from functools import partial

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import ESTIMATORS, SOLVERS, every_estimator, every_solver, walk
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation
from textbook import MultiplicativeEKF

import mhe

Y = [0.8, 0.7, 0.9, 0.6, 0.8, 0.7, 0.75, 0.9]
NAMES = ["qw", "qx", "qy", "qz"]
RATE = np.array([0.3, -0.2, 0.5])


def balance(**changes):
    settings = {"x0": 0.5, "P0": 0.04, "Q": 0.01, "R": 0.04, "equalities": lambda x, u, p: [x.x1 + x.x2 - 1]}
    return mhe.Model.linear(np.eye(2), changes.pop("B", None), changes.pop("C", [1, 0]), **settings | changes)


@every_estimator
def test_a_mass_balance(make):
    estimator = make(balance())
    result = estimator.run(Y)
    assert result.x[-1] == pytest.approx([0.775128, 1 - 0.775128], abs=1e-6)
    assert_allclose(result.P[-1], 0.011872 * np.array([[1, -1], [-1, 1]]), atol=1e-6)
    assert_allclose(estimator.predict().P, 0.016872 * np.array([[1, -1], [-1, 1]]), atol=1e-6)


def test_the_smoother_the_fit_and_the_checks_see_the_reduced_model():
    reduced, log = walk(x0=0.5, P0=0.02, Q=0.005, R=0.04), mhe.simulate(balance(), 400, seed=0)
    assert_allclose(log.x.sum(axis=1), 1)
    assert np.var(np.diff(log.x[:, 0])) == pytest.approx(0.005, rel=0.2)
    ours, theirs = mhe.smooth(balance(), Y), mhe.smooth(reduced, Y)
    assert_allclose(ours.x, np.hstack((theirs.x, 1 - theirs.x)), atol=1e-8)
    assert_allclose(ours.P[:, 1, 1], theirs.P[:, 0, 0], atol=1e-8)
    ours, theirs = mhe.fit_noise(balance(), log.y, Q="scale"), mhe.fit_noise(reduced, log.y)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-5)
    assert ours.values["Q[x1]"] == pytest.approx(2 * theirs.values["Q[x]"], rel=1e-3)
    assert mhe.diagnose(mhe.EKF(balance()).run(log)).passed


@every_estimator
def test_one_that_repeats_another_or_that_the_dynamics_keep_changes_nothing(make):
    twice = balance(equalities=lambda x, u, p: [x.x1 + x.x2 - 1, 2 - 2 * x.x1 - 2 * x.x2])
    kept = balance(Q=0.005 * np.array([[1, -1], [-1, 1]]))
    for model in twice, kept:
        result = make(model).run(Y)
        assert (set(result.status), result.x[-1, 0]) == ({"ok"}, pytest.approx(0.775128, abs=1e-6))


@every_estimator
def test_one_that_pins_a_state_to_an_input(make):
    result = make(balance(B=[0, 0], equalities=lambda x, u, p: [x.x2 - u.u1])).run([1, np.nan, 1], [5, 6, 7])
    assert set(result.status) == {"ok"}
    assert_allclose(result.x[:, 1], [5, 6, 7])
    assert result.x[-1, 0] == pytest.approx(0.875)


@pytest.mark.parametrize(
    "make", [partial(mhe.EKF, constrain=True), partial(mhe.UKF, constrain="qp"), *list(ESTIMATORS.values())[2:]]
)
def test_it_holds_together_with_bounds(make):
    result = make(balance(bounds={"x2": (0.3, None)})).run([2, 2, np.nan, 2])
    assert set(result.status) == {"ok"}
    assert result.x[:, 1].min() >= 0.3
    assert_allclose(result.x, [[0.7, 0.3]] * 4, atol=1e-7)


@every_estimator
def test_a_contradiction_is_flagged(make):
    estimate = make(balance(x0=[0.5, 0.7], P0=0)).update(0.5)
    assert (estimate.status, estimate.x.sum()) == ("fallback", pytest.approx(1, abs=1e-6))
    assert "equalities contradict" in estimate.message


def circle(**changes):
    return balance(C=np.eye(2), x0=[0.8, 0.5], equalities=lambda x, u, p: [x.x1**2 + x.x2**2 - 1], **changes)


@every_solver
def test_on_a_circle_the_window_is_the_minimum_over_its_angles(solver):
    y = np.array([[0.9, 0.7], [0.5, 0.8], [0.4, 1.2], [-0.1, 0.9]])

    def residuals(angles):
        x = np.column_stack((np.cos(angles), np.sin(angles)))
        return np.vstack(((x[0] - [0.8, 0.5]) / 0.2, np.diff(x, axis=0) / 0.1, (y - x) / 0.2)).ravel()

    angles = least_squares(residuals, np.ones(4), xtol=1e-14, ftol=1e-14).x
    window = mhe.MHE(circle(), 5, solver=solver).run(y).window[-1]
    assert_allclose(window, np.column_stack((np.cos(angles), np.sin(angles))), atol=2e-6)


@every_estimator
def test_a_curved_one_does_not_pass_for_a_reading_of_the_place_along_it(make):
    """With no process noise, the angle's variance after k readings is that of their mean."""
    model = circle(Q=0, P0=0.01, R=0.01)
    log = mhe.simulate(model, 40, seed=1)
    result = make(model).run(log)
    assert set(result.status) == {"ok"}
    assert_allclose(np.linalg.norm(result.x, axis=1), 1, atol=1e-9)
    assert np.trace(result.P[-1]) == pytest.approx(0.01 / 41, rel=0.1)
    best = log.y.sum(axis=0) + model.x0
    assert np.linalg.norm(result.x[-1] - best / np.linalg.norm(best)) < 0.2 * np.sqrt(0.01 / 41)


def turned(q, rate):
    (w, x, y, z), (a, b, c) = q, rate
    return [
        it / 2 for it in (-x * a - y * b - z * c, w * a + y * c - z * b, w * b + z * a - x * c, w * c + x * b - y * a)
    ]


def body(**changes):
    settings = {"ode": lambda x, u, p: turned(x, u), "x0": [1, 0, 0, 0], "P0": 1e-4, "Q": 1e-6, "R": 1e-4} | changes
    return mhe.Model(
        states=NAMES,
        inputs=list("abc"),
        outputs=NAMES,
        output=lambda x, u, p: list(x),
        quaternions=[NAMES],
        dt=0.1,
        **settings,
    )


def rotations(q):
    return Rotation.from_quat(np.roll(q, -1, axis=-1))


def degrees(a, b):
    return np.degrees((a.inv() * b).magnitude())


def turning(samples):
    truth = Rotation.from_rotvec(0.1 * np.arange(samples)[:, None] * RATE)
    y = np.roll(truth.as_quat(), 1, axis=1) + np.random.default_rng(0).normal(0, 0.01, (samples, 4))
    return truth, y * np.sign(y[:, :1])


@every_estimator
def test_a_turning_body_whose_reading_flips_its_sign(make):
    truth, y = turning(80)
    result, mekf = make(body()).run(y, RATE), MultiplicativeEKF(Rotation.identity(), [], 4e-4 * np.eye(3))
    assert set(result.status) == {"ok"}
    assert degrees(rotations(result.x), truth).max() < 2
    assert_allclose(np.linalg.norm(result.x, axis=1), 1, atol=1e-12)
    for k in range(80):
        mekf.update((mekf.attitude.inv() * rotations(y[k])).as_rotvec(), np.eye(3), 4e-4 * np.eye(3))
        assert degrees(rotations(result.x[k]), mekf.attitude) < 0.02
        assert np.trace(result.P[k]) == pytest.approx(np.trace(mekf.P) / 4, rel=0.02)
        mekf.predict(RATE, 0.1, 4e-6 * np.eye(3))


@every_estimator
def test_a_gyro_with_biases_and_two_directions_seen_from_the_body(make):
    directions = np.array([[0, 0, 1], [0.6, 0.8, 0]])

    def seen(x, u, p):
        w, v = x.qw, ca.vertcat(x.qx, x.qy, x.qz)
        return [it + 2 * ca.cross(v, ca.cross(v, it) - w * it) for it in map(ca.DM, directions)]

    model = mhe.Model(
        **{"states": [*NAMES, "ba", "bb", "bc"], "inputs": list("abc"), "outputs": [f"y{i}" for i in range(6)]},
        ode=lambda x, u, p, w: [*turned(x[:4], [u[i] - x[4 + i] + w[i] for i in range(3)]), 0, 0, 0],
        **{"noises": ["wa", "wb", "wc"], "output": seen, "quaternions": [NAMES], "dt": 0.1},
        **{"x0": [1, 0, 0, 0, 0, 0, 0], "P0": [1e-4] * 4 + [1e-3] * 3, "Q": 1e-4, "R": 1e-4},
    )
    log = mhe.simulate(model, 40, u=RATE, seed=0)
    result, mekf = (
        make(model).run(log),
        MultiplicativeEKF(Rotation.identity(), [0, 0, 0], np.diag([4e-4] * 3 + [1e-3] * 3)),
    )
    assert set(result.status) == {"ok"}
    for k in range(40):
        expected = mekf.attitude.inv().apply(directions)
        H = np.vstack([np.hstack((np.cross(np.eye(3), it), np.zeros((3, 3)))) for it in expected])
        mekf.update(log.y[k] - expected.ravel(), H, 1e-4 * np.eye(6))
        assert degrees(rotations(result.x[k, :4]), mekf.attitude) < 0.03
        assert np.abs((result.x[k, 4:] - mekf.others) / result.std[k, 4:]).max() < 0.1
        assert_allclose(result.std[k, 4:] ** 2, mekf.P.diagonal()[3:], rtol=0.03)
        mekf.predict(RATE, 0.1, np.diag([1e-6] * 3 + [0] * 3))


@pytest.mark.parametrize("x0", [[0, 1, 0, 0], [-1, 0, 0, 0], [3, -3, 3, 3]])
@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF, *(partial(mhe.MHE, horizon=3, solver=it) for it in SOLVERS)])
def test_the_attitude_is_found_from_any_guess_and_with_euler_steps(make, x0):
    truth, y = turning(12)
    model = body(ode=None, step=lambda x, u, p: x.vector + 0.1 * ca.vertcat(*turned(x, u)), x0=x0, P0=1)
    result = make(model).run(y, RATE)
    assert set(result.status) == {"ok"}
    assert degrees(rotations(result.x), truth)[1:].max() < 2
    assert (np.sum(result.x[1:] * result.x[:-1], axis=1) > 0).all()
    assert result.x[0] @ model.x0 > -0.2


def test_the_fit_has_the_likelihood_of_the_ekf():
    fit = mhe.fit_noise(body(x0=[1, 1, 0, 0], P0=1), y := turning(60)[1], RATE, Q="fixed", R="scale")
    assert fit.values["R[qw]"] == pytest.approx(1e-4, rel=0.2)
    assert fit.log_likelihood == pytest.approx(mhe.EKF(fit.model).run(y, RATE).log_likelihood, abs=1e-4)


def test_smoothing_it():
    truth, y = turning(80)
    result = mhe.smooth(body(), y, RATE)
    assert degrees(rotations(result.x), truth).max() < 1
    assert_allclose(np.linalg.norm(result.x, axis=1), 1, atol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: balance(equalities=lambda x, u, p: [x.x1 == 1]), "equalities returned a comparison"),
        (lambda: balance(equalities=lambda x, u, p: [1]), "does not depend on the states"),
        (lambda: body(x0=0), "x0 is zero for the quaternion"),
        (lambda: body(bounds={"qw": (0, None)}), "part of a quaternion"),
        (lambda: body(angles=["qw"]), "both angles and quaternions"),
        (lambda: body().replace(quaternions=NAMES), "must be a list such as"),
        (lambda: body().replace(quaternions=[["qw", "qx", "qy", "q"]]), "'q', which is not"),
        (lambda: mhe.simulate(balance(), 1, x0=[1, 1]), "x0 does not meet the equalities"),
    ],
)
def test_slips_are_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
