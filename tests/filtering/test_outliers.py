import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, bent_output, bent_step, every_estimator, every_mhe, every_solver, walk
from scipy.optimize import brentq, minimize
from scipy.special import huber

import mhe


@every_mhe
@pytest.mark.parametrize(("loss", "pull"), [("huber", 1.345), (mhe.Huber(2), 2), ("l1", 1)])
def test_an_outlier_pulls_with_bounded_force(make, loss, pull):
    assert make(walk(), loss=loss).update(100)["x"] == pytest.approx(pull, abs=1e-6)


@every_mhe
def test_l1_fits_a_near_reading_exactly(make):
    assert make(walk(), loss="l1").update(0.4)["x"] == pytest.approx(0.4, abs=1e-6)


@every_solver
def test_a_loss_of_the_users_own(solver):
    estimator = mhe.MHE(walk(), 2, solver=solver, loss=lambda r: ca.log(1 + r**2))
    expected = brentq(lambda x: x - 2 * (10 - x) / (1 + (10 - x) ** 2), 0, 5)
    assert estimator.update(10)["x"] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(mhe.ModelError, match="grow away"):
        mhe.MHE(walk(), 2, loss=lambda r: r)


@every_solver
def test_huber_over_a_window_against_scipy(solver):
    model, y = bent(), np.array([0.6, 0.5, 9, 0.4, -3, 0.5])

    def cost(z):
        x = z.reshape(-1, 2)
        w, v = x[1:] - bent_step(x[:-1].T).T, y - bent_output(x.T)[0]
        prior = (x[0] - model.x0) @ np.linalg.solve(model.P0, x[0] - model.x0)
        return (prior + np.sum(w**2 / model.Q.diagonal())) / 2 + huber(1.345, v / 0.05**0.5).sum()

    expected = minimize(cost, np.full(12, 0.4), jac="3-point", tol=1e-9).x.reshape(-1, 2)
    assert_allclose(mhe.MHE(model, 9, solver=solver, loss="huber").run(y).window[-1], expected, atol=1e-6)


@every_mhe
@pytest.mark.parametrize("loss", ["huber", "l1"])
def test_a_spike_does_not_return_through_the_arrival_cost_and_a_jump_is_followed(make, loss):
    y = np.concatenate([[0, 0, 1e4], np.zeros(17), np.full(15, 30)])
    result = make(walk(), loss=loss).run(y)
    assert set(result.status) == {"ok"}
    assert np.abs(result["x"][:20]).max() < 2.5
    assert np.abs(result["x"][12:20]).max() < 0.01
    assert result["x"][-1] == pytest.approx(30, abs=0.05)


@every_estimator
def test_the_gate_treats_a_far_channel_as_missing(make):
    estimator = make(walk(outputs=["a", "b"], output=lambda x, u, p: [x.x, x.x], R=[[1, 0.5], [0.5, 1]]), gate=4)
    result = estimator.run([[1, 50], [-80, 60], [3, np.nan]])
    assert result.rejected.tolist() == [[False, True], [True, True], [False, False]]
    assert_allclose(result["x"], [0.5, 0.5, 2.285714], atol=1e-6)
    assert_allclose([result.innovation[0, 1], result.nis[0]], [50, 0.5])
    assert result.message == ("The gate rejected b.", "The gate rejected a, b.", "")


@every_estimator
def test_the_gate_opens_after_a_real_jump_and_closes_again(make):
    y = np.concatenate([np.zeros(10), np.full(70, 100.0), [0]])
    result = make(walk(Q=0.05), gate=mhe.Gate(4, patience=2)).run(y)
    assert np.flatnonzero(result.rejected).tolist() == [10, 11, 80]
    assert result["x"][-1] == pytest.approx(100, abs=0.01)
