"""Features that are each right alone, where they meet."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_mhe, every_solver, walk

import mhe

PUSHED = walk(inputs=["f"], step=lambda x, u, p: [x.x + u.f], bounds={"x": (0, None)})
JOINT = walk(parameters={"k": 0.5}).with_unknowns(k=mhe.Unknown(0.1, drift=0.01, bounds=(0, 1)))


@every_mhe
def test_a_forecast_goes_on_from_the_bound_that_it_met(make):
    estimator = make(PUSHED)
    estimator.update(1)
    assert_allclose(estimator.forecast(4, [-3, 1, 1, 1])["x"], [0, 1, 2, 3], atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"augmented": True}, {"root": "symmetric"}])
def test_sigma_points_may_span_more_than_a_turn(options):
    model = walk(angles=["x", "y"], P0=12, R=0.01)
    estimate = mhe.UKF(model, **options).update(1.0)
    assert (estimate["x"], estimate.P.item()) == pytest.approx((12 / 12.01, 0.12 / 12.01))


@every_solver
def test_a_tank_runs_empty(solver):
    tank = walk(ode=lambda x, u, p: [-0.5 * ca.sqrt(x.x)], bounds={"x": (0, None)}, x0=1, P0=0.1, Q=1e-4, R=1e-3)
    y, exact = [1, 0.56, 0.25, 0.06, 0, 0.02, -0.02, 0.01], np.maximum(1 - np.arange(8) / 4, 0) ** 2
    for result in (mhe.MHE(tank, 3, solver=solver).run(y), mhe.smooth(tank, y)):
        assert set(result.status) == {"ok"}
        assert_allclose(result["x"], exact, atol=0.005)


@pytest.mark.parametrize("size", [1e-13, 1e-7, 1e9])
def test_algebraic_states_of_any_size(size):
    model = walk(x0=1, algebraic_states={"z": size}, algebraic=lambda x, u, p: [x.z**2 - size**2 * x.x])
    assert mhe.EKF(model).update(7)["z"] / size == pytest.approx(2, rel=1e-9)


@pytest.mark.parametrize("rate", [1e3, 1e5])
def test_nirk_forgets_the_variance_of_a_fast_mode(rate):
    model = mhe.Model.linear(-rate, continuous=True, x0=0, P0=1, Qc=1, R=1)
    assert mhe.EKF(model, integrator=mhe.NIRK()).predict().P.item() == pytest.approx(0.5 / rate, rel=0.03)


def test_a_late_reading_keeps_its_own_status():
    estimator = mhe.MHE(walk(bounds={"x": (0, 1)}), 2, v_bounds=(-1, 1))
    estimator.run([0.5, np.nan, 0.5, 0.5, 0.5, 0.5])
    assert estimator.update(50, t=1).status == "fallback"


def test_opened_bounds_stay_open_in_copies():
    free = JOINT.replace(bounds={"k": (None, None)})
    assert pickle.loads(pickle.dumps(free)).lower[-1] == free.replace(R=2).lower[-1] == -np.inf


@pytest.mark.parametrize("Q", [4, {"x": 4}])
def test_noise_for_one_call_leaves_the_drifts(Q):
    assert_allclose(mhe.EKF(JOINT).predict(Q=Q).P.diagonal(), [5, 0.11])


@every_solver
def test_a_steeper_loss_is_a_smaller_R(solver):
    ours, kalman = (
        it.run([1, 2, 3, 4]) for it in (mhe.MHE(walk(), 1, solver=solver, loss=lambda r: r**2), mhe.EKF(walk(R=0.5)))
    )
    assert_allclose(ours.x, kalman.x, rtol=1e-6)
    assert_allclose(ours.P, kalman.P, rtol=1e-6)
    with pytest.raises(mhe.ModelError, match="l1"):
        mhe.MHE(walk(), 1, loss=ca.fabs)


def test_a_checkpoint_names_its_integrator(tmp_path):
    model = walk(ode=lambda x, u, p: [-(x.x**3)])
    mhe.EKF(model).save(tmp_path / "saved")
    with pytest.raises(mhe.DataError, match="integrator"):
        mhe.EKF(model.replace(integrator=mhe.Radau())).restore(tmp_path / "saved")


def test_a_wrong_dt_does_not_pass_for_jitter():
    with pytest.warns(UserWarning, match="1.15 apart"):
        mhe.EKF(walk()).run(np.zeros(12), t=1.15 * np.arange(12))


def test_slips_get_the_librarys_errors():
    x = ca.SX.sym("x")
    with pytest.raises(mhe.ModelError, match="twice"):
        mhe.Model.from_casadi(x, x, step=x, output=x, x0=0, P0=1, Q=1, R=1)
    with pytest.raises(mhe.DataError, match="seed"):
        mhe.simulate(walk(), 2, seed=-1)
    with pytest.raises(mhe.DataError, match="must be a Log"):
        mhe.compare({"EKF": mhe.EKF(walk())}, None)


def test_two_tanks_stand_empty_and_fill_again():
    model = mhe.Model(
        states=["h1", "h2"],
        inputs=["pump"],
        outputs=["level"],
        ode=lambda x, u, p: [u.pump - 0.2 * ca.sqrt(x.h1), 0.2 * (ca.sqrt(x.h1) - ca.sqrt(x.h2))],
        output=lambda x, u, p: [x.h2],
        bounds={"h1": (0, 10), "h2": (0, None)},
        **{"x0": 0.3, "P0": 0.1, "Q": 1e-3, "R": 1e-2},
    )
    log = mhe.simulate(model, 40, model.x0, 0.3 * (np.arange(40) > 30), seed=1)
    result = mhe.MHE(model, 4).run(log)
    assert set(result.status) == {"ok"}
    assert (np.std(result.x - log.x, axis=0) < np.std(log.y - log.x[:, 1:])).all()
    assert_allclose(model.dynamics([0.01, 4], 0).full().ravel(), [-0.02, -0.38], rtol=1e-14)


@every_solver
def test_impossible_limits_on_a_sample_without_a_reading_spoil_no_other(solver):
    model = walk(inputs=["fault"], bounds={"x": (0, 1)}, constraints=lambda x, u, p: [x.x - 2 + 5 * u.fault])
    result = mhe.MHE(model, 3, solver=solver).run([0.5, np.nan, 0.5, 0.5, 0.5, 0.5], [0, 1, 0, 0, 0, 0])
    assert result.status[1] == "fallback"
    assert set(result.status[3:]) == {"ok"}
