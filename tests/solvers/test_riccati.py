"""The fast solver against IPOPT, which solves the same problem by another method."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import bent, slow, walk

import mhe
from models import batch_reactor


def draw(seed):
    """A random nonlinear plant, log and options. Unless the seed is a multiple of 4, bounds cut through the truth."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 5), rng.integers(1, 3)
    A, B, C = (ca.DM(rng.normal(size=shape)) for shape in [(n, n), (n, n), (m, n)])
    A *= 0.85 / np.linalg.norm(A.full(), 2)
    states = [f"x{i}" for i in range(n)]
    model = mhe.Model(
        states=states,
        outputs=[f"y{i}" for i in range(m)],
        step=lambda x, u, p: A @ x.vector + 0.1 * ca.sin(B @ x.vector),
        output=lambda x, u, p: C @ x.vector + 0.05 * x.vector[:m] ** 2,
        x0=0,
        P0=0.5,
        Q=10.0 ** rng.uniform(-3, -1, n) * (np.arange(n) > 0 if seed % 5 == 0 else 1),
        R=10.0 ** rng.uniform(-2, -1),
    )
    y = mhe.simulate(model, 20, seed=seed).y
    y[rng.random(y.shape) < 0.15] = np.nan
    options = {"horizon": rng.choice([0, 1, 4, 12]), "arrival_cost": ["ekf", "ukf-matched", "smoothed"][seed % 3]}
    if seed % 4:
        model = model.replace(bounds={name: (-rng.uniform(0, 0.1), rng.uniform(0.05, 0.5)) for name in states})
    if seed % 4 == 2:
        options["w_bounds"] = (-0.1, 0.15)
    if seed % 2:
        options["loss"] = "huber"
        y[7] += 20
    return model, y, options


@pytest.mark.parametrize("seed", range(24))
def test_the_solvers_agree(seed):
    model, y, options = draw(seed)
    fast, reference = (mhe.MHE(model, solver=solver, **options).run(y) for solver in ("riccati", "ipopt"))
    assert set(fast.status) == set(reference.status) == {"ok"}
    assert "ipopt" not in fast.solver
    assert_allclose(np.vstack(fast.window), np.vstack(reference.window), rtol=0, atol=1e-6)
    assert_allclose(fast.P, reference.P, rtol=0, atol=1e-6)
    states = np.vstack(fast.window)
    assert (np.minimum(states - model.lower, model.upper - states) < 1e-9).any() == bool(seed % 4)


@pytest.mark.parametrize("seed", [2, 5, *slow(1, 10)])
def test_they_agree_on_the_large_path_too(seed, monkeypatch):
    monkeypatch.setattr("mhe.runtime.size._LARGE", 0)
    test_the_solvers_agree(seed)


@pytest.mark.parametrize("horizon", [1, 10])
def test_a_poor_start_needs_no_help(horizon):
    (log,) = batch_reactor.logs(1)
    fast, reference = (mhe.MHE(batch_reactor.model, horizon, solver=s).run(log) for s in ("riccati", "ipopt"))
    assert set(fast.solver) == {"riccati"}
    assert_allclose(fast.x, reference.x, atol=1e-6)


def test_a_full_step_that_would_diverge_is_shortened():
    # Newton's method on the arc tangent diverges from beyond 1.39.
    model = walk(output=lambda x, u, p: [ca.atan(x.x)], x0=5, P0=1e8, R=1e-4)
    estimate = mhe.MHE(model, 0, solver="riccati").update(0)
    assert (estimate.solver, estimate["x"]) == ("riccati", pytest.approx(0, abs=1e-8))


def test_a_hand_over_is_visible():
    estimate = mhe.MHE(walk(), 2, solver="riccati", loss="l1").update(100)
    assert (estimate.status, estimate.solver, estimate["x"]) == ("ok", "ipopt", pytest.approx(1))
    assert estimate.message == "riccati handed over to IPOPT: it cannot treat the kink in this loss."


def test_one_iteration_on_one_sample_is_the_extended_kalman_filter():
    y = [0.9, 0.1, -0.4, 0.2]
    result = mhe.MHE(bent(), 0, solver="riccati", max_iterations=1).run(y[:1])
    assert_allclose(result.x, mhe.EKF(bent()).run(y[:1]).x, atol=1e-12)
    assert result.status.tolist() == ["unconverged"]
