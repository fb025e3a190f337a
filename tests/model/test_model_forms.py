"""Models as they are: singular, badly scaled, with angles, algebraic states, tables and soft limits."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, bent_output, bent_step, every_estimator, every_mhe, walk

import mhe


@every_estimator
def test_zero_process_noise(make):
    result = make(walk(Q=0)).run([1, 2, 3])
    assert_allclose([result["x"], result.P[:, 0, 0]], [[0.5, 1, 1.5], [1 / 2, 1 / 3, 1 / 4]], atol=1e-6)


@every_estimator
def test_a_state_known_exactly(make):
    result = make(walk(Q=0, P0=0, x0=7)).run([1, 2, 3, 4])
    assert_allclose([result["x"], result.P[:, 0, 0]], [[7] * 4, [0] * 4], atol=1e-9)


def test_zero_sensor_noise_is_refused_by_name():
    with pytest.raises(mhe.ModelError, match="R is zero for y"):
        walk(R=0)


@every_estimator
def test_ill_conditioning(make):
    model = mhe.Model.linear([[1, 1], [0, 1]], C=[1, 0], x0=0, P0=1e8, Q=1e-12, R=1e-10)
    result = make(model).run(np.arange(2000.0))
    assert set(result.status) == {"ok"}
    assert np.linalg.eigvalsh(result.P).min() >= 0
    assert_allclose(result["x2"][1:], 1, atol=1e-4)


@every_estimator
def test_the_units_of_the_states_do_not_matter(make):
    unit, plain = np.array([1e-6, 1e5]), bent(bounds={"a": (0.15, 0.8), "b": (None, 0.35)})
    scaled = plain.replace(
        step=lambda x, u, p: bent_step([x.a / 1e-6, x.b / 1e5]) * unit,
        output=lambda x, u, p: bent_output([x.a / 1e-6, x.b / 1e5]),
        x0=plain.x0 * unit,
        **{name: getattr(plain, name) * np.outer(unit, unit) for name in ("P0", "Q")},
        bounds={"a": (0.15e-6, 0.8e-6), "b": (None, 0.35e5)},
    )
    y = [0.9, 0.1, -0.4, -0.3, 0.2, 1.1, 1.5]
    result = make(scaled).run(y)
    assert set(result.status) == {"ok"}
    # The symmetric root, unlike the Cholesky factor, depends on the units.
    rough = getattr(make, "keywords", {}).get("arrival_cost") == "ukf"
    assert_allclose(result.x / unit, make(plain).run(y).x, atol=0.05 if rough else 1e-6)


@every_estimator
def test_angles(make):
    sd = np.radians(2)
    estimator = make(walk(angles=["x", "y"], x0=np.radians(179), P0=sd**2, R=sd**2, Q=sd**2))
    assert np.degrees(estimator.update(np.radians(-177))["x"]) == pytest.approx(-179)
    estimator.predict()
    estimate = estimator.update(np.radians(176))
    assert np.degrees(estimate["x"]) == pytest.approx(178)
    if estimate.window is not None and len(estimate.window) > 1:
        assert_allclose(np.degrees(estimate.window[:, 0]), [180, 178])


@every_estimator
def test_a_wheel_that_turns_many_times(make):
    model = walk(step=lambda x, u, p: [ca.atan2(ca.sin(x.x + 1), ca.cos(x.x + 1))], angles=["x", "y"], P0=0.01, Q=0.01)
    truth = np.angle(np.exp(1j * np.arange(30)))
    assert_allclose(make(model).run(truth)["x"], truth, atol=1e-6)


@every_estimator
def test_an_unknown_parameter(make):
    model = walk(inputs=["f"], parameters={"a": 0, "b": 1}, output=lambda x, u, p: [p.a * u.f + p.b])
    estimate = make(model.with_unknowns(a=mhe.Unknown(1))).update(3, u=1)
    assert_allclose([estimate["a"], estimate.P[1, 1]], [1, 0.5], atol=1e-6)


@every_estimator
@pytest.mark.parametrize("equation", [lambda x: x.z - 2 * x.x, lambda x: ca.sinh(x.z / 4) - ca.sinh(x.x / 2)])
def test_a_dae_reports_its_algebraic_states(make, equation):
    model = walk(algebraic_states={"z": 0}, algebraic=lambda x, u, p: [equation(x)], output=lambda x, u, p: [x.z])
    result = make(model).run([2, 4])
    assert_allclose([result["x"], result["z"]], [[0.8, 1.793103], [1.6, 3.586207]], atol=1e-6)
    assert list(result.to_frame()) == ["t", "x", "z", "x_std", "status"]


@every_mhe
def test_a_bound_on_an_algebraic_state(make):
    model = walk(algebraic_states={"z": 0}, algebraic=lambda x, u, p: [x.z - 2 * x.x], bounds={"z": (None, 3)})
    assert_allclose(make(model).run([10, 10])["x"], 1.5, atol=1e-6)


@every_estimator
@pytest.mark.parametrize("smooth", [False, True])
def test_a_lookup_table_in_a_model(make, smooth):
    table = mhe.lookup([-20, -5, 7, 20], [-40, -10, 14, 40], smooth=smooth)
    model = pickle.loads(pickle.dumps(walk(output=lambda x, u, p: [table(x.x)])))
    assert_allclose(make(model).run([2, 4])["x"], [0.8, 1.793103], atol=1e-6)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_table_holds_its_edges_and_its_axes_are_in_order(smooth):
    a, b = np.arange(4.0), np.arange(5.0)
    table = mhe.lookup([a, b], 1 + a[:, None] + 10 * b, smooth=smooth)
    assert_allclose([float(table(*at)) for at in [(1.5, 2.5), (-1, 9), (3, 4)]], [27.5, 41, 44])
    with pytest.raises(mhe.ModelError, match="rising order"):
        mhe.lookup(a[[0, 2, 1, 3]], a, smooth=smooth)


@every_mhe
def test_a_soft_constraint_costs_its_square(make):
    # x² + (10 - x)² + (2 (x - 1))² is least at 14/6.
    model = walk(soft_constraints=lambda x, u, p: [2 * (x.x - 1)])
    assert make(model).update(10)["x"] == pytest.approx(14 / 6)
    assert make(model).update(1)["x"] == pytest.approx(0.5)
    assert mhe.EKF(model, constrain=True).update(10)["x"] == pytest.approx(14 / 6)


@every_estimator
def test_an_empty_tank(make):
    model = walk(inputs=["f"], ode=lambda x, u, p: [u.f - 0.5 * ca.sqrt(x.x)], P0=0.1, Q=1e-3, R=1e-2)
    result = make(model.replace(bounds={"x": (0, None)})).run([0, 0.3, 0.5, 0.6, 0.7], u=0.5)
    assert set(result.status) == {"ok"}
    assert_allclose(result["x"][2:], [0.5, 0.6, 0.7], atol=0.06)
    with pytest.raises(mhe.SolverError, match=r"ode .* x = 0"):
        make(model).run([0, 0.3], u=0.5)
