"""A reading at the end of its range, against Bayes' rule on a grid."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plants import every_estimator, every_mhe, every_solver, slow, walk
from scipy.stats import CensoredData, norm, truncnorm
from textbook import grid_filter

import mhe
from models import tanks

GRID = np.linspace(-3, 5, 801)
STUCK = np.array([0.6, 0.8, 0.97, 1, 1, 1, 1, 1, 0.8, 0.6, 0.4, 0.2, 0, 0, 0])
FEED = np.array([0.2] * 5 + [0] * 10)


def gauge(**changes):
    settings = {"Q": 0.04, "R": 0.01, "x0": 0.5, "saturation": {"y": (None, 1)}} | changes
    return walk(inputs=["u"], step=lambda x, u, p: [x.x + u.u], **settings)


def exact(y, u, lower=-np.inf):
    """The filter's means and standard deviations, the smoother's, and the log-likelihood."""
    steps = {it: norm.pdf(GRID[:, None], GRID + it, 0.2) * (GRID[1] - GRID[0]) for it in set(u)}
    ends = {1: norm.sf(1, GRID, 0.1), lower: norm.cdf(lower, GRID, 0.1)}
    likelihoods = [ends.get(it, norm.pdf(it, GRID, 0.1)) for it in y]
    *densities, log_likelihood = grid_filter(GRID, norm.pdf(GRID, 0.5), [steps[it] for it in u[:-1]], likelihoods)
    return *[(p @ GRID, np.sqrt(p @ GRID**2 - (p @ GRID) ** 2)) for p in densities], log_likelihood


def assert_near(result, answer, tolerance):
    """In the answer's standard deviations."""
    assert set(result.status) == {"ok"}
    assert np.abs((result.x[:, 0] - answer[0]) / answer[1]).max() < tolerance
    assert_allclose(result.std[:, 0], answer[1], rtol=0.2)


@every_estimator
def test_the_gauge_that_sticks(make):
    filtered, _, log_likelihood = exact(STUCK, FEED)
    assert (filtered[0][8], filtered[0][-1]) == pytest.approx((0.87, 0.001), abs=1e-3)
    result = make(gauge()).run(STUCK, FEED)
    assert_near(result, filtered, 0.2)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=0.2)


@every_solver
def test_a_window_judges_its_saturated_readings_again(solver):
    filtered, smoothed, _ = exact(STUCK, FEED)
    assert_near(mhe.MHE(gauge(), 10, solver=solver).run(STUCK, FEED), filtered, 0.03)
    assert_near(mhe.smooth(gauge(), STUCK, FEED), smoothed, 0.03)


def test_both_ends_of_a_simulated_log():
    model = gauge(saturation={"y": (0, 1)})
    u = 0.15 * np.sin(np.arange(80) / 4)
    log = mhe.simulate(model.replace(Q=0.004), 80, x0=-0.2, u=u, seed=0)
    assert (log.y.min(), log.y.max()) == (0, 1)
    filtered, smoothed, _ = exact(log.y[:, 0], u, lower=0)
    assert_near(mhe.MHE(model, 10, "smoothed", "riccati").run(log), filtered, 0.15)
    assert_near(mhe.smooth(model, log), smoothed, 0.1)


@every_solver
def test_saturated_readings_let_go_of_a_state_that_proves_to_be_far_beyond(solver):
    model = gauge(outputs=["y", "lab"], output=lambda x, u, p: [x.x, x.x], Q=0, x0=0)
    y = [[1, np.nan]] * 9 + [[1, 3]]
    assert mhe.MHE(model, 10, solver=solver).run(y, 0).x[-1, 0] == pytest.approx(3 / 1.01, abs=3e-3)


@pytest.mark.parametrize("x0", [-300, -5, 0.9, 1, 8])
@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF, lambda model: mhe.MHE(model, 1)])
def test_one_reading_beside_a_correlated_one_has_the_moments_of_a_truncated_gaussian(make, x0):
    R = np.array([[0.5, 0.3], [0.3, 0.4]])
    model = gauge(outputs=["y", "lab"], output=lambda x, u, p: [x.x, x.x], R=R, x0=x0)
    # The state and the gauge's unclipped signal, given the other reading.
    joint, gain = np.array([[1, 1], [1, 1.5]]), np.array([1, 1.3]) / 1.4
    mean, P = x0 + gain * 0.7, joint - np.outer(gain, gain) * 1.4
    std = np.sqrt(P[1, 1])
    a = (1 - mean[1]) / std
    shift, variance = truncnorm.stats(a, np.inf) if a < 100 else (a + 1 / a - 2 / a**3, 1 / a**2)
    estimate = make(model).update([1.2, x0 + 0.7])
    assert estimate.x[0] == pytest.approx(mean[0] + P[0, 1] / std * shift, abs=1e-6)
    assert estimate.P[0, 0] == pytest.approx(P[0, 0] - (1 - variance) * (P[0, 1] / std) ** 2, abs=1e-6)
    assert estimate.log_likelihood == pytest.approx(norm.logpdf(0.7, 0, 1.4**0.5) + norm.logsf(a), abs=1e-6)


def test_the_gate_turns_away_a_spike_to_the_end_but_not_a_signal_beyond_it():
    assert mhe.EKF(gauge(x0=-5), gate=4).update(1).rejected.all()
    estimate = mhe.EKF(gauge(x0=9), gate=4).update(1)
    assert (estimate.rejected[0], estimate.innovation[0], estimate.x[0]) == (False, 0, pytest.approx(9))


@every_mhe
def test_a_restore_and_a_late_reading(make, tmp_path):
    whole, estimator, restored = make(gauge()).run(STUCK[:10], FEED[:10]), make(gauge()), make(gauge())
    estimator.run(np.where(np.arange(8) == 4, np.nan, STUCK[:8]), FEED[:8])
    estimator.update(1, t=4)
    estimator.save(tmp_path / "gauge.npz")
    restored.restore(tmp_path / "gauge.npz")
    assert_allclose([restored.update(STUCK[k], 0, k).x for k in (8, 9)], whole.x[8:], atol=1e-9)


def test_the_fits_take_a_censored_sample():
    """The maximum is that of Tobin's likelihood."""
    y = np.minimum(np.random.default_rng(0).normal(1.2, 0.5, 300), 1)
    mean, std = norm.fit(CensoredData.right_censored(y, y == 1))
    model = walk(output=lambda x, u, p: [p.mean], parameters={"mean": 0}, saturation={"y": (None, 1)}, R=std**2)
    fit = mhe.fit_parameters(model, y)
    assert fit.values["mean"] == pytest.approx(mean, abs=1e-3)
    assert mhe.fit_noise(fit.model.replace(R=1), y, Q="fixed").values["R[y]"] == pytest.approx(std**2, rel=1e-2)


def test_the_checks_name_a_clip_in_the_output_and_pass_a_saturation():
    clipped = gauge(saturation=None, output=lambda x, u, p: [ca.fmin(x.x, 1)])
    assert "saturation={'y'" in mhe.diagnose(mhe.EKF(clipped).run(STUCK, FEED)).problems[0].remedy
    model = walk(step=lambda x, u, p: [0.9 * x.x], saturation={"y": (-2, 1)}, R=0.1)
    diagnosis = mhe.diagnose(mhe.EKF(model).run(mhe.simulate(model, 1000, seed=0)))
    assert diagnosis.passed
    assert "saturation" in [finding.topic for finding in diagnosis.findings]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"saturation": {"z": (0, 1)}}, "saturation names 'z'"),
        ({"saturation": {"y": (1, 0)}}, "crossed"),
        ({"saturation": {"y": (1, 1)}}, "no range"),
        ({"saturation": (0, 1)}, "must be a dict"),
        ({"angles": ["y"]}, "cannot have a saturation"),
        ({"output_noises": ["v"], "output": lambda x, u, p, v: [x.x * (1 + v.v)]}, "saturation .* output_noises"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(changes, message):
    with pytest.raises(mhe.ModelError, match=message):
        gauge(**changes)


def test_so_are_bounds_on_its_noise():
    with pytest.raises(mhe.ModelError, match="saturation, so it cannot have v_bounds"):
        mhe.MHE(gauge(), 3, v_bounds=(-1, 1))


def halves(folder):
    table = pd.read_csv(folder / "tanks/dataBenchmark.csv")
    return [(table[f"y{half}"].to_numpy(), table[f"u{half}"].to_numpy()) for half in ("Est", "Val")]


@pytest.mark.parametrize("make", [mhe.EKF, *slow(lambda model: mhe.MHE(model, 10))])
def test_the_real_tanks_have_no_fallback_and_are_predicted_to_a_twentieth_of_a_volt(make, real_data):
    results = [make(tanks.model).run(*half) for half in halves(real_data)]
    assert "fallback" not in {*results[0].status, *results[1].status}
    assert np.sqrt(np.mean([result.innovation[1:] ** 2 for result in results])) < 0.05


@every_solver
def test_nor_do_they_with_an_overflow_that_starts_at_once(solver, real_data):
    def ode(x, u, p):
        rising = p.pump * u.pump - p.k1 * ca.sqrt(x.h1)
        spill = ca.if_else(x.h1 >= tanks.RIM, ca.fmax(rising, 0), 0)
        return [rising - spill, p.k2 * ca.sqrt(x.h1) - p.k3 * ca.sqrt(x.h2) + p.caught * spill]

    parameters = {"k1": 0.045, "k2": 0.06, "k3": 0.065, "pump": 0.04, "caught": 0.5}
    model, (y, u) = tanks.model.replace(ode=ode, parameters=parameters, Q=[1e-2, 1e-3], R=4e-4), halves(real_data)[1]
    assert "fallback" not in mhe.MHE(model, 10, solver=solver).run(y[:150], u[:150]).status
