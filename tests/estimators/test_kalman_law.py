"""On a linear model with inactive constraints, every estimator is the Kalman filter."""

from functools import partial

import numpy as np
import pytest
from draws import SAMPLES, Draw
from numpy.testing import assert_allclose
from plants import EXACT_COSTS, SOLVERS, slow
from stories import Story
from textbook import Kalman

import mhe


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (mhe.EKF, {}),
        (mhe.EKF, {"order": 2, "sequential": True}),
        (mhe.UKF, {}),
        (mhe.UKF, {"augmented": True, "clip": True, "root": "symmetric"}),
        (mhe.UKF, {"constrain": "qp"}),
    ],
)
def test_filters(make, options, seed):
    draw = Draw(seed)
    draw.check(make(draw.model, **options))


@pytest.mark.parametrize("seed", [*slow(1, 3), 9])
@pytest.mark.parametrize("integrator", [mhe.NIRK(1e-9, longest_step=1.5e-4), mhe.CVODES(1e-11, 1e-13)])
def test_adaptive_time_updates(integrator, seed):
    draw = Draw(seed)
    draw.check(mhe.EKF(draw.model, integrator=integrator))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("horizon", [0, 1, 4, *slow(40)])
@pytest.mark.parametrize("cost", EXACT_COSTS)
def test_moving_horizon(cost, horizon, solver):
    for seed in 4 * (EXACT_COSTS.index(cost) + horizon) + np.arange(4):
        draw = Draw(seed)
        draw.check(mhe.MHE(draw.model, horizon, cost, solver))


@pytest.mark.parametrize("cost", EXACT_COSTS)
@pytest.mark.parametrize("seed", range(4))
def test_a_model_large_enough_for_lapack(seed, cost):
    draw = Draw(seed + 4 * EXACT_COSTS.index(cost), states=20)
    for estimator in mhe.EKF(draw.model), mhe.UKF(draw.model), *(mhe.MHE(draw.model, 3, cost, it) for it in SOLVERS):
        draw.check(estimator)


KINDS = {
    "EKF": mhe.EKF,
    "UKF": mhe.UKF,
    "augmented": partial(mhe.UKF, augmented=True, constrain="qp"),
    **{
        f"{cost}-{solver}": partial(mhe.MHE, horizon=horizon, arrival_cost=cost, solver=solver)
        for solver, horizons in zip(SOLVERS, ([0, 2, 1, 3], [3, 1, 5, 2]), strict=True)
        for cost, horizon in zip(EXACT_COSTS, horizons, strict=True)
    },
}


@pytest.mark.parametrize("draw", [0, 1, 2, *slow(3, 4)])
@pytest.mark.parametrize("kind", KINDS)
def test_with_jumps_delays_equalities_gaps_late_readings_a_switch_and_a_restore(kind, draw, tmp_path):
    Story(16 * list(KINDS).index(kind) + [7, 14, 3, 8, 5][draw]).check(KINDS[kind], tmp_path)


@pytest.mark.parametrize(("kind", "seed"), [("smoothed-ipopt", 109), ("ekf-riccati", 164)])
def test_an_empty_row_at_the_time_of_a_reading_leaves_that_reading_its_input(kind, seed, tmp_path):
    Story(seed).check(KINDS[kind], tmp_path)


@pytest.mark.parametrize(("kind", "seed"), [("UKF", 7), ("smoothed-riccati", 14), ("ukf-ipopt", 7)])
def test_with_all_of_those_on_a_model_large_enough_for_lapack(kind, seed, tmp_path):
    Story(seed, states=20).check(KINDS[kind], tmp_path)


def test_the_fixed_arrival_cost_is_exact_only_until_the_window_slides():
    draw = Draw(2)
    draw.check(mhe.MHE(draw.model, 40, "fixed"))
    with pytest.raises(AssertionError):
        draw.check(mhe.MHE(draw.model, 1, "fixed"))


@pytest.mark.parametrize("states", [None, 20])
@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_smooth_is_the_rauch_tung_striebel_smoother(seed, states):
    draw = Draw(seed, states)
    x, P, _ = draw.kalman()
    for k in reversed(range(SAMPLES - 1)):
        ahead, Phi = Kalman(x[k], P[k]), np.eye(len(x[k]))
        for A, B, Q in draw.transitions(draw.t[k + 1] - draw.t[k]):
            ahead.predict(A, Q, B @ draw.u[k])
            Phi = A @ Phi
        gain = P[k] @ Phi.T @ np.linalg.inv(ahead.P)
        x[k] += gain @ (x[k + 1] - ahead.x)
        P[k] += gain @ (P[k + 1] - ahead.P) @ gain.T
    result = mhe.smooth(draw.model, draw.y, draw.u, draw.t)
    assert_allclose(result.x, x, atol=1e-6)
    assert_allclose(result.P, P, atol=1e-6)
