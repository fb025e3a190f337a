"""Minima on a kink, against closed forms and against the same problem without kinks, solved by SciPy."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_mhe, every_solver, walk
from scipy.io import loadmat
from scipy.optimize import minimize

import mhe
from models import battery

SENSORS = {
    "lookup": lambda x: mhe.lookup([0, 0.5, 1], [0, 1, 1.2])(x),
    "falling lookup": lambda x: mhe.lookup([1, 0.5, 0], [1.2, 1, 0])(x),
    "interpolant": lambda x: ca.interpolant("table", "linear", [[0, 0.5, 1]], [0, 1, 1.2])(x),
    "fmin": lambda x: ca.fmin(2 * x, 0.8 + 0.4 * x),
    "fmax": lambda x: 2 * x - 1.6 * ca.fmax(x - 0.5, 0),
    "fabs": lambda x: 0.4 + 1.2 * x - 0.8 * ca.fabs(x - 0.5),
    "if_else": lambda x: ca.if_else(x < 0.5, 2 * x, 0.8 + 0.4 * x),
    "curved": lambda x: ca.fmin(4 * x**2, 1 + 0.4 * ca.sin(x - 0.5)),
}


def knotted(sensor="lookup"):
    """For a reading of 1.2, the cost falls by 20 per unit up to 0.5, and then rises by 12."""
    return walk(output=lambda x, u, p: [SENSORS[sensor](x.x)], x0=0.3, P0=0.01, Q=0.01, R=0.01)


@every_solver
@pytest.mark.parametrize("sensor", SENSORS)
def test_a_minimum_on_a_knot(sensor, solver):
    estimate = mhe.MHE(knotted(sensor), 3, solver=solver).update(1.2)
    assert (estimate["x"], estimate.status, estimate.solver) == (pytest.approx(0.5, abs=1e-7), "ok", "riccati")


@every_solver
@pytest.mark.parametrize("options", [{"loss": "huber"}, {"loss": "l1"}, {"max_iterations": 30}, {"jit": True}], ids=str)
def test_under_other_options(options, solver, tmp_path, monkeypatch):
    # The prior pulls with 10 per unit. A robust loss pulls back with 20 or more below the knot, and under 6 above it.
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path / "cache"))
    estimate = mhe.MHE(knotted().replace(P0=0.02), 1, solver=solver, **options).update(1.2)
    assert (estimate["x"], estimate.status) == (pytest.approx(0.5, abs=1e-7), "ok")


def test_smooth_ends_on_a_knot():
    assert mhe.smooth(knotted(), [1.2]).x == pytest.approx(0.5)


@every_solver
def test_a_minimum_beside_a_knot_is_not_drawn_onto_it(solver):
    estimator = mhe.MHE(knotted(), 0, solver=solver)
    assert estimator.run([1.099])["x"] == pytest.approx((0.3 + 2 * 1.099) / 5)
    assert estimator.run([1.501])["x"] == pytest.approx((0.3 + 0.4 * 0.701) / 1.16)


@every_mhe
def test_a_tank_that_rises_to_the_end_of_its_gauge(make):
    model = walk(
        ode=lambda x, u, p: [0.19 - 0.1 * ca.sqrt(x.x)],
        output=lambda x, u, p: [ca.fmin(x.x, 4)],
        **{"x0": 3.8, "P0": 0.1, "Q": 0.01, "R": 0.001},
    )
    result = make(model).run([3.8, 3.9, 3.97, 4.02, 4.03, 4.01, 3.9])
    assert set(result.status) == {"ok"}
    assert_allclose(result["x"][3:6], 4, atol=1e-7)


@every_solver
@pytest.mark.parametrize("seed", range(6))
def test_many_sensors_that_saturate_together(seed, solver):
    """Where readings lie above the limit, ``(y - min(x, 1))²`` is the least ``(y - s)²`` with ``s <= min(x, 1)``."""
    rng, n, samples = np.random.default_rng(seed), 1 + seed, 4
    A = 0.9 * np.eye(n) + 0.04 * rng.normal(size=(n, n))
    model = mhe.Model.linear(A, x0=0.9, P0=0.04, Q=0.01, R=0.002).replace(output=lambda x, u, p: ca.fmin(x.vector, 1))
    y = 1 + rng.uniform(0, 0.1, (samples, n))

    def cost(z):
        x, s = z.reshape(2, samples, n)
        return np.sum((x[0] - 0.9) ** 2) / 4 + np.sum((x[1:] - x[:-1] @ A.T) ** 2) + 5 * np.sum((y - s) ** 2)

    below = {"type": "ineq", "fun": lambda z: z[: y.size] - z[y.size :]}
    bounds = [(None, None)] * y.size + [(None, 1)] * y.size
    best = minimize(cost, np.full(2 * y.size, 0.9), bounds=bounds, constraints=below, options={"ftol": 1e-15})
    result = mhe.MHE(model, samples, solver=solver).run(y)
    assert set(result.message) == {""}
    assert_allclose(result.window[-1].ravel(), best.x[: y.size], atol=1e-5)
    assert np.isclose(result.window[-1], 1, atol=1e-8).any()


@every_solver
def test_a_kink_in_the_dynamics(solver):
    # x² + (0.2 - x)² + (-1 - |x|)² / 2 has the slopes -1.4 and 0.6 at zero. Then the next state is halfway to -1.
    result = mhe.MHE(walk(step=lambda x, u, p: [ca.fabs(x.x)]), 1, solver=solver).run([0.2, -1])
    assert set(result.status) == {"ok"}
    assert_allclose(result.window[-1], [[0], [-0.5]], atol=1e-7)


@every_solver
def test_a_kink_in_a_constraint(solver):
    # The corner of the diamond is its nearest point to (1.5, 0.1), where the plain update would end.
    model = mhe.Model.linear(np.eye(2), x0=0, P0=1, Q=1, R=1, constraints=lambda x, u, p: ca.norm_1(x.vector) - 1)
    estimate = mhe.MHE(model, 1, solver=solver).update([3, 0.2])
    assert estimate.status == "ok"
    assert_allclose(estimate.x, [1, 0], atol=1e-7)


@pytest.mark.parametrize("seed", range(16))
def test_no_small_move_lowers_the_cost_of_a_random_kinked_plant(seed):
    rng, n, samples = np.random.default_rng(seed), 1 + seed % 3, 6
    A, B, C = (rng.normal(size=(n, n)) for _ in range(3))
    A, Q = A * 0.8 / np.linalg.norm(A, 2), 0.02

    def step(x, lib):
        return A @ x + 0.1 * lib.sin(B @ x) + (0.3 * lib.fabs(B @ x) / n if seed % 2 else 0)

    def output(x, lib):
        return lib.fmin(C @ x + 0.1 * (C @ x) ** 2, 0.1 + 0.2 * C @ x)

    def cost(x):
        w, v = x[:, 1:] - step(x[:, :-1], np), y.T - output(x, np)
        return np.sum(x[:, 0] ** 2) / 0.25 + np.sum(w**2) / Q + np.sum(v**2) / 0.01

    model = mhe.Model.linear(A, x0=0, P0=0.25, Q=Q, R=0.01)
    model = model.replace(step=lambda x, u, p: step(x.vector, ca), output=lambda x, u, p: output(x.vector, ca))
    y = mhe.simulate(model, samples, seed=seed).y
    result = mhe.MHE(model, samples, solver="riccati").run(y)
    assert (set(result.status), set(result.solver)) == ({"ok"}, {"riccati"})
    x = result.window[-1].T
    moves = 1e-5 * rng.normal(size=(300, *x.shape)) * (rng.random((300, *x.shape)) < 2 / x.size)
    assert min(cost(x + move) for move in moves) > cost(x) - 1e-9


def test_a_falling_grid_in_two_dimensions():
    a, b = np.arange(4.0)[::-1], np.arange(5.0)
    assert float(mhe.lookup([a, b], 1 + a[:, None] + 10 * b)(0.5, 2.5)) == pytest.approx(26.5)


@pytest.mark.slow
def test_the_battery_log_has_no_fallback(real_data):
    drive = loadmat(real_data / "battery/us06.mat", simplify_cells=True)["meas"]
    model, charges = battery.from_slow_test(real_data / "battery/slow.mat"), np.linspace(0, 1, 51)
    result = mhe.MHE(model, 10, solver="riccati").run(drive["Voltage"], drive["Current"], drive["Time"])
    assert set(result.status) == {"ok"}
    assert np.abs(result["soc"][:, None] - charges[1:-1]).min() < 1e-10
    assert np.sqrt(np.mean((result["soc"] - 1 - drive["Ah"] / battery.CAPACITY)[600:] ** 2)) < 0.01


@every_solver
def test_a_solve_that_is_cut_short_keeps_its_iterate(solver):
    # One linearisation, at the slope of 2 below the knot, gives (0.3 + 2 * 1.2) / 5.
    estimate = mhe.MHE(knotted(), 1, solver=solver, max_iterations=1).update(1.2)
    assert (estimate["x"], estimate.status) == (pytest.approx(0.54), "unconverged")
