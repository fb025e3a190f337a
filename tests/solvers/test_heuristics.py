"""What gets worse when a heuristic of the SQP loop or of its QP is switched off."""

import math

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, walk

import mhe
from mhe.solvers import active_set, bundle, line_search, linearization, solver, termination

Y = mhe.simulate(bent(), 30, seed=0).y
WITH_OUTLIERS = Y + 3 * (np.arange(30) % 4 == 0)[:, None]


def run(model, y, horizon=5, **options):
    return mhe.MHE(model, horizon, solver="riccati", restarts=False, **options).run(y)


@pytest.fixture
def on_and_off(monkeypatch):
    """The results of a call as it is, and with an attribute replaced."""

    def both(call, owner, name, value):
        on = call()
        monkeypatch.setattr(owner, name, value)
        return on, call()

    return both


@pytest.fixture
def sweeps(monkeypatch):
    """``smooth``, giving the number of sweeps along the whole log."""
    stages = []
    sweep = active_set.ActiveSet._sweep
    monkeypatch.setattr(active_set.ActiveSet, "_sweep", lambda qp: stages.append(qp._linear.stages) or sweep(qp))

    def count(model, y):
        stages.clear()
        mhe.smooth(model, y, solver="riccati", restarts=False)
        return stages.count(len(y))

    return count


def crossing_a_kink():
    model = walk(ode=lambda x, u, p: [-2 * ca.fabs(x.x) - 0.3 * x.x], Q=0.01, R=0.01, P0=0.1)
    return run(model, np.random.default_rng(1).normal(-0.1, 0.15, 15))


def with_exact_sensors():
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=(3, 3)) for _ in range(3))
    A *= 0.8 / np.linalg.norm(A, 2)
    model = mhe.Model.linear(A, C=C[:2], x0=0, P0=1, Q=0.1, R=1e-5).replace(
        step=lambda x, u, p: A @ x.vector + 0.3 * ca.sin(B @ x.vector) + 0.1 * ca.fabs(B @ x.vector),
        output=lambda x, u, p: ca.fmin(C @ x.vector + 0.1 * (C @ x.vector) ** 2, 0.1 + 0.2 * C @ x.vector)[:2],
    )
    return run(model, mhe.simulate(model, 12, seed=0).y, 8)


def on_a_spring_from_a_table():
    knots = np.linspace(-3, 3, 25)
    force = mhe.lookup(knots, knots + 0.3 * np.random.default_rng(1).normal(size=25))
    model = mhe.Model(
        states=["a", "v"],
        outputs=["y"],
        ode=lambda x, u, p: [x.v, -3 * force(x.a) - 0.1 * x.v - 0.5 * ca.fabs(x.v)],
        output=lambda x, u, p: [x.a],
        **{"x0": [0, 2], "P0": 0.05, "Q": [1e-3, 0.1], "R": 0.1, "dt": 0.5},
    )
    return run(model, mhe.simulate(model, 20, seed=1).y, 8)


def with_a_robust_loss():
    rng = np.random.default_rng(0)
    model = mhe.Model.linear(0.9 * np.eye(2), C=rng.normal(size=(4, 2)), x0=0, P0=1e4, Q=100, R=0.01)
    return run(model, 10 * rng.standard_t(2, (8, 4)), loss="huber")


def in_a_narrow_box():
    rng = np.random.default_rng(1)
    A = 0.99 * np.linalg.qr(rng.normal(size=(3, 3)))[0]
    bounds = dict.fromkeys(["x1", "x2", "x3"], (-0.1, 0.1))
    model = mhe.Model.linear(A, C=rng.normal(size=(1, 3)), x0=0, P0=1, Q=1e-4, R=0.01, bounds=bounds)
    return run(model, rng.normal(size=11), 8)


def with_a_rounded_output():
    return run(walk(output=mhe.numeric(lambda x, u, p: [np.round(np.exp(x.x), 6)])), [2, 3, 1.5, 4, 2.5, 1, 3])


def short_enough(test, step, progress):
    return step.exact and step.norm <= test._tolerance


SAVE_ITERATIONS = {
    "geometric series": (lambda: run(bent(), Y), termination, "_ASYMPTOTIC", 0),
    "damping": (lambda: run(bent(), WITH_OUTLIERS), line_search, "_OVERSHOOT", math.inf),
    "Newton's curvature": (with_a_robust_loss, linearization, "_TRUST", 1),
    "stall at a slow rate": (crossing_a_kink, termination, "_SLOW_RATE", math.inf),
    "same cost": (with_exact_sensors, termination.BundleTermination, "_has_converged", short_enough),
    "ripple": (on_a_spring_from_a_table, termination.BundleTermination, "_RIPPLE", 0),
}
SAVE_HAND_OVERS = {
    "no search along short steps": (lambda: run(bent(), WITH_OUTLIERS), line_search, "_SHORT", 0),
    "back to reweighting": (with_a_robust_loss, linearization.Linearization, "distrust_curvature", lambda self: None),
    "Lawson and Hanson": (in_a_narrow_box, active_set, "_PATIENCE", 10**6),
    "noise floor": (with_a_rounded_output, termination, "_NOISE_FLOOR", 0),
}


@pytest.mark.parametrize("name", SAVE_ITERATIONS)
def test_without_it_the_same_answer_takes_more_iterations(name, on_and_off):
    on, off = on_and_off(*SAVE_ITERATIONS[name])
    assert off.iterations.sum() > 1.05 * on.iterations.sum()
    assert_allclose(on.x, off.x, atol=1e-3 if name == "ripple" else 1e-6)


@pytest.mark.parametrize("name", SAVE_HAND_OVERS)
def test_without_it_riccati_fails(name, on_and_off):
    on, off = on_and_off(*SAVE_HAND_OVERS[name])
    assert set(on.solver) == {"riccati"}
    assert "ipopt" in off.solver


def test_without_slack_a_large_model_takes_more_iterations(on_and_off, monkeypatch):
    monkeypatch.setattr("mhe.runtime.size._LARGE", 0)
    on, off = on_and_off(lambda: run(bent(), Y, 30), termination, "_MOST_SLACK", 1)
    assert off.iterations.sum() > 1.05 * on.iterations.sum()
    assert_allclose(on.x, off.x, atol=1e-6)


@pytest.mark.slow
def test_under_a_fixed_noise_floor_a_very_rough_function_does_not_converge(on_and_off):
    rough = mhe.numeric(lambda x, u, p: np.exp(x.vector / 2) + 1e-4 * np.sin(1e9 * x.vector))
    model = mhe.Model.linear(0.9 * np.eye(4), x0=0, P0=1, Q=1, R=1).replace(output=rough)
    y = np.random.default_rng(0).uniform(0, 4, (6, 4))
    on, off = on_and_off(lambda: run(model, y), termination, "_MOST_NOISE_GROWTH", 1)
    assert set(on.status) == {"ok"}
    assert off.iterations.sum() > on.iterations.sum()


def test_without_contraction_a_cut_misplaces_a_curved_kink(on_and_off):
    model = walk(output=lambda x, u, p: [ca.fmin(4 * x.x**2, 1 + 0.4 * ca.sin(x.x - 0.5))], x0=0.3, P0=0.01, R=0.01)
    on, off = on_and_off(lambda: run(model, [1.2]), bundle, "_NEAR", math.inf)
    assert on["x"] == pytest.approx(0.5, abs=1e-7)
    assert off["x"] != pytest.approx(0.5, abs=0.01)


# The filter lies on the bound until the last reading lifts all of the log off it.
LIFTED = walk(P0=1e-4, Q=1e-4, R=0.25, bounds={"x": (0, None)}), np.append(np.full(150, -1e-3), 100)


def test_without_penalties_a_stretch_leaves_its_bound_by_one_row_a_sweep(on_and_off, sweeps):
    on, off = on_and_off(lambda: sweeps(*LIFTED), active_set, "_MANY_STAGES", math.inf)
    assert 3 * on < off


def test_a_long_log_is_better_off_with_an_empty_active_set(on_and_off, sweeps):
    short, long = on_and_off(lambda: sweeps(*LIFTED), active_set, "LONG", 20)
    assert 3 * long < short


@pytest.mark.slow
def test_on_a_long_log_the_bundle_method_takes_more_sweeps_than_averaging(on_and_off, sweeps):
    model = walk(output=lambda x, u, p: [ca.fmin(x.x, 1)], Q=0.01, R=0.01)
    y = np.minimum(1 + 0.3 * np.sin(np.arange(2100) / 9), 1) + 0.1 * np.random.default_rng(0).normal(size=2100)
    averaged, exact = on_and_off(lambda: sweeps(model, y), solver, "LONG", math.inf)
    assert 2 * averaged < exact
