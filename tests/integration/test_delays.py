"""Dead time, against closed forms and SciPy. The Kalman law has the linear cases with noise."""

import itertools

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_estimator, every_solver, walk
from scipy.integrate import solve_ivp

import mhe

T = np.arange(31.0)
STEP = 1.0 * (T >= 2)
RESPONSE = 2 * (1 - np.exp(-np.maximum(T - 4.3, 0) / 5))


def lag(gain=2, tau=5, dead=2.3, **changes):
    settings = {"delays": {"u": "dead"}, "Q": 0, "P0": 0, "R": 1e-4} | changes
    parameters = {"gain": gain, "tau": tau, "dead": dead}
    return walk(inputs=["u"], ode=lambda x, u, p: [(p.gain * u.u - x.x) / p.tau], parameters=parameters, **settings)


@every_estimator
def test_a_step_response(make):
    assert_allclose(make(lag()).run(np.full(31, np.nan), STEP).x[:, 0], RESPONSE, atol=1e-9)


@pytest.mark.parametrize("integrator", [mhe.NIRK(1e-8), mhe.CVODES(1e-10, 1e-12)])
def test_so_it_is_by_the_adaptive_filters(integrator):
    assert_allclose(mhe.EKF(lag(), integrator=integrator).run(RESPONSE, STEP).x[:, 0], RESPONSE, atol=1e-7)


def test_and_by_the_simulation_the_smoother_and_a_forecast():
    assert_allclose(mhe.simulate(lag(), 31, u=STEP).x[:, 0], RESPONSE, atol=1e-7)
    assert_allclose(mhe.simulate(lag(), 31, u=lambda t, y: float(t >= 2)).x[:, 0], RESPONSE, atol=1e-7)
    assert_allclose(mhe.simulate(lag().replace(Qc=0), 31, u=STEP, substeps=1000).x[:, 0], RESPONSE, atol=1e-3)
    assert_allclose(mhe.smooth(lag(P0=1, Q=0.1), RESPONSE, STEP).x[:, 0], RESPONSE, atol=1e-7)
    estimator = mhe.MHE(lag(P0=1, Q=0.1), 4)
    assert len(estimator.run(RESPONSE[:8], STEP[:8]).window[-1]) == 5
    assert_allclose(estimator.forecast(5).x[:, 0], RESPONSE[8:13], atol=1e-7)


@pytest.mark.parametrize("dead", [0, 1.5, 3, 6])
def test_fitting_gain_time_constant_and_dead_time(dead):
    fit = mhe.fit_parameters(lag(1, 3, dead), RESPONSE, STEP)
    assert list(fit.values.values()) == pytest.approx([2, 5, 2.3], abs=1e-4)
    assert fit.model.delays == {"u": pytest.approx(2.3, abs=1e-4)}


def test_fitting_it_on_a_log_with_uneven_times_and_gaps():
    rng = np.random.default_rng(0)
    t = np.append(0, rng.choice([0.1, 0.3, 2.5], 79).cumsum())
    u = rng.normal(size=80)
    y = 2 * u[0] + 2 * (1 - np.exp(-np.maximum(t[:, None] - t[1:] - 2.3, 0) / 5)) @ np.diff(u)
    y[::7] = np.nan
    fit = mhe.fit_parameters(lag(1.5, 4, 1.6, x0=2 * u[0]), y, u, t)
    assert list(fit.values.values()) == pytest.approx([2, 5, 2.3], abs=1e-4)
    noisy = mhe.fit_parameters(lag(1.5, 4, 1.6, Q=1e-3, P0=1), y, u, t)
    assert noisy.log_likelihood == pytest.approx(mhe.EKF(noisy.model).run(y, u, t).log_likelihood, abs=1e-6)


def test_a_step_model_takes_the_mean_over_its_step_and_the_output_sees_the_instant():
    model = walk(
        inputs=["u"], step=lambda x, u, p: [u.u], output=lambda x, u, p: [u.u], delays={"u": 1.25}, Q=0, P0=0, R=1e-30
    )
    log = mhe.simulate(model, 5, u=[4, 8, 0, 0, 0])
    assert_allclose(log.x[:, 0], [0, 4, 4, 7, 2])
    assert_allclose(log.y[:, 0], [4, 4, 4, 8, 0], atol=1e-12)
    result = mhe.EKF(model.replace(R=1)).run(log)
    assert_allclose(result.x, log.x)
    assert_allclose(result.innovation, 0, atol=1e-12)


def rates(t, x, feed, heat):
    return [feed - x[0] ** 2 - x[0], 300 * (x[0] ** 2 - x[1]) + 30 * ca.sin(heat)]


def reactor(**changes):
    settings = {"x0": [1, 1], "P0": 0.01, "Q": 1e-4, "R": 1e-3, "dt": 0.1, "output": lambda x, u, p: [x.b]} | changes
    return mhe.Model(
        states=["a", "b"], inputs=["feed", "heat"], outputs=["y"], ode=lambda x, u, p: rates(0, x, *u), **settings
    )


def test_a_stiff_nonlinear_plant_with_two_dead_times_is_integrated_as_scipy_does():
    t, u, x = 0.1 * np.arange(12), np.random.default_rng(0).uniform(0, 2, (12, 2)), np.ones(2)
    for a, b in itertools.pairwise(np.unique(np.clip([0, 1.1, *(t + 0.23), *(t + 0.07)], 0, 1.1))):
        feed, heat = (u[max(int(((a + b) / 2 - dead) / 0.1), 0), i] for i, dead in enumerate((0.23, 0.07)))
        x = solve_ivp(rates, (a, b), x, "LSODA", args=(feed, heat), rtol=1e-10, atol=1e-12).y[:, -1]
    model = reactor(delays={"feed": 0.23, "heat": 0.07})
    assert_allclose(mhe.EKF(model).run(np.full(12, np.nan), u).x[-1], x, atol=1e-5)


@every_solver
def test_on_the_grid_it_is_the_plant_with_shifted_inputs(solver):
    u = np.random.default_rng(0).uniform(0, 2, (15, 2))
    shifted = np.column_stack((np.append([u[0, 0]] * 3, u[:-3, 0]), u[:, 1]))
    y = mhe.simulate(reactor(), 15, u=shifted, seed=0).y
    delayed = mhe.MHE(reactor(delays={"feed": 0.3}), 4, "ukf", solver).run(y, u)
    plain = mhe.MHE(reactor(), 4, "ukf", solver).run(y, shifted)
    assert set(delayed.status) == {"ok"}
    assert_allclose(np.vstack(delayed.window), np.vstack(plain.window), atol=1e-6)


def test_a_switch_to_a_longer_delay_uses_the_inputs_that_were_kept():
    estimator = mhe.EKF(lag(dead=2))
    estimator.run(np.full(5, np.nan), STEP[:5])
    estimator.switch(lag())
    assert_allclose(estimator.forecast(4).x[:, 0], RESPONSE[5:9], atol=1e-9)
    estimator = mhe.EKF(lag(delays=None))
    estimator.predict(1)
    with pytest.warns(UserWarning, match="delays reach back"):
        estimator.switch(lag())


@pytest.mark.parametrize(
    ("delays", "message"),
    [({"v": 1}, "delays names 'v'"), ({"u": -1}, "zero or positive"), ({"u": "L"}, "'L', which is not"), (2, "dict")],
)
def test_a_wrong_delay_is_refused(delays, message):
    with pytest.raises(mhe.ModelError, match=message):
        lag(delays=delays)


def test_so_is_one_that_is_an_unknown():
    with pytest.raises(mhe.ModelError, match=r"among the delays.*fit_parameters"):
        lag().with_unknowns(dead=mhe.Unknown(1))
