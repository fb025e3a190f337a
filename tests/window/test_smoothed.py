"""What the ``smoothed`` arrival cost keeps of bounds and bends, against closed forms and full information."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_solver, walk
from scipy.stats import truncnorm

import mhe
from arrival_cost import SmoothedArrival
from arrival_cost._truncation import truncated
from mhe.plugins import Belief
from models import falling_body, one_sided, stirred_reactor


def error(estimator, logs, skip):
    return np.mean([(estimator.run(log).x - log.x)[skip:] ** 2 for log in logs])


@pytest.mark.parametrize("ends", [(0, np.inf), (-np.inf, -3), (-1, 2), (4, 4.5), (9, np.inf), (-90, 90)])
def test_the_moments_of_a_truncated_gaussian(ends):
    root = np.array([[1, 0.5], [0, 2]])
    mean, S, *_ = truncated(Belief(ca.SX([0, 1]), ca.SX(root)), 1, *np.array(ends)[:, None])
    cut = truncnorm(*(np.array(ends) - 1) / 2, loc=1, scale=2)
    assert_allclose(ca.evalf(mean).full().ravel(), [(cut.mean() - 1) / 4, cut.mean()], atol=1e-8)
    assert_allclose(ca.evalf(S @ S.T).full().diagonal(), [1 + cut.var() / 16, cut.var()], atol=1e-8)


def test_a_bound_far_out_in_the_tail_gives_numbers():
    mean, S, *_ = truncated(Belief(ca.SX(0), ca.SX(1)), 0, np.array([1e3]), np.array([np.inf]))
    assert 1e3 < float(ca.evalf(mean)) < 1e3 + 0.2
    assert 0 < abs(float(ca.evalf(S))) < 0.2


@every_solver
def test_each_bounded_process_noise_counts_once(solver):
    """With no readings to speak of, the state is a sum of half-normal noises. The last has not been seen yet."""
    result = mhe.MHE(walk(R=1e30), 0, "smoothed", solver, w_bounds=(0, None)).run(np.zeros(6))
    half = truncnorm(0, np.inf)
    assert (result["x"][5], result.P[5]) == (pytest.approx(4 * half.mean()), pytest.approx(2 + 4 * half.var()))


@every_solver
def test_a_bounded_sensor_noise_gives_the_exact_moments(solver):
    # After the reading 1, x is N(0.5, 0.5) but for v >= 0, which says x <= 1.
    estimator = mhe.MHE(walk(Q=0), 0, "smoothed", solver, v_bounds=(0, None))
    estimator.update(1)
    estimate = estimator.update(1e6, t=1, R=1e16)
    cut = truncnorm(-np.inf, 0.5**0.5, loc=0.5, scale=0.5**0.5)
    assert (estimate["x"], estimate.P) == (pytest.approx(cut.mean()), pytest.approx(cut.var()))


@every_solver
def test_near_bounds_that_are_never_reached_change_nothing(solver):
    y, model = [0.2, -0.1, 0.3, 0.1, -0.2, 0], walk(bounds={"x": (-0.5, 0.5)})
    result = mhe.MHE(model, 1, "smoothed", solver, w_bounds=(-1, 1), v_bounds=(-1, 1)).run(y)
    kalman = mhe.EKF(model).run(y)
    assert_allclose([result.x, result.P[:, 0]], [kalman.x, kalman.P[:, 0]], atol=1e-7)


@every_solver
def test_noise_bounds_that_were_given_up_do_not_return(solver):
    result = mhe.MHE(walk(Q=0.01), 1, "smoothed", solver, w_bounds=(-1, 1), v_bounds=(-3, 3)).run(
        [0] * 30 + [20] + [0] * 60
    )
    assert result.status[30] == "fallback"
    assert abs(result["x"][-1]) < 0.02


@pytest.mark.parametrize("limit", [{"bounds": {"x": (0, None)}}, {"constraints": lambda x, u, p: [-x.x]}], ids=list)
def test_readings_beyond_a_limit_do_not_wind_the_prior_up(limit):
    """The estimate leaves the limit as a Kalman filter that starts there does."""
    result = mhe.MHE(walk(Q=0.01, **limit), 0, "smoothed", "riccati").run([-5] * 100 + [1] * 3)
    gain = (np.sqrt(0.01**2 + 0.04) - 0.01) / 2
    assert_allclose(result["x"][100:], 1 - (1 - gain) ** np.arange(1, 4), atol=1e-6)


def test_the_first_state_stays_within_its_bounds():
    """The state grows by 1 a sample from at least 0. The readings say that it started at -0.5, but only late."""
    model = walk(step=lambda x, u, p: [x.x + 1], x0=0.1, Q=0, bounds={"x": (0, None)})
    y = np.append([np.nan] * 5, np.arange(5, 60) - 0.5)
    assert mhe.MHE(model, 2, "smoothed", "riccati").run(y)["x"][-1] == pytest.approx(59, abs=0.02)
    assert mhe.MHE(model, 2, "ekf", "riccati").run(y)["x"][-1] < 58.6


@pytest.mark.parametrize(
    ("plant", "runs", "skip"),
    [(one_sided, 10, 10), pytest.param(stirred_reactor, 20, 20, marks=pytest.mark.slow), (falling_body, 8, 20)],
)
def test_a_short_window_is_as_good_as_full_information(plant, runs, skip):
    logs, options = plant.logs(runs), {"solver": "riccati", "w_bounds": getattr(plant, "W_BOUNDS", None)}
    short, full = mhe.MHE(plant.model, 3, "smoothed", **options), mhe.MHE(plant.model, 80, restarts=False, **options)
    assert error(short, logs, skip) < 1.25 * error(full, logs, skip)


def test_the_bend_keeps_the_covariance_honest_with_no_process_noise():
    estimator, logs = mhe.MHE(falling_body.model, 1, "smoothed", "riccati"), falling_body.logs(8)
    ends = [(estimator.run(log), log.x[-1]) for log in logs]
    assert np.median([(it.x[-1] - x) @ np.linalg.solve(it.P[-1], it.x[-1] - x) for it, x in ends]) < 3 * 3


def test_ukf_matched_counts_no_bend_beyond_the_bounds():
    """The prior is ten times as wide as the states that the first reading and the bounds leave."""
    matched, plain = (mhe.MHE(stirred_reactor.model, 3, cost, "riccati") for cost in ("ukf-matched", "ekf"))
    assert error(matched, stirred_reactor.logs(4), 20) < 1.5 * error(plain, stirred_reactor.logs(4), 20)


def test_others_may_build_on_it_without_its_memory():
    class Child(SmoothedArrival):
        def advance(self, system, prior, leaving):
            return Belief(*super().advance(system, prior, leaving)[:2])

    class Wrapper(mhe.ArrivalCost):
        def advance(self, system, prior, leaving):
            return SmoothedArrival().advance(system, prior, leaving)

    for cost in (Child(), Wrapper()):
        assert mhe.MHE(walk(bounds={"x": (-9, 9)}), 0, cost).run([1, 2, 3])["x"][-1] == pytest.approx(2.384615)


@pytest.mark.parametrize("horizon", [0, 3])
def test_an_obstacle_that_is_never_reached_changes_nothing(horizon):
    """The prior lies beside a disc that is kept out of, and the truth turns out to lie far behind it."""
    model = mhe.Model.linear(
        np.eye(2), x0=[3, 3], P0=25, Q=0, R=0.01, constraints=lambda x, u, p: [1 - x.x1**2 - x.x2**2]
    )
    y = [[np.nan, 3]] * 5 + [[-5, 3]] * 10
    assert_allclose(mhe.MHE(model, horizon, "smoothed", "riccati").run(y).x, mhe.EKF(model).run(y).x, atol=1e-6)
