"""``smooth`` on logs that are solved piece by piece."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import mhe
from mhe.runtime import chain
from mhe.solvers import active_set, solver, termination

WALK = mhe.Model.linear(1, x0=0, P0=1, Q=0.01, R=0.25)
# Below the knot, 60 readings of 1.1 pull up harder than the prior pulls down, and above it less.
_TABLE = mhe.lookup([-9, 1, 11], [-9, 1, 1.1])
ON_A_KNOT = mhe.Model.linear(1, x0=0, P0=0.5, Q=0, R=1).replace(output=lambda x, u, p: [_TABLE(x.x1)])


@pytest.fixture
def _short_is_long(monkeypatch):
    for module in (active_set, solver, termination):
        monkeypatch.setattr(module, "LONG", 20)
    monkeypatch.setattr(chain, "_PIECE", 16)


def least_squares(y):
    """The walk's problem as one matrix and its right-hand side."""
    eye = np.eye(len(y))
    return np.vstack((eye[:1], np.diff(eye, axis=0) / 0.1, eye / 0.5)), np.append(np.zeros(len(y)), y / 0.5)


@pytest.mark.usefixtures("_short_is_long")
@pytest.mark.parametrize("rows", [96, 97, 150])
def test_many_stretches_on_a_bound(rows):
    y = np.sin(np.arange(rows) / 7) + 0.5 * np.random.default_rng(0).standard_normal(rows)
    result = mhe.smooth(WALK.replace(bounds={"x1": (-0.2, 0.4)}), y, solver="riccati")
    A, b = least_squares(y)
    assert_allclose(result["x1"], lsq_linear(A, b, (-0.2, 0.4), "bvls", tol=1e-13).x, atol=1e-7)
    assert_allclose(result.P.ravel(), np.linalg.inv(A.T @ A).diagonal(), rtol=1e-9)
    assert set(result.solver) == {"riccati"}


@pytest.mark.usefixtures("_short_is_long")
@pytest.mark.parametrize(("solver", "tolerance"), [("riccati", 5e-3), ("ipopt", 1e-6)])
def test_a_constant_whose_minimum_lies_on_a_knot(solver, tolerance):
    """Averages end within some hundredths of a standard deviation, which is 0.13 below the knot and 0.7 above."""
    result = mhe.smooth(ON_A_KNOT, np.full(60, 1.1), solver=solver)
    assert_allclose(result.x, 1, atol=tolerance)
    assert set(result.status) == {"ok"}


def test_the_default_solver_goes_by_the_length_of_the_log():
    y = np.arange(2100.0)
    long = mhe.smooth(WALK, y, progress=True)
    assert (set(mhe.smooth(WALK, y[:5]).solver), set(long.solver)) == ({"ipopt"}, {"riccati"})
    # Away from its ends, the smoother of a walk passes a ramp unchanged, at the steady variance Q R / √(Q² + 4 Q R).
    assert_allclose(long["x1"][200:-200], y[200:-200], atol=1e-8)
    assert_allclose(long.P[200:-200], 0.0025 / np.sqrt(0.0101), rtol=1e-9)
    with pytest.raises(mhe.ModelError, match="solver"):
        mhe.smooth(WALK, y, solver="fast")


@pytest.mark.usefixtures("_short_is_long")
def test_averages_that_begin_far_from_the_minimum_still_reach_it(monkeypatch):
    """Only the last reading is precise, so the pass forward starts the others hundreds of deviations away."""
    monkeypatch.setattr(termination, "_PATIENCE", 1)
    table = mhe.lookup([-9, 1, 11], [-9, 1, 21])
    model = mhe.Model.linear(1, x0=0, P0=1, Q=0, R=1).replace(output=lambda x, u, p: [table(x.x1)])
    result = mhe.smooth(model, [*[np.nan] * 39, 7], R=[*[1] * 39, 1e-4], solver="riccati", restarts=False)
    # Above the knot the reading is 2 x - 1, so the precision is 1 + 4e4.
    assert_allclose(result.x, 16e4 / 40001, atol=0.02 / 200)


@pytest.mark.usefixtures("_short_is_long")
def test_averages_that_do_not_settle_say_so(monkeypatch):
    monkeypatch.setattr(termination.AndersonTermination, "GOAL", termination.Goal(0.02, 2))
    result = mhe.smooth(ON_A_KNOT, np.full(60, 1.1), solver="riccati")
    assert set(result.status) == {"unconverged"}
    assert "kinks" in result.message[0]
