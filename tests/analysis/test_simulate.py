import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import walk

import mhe


def test_the_flow_and_the_timing_of_inputs():
    model = walk(inputs=["f"], ode=lambda x, u, p: [u.f - x.x], output=lambda x, u, p: [x.x + u.f], Q=0, R=1e-30)
    log = mhe.simulate(model, 3, x0=0, u=[1, 0, 5])
    x = [0, 1 - np.exp(-1), (1 - np.exp(-1)) * np.exp(-1)]
    assert_allclose(log.x[:, 0], x, atol=1e-9)
    assert_allclose(log.y[:, 0], np.add(x, [1, 0, 5]), atol=1e-9)
    assert_array_equal(log.t, [0, 1, 2])


def test_the_noises_have_their_covariances():
    Q, R = np.array([[2, -1], [-1, 1]]), np.array([[1, 0.5], [0.5, 3]])
    log = mhe.simulate(mhe.Model.linear(np.zeros((2, 2)), x0=0, P0=1, Q=Q, R=R), 8000, seed=0)
    assert_allclose(np.cov(log.x.T), Q, atol=0.15)
    assert_allclose(np.cov((log.y - log.x).T), R, atol=0.15)


def test_white_noise_gives_the_stationary_variance():
    log = mhe.simulate(walk(ode=lambda x, u, p: [-2 * x.x], Qc=8), 2000, seed=0)
    assert log.x.var() == pytest.approx(8 / (2 * 2), rel=0.12)


def test_a_seed_fixes_the_log_and_bounds_hold():
    model = walk(bounds={"x": (0, None)})
    first, again, other = (mhe.simulate(model, 50, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.y, again.y)
    assert not np.allclose(first.y, other.y)
    assert min(first.x.min(), other.x.min()) == 0


def test_a_controller_closes_the_loop():
    model = walk(inputs=["f"], step=lambda x, u, p: [x.x + u.f], Q=0, R=1e-30)
    assert_allclose(mhe.simulate(model, 4, x0=8, u=lambda t, y: -y / 2).x[:, 0], [8, 4, 2, 1])
    with pytest.raises(mhe.DataError, match="needs u"):
        mhe.simulate(model, 4)


def test_a_plant_that_breaks_down_is_reported(capfd):
    with pytest.raises(mhe.SolverError, match="near t = 1"):
        mhe.simulate(walk(ode=lambda x, u, p: [x.x**2]), 3, x0=2)
    assert capfd.readouterr() == ("", "")


def test_euler_maruyama_has_the_moments_of_its_recursion():
    model = walk(ode=lambda x, u, p: [u.push - 2 * x.x], inputs=["push"], Qc=3)
    assert mhe.simulate(model.replace(Qc=0), 2, x0=1, u=0, substeps=4).x[1, 0] == 0.5**4
    x = mhe.simulate(model, 4000, x0=0, u=1, seed=0, substeps=4).x
    # Each substep is x/2 + 1/4 plus a variance of 3/4. The exact stationary variance would be 0.75.
    assert [x.mean(), x.var()] == pytest.approx([0.5, 0.75 / (1 - 0.25)], abs=0.06)
    with pytest.raises(mhe.ModelError, match="Give the model Qc"):
        mhe.simulate(walk(), 2, substeps=4)


def test_a_log_shows_its_shapes():
    assert repr(mhe.Log(None, None, np.zeros((200, 2)))) == "Log(t=None, u=None, y=(200, 2), x=None)"
