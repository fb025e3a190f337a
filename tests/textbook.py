"""Filters as the textbooks write them, in plain NumPy. They share no code with the library."""

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal


class Kalman:
    def __init__(self, x, P):
        self.x, self.P, self.log_likelihood = np.array(x, float), np.array(P, float), 0.0

    def update(self, y, C, R, offset=0):
        seen = ~np.isnan(y)
        if not seen.any():
            return
        innovation, C, R = (y - offset - C @ self.x)[seen], C[seen], R[np.ix_(seen, seen)]
        S = C @ self.P @ C.T + R
        K = self.P @ C.T @ np.linalg.inv(S)
        keep = np.eye(len(self.x)) - K @ C
        self.x, self.P = self.x + K @ innovation, keep @ self.P @ keep.T + K @ R @ K.T
        self.log_likelihood += multivariate_normal(cov=S).logpdf(innovation)

    def predict(self, A, Q, offset=0):
        self.x, self.P = A @ self.x + offset, A @ self.P @ A.T + Q


def van_loan(A, B, Qc, dt):
    """The exact discrete A, B and Q of dx/dt = A x + B u + white noise."""
    n, m = B.shape
    held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    noisy = expm(np.block([[-A, Qc], [np.zeros((n, n)), A.T]]) * dt)
    return held[:n, :n], held[:n, n:], noisy[n:, n:].T @ noisy[:n, n:]


def jacobian(f, x, h=1e-30):
    """By the complex step, which is exact to rounding."""
    return np.array([np.imag(f(x + 1j * h * e)) / h for e in np.eye(len(x))]).T


def sigma_points(x, P, alpha=1.0, beta=2.0, kappa=0.0, root=np.linalg.cholesky):
    """The points in rows, with their weights for the mean and for the covariance."""
    n = len(x)
    lam = alpha**2 * (n + kappa) - n
    columns = np.sqrt(n + lam) * root(P).T
    Wm = np.append(lam / (n + lam), np.full(2 * n, 0.5 / (n + lam)))
    return np.vstack([x, x + columns, x - columns]), Wm, Wm + np.eye(2 * n + 1)[0] * (1 - alpha**2 + beta)


def moments(a, b, Wm, Wc):
    """The mean of the rows of a, and their covariance with the rows of b."""
    return Wm @ a, (a - Wm @ a).T @ np.diag(Wc) @ (b - Wm @ b)


def grid_filter(grid, prior, transitions, likelihoods):
    """Bayes' rule for one state on a grid: the filtered and the smoothed densities, and the log-likelihood.

    A transition's entry (i, j) is the chance of going from point j to point i.
    """
    filtered, predicted, log_likelihood = [], [prior / prior.sum()], 0.0
    for transition, likelihood in zip([*transitions, np.eye(len(grid))], likelihoods, strict=True):
        joint = predicted[-1] * likelihood
        filtered.append(joint / joint.sum())
        predicted.append(transition @ filtered[-1])
        log_likelihood += np.log(joint.sum())
    smoothed = [filtered[-1]]
    for k in reversed(range(len(transitions))):
        smoothed.insert(0, filtered[k] * (transitions[k].T @ (smoothed[0] / (predicted[k + 1] + 1e-300))))
    return np.array(filtered), np.array(smoothed), log_likelihood


class MultiplicativeEKF:
    """Markley's attitude filter. ``P`` is that of a small rotation in the body's frame, and of any other states."""

    def __init__(self, attitude, others, P):
        self.attitude, self.others, self.P = attitude, np.array(others, float), np.array(P, float)

    def update(self, residual, H, R):
        K = self.P @ H.T @ np.linalg.inv(H @ self.P @ H.T + R)
        change, self.P = K @ residual, self.P - K @ H @ self.P
        self.attitude, self.others = self.attitude * Rotation.from_rotvec(change[:3]), self.others + change[3:]

    def predict(self, rate, dt, Q):
        """The other states are a gyro's biases, if there are any."""
        n, rate = len(self.P), rate - (self.others if len(self.others) else 0)
        F = np.zeros((n, n))
        F[:3] = np.hstack((np.cross(rate, np.eye(3)), -np.eye(3, n - 3)))
        self.attitude, A = self.attitude * Rotation.from_rotvec(rate * dt), expm(F * dt)
        self.P = A @ self.P @ A.T + Q
