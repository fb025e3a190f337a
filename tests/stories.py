"""Random linear plants with dead times and equalities, all that can befall their estimator, and the exact answer."""

import itertools

import casadi as ca
import numpy as np
from draws import SAMPLES, Draw
from numpy.testing import assert_allclose
from textbook import Kalman, van_loan

import mhe


class Story(Draw):
    """The seed's bits choose: continuous time, dead times, equalities, and noise that enters through a matrix."""

    def __init__(self, seed, states=None):
        super().__init__(seed, states or 2 + seed % 3)
        rng, (n, m) = self.rng, self.B.shape
        self.delays = rng.choice([0, 0.5, 1.5, rng.uniform(0, 0.5), rng.uniform(0.5, 3)], m) * bool(seed & 2)
        self.E = rng.normal(size=(rng.integers(1, min(n, 3)) * bool(seed & 4), n))
        self.total, self.G = self.E @ self.x0, None
        if len(self.E):
            self.Q = self.covariance(n, n + 1)
        if seed & 8 and not self.continuous:
            self.G = rng.normal(size=(n, max(n - 2, len(self.E) + 1)))
            self.Q = self.covariance(self.G.shape[1], n + 1)
        self.model = self.build(gain=1.3, noise=1.0)
        self.jumps = {k: self.jump() for k in rng.choice(SAMPLES, 3, replace=False)}
        self.switch, self.restore = rng.integers(1, 5), rng.integers(5, SAMPLES)

    def build(self, gain, noise):
        def dynamics(x, u, p, w=None):
            return ca.DM(self.A) @ x.vector + p.gain * ca.DM(self.B) @ u.vector + (ca.DM(self.G) @ w.vector if w else 0)

        return mhe.Model(
            **{name: getattr(self.model, name) for name in ("states", "inputs", "outputs", "x0", "P0", "dt")},
            **{"ode" if self.continuous else "step": dynamics, "Qc" if self.white else "Q": noise * self.Q},
            output=lambda x, u, p: ca.DM(self.C) @ x.vector + ca.DM(self.D) @ u.vector,
            equalities=(lambda x, u, p: ca.DM(self.E) @ x.vector - self.total) if len(self.E) else None,
            delays=dict(zip(self.model.inputs, self.delays, strict=True)) if self.delays.any() else None,
            noises=[] if self.G is None else [f"w{i}" for i in range(len(self.Q))],
            parameters={"gain": gain},
            bounds={"x1": (-1e5 * noise, 1e5)},
            R=noise * self.R,
        )

    def jump(self):
        change = self.rng.normal(size=len(self.A))
        if self.rng.random() < 0.5:
            return change, self.covariance(len(change), len(change))
        return change - np.linalg.pinv(self.E) @ self.E @ change, None

    def acting(self, t, row):
        """The inputs that act at this time, as far as they have been given by this row."""
        rows = np.searchsorted(self.t[: row + 1], t - self.delays + 1e-9, side="right") - 1
        return self.u[rows.clip(0), range(len(rows))]

    def predict(self, kf, start, end, row, gain, noise):
        edges = np.unique(np.clip([start, end, *np.add.outer(self.t, self.delays).ravel()], start, end))
        pieces = [(b - a, gain * self.acting((a + b) / 2, row)) for a, b in itertools.pairwise(edges)]
        if not self.continuous:
            Q = self.Q if self.G is None else self.G @ self.Q @ self.G.T
            return kf.predict(self.A, noise * Q, self.B @ sum(length * u for length, u in pieces) / self.dt)
        pushed = np.zeros(len(self.A))
        for length, u in pieces:
            A, B, _ = van_loan(self.A, self.B, self.Q, length)
            pushed = A @ pushed + B @ u
        ((A, _, Q),) = self.transitions(end - start)
        return kf.predict(A, noise * Q, pushed)

    def condition(self, kf):
        K = kf.P @ self.E.T @ np.linalg.inv(self.E @ kf.P @ self.E.T + 1e-12 * np.eye(len(self.E)))
        kf.x, kf.P = kf.x + K @ (self.total - self.E @ kf.x), kf.P - K @ self.E @ kf.P

    def answers(self, y):
        """The mean and covariance after each row's reading, and after its jump."""
        kf, gain, noise = Kalman(self.x0, self.P0), 1.3, 1.0
        for k in range(SAMPLES):
            start, end = self.t[max(k - 1, 0)], self.t[k]
            steps = int(end > start) if self.continuous else round((end - start) / self.dt)
            for a, b in itertools.pairwise(np.linspace(start, end, steps + 1)):
                self.predict(kf, a, b, k - 1, gain, noise)
                self.condition(kf)
            self.condition(kf)
            kf.update(y[k], self.C, noise * self.R, self.D @ self.acting(end, k))
            yield kf.x, kf.P
            if k in self.jumps:
                change, P = self.jumps[k]
                kf.predict(np.eye(len(change)), 0 if P is None else P, change)
                self.condition(kf)
                yield kf.x, kf.P
            if k == self.switch:
                gain, noise = -0.7, 2.0

    def check(self, make, folder):
        """Some readings come only after the switch, and others only at the end, after a restore."""
        alone = (np.diff(self.t, prepend=0) > 0) & (np.diff(self.t, append=self.t[-1]) > 0)
        late = (self.rng.random(self.y.shape) < 0.3) & alone[:, None]
        late[self.switch :][self.t[self.switch :] == self.t[self.switch]] = False
        y, estimator = np.where(late, np.nan, self.y), make(self.model)
        early = np.arange(SAMPLES) < self.switch
        known, calls = y.copy(), 0

        def compare(estimate):
            x, P = list(self.answers(known))[calls - 1]
            assert (estimate.status, estimate.message) == ("ok", "")
            assert_allclose(estimate.x, x, rtol=1e-6, atol=1e-6)
            assert_allclose(estimate.P, P, rtol=1e-6, atol=1e-6)

        def deliver(rows):
            for k in self.rng.permutation(np.flatnonzero(late.any(axis=1) & rows)):
                known[k] = self.y[k]
                compare(estimator.update(np.where(late[k], self.y[k], np.nan), t=self.t[k]))

        for k in range(SAMPLES):
            calls += 1
            compare(estimator.update(y[k], self.u[k], self.t[k]))
            if k in self.jumps:
                calls += 1
                compare(estimator.jump(*self.jumps[k]))
            if k == self.switch:
                estimator.switch(self.build(gain=-0.7, noise=2.0))
            if k == self.restore:
                deliver(early)
                estimator.save(folder / "story.npz")
                estimator = make(estimator.model)
                estimator.restore(folder / "story.npz")
        deliver(~early)
