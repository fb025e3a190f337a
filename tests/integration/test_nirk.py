"""The adaptive time updates, against exact solutions and SciPy."""

import logging
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import walk
from scipy.integrate import solve_ivp

import mhe
from mhe.integration.nirk import nirk_step
from models import stiff


def oscillator(x, *_):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]


VAN_DER_POL = mhe.Model(
    states=["a", "b"], outputs=["a"], ode=oscillator, output=lambda x, u, p: [x.a], x0=[2, 1], P0=0, Qc=0, R=1
)


def stepper(model, iterations):
    x, h = ca.SX.sym("x", len(model.states)), ca.SX.sym("h")
    return ca.Function("step", [x, h], nirk_step(model.equations, x, [], h, iterations))


def test_the_step_has_order_6_and_its_estimate_order_5():
    step, errors = stepper(VAN_DER_POL, 12), []
    exact = solve_ivp(lambda t, x: oscillator(x), (0, 2), [2, 1], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    for steps in (20, 40, 80):
        x = [2, 1]
        for _ in range(steps):
            x = step(x, 2 / steps)[0]
        errors.append([np.abs(x.full().ravel() - exact).max(), np.abs(step([2, 1], 0.4 / steps)[2].full()).max()])
    assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), [[6, 5]] * 2, atol=0.3)


def test_its_stability_function_is_the_pade_approximant():
    z = -1.7
    top, bottom = (1 + s / 2 + s**2 / 10 + s**3 / 120 for s in (z, -z))
    assert float(stepper(walk(ode=lambda x, u, p: [z * x.x]), 40)(1, 1)[0]) == pytest.approx(top / bottom, rel=1e-12)


def test_the_covariance_has_order_2():
    model = walk(ode=lambda x, u, p: [-x.x], Qc=3, P0=4)
    exact = 1.5 + 2.5 * np.exp(-2)
    errors = [mhe.EKF(model, integrator=mhe.NIRK(1, h)).predict().P[0, 0] - exact for h in (0.01, 0.005)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_an_interval_whose_errors_add_up_is_done_again(caplog):
    # Growth makes all local errors share a sign, so their sum passes the tolerance though none of them does.
    estimator = mhe.EKF(walk(ode=lambda x, u, p: [x.x], x0=1, dt=12), integrator=mhe.NIRK(1e-3))
    with caplog.at_level(logging.DEBUG, "mhe"):
        assert estimator.predict().x[0] == pytest.approx(np.exp(12), rel=1e-6)
        assert "starts the interval again" in caplog.text
        caplog.clear()
        estimator.reset()
        assert estimator.predict(dt=0.5).x[0] == pytest.approx(np.exp(0.5), abs=1e-3)
        assert not caplog.text


@pytest.mark.parametrize(("dt", "reference"), [(0.1, 1.6e-4), (0.25, 6.9e-3)])
def test_the_stiff_example_without_noise(dt, reference):
    estimator = mhe.EKF(stiff.model.replace(dt=dt), integrator=mhe.NIRK(longest_step=0.1))
    worst = max(abs((it := estimator.predict())["x3"] - np.exp(-25 * (it.t - 1) ** 2)) for _ in range(round(2 / dt)))
    assert worst < 1.5 * reference


@pytest.mark.parametrize("integrator", [mhe.NIRK(1e-8, 1e-3), mhe.CVODES(1e-9, 1e-12)])
def test_held_noise_a_q_per_call_and_a_copy(integrator):
    held = walk(ode=lambda x, u, p, w: [2 * w.w - x.x], noises=["w"], Q=3)
    estimator = pickle.loads(pickle.dumps(mhe.EKF(held, integrator=integrator)))
    assert estimator.predict().P[0, 0] == pytest.approx(np.exp(-2) + 3 * (2 - 2 * np.exp(-1)) ** 2, rel=1e-5)
    white = mhe.EKF(walk(ode=lambda x, u, p: [-x.x], Qc=100), integrator=integrator)
    assert white.predict(Q=2).P[0, 0] == pytest.approx(np.exp(-2) + 2, rel=1e-5)


@pytest.mark.parametrize("integrator", [mhe.NIRK(), mhe.CVODES()])
def test_a_blow_up_is_an_error_that_changes_nothing(integrator, capfd):
    estimator = mhe.EKF(walk(ode=lambda x, u, p: [x.x**2], x0=1, Qc=1), integrator=integrator)
    with pytest.raises(mhe.SolverError, match=r"blow-up|overflows"):
        estimator.predict(dt=2)
    assert estimator.predict(dt=0.5).x[0] == pytest.approx(2, rel=1e-3)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mhe.EKF(walk(), integrator=mhe.NIRK()), "an ode only"),
        (lambda: mhe.EKF(VAN_DER_POL, integrator=mhe.RK4()), "Others go to Model"),
        (lambda: VAN_DER_POL.replace(integrator=mhe.NIRK()), "go to the filter"),
        (lambda: mhe.EKF(VAN_DER_POL, integrator=mhe.NIRK(), order=2), "order=2"),
        (lambda: mhe.NIRK(0), "tolerance"),
    ],
)
def test_wrong_settings(build, message):
    with pytest.raises(mhe.ModelError, match=message):
        build()
