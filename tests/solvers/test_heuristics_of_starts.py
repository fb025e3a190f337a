"""Each heuristic around the SQP loop is switched off, and something gets worse."""

import casadi as ca
import numpy as np
import pytest
from plants import bent, every_solver, walk
from scipy.stats import norm

import mhe
from mhe.runtime.remembered import _Remembered
from mhe.solvers.ipopt import Ipopt
from mhe.solvers.local import Retries, SQPSolver
from mhe.solvers.refinement import MeshRefinement
from mhe.solvers.starts import Family
from mhe.solvers.workspace import Workspace
from mhe.window.losses import L1
from models import dimer


def results_of(monkeypatch, kind, name):
    """A list that gains the result of each call of this method."""
    results = []
    method = getattr(kind, name)

    def recording(*arguments):
        results.append(method(*arguments))
        return results[-1]

    monkeypatch.setattr(kind, name, recording)
    return results


def squared_after_a_calm(readings, moves):
    """A sensor of x², where x+ = a x + f. With ``a`` at zero, the first state has no say in the later ones."""
    model = walk(
        inputs=["a", "f"],
        step=lambda x, u, p: [u.a * x.x + u.f],
        output=lambda x, u, p: [x.x**2],
        **{"x0": 2, "P0": 0.01, "Q": 0.25, "R": 0.01},
    )
    return mhe.MHE(model, 10, solver="riccati").run([4] * 5 + readings, [(0, 2)] * 4 + moves + [(0, 0)])


def test_without_the_short_tail_the_newest_state_stays_where_its_sensor_has_no_slope(monkeypatch):
    case = [4], [(0, 0)]
    assert abs(squared_after_a_calm(*case)["x"][-1]) == pytest.approx(2, abs=0.01)
    monkeypatch.setattr("mhe.solvers.starts._TAILS", (4,))
    assert squared_after_a_calm(*case)["x"][-1] == pytest.approx(0)


def test_without_the_long_tail_a_sign_that_proves_wrong_two_samples_later_is_kept(monkeypatch):
    """The path is -1.5, -1.5 and -0.5, but the first move leans the other way."""
    case = [2.25, 2.25, 0.25], [(0, 0.1), (1, 0), (1, 1)]
    assert squared_after_a_calm(*case)["x"][-1] == pytest.approx(-0.5, abs=0.01)
    monkeypatch.setattr("mhe.solvers.starts._TAILS", (2,))
    assert squared_after_a_calm(*case)["x"][-1] > 0.5


def test_without_the_nearer_radius_the_starts_overshoot_the_range_of_a_sensor(monkeypatch):
    model = walk(output=lambda x, u, p: [ca.fmin(ca.fmax(x.x, 0.5), 2)], R=0.01)
    assert mhe.MHE(model, 2, solver="riccati").update(1.2)["x"] == pytest.approx(1.2 / 1.01)
    monkeypatch.setattr("mhe.solvers.starts._RADII", (3,))
    assert mhe.MHE(model, 2, solver="riccati").update(1.2)["x"] == pytest.approx(0, abs=1e-6)


def test_without_screening_a_nearly_linear_plant_takes_thrice_the_iterations(monkeypatch):
    model = bent(P0=0.01, Q=1e-3)
    log = mhe.simulate(model, 20, seed=0)
    screened = mhe.MHE(model, 5, solver="riccati").run(log)
    screen = Family.screen
    monkeypatch.setattr(Family, "screen", lambda family, only_nonlinear: screen(family, False))
    unscreened = mhe.MHE(model, 5, solver="riccati").run(log)
    assert unscreened.cost == pytest.approx(screened.cost)
    assert unscreened.iterations.sum() > 3 * screened.iterations.sum()


def test_without_shrinking_a_hundred_states_take_twice_the_solves_to_the_same_cost(monkeypatch):
    model = walk(
        states=[f"x{i}" for i in range(100)],
        step=lambda x, u, p: x.vector,
        output=lambda x, u, p: [ca.sumsqr(x.vector)],
        R=0.01,
    )
    taken = results_of(monkeypatch, Family, "take")
    cost = mhe.MHE(model, 0, solver="riccati").update(4).cost
    assert sum(taken) == 4
    taken.clear()
    monkeypatch.setattr("mhe.solvers.starts._MANY", 100)
    assert mhe.MHE(model, 0, solver="riccati").update(4).cost == pytest.approx(cost)
    assert sum(taken) == 8


def test_rough_solves_of_l1_itself_take_more_iterations_and_end_higher(monkeypatch):
    y = dimer.logs(2)[1].y[:10]
    rounded = mhe.MHE(dimer.model, 5, loss="l1").run(y)
    monkeypatch.setattr("mhe.solvers.solver.Huber", lambda _: L1())
    kinked = mhe.MHE(dimer.model, 5, loss="l1").run(y)
    assert kinked.iterations.sum() > 1.4 * rounded.iterations.sum()
    assert kinked.cost[-1] > rounded.cost[-1] + 1


def test_without_resuming_a_large_model_is_integrated_more_often(monkeypatch):
    monkeypatch.setattr("mhe.runtime.size._LARGE", 0)
    model = walk(ode=lambda x, u, p: [1 - x.x**3], x0=1, P0=0.01, Q=1e-3, R=0.01, dt=0.2)
    log = mhe.simulate(model, 30, seed=0)
    integrations = results_of(monkeypatch, _Remembered, "_evaluate")
    expected = mhe.MHE(model, 10, solver="riccati").run(log).x
    resuming = len(integrations)
    integrations.clear()
    monkeypatch.setattr("mhe.solvers.solver.SQPSolver", lambda *parts: SQPSolver(*parts[:-1], resumes=False))
    assert mhe.MHE(model, 10, solver="riccati").run(log).x == pytest.approx(expected, abs=1e-6)
    assert len(integrations) > 1.15 * resuming


def leave_ipopt_alone(monkeypatch):
    monkeypatch.setattr("mhe.solvers.solver.Polishing", lambda riccati, *others: Retries(*others))


def test_without_riccati_s_lead_ipopt_takes_more_iterations_on_a_large_model(monkeypatch):
    monkeypatch.setattr("mhe.runtime.size._LARGE", 0)
    log = mhe.simulate(bent(), 10, seed=0)
    solve = Ipopt.solve
    iterations = []

    def counting(ipopt, cold):
        before = ipopt._work.count_iterations()
        solution = solve(ipopt, cold)
        iterations.append(ipopt._work.count_iterations() - before)
        return solution

    monkeypatch.setattr(Ipopt, "solve", counting)
    expected = mhe.MHE(bent(), 5, restarts=False).run(log).x
    led = sum(iterations)
    iterations.clear()
    leave_ipopt_alone(monkeypatch)
    assert mhe.MHE(bent(), 5, restarts=False).run(log).x == pytest.approx(expected, abs=1e-6)
    assert sum(iterations) > 2 * led


def test_without_riccati_s_lead_ipopt_carries_a_quaternion_over_to_its_negative(monkeypatch):
    """Two directions are seen from a body whose attitude is far from the guess."""

    def seen(x, u, p):
        w, v = x.qw, x.vector[1:]
        directions = ca.DM([0, 0, 1]), ca.DM([0.6, 0.8, 0])
        return ca.vertcat(*(d - 2 * w * ca.cross(v, d) + 2 * ca.cross(v, ca.cross(v, d)) for d in directions))

    def lowest_scalar_part():
        estimator = mhe.MHE(model, 3, restarts=False)
        return min(estimator.run(log)["qw"][0] for log in logs)

    names = ["qw", "qx", "qy", "qz"]
    model = walk(
        states=names,
        quaternions=[names],
        outputs=list("abcdef"),
        step=lambda x, u, p: x.vector,
        output=seen,
        **{"x0": [1, 0, 0, 0], "P0": 0.1, "Q": 0.1, "R": 0.1},
    )
    attitudes = [np.random.default_rng(seed).normal(size=4) for seed in (13, 22, 31, 33)]
    logs = [mhe.simulate(model, 1, x0=q / np.linalg.norm(q), seed=0) for q in attitudes]
    assert lowest_scalar_part() > 0
    leave_ipopt_alone(monkeypatch)
    assert lowest_scalar_part() < -0.3


def test_without_a_cold_start_ipopt_fails_on_a_reading_far_up_an_exponential(monkeypatch):
    model = walk(output=lambda x, u, p: [ca.exp(x.x)], R=0.01)
    y = [1, 1000]
    assert mhe.MHE(model, 2, restarts=False, on_failure="raise").run(y)["x"][-1] == pytest.approx(np.log(1000))
    monkeypatch.setattr(Retries, "solve", lambda retries, cold: retries._solver.solve(cold=False))
    with pytest.raises(mhe.SolverError):
        mhe.MHE(model, 2, restarts=False, on_failure="raise").run(y)


@every_solver
def test_without_relaxing_one_impossible_limit_fails_every_window_that_holds_it(solver, monkeypatch):
    model = walk(inputs=["top"], constraints=lambda x, u, p: [x.x - u.top], bounds={"x": (0, None)})
    log = [0.5] * 4, [1, -1, 1, 1]
    assert list(mhe.MHE(model, 4, solver=solver).run(*log).status) == ["ok", "fallback", "ok", "ok"]
    monkeypatch.setattr(Workspace, "relax", lambda work: False)
    assert list(mhe.MHE(model, 4, solver=solver).run(*log).status) == ["ok"] + ["fallback"] * 3


def speeding_up(**settings):
    """The rate jumps from 0.5 to 2 as the state passes 1."""
    return walk(ode=lambda x, u, p: [ca.if_else(x.x > 1, 2, 0.5)], dt=0.5, **settings)


def test_without_more_steps_beside_a_jump_the_solve_fails_at_the_cliff_of_one_step(monkeypatch):
    """From 0.75, one step of RK4 leads to 1 or to 1.125, and the reading lies between them."""
    model = speeding_up(x0=0.7, P0=0.01, Q=1e-5, R=1e-3)
    y = [0.7, 1.06]
    assert mhe.MHE(model, 1, solver="riccati", restarts=False).run(y).status[-1] == "ok"
    monkeypatch.setattr(MeshRefinement, "_raise_beside_jumps", lambda refinement: False)
    assert mhe.MHE(model, 1, solver="riccati", restarts=False).run(y).status[-1] == "fallback"


def test_without_the_brief_solver_a_jump_uses_up_the_iterations_for_the_same_cost(monkeypatch):
    model = speeding_up(P0=0.1, Q=1e-3, R=0.01)
    path = np.array([0, 0.25, 0.5, 0.75, 1, 2, 3])
    logs = [path + np.random.default_rng(seed).normal(0, 0.1, 7) for seed in (0, 3, 8)]

    def last_iterations_and_costs():
        estimator = mhe.MHE(model, 4, solver="riccati", max_iterations=20)
        results = [estimator.run(y) for y in logs]
        return sum(result.iterations[-1] for result in results), [result.cost[-1] for result in results]

    few, costs = last_iterations_and_costs()
    monkeypatch.setattr(MeshRefinement, "at_a_jump", lambda refinement: False)
    many, usual_costs = last_iterations_and_costs()
    assert many > 1.5 * few
    assert usual_costs == pytest.approx(costs, abs=0.05)


def test_without_damping_many_saturated_readings_of_one_state_do_not_settle(monkeypatch):
    model = walk(saturation={"y": (None, 1)}, Q=0, R=0.01)
    grid = np.linspace(0, 8, 8001)
    density = norm.pdf(grid) * norm.sf(1, grid, 0.1) ** 30
    mean = np.average(grid, weights=density)
    std = np.average((grid - mean) ** 2, weights=density) ** 0.5
    damped = mhe.smooth(model, [1] * 30)
    monkeypatch.setattr("mhe.solvers.propagation._LEAST_DAMPING", 1.0)
    undamped = mhe.smooth(model, [1] * 30)
    assert abs(damped["x"][-1] - mean) < 0.1 * std
    assert abs(undamped["x"][-1] - mean) > 0.4 * std
    assert undamped.std[-1, 0] < std / 3 < damped.std[-1, 0]
