"""Random linear models and logs, and the Kalman filter's answer to them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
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
