"""Algebraic states stay on the branch that they started on."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_estimator, slow, walk

import mhe


def crank(speed):
    """z = x + k π are all solutions. From the guess alone, Newton's method finds whichever is near zero."""
    return walk(
        algebraic_states={"z": 0.1},
        algebraic=lambda x, u, p: [ca.sin(x.z - x.x)],
        ode=lambda x, u, p: [speed + (x.z - x.x)],
        output=lambda x, u, p: [x.z],
        **{"P0": 1e-4, "Q": 1e-4, "R": 1e-4},
    )


@every_estimator
@pytest.mark.parametrize("speed", [*slow(0.5), 3])
def test_a_crank_is_followed_round(make, speed):
    angles = speed * np.arange(10 if speed < 1 else 4)
    result = make(crank(speed)).run(angles)
    assert set(result.status) == {"ok"}
    assert_allclose([result["x"], result["z"]], [angles, angles], atol=1e-6)


def test_so_it_is_by_the_simulation_the_smoother_and_the_checks():
    angles = 3 * np.arange(10)
    assert_allclose(mhe.simulate(crank(3), 10, x0=0, seed=0).y[:, 0], angles, atol=0.2)
    assert_allclose(mhe.smooth(crank(3), angles)["z"], angles, atol=1e-6)
    result = mhe.EKF(crank(0.5)).run(mhe.simulate(crank(0.5), 60, seed=0))
    assert not [finding for finding in mhe.diagnose(result).findings if finding.level == "problem"]


def test_the_branch_survives_a_checkpoint_and_a_late_reading(tmp_path):
    first, second = mhe.MHE(crank(1), 2), mhe.MHE(crank(1), 2)
    first.run(np.arange(9.0))
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    assert second.update(6.5, t=6.5)["z"] == pytest.approx(8, abs=1e-6)
    assert second.predict()["z"] == pytest.approx(9, abs=1e-6)


def test_a_fold_shows_its_hysteresis():
    """Between u = -2 and 2 there are three roots of z³ - 3z = u. The plant stays on its own until that ends."""
    model = walk(inputs=["f"], algebraic_states={"z": -2}, algebraic=lambda x, u, p: [x.z**3 - 3 * x.z - u.f])
    z = mhe.EKF(model).run(np.zeros(4), u=[0, 18, 0, -18])["z"]
    assert_allclose(z, [-(3**0.5), 3, 3**0.5, -3])
