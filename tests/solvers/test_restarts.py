"""The lowest minimum, against a search on a grid; and that looking for it keeps everything else exact."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import EXACT_COSTS, every_solver, walk

import mhe
from mhe.solvers.starts import Family
from models import dimer, floor

FOUND = "lower minimum"


def found(result):
    return [k for k, message in enumerate(result.message) if FOUND in message]


@pytest.fixture
def searches(monkeypatch):
    """The starts that were solved from."""
    starts, take = [], Family.take
    monkeypatch.setattr(Family, "take", lambda family: take(family) and not starts.append(family))
    return starts


@every_solver
@pytest.mark.parametrize("horizon", [3, 10])
@pytest.mark.parametrize("cost", EXACT_COSTS)
def test_the_dimer_ends_at_the_truth(cost, horizon, solver):
    estimator = mhe.MHE(dimer.model, horizon, cost, solver)
    for log in dimer.logs(2):
        result = estimator.run(log)
        assert set(result.status) == {"ok"}
        assert_allclose(result.x[-1], log.x[-1], atol=0.15)


@every_solver
def test_a_window_that_holds_everything_has_the_lowest_cost(solver):
    """Without process noise the first state fixes the path in closed form, so a grid over it finds the minimum."""
    model, y, t = dimer.model.replace(Q=0), dimer.logs(1)[0].y[:8, 0], 0.1 * np.arange(8)
    A0, B0 = np.meshgrid(np.linspace(0, 6, 601), np.linspace(0, 6, 601))
    A = A0[..., None] / (1 + 0.32 * A0[..., None] * t)
    costs = ((A0 - 0.1) ** 2 + (B0 - 4.5) ** 2) / 36 + ((y - (A0[..., None] + A) / 2 - B0[..., None]) ** 2).sum(
        2
    ) / 0.01
    best = [A0.flat[costs.argmin()], B0.flat[costs.argmin()]]

    result = mhe.MHE(model, 10, solver=solver).run(y)
    assert_allclose(result.window[-1][0], best, atol=0.03)
    assert found(result)
    plain = mhe.MHE(model, 10, solver=solver, restarts=False).run(y)
    assert (plain.window[-1][0, 0], found(plain)) == (pytest.approx(0, abs=1e-6), [])
    smoothed = mhe.smooth(model, y)
    assert_allclose(smoothed.x[0], best, atol=0.03)
    assert found(smoothed)
    assert not found(mhe.smooth(model, y, restarts=False))


@every_solver
@pytest.mark.parametrize("loss", ["squared", "huber", "l1"])
def test_a_start_with_no_slope_is_left(loss, solver):
    model = walk(output=lambda x, u, p: [x.x**2], R=1e-4)
    estimate = mhe.MHE(model, 2, solver=solver, loss=loss).update(4)
    assert (abs(estimate["x"]), estimate.status) == (pytest.approx(2, abs=1e-4), "ok")
    assert FOUND in estimate.message


@every_solver
def test_a_late_misfit_is_searched_at_once(solver):
    """After a long calm the state is pushed onto the flat part of its sensor, and then the readings fall."""
    model = walk(
        inputs=["f"], step=lambda x, u, p: [x.x + u.f], output=lambda x, u, p: [ca.fmin(x.x, 1)], Q=0.04, R=0.01
    )
    y, u = [0.5] * 100 + [1, 1, 0.2], [0] * 99 + [0.8, 0, 0, 0]
    result = mhe.MHE(model, 3, solver=solver).run(y, u)
    assert (found(result), result["x"][-1]) == ([102], pytest.approx(0.3, abs=0.06))


@every_solver
def test_a_loss_of_ones_own_may_have_minima_on_a_linear_model(solver):
    x = np.linspace(-1, 4, 500_001)
    costs = x**2 / 2 + np.log(1 + ((3 - x) / 0.01) ** 2)
    estimate = mhe.MHE(walk(R=1e-4), 0, solver=solver, loss=lambda r: ca.log(1 + r**2)).update(3)
    assert estimate["x"] == pytest.approx(x[costs.argmin()], abs=1e-4)


@pytest.mark.parametrize("limit", [{"max_iterations": 1000}, {"deadline": 60}])
def test_a_limit_on_the_solve_turns_them_off(limit, searches):
    mhe.MHE(dimer.model, 3, solver="riccati", **limit).run(dimer.logs(1)[0])
    assert not searches


@pytest.mark.parametrize("loss", ["squared", "huber", "l1"])
def test_a_linear_plant_never_restarts(loss, searches):
    mhe.MHE(floor.model.replace(R=1e-4), 5, solver="riccati", loss=loss).run(floor.logs(1)[0])
    assert not searches


def test_searches_in_vain_thin_out(searches):
    """R is a hundred times too small, so every window is in doubt."""
    plant = walk(step=lambda x, u, p: [0.5 * x.x + 1], output=lambda x, u, p: [x.x**3, x.x], outputs=["a", "b"], Q=0.05)
    counts = [
        len(searches)
        for _ in mhe.MHE(plant.replace(R=0.01), 3, solver="riccati").iterate(mhe.simulate(plant, 600, seed=0))
    ]
    assert 0 < np.count_nonzero(np.diff(counts[200:])) < 40


@every_solver
@pytest.mark.parametrize("late", [1, 2, 20])
def test_a_late_reading_leads_to_the_same_restarts(late, solver):
    y = dimer.logs(1)[0].y[:30]
    estimator = mhe.MHE(dimer.model, 3, "smoothed", solver)
    expected = estimator.run(y).x[-1]
    estimator.run(np.where(np.arange(30)[:, None] == late, np.nan, y))
    assert_array_equal(estimator.update(y[late], t=late * 0.1).x, expected)


@every_solver
def test_a_checkpoint_keeps_the_schedule(solver, tmp_path, searches):
    """A sensor of x² leaves the sign open, so it matters at which samples a look is taken."""
    model = walk(
        inputs=["f"],
        step=lambda x, u, p: [x.x / 2 + 25 * x.x / (1 + x.x**2) + u.f],
        output=lambda x, u, p: [x.x**2 / 20],
        Q=10,
    )
    log = mhe.simulate(model, 40, u=8 * np.cos(1.2 * np.arange(40)), seed=1)
    y, u = log.y, log.u
    first, second = (mhe.MHE(model, 3, "smoothed", solver) for _ in range(2))
    assert found(first.run(y[:20], u[:20]))
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")

    def rest(estimator):
        searches.clear()
        return [(estimator.update(y[k], u[k], k)["x"], len(searches)) for k in range(20, 40)]

    assert rest(second) == rest(first)
    assert searches
