"""The models of docs/recipes.md, taken from the page and held to answers from outside."""

import re
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear
from textbook import Kalman

import mhe

HORIZON = 4
ESTIMATORS = {"EKF": mhe.EKF, "UKF": mhe.UKF} | {
    solver: partial(mhe.MHE, horizon=HORIZON, solver=solver) for solver in ("ipopt", "riccati")
}
every_estimator = pytest.mark.parametrize("make", ESTIMATORS.values(), ids=ESTIMATORS)
Y, U = np.random.default_rng(0).normal(size=(2, 12))
Y[[0, 5]] = np.nan


@pytest.fixture(scope="module")
def page():
    text, names = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), names)
    return SimpleNamespace(**names)


def kalman(x0, P0, y, C, R, moves):
    """The filtered means and covariances. ``moves`` has the A, Q and offset that follow each row."""
    kf, rows = Kalman(x0, P0), []
    for reading, move in zip(y, moves, strict=True):
        kf.update(np.atleast_1d(reading), np.atleast_2d(C), np.atleast_2d(R))
        rows.append((kf.x, kf.P))
        kf.predict(*map(np.atleast_2d, move[:2]), move[2])
    return map(np.array, zip(*rows, strict=True))


def assert_agrees(result, x, P, atol=1e-5):
    """In the first states, which are the plant's own."""
    n = x.shape[1]
    assert set(result.status) == {"ok"}
    assert_allclose(result.x[:, :n], x, rtol=0, atol=atol)
    assert_allclose(result.P[:, :n, :n], P, rtol=0, atol=atol)


@every_estimator
def test_ramped_inputs(make, page):
    t, outside, y = page.t, page.outside, [10.1, 10.3, 11.8, 13.4, 13.0]
    moves = []
    for span in zip(t, [*t[1:], t[-1] + 1], strict=True):
        forced = solve_ivp(lambda s, T: 0.5 * (np.interp(s, t, outside) - T), span, [0], rtol=1e-10, atol=1e-12)
        moves.append((np.exp(-0.5 * np.ptp(span)), 0.01 * np.ptp(span), forced.y[0, -1]))
    estimator = make(page.ramped)
    result = estimator.run(y, page.slope, t)
    assert_agrees(result, *kalman([10], [[1]], y, 1, 0.04, moves))
    assert_allclose(result["outside"], outside, atol=1e-6)

    estimator.reset()
    estimator.update(y[0])
    estimator.predict(outside[1] - outside[0])
    assert_allclose(estimator.update(y[1]).x, result.x[1], atol=1e-6)


@every_estimator
def test_noisy_inputs(make, page):
    lengths = np.where(np.arange(12) == 7, 1, 0.5)
    A = np.exp(-0.1 * lengths)
    gain = (1 - A) / 0.1
    moves = zip(A, gain**2 * (2**2 * 0.2**2 + 0.05**2) * 0.5 / lengths, 2 * gain * U, strict=True)
    assert_agrees(make(page.metered).run(Y, U, lengths.cumsum() - lengths), *kalman([0], [[1]], Y, 1, 0.01, moves))


@every_estimator
def test_an_averaging_sensor(make, page):
    # With a time constant of one interval, the first value makes up exp(-1) of the last, and 1 - exp(-1) of the mean.
    kept = np.array([np.exp(-1), 1 - np.exp(-1)])
    moves = [(np.outer(kept, [1, 0]), 0.04 * np.outer(1 - kept, 1 - kept), (1 - kept) * u) for u in U]
    assert_agrees(make(page.averaged).run(Y, U), *kalman([0, 0], np.eye(2), Y, [0, 1], 0.01, moves))


def correlated(Q, R, S):
    """The Kalman filter with E[w(k) v(k)] = S: a reading's residual foretells a part of the next step's noise."""
    kf, rows = Kalman([0], [[4]]), []
    for y in Y:
        kf.update(np.array([y]), np.eye(1), np.array([[R]]))
        rows.append((kf.x, kf.P))
        J = 0 if np.isnan(y) else S / R
        kf.predict(np.array([[0.9 - J]]), Q - J * S, J * np.nan_to_num(y))
    return map(np.array, zip(*rows, strict=True))


@every_estimator
def test_correlated_noises(make, page):
    assert_agrees(make(page.gusty).run(Y), *correlated(0.3, 1, 0.4))
    assert_agrees(make(page.gusty.replace(Q=[0, 1], R=0.64e-6)).run(Y), *correlated(0.25, 0.64, 0.4), atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_shared_name_does_not_correlate_noises():
    step, output = (lambda x, u, p, w: [0.9 * x.x + w.gust]), (lambda x, u, p, v: [x.x + v.gust])
    names = {"states": ["x"], "outputs": ["y"], "noises": ["gust"], "output_noises": ["gust"]}
    model = mhe.Model(**names, step=step, output=output, x0=0, P0=4, Q=1, R=1)
    assert_agrees(mhe.EKF(model).run(Y), *correlated(1, 1, 0))


@every_estimator
def test_a_drifting_bias(make, page):
    y = np.column_stack([Y / 10 + 0.3, np.where(np.arange(12) % 4, np.nan, U / 10)])
    moves = [(np.eye(2), np.diag([0.01, 1e-4]), 0)] * 12
    expected = kalman([0, 0], np.diag([1, 0.25]), y, [[1, 1], [1, 0]], np.diag([0.01, 0.04]), moves)
    assert_agrees(make(page.biased).run(y), *expected)


def test_a_bias_needs_something_to_tell_it_from_the_state(page):
    alone = mhe.Model.linear(A=1, outputs=["gauge"], x0=0, P0=1, Q=0.01, R=0.01)
    alone = alone.with_disturbances(outputs={"gauge": mhe.Unknown(variance=0.25, drift=1e-4)})
    assert mhe.diagnose(page.biased).passed
    assert [finding.topic for finding in mhe.diagnose(alone).problems] == ["observability"]


LEVELS, CRESTS = np.array([1.1, 1.2, 1.0, 1.1, 1.3]), np.array([2, 2, 0.9, 2, 1.05])


@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF])
def test_a_moving_bound_in_a_filter(make, page):
    kf, estimator = Kalman([1], [[1]]), make(page.weir, constrain=True)
    for y, crest in zip(LEVELS, CRESTS, strict=True):
        kf.update(np.array([y]), np.eye(1), np.array([[0.04]]))
        kf.x = np.minimum(kf.x, crest)
        assert_allclose(estimator.update(y, u=crest).x, kf.x, atol=1e-6)
        assert_allclose(estimator.predict().x, kf.x, atol=1e-6)
        kf.predict(np.eye(1), 0.01)
    assert make(page.weir).run(LEVELS, CRESTS)["level"][2] > 1


@pytest.mark.parametrize("solver", ["ipopt", "riccati"])
def test_a_moving_bound_in_a_window(solver, page):
    result = ESTIMATORS[solver](page.weir).run(LEVELS, CRESTS)
    assert set(result.status) == {"ok"}
    for n in range(1, HORIZON + 2):
        M = np.vstack([np.eye(n)[:1], np.diff(np.eye(n), axis=0) / 0.1, np.eye(n) / 0.2])
        best = lsq_linear(M, np.r_[1, np.zeros(n - 1), LEVELS[:n] / 0.2], (-np.inf, CRESTS[:n]), "bvls")
        assert_allclose(result.window[n - 1].ravel(), best.x, atol=1e-5)


FORCES = np.repeat([1.2, 2, 1.2, 0, -1.2], [4, 5, 3, 8, 4])


@pytest.fixture(scope="module")
def stick_slip():
    """A body that truly sticks: it holds under 1.2, breaks away under 2, slides on under 1.2, and stops."""

    def rates(t, x, force):
        return [x[1], force - 1 - 0.5 * np.exp(-((x[1] / 0.1) ** 2))]

    def stops(t, x, force):
        return x[1]

    stops.terminal, stops.direction = True, -1
    rows = [np.zeros(2)]
    for force in FORCES[:-1]:
        x = rows[-1]
        if x[1] > 1e-9 or force > 1.5:
            x = solve_ivp(rates, (0, 0.1), x, args=(force,), events=stops, rtol=1e-9, atol=1e-12).y[:, -1]
        rows.append(x)
    x = np.array(rows)
    assert_allclose(x[[4, -3, -1], 1], 0, atol=1e-9)
    return mhe.Log(None, FORCES, x[:, 0] + np.random.default_rng(0).normal(0, 0.002, len(x)), x)


@every_estimator
def test_friction(make, page, stick_slip):
    result = make(page.slide).run(stick_slip)
    assert set(result.status) == {"ok"}
    assert (np.abs(result.x - stick_slip.x) < [0.006, 0.03]).all()
