"""The default integrator against SciPy's, on models that no one fixed scheme suits."""

import operator
import signal
from _thread import interrupt_main

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import walk
from scipy.integrate import solve_ivp
from textbook import jacobian

import mhe
from mhe.runtime.kernel import Buffered


def robertson(x):
    return np.array(
        [-0.04 * x[0] + 1e4 * x[1] * x[2], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]
    )


def oscillator(x):
    return np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def plant(f, x0, **settings):
    names = [f"x{i}" for i in range(len(x0))]
    settings = {"P0": 1e-4, "R": 1e-4} | ({} if "Qc" in settings else {"Q": 0}) | settings
    return mhe.Model(
        states=names, outputs=["y"], ode=lambda x, u, p: f(x), output=lambda x, u, p: x[0], x0=x0, **settings
    )


def moments(f, model, dt):
    """The mean and covariance after dt, from the moment equations."""
    n = len(model.x0)

    def rates(t, z):
        A, P = jacobian(f, z[:n]), z[n:].reshape(n, n)
        return np.append(f(z[:n]), A @ P + P @ A.T + (0 if model.Qc is None else model.Qc))

    end = solve_ivp(rates, (0, dt), np.append(model.x0, model.P0), "LSODA", rtol=1e-10, atol=1e-22).y[:, -1]
    return end[:n], end[n:].reshape(n, n)


@pytest.mark.parametrize(
    ("f", "x0", "settings", "dt", "rtol"),
    [
        (oscillator, [2, 1], {"dt": 0.1}, 0.1, 1e-4),
        (oscillator, [2, 1], {"dt": 0.1, "Qc": [0, 1e-2]}, 0.7, 1e-4),
        (oscillator, [2, 1], {"dt": 0.1}, 60, 1e-2),
        (robertson, [1, 0, 0], {"P0": [1e-4, 1e-12, 1e-6]}, 1, 1e-3),
        (robertson, [0.9, 2e-5, 0.1], {"P0": [1e-4, 1e-12, 1e-6], "Qc": [1e-6, 1e-10, 1e-6]}, 10, 1e-3),
        (lambda x: np.array([-300 * x[0] - x[0] ** 3, x[0] - x[1]]), [0, 0], {"Qc": 1}, 1, 1e-3),
        (lambda x: np.array([1e7 * (x[1] - x[0]), -1e-3 * x[1]]), [0, 1], {"Qc": 1e-3}, 100, 1e-7),
    ],
    ids=["mild", "long interval", "silence", "stiff", "stiff with Qc", "stiff at rest", "stiff and linear"],
)
def test_a_prediction_is_accurate_unasked(f, x0, settings, dt, rtol):
    model = plant(f, x0, **settings)
    estimate, (x, P) = mhe.EKF(model).predict(dt=dt), moments(f, model, dt)
    assert estimate.message == ""
    assert_allclose(estimate.x, x, rtol=rtol / 30, atol=1e-12)
    std = np.sqrt(P.diagonal())
    assert_allclose((estimate.P - P) / np.outer(std, std), 0, atol=rtol)


@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF, lambda model: mhe.MHE(model, 3)])
def test_stiffness_that_only_an_input_reveals(make):
    model = walk(inputs=["rate"], ode=lambda x, u, p: [u.rate * (8 - x.x**3)], x0=1, P0=1e-3, Q=1e-6, R=1e6)
    result = make(model).run(np.zeros(9), u=[0, 0, 1e4, 1e4, 0, 0, 0, 0, 0])
    assert set(result.status) == {"ok"}
    assert_allclose(result["x"], [1] * 3 + [2] * 6, atol=1e-5)


def test_dry_friction_is_estimated_though_no_integrator_converges():
    model = walk(ode=lambda x, u, p: [-ca.sign(x.x)], x0=1.2, P0=1e-2, Q=1e-2, R=1e-2, dt=0.5)
    assert_allclose(mhe.EKF(model).run([1.2, 0.7, 0.2, 0, 0])["x"], [1.2, 0.7, 0.2, 0, 0], atol=0.02)


@pytest.mark.parametrize(
    ("integrator", "expected"),
    [
        (mhe.RK4(1), 1 - 1 + 1 / 2 - 1 / 6 + 1 / 24),
        (mhe.Radau(1), (1 - 2 / 5 + 1 / 20) / (1 + 3 / 5 + 3 / 20 + 1 / 60)),
    ],
)
def test_a_chosen_integrator_has_its_stability_function(integrator, expected):
    model = walk(ode=lambda x, u, p: [-x.x], x0=1, integrator=integrator)
    assert mhe.EKF(model).predict()["x"] == pytest.approx(expected, abs=1e-12)


def test_a_state_that_escapes_to_infinity_is_an_error():
    with pytest.raises(mhe.SolverError, match="overflows or is undefined near x = "):
        mhe.EKF(walk(ode=lambda x, u, p: [x.x**2], x0=1)).predict(dt=2)


def test_a_failure_of_the_model_s_own_integrator_is_placed():
    # From above 2.54, the state escapes to infinity within the step.
    s, x = ca.SX.sym("s"), ca.MX.sym("x")
    flow = ca.integrator("flow", "cvodes", {"x": s, "ode": s**2 - s}, 0, 0.5)
    model = mhe.Model.from_casadi(x, step=flow(x0=x)["xf"], output=x, x0=1, P0=1, Q=1, R=1, bounds={"x": (0, 9)})
    with pytest.raises(mhe.SolverError, match="a solver inside step fails at x = 4"):
        mhe.EKF(model).run([7, 7])
    with pytest.raises(mhe.ModelError, match="fails at x = 4, which is x0"):
        model.replace(x0=4)


@pytest.mark.parametrize(
    "run",
    [lambda model: mhe.simulate(model, 2), lambda model: mhe.EKF(model, integrator=mhe.CVODES()).predict()],
    ids=["simulate", "EKF"],
)
def test_ctrl_c_inside_cvodes_is_not_blamed_on_the_model(run, monkeypatch):
    evaluate = Buffered.evaluate

    def interrupted(self):
        if self.function.name() == "flow":
            # No Python runs between the two calls, so CasADi is the first to see the signal. It comes only once.
            plain = self._evaluate
            calls = iter([map(operator.call, [interrupt_main, plain]), map(operator.call, [plain])])
            self._evaluate = lambda: list(next(calls))
        evaluate(self)

    monkeypatch.setattr(Buffered, "evaluate", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(walk(ode=lambda x, u, p: [-x.x], x0=1))
    finally:
        signal.signal(signal.SIGINT, handler)
