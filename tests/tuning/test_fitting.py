"""Maximum likelihood against closed forms, SciPy on a textbook filter, and published values."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from draws import Draw
from numpy.testing import assert_allclose
from plants import bent, walk
from scipy.optimize import curve_fit, minimize

import mhe
from models import batch_reactor


def decay(**changes):
    settings = {"x0": 2, "P0": 0, "Q": 0, "R": 0.01, "dt": 0.2, "parameters": {"k": 0.5, "level": 0.3}}
    return walk(ode=lambda x, u, p: [-p.k * (x.x - p.level)], **settings | changes)


def test_without_process_noise_it_is_least_squares():
    log = mhe.simulate(decay(), 60, seed=0)
    best, covariance = curve_fit(
        lambda t, k, level: level + (2 - level) * np.exp(-k * t), log.t, log.y[:, 0], [1, 0], 0.1, absolute_sigma=True
    )
    fit = mhe.fit_parameters(decay(parameters={"k": 20, "level": -3}), log)
    assert fit.names == ("k", "level")
    assert_allclose([fit.model.parameters[name] for name in fit.names], best, rtol=1e-4)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(mhe.EKF(fit.model).run(log).log_likelihood)


def test_bounds_hold_and_unknowns_bring_their_own():
    log = mhe.simulate(decay(), 60, seed=0)
    given = mhe.fit_parameters(decay(), log, bounds={"k": (0, 0.4)})
    own = mhe.fit_parameters(decay().with_unknowns(k=mhe.Unknown(1, drift=1, bounds=(0, 0.4))), log)
    assert given.values == own.values == {"k": 0.4}
    assert own.log_likelihood == pytest.approx(given.log_likelihood)
    assert own.model.x0[-1] == 0.4
    assert "At a bound: k" in str(given)


def test_parameters_that_the_data_cannot_separate_or_do_not_see():
    model = walk(step=lambda x, u, p: [p.a * p.b * x.x], parameters={"a": 1, "b": 0.7, "idle": 3})
    with pytest.warns(UserWarning, match="cannot tell a, b apart|nothing about idle") as caught:
        fit = mhe.fit_parameters(model, mhe.simulate(model, 200, seed=1))
    assert len(caught) == 2
    assert fit.values["idle"] == 3
    assert fit.values["a"] * fit.values["b"] == pytest.approx(0.7, abs=0.15)
    assert set(fit.standard_errors.values()) == {np.inf}


def test_the_batch_reactor_s_constants():
    true = batch_reactor.model.replace(x0=batch_reactor.TRUE_X0, P0=0, Q=0)
    guess = true.replace(parameters=dict.fromkeys(["k1", "k2", "k3", "k4"], 0.1))
    with pytest.warns(UserWarning, match="cannot tell k2, k3"):
        fit = mhe.fit_parameters(
            guess, batch_reactor.logs(1)[0], bounds=dict.fromkeys(["k1", "k2", "k3", "k4"], (0, 1))
        )
    for name, value in fit.values.items():
        assert abs(value - true.parameters[name]) < 3 * fit.standard_errors[name]


def test_nile(real_data):
    flow = pd.read_csv(real_data / "nile/nile.csv").iloc[:, -1]
    fit = mhe.fit_noise(walk(P0=1e10), flow)
    assert_allclose([fit.model.Q[0, 0], fit.model.R[0, 0]], [1469.1, 15099], rtol=2e-3)


def test_a_constant_s_noise_has_the_closed_form():
    y = np.random.default_rng(0).normal(0, 30, 50)
    fit = mhe.fit_noise(walk(P0=0, Q=0), y, Q="fixed")
    assert fit.values == {"R[y]": pytest.approx(np.mean(y**2), rel=1e-4)}
    assert fit.standard_errors["R[y]"] == pytest.approx(np.mean(y**2) * np.sqrt(2 / 50), rel=1e-4)


@pytest.mark.parametrize(("Q", "R"), [(1e-8, 1e4), (1e3, 1e-7), (1e-9, 1e-9), ([1e-7, 10], 1), (0, 1)])
def test_a_nonlinear_plant_from_far_off(Q, R):
    true = bent().replace(outputs=["y", "b"], output=lambda x, u, p: [x.a + 0.3 * x.b**2, x.b], Q=[2e-3, 1e-3], R=5e-3)
    fit = mhe.fit_noise(true.replace(Q=Q, R=R), mhe.simulate(true, 600, seed=3))
    assert fit.names == ("Q[a]", "Q[b]", "R[y]", "R[b]")
    errors = np.array(list(fit.standard_errors.values()))
    assert (np.abs(np.subtract(list(fit.values.values()), [2e-3, 1e-3, 5e-3, 5e-3])) < 3 * errors).all()
    assert (errors < 1e-3).all()


@pytest.mark.filterwarnings("ignore:The data")
@pytest.mark.parametrize("seed", range(6))
def test_the_maximum_is_that_of_the_textbook_filter_with_gaps_and_irregular_times(seed):
    draw = Draw(seed)
    fit = mhe.fit_noise(draw.model, draw.y, draw.u, draw.t, Q="fixed" if seed % 3 == 0 else "scale", R="scale")
    R, Q = draw.R, draw.Q

    def cost(logs):
        draw.R, draw.Q = R * np.exp(logs[0]), Q * np.exp(logs[1] * (seed % 3 > 0))
        return -draw.kalman()[2]

    best = minimize(cost, [0, 0], bounds=[(-9, 9)] * 2)
    if best.x[1] < -8:  # Q would vanish. It is held above zero, and R is the best for that.
        held = np.log(np.trace(fit.model.Qc if draw.white else fit.model.Q) / np.trace(Q))
        best = minimize(cost, [0, held], bounds=[(-9, 9), (held, held)])
        assert -6 < held < 1e-9
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    draw.R, draw.Q = fit.model.R, fit.model.Qc if draw.white else fit.model.Q
    assert fit.log_likelihood == pytest.approx(draw.kalman()[2], abs=1e-6)


def test_full_covariances():
    true = mhe.Model.linear(0.9 * np.eye(2), x0=0, P0=1, Q=[[1, 0.6], [0.6, 1]], R=[[0.5, -0.3], [-0.3, 0.5]])
    fit = mhe.fit_noise(true.replace(Q=100, R=1e-3), mhe.simulate(true, 1500, seed=0), Q="full", R="full")
    assert fit.names == ("Q[x1]", "Q[x1,x2]", "Q[x2]", "R[y1]", "R[y1,y2]", "R[y2]")
    for name, value in zip(fit.names, [1, 0.6, 1, 0.5, -0.3, 0.5], strict=True):
        assert abs(fit.values[name] - value) < 3 * fit.standard_errors[name] < 0.3
    assert fit.model.Q[0, 1] == pytest.approx(fit.values["Q[x1,x2]"])


def test_chosen_entries_groups_and_a_drift():
    true = mhe.Model.linear(0.5 * np.eye(3), x0=0, P0=1, Q=1, R=[0.5, 2, 3])
    fit = mhe.fit_noise(true.replace(R=[10, 40, 3]), mhe.simulate(true, 800, seed=0), Q=[], R=[["y1", "y2"]])
    assert_allclose(fit.model.R.diagonal(), [0.5, 2, 3], rtol=0.15)
    assert fit.values["R[y2]"] == pytest.approx(4 * fit.values["R[y1]"])

    biased = walk(step=lambda x, u, p: [p.level], parameters={"level": 0}, Q=0).with_unknowns(level=mhe.Unknown(1))
    fit = mhe.fit_noise(biased, mhe.simulate(walk(Q=0.3), 800, seed=0), Q=["level"])
    assert_allclose(fit.model.Q.diagonal(), [0, 0.3], rtol=0.3)


def test_a_noise_function_is_fitted_by_a_factor():
    def plant(size):
        return walk(ode=lambda x, u, p: [-x.x], Qc=lambda x, u, p: size * (2 + ca.sin(x.x)), R=0.01, dt=0.1)

    fit = mhe.fit_noise(plant(1e-3), mhe.simulate(plant(0.1), 800, seed=0), R="fixed")
    assert fit.values == {"factor on Qc[x]": pytest.approx(100, rel=0.2)}
    assert float(fit.model.equations.noise(0, [])) == pytest.approx(0.2, rel=0.2)


def test_noises_that_look_alike_give_a_warning():
    model = walk(step=lambda x, u, p: [0], P0=1e6)
    with pytest.warns(UserWarning, match=r"cannot tell Q\[x\], R\[y\] apart"):
        fit = mhe.fit_noise(model, mhe.simulate(model, 300, x0=0, seed=0))
    assert sum(fit.values.values()) == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mhe.fit_noise(walk(), [1, 2], Q="diag"), "Did you mean 'diagonal'"),
        (lambda: mhe.fit_noise(walk(), [1, 2], R=["z"]), "R to fit is 'z'"),
        (lambda: mhe.fit_noise(walk(), [1, 2], R="y"), r"R=\['y'\]"),
        (lambda: mhe.fit_noise(walk(), [1, 2], Q="fixed", R="fixed"), "nothing to fit"),
        (lambda: mhe.fit_noise(walk(), [np.nan]), "no readings"),
        (lambda: mhe.fit_noise(walk(inputs=["a"], step=lambda x, u, p: [u.a]), [1, 2]), r"inputs \(a\)"),
        (lambda: mhe.fit_parameters(walk(), [1, 2]), "nothing to fit"),
        (lambda: mhe.fit_parameters(decay(), [1, 2], names=["K"]), "parameter to fit is 'K'"),
        (lambda: mhe.fit_parameters(None, [1, 2]), "must be an mhe.Model"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_variance_that_decays_to_nothing_keeps_the_gradient_finite():
    model = mhe.Model.linear([[0.5, 0], [0.1, 0.8]], C=[1, 1], x0=0, P0=1, Q=[0, 0.1], R=0.1)
    fit = mhe.fit_noise(model, mhe.simulate(model, 600, seed=0), Q="scale")
    assert fit.converged
    assert fit.model.Q[1, 1] == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize("matrices", [False, True])
def test_the_fits_take_each_reading_s_own_covariance(matrices):
    """The mean is the weighted one, and the variance is fitted to the readings that have none of their own."""
    rng = np.random.default_rng(0)
    own = np.where(np.arange(200) % 2, rng.uniform(0.1, 9, 200), np.nan)
    variances = np.nan_to_num(own, nan=4)
    y = rng.normal(3, np.sqrt(variances))
    log = mhe.Log(None, None, y[:, None], R=own.reshape((-1, 1, 1) if matrices else (-1, 1)))
    model = mhe.Model(
        **{"states": ["x"], "outputs": ["y"], "parameters": {"mean": 0}, "x0": 0, "P0": 0, "Q": 0, "R": 4},
        step=lambda x, u, p: [x.x],
        output=lambda x, u, p: [p.mean],
    )
    fit = mhe.fit_parameters(model, log)
    assert fit.values["mean"] == pytest.approx(mean := np.average(y, weights=1 / variances), abs=1e-4)
    assert mhe.fit_noise(fit.model, log, Q="fixed").values["R[y]"] == pytest.approx(
        np.mean((y[::2] - mean) ** 2), rel=1e-3
    )


def test_a_q_that_is_too_large_is_pointed_out():
    log = mhe.simulate(decay(Q=1e-3), 100, seed=0)
    for Q, noted in (1e-3, False), (0.1, True):
        assert ("Too large a Q" in str(mhe.fit_parameters(decay(Q=Q), log, names=["k"]))) == noted


def test_mhe_leads_the_fit_of_a_parameter_that_the_model_divides_by():
    """From this prior the EKF goes astray. The fit must not depend on how the rate is written."""
    settings = {"states": ["A", "B"], "outputs": ["y"], "output": lambda x, u, p: [x.A + x.B], "dt": 0.1}
    settings |= {"x0": [0.1, 4.5], "P0": 36, "Q": 1e-6, "R": 0.01, "bounds": {"A": (0, None), "B": (0, None)}}
    times = mhe.Model(ode=lambda x, u, p: [-2 * p.k * x.A**2, p.k * x.A**2], parameters={"k": 0.16}, **settings)
    over = mhe.Model(ode=lambda x, u, p: [-2 * x.A**2 / p.T, x.A**2 / p.T], parameters={"T": 6.25}, **settings)
    log = mhe.simulate(times, 40, x0=[3, 1], seed=0)
    rate, time = (mhe.fit_parameters(model, log) for model in (times, over))
    assert "began with MHE" in str(time)
    assert 1 / time.values["T"] == pytest.approx(rate.values["k"], rel=1e-2)
