"""On a linear model with inactive constraints, every estimator is the Kalman filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import EXACT_COSTS, SOLVERS
from textbook import Kalman, van_loan

import mhe

SAMPLES = 12


class Draw:
    """A random linear model and log. Odd seeds are continuous with irregular times; some have singular noise."""

    def __init__(self, seed, states=None):
        rng = self.rng = np.random.default_rng(seed)
        n, m, p = rng.integers(1, 5), rng.integers(1, 3), rng.integers(1, 4)
        n = states or n
        self.continuous, self.white, singular = seed % 2 == 1, seed % 4 == 1, seed % 3 == 0
        self.A, self.B, self.C, self.D = (rng.normal(size=shape) for shape in [(n, n), (n, m), (p, n), (p, m)])
        self.A *= rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(self.A)).max()
        self.P0, self.Q = (self.covariance(n, rng.integers(n) if singular else n + 1) for _ in range(2))
        self.R, self.x0, self.dt = self.covariance(p, p + 2), rng.normal(size=n), 0.5
        self.model = mhe.Model.linear(
            *(self.A, self.B, self.C, self.D),
            continuous=self.continuous,
            **{"Qc" if self.white else "Q": self.Q},
            **{"x0": self.x0, "P0": self.P0, "R": self.R, "dt": self.dt, "bounds": {"x1": (-1e5, 1e5)}},
        )
        gaps = rng.uniform(0.05, 1.2, SAMPLES) if self.continuous else self.dt * rng.choice([1, 1, 1, 3], SAMPLES)
        gaps[rng.random(SAMPLES) < 0.15] = 0
        self.t, self.u, self.y = 7 + gaps.cumsum(), rng.normal(size=(SAMPLES, m)), rng.normal(size=(SAMPLES, p))
        self.y[rng.random(self.y.shape) < 0.25] = np.nan

    def covariance(self, n, rank):
        factor = self.rng.normal(size=(n, rank))
        return factor @ factor.T / max(rank, 1)

    def transitions(self, gap):
        if not self.continuous:
            return [(self.A, self.B, self.Q)] * round(gap / self.dt)
        A, B, Q = van_loan(self.A, self.B, self.Q, gap)
        return [(A, B, Q if self.white else self.Q * gap / self.dt)]

    def kalman(self):
        kf, rows = Kalman(self.x0, self.P0), []
        for k in range(SAMPLES):
            for A, B, Q in self.transitions(self.t[k] - self.t[k - 1]) if k else []:
                kf.predict(A, Q, B @ self.u[k - 1])
            kf.update(self.y[k], self.C, self.R, self.D @ self.u[k])
            rows.append((kf.x, kf.P))
        return *map(np.array, zip(*rows, strict=True)), kf.log_likelihood

    def check(self, estimator):
        result, (x, P, log_likelihood) = estimator.run(self.y, self.u, self.t), self.kalman()
        assert set(result.status) == {"ok"}
        assert set(result.message) == {""}
        assert_allclose(result.x, x, rtol=0, atol=1e-6)
        assert_allclose(result.P, P, rtol=0, atol=1e-6)
        assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
        self.check_late(estimator)

    def check_late(self, estimator):
        """Some readings, whole or in part, arrive only after later ones."""
        withheld = self.rng.random(self.y.shape) < 0.3
        # A repeated time has two inputs and two rows, so which of them a late reading belongs to is not defined.
        alone = (np.diff(self.t, prepend=0) > 0) & (np.diff(self.t, append=self.t[-1]) > 0)
        withheld[~alone] = False
        withheld[self.rng.choice(np.flatnonzero(alone))] = True
        estimator.run(np.where(withheld, np.nan, self.y), self.u, self.t)
        for k in self.rng.permutation(np.flatnonzero(withheld.any(axis=1))):
            estimate = estimator.update(np.where(withheld[k], self.y[k], np.nan), t=self.t[k])
        x, P, _ = self.kalman()
        assert estimate.t == self.t[-1]
        assert_allclose(estimate.x, x[-1], rtol=0, atol=1e-6)
        assert_allclose(estimate.P, P[-1], rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (mhe.EKF, {}),
        (mhe.EKF, {"order": 2, "sequential": True}),
        (mhe.UKF, {}),
        (mhe.UKF, {"augmented": True, "clip": True, "root": "symmetric"}),
        (mhe.UKF, {"constrain": "qp"}),
    ],
)
def test_filters(make, options, seed):
    draw = Draw(seed)
    draw.check(make(draw.model, **options))


@pytest.mark.parametrize("seed", [1, 3, 9])
@pytest.mark.parametrize("integrator", [mhe.NIRK(1e-9, longest_step=1.5e-4), mhe.CVODES(1e-11, 1e-13)])
def test_adaptive_time_updates(integrator, seed):
    draw = Draw(seed)
    draw.check(mhe.EKF(draw.model, integrator=integrator))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("horizon", [0, 1, 4, 40])
@pytest.mark.parametrize("cost", EXACT_COSTS)
def test_moving_horizon(cost, horizon, solver):
    for seed in 4 * (EXACT_COSTS.index(cost) + horizon) + np.arange(4):
        draw = Draw(seed)
        draw.check(mhe.MHE(draw.model, horizon, cost, solver))


@pytest.mark.parametrize(("seed", "cost"), [(0, "ekf"), (2, "smoothed")])
def test_a_model_large_enough_for_loops(seed, cost):
    draw = Draw(seed, states=16)
    for estimator in mhe.UKF(draw.model), mhe.MHE(draw.model, 3, cost, "riccati"):
        draw.check(estimator)


def test_the_fixed_arrival_cost_is_exact_only_until_the_window_slides():
    draw = Draw(2)
    draw.check(mhe.MHE(draw.model, 40, "fixed"))
    with pytest.raises(AssertionError):
        draw.check(mhe.MHE(draw.model, 1, "fixed"))


@pytest.mark.parametrize("seed", [1, 2, 4, 5])
def test_smooth_is_the_rauch_tung_striebel_smoother(seed):
    draw = Draw(seed)
    x, P, _ = draw.kalman()
    for k in reversed(range(SAMPLES - 1)):
        ahead, Phi = Kalman(x[k], P[k]), np.eye(len(x[k]))
        for A, B, Q in draw.transitions(draw.t[k + 1] - draw.t[k]):
            ahead.predict(A, Q, B @ draw.u[k])
            Phi = A @ Phi
        gain = P[k] @ Phi.T @ np.linalg.inv(ahead.P)
        x[k] += gain @ (x[k + 1] - ahead.x)
        P[k] += gain @ (P[k + 1] - ahead.P) @ gain.T
    result = mhe.smooth(draw.model, draw.y, draw.u, draw.t)
    assert_allclose(result.x, x, atol=1e-6)
    assert_allclose(result.P, P, atol=1e-6)
