"""A bootstrap particle filter: a yardstick that needs no linearisation and no Gaussian, in plain NumPy."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import mhe

Equation = Callable[[Any, Any, Any], list[Any]]
_JITTER = 0.2


class Posterior(NamedTuple):
    """By sample: the mean, the covariance, and the central 95% of each state."""

    x: np.ndarray
    P: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class ParticleFilter(NamedTuple):
    """For a model with one output, no inputs, and a diagonal ``Q``.

    ``equation`` is its ``step``, or its ``ode`` if ``substeps`` of RK4 are asked for. ``sensor`` is the row that
    gives the output. The noise is half-normal if ``one_sided``, and the states are clipped to the model's bounds.
    """

    model: mhe.Model
    equation: Equation
    sensor: tuple[float, ...]
    substeps: int = 0
    one_sided: bool = False
    particles: int = 20_000

    def run(self, log: mhe.Log, seed: int) -> Posterior:
        model, rng = self.model, np.random.default_rng([1, seed])
        x, rows = rng.multivariate_normal(model.x0, model.P0, self.particles).T, []
        std = np.sqrt(np.diag(np.asarray(model.Q)))
        for (y,) in log.y:
            x = np.clip(x, model.lower[:, None], model.upper[:, None])
            costs = (y - np.dot(self.sensor, x)) ** 2 / model.R.item() / 2
            edges = np.exp(costs.min() - costs).cumsum()
            # Systematic resampling: one draw places evenly spaced points.
            x = x[:, edges.searchsorted((rng.random() + np.arange(self.particles)) * edges[-1] / self.particles)]
            rows.append((x.mean(axis=1), np.atleast_2d(np.cov(x)), *np.quantile(x, [0.025, 0.975], axis=1)))
            if not std.all():
                # A state with no noise would end as copies of one particle. Liu and West's jitter keeps the moments.
                mean, P = rows[-1][:2]
                jitter = rng.multivariate_normal(0 * mean, P, self.particles)
                x = (mean + np.sqrt(1 - _JITTER**2) * (x.T - mean) + _JITTER * jitter).T
            w = std[:, None] * rng.standard_normal(x.shape)
            x = self._ahead(x) + (np.abs(w) if self.one_sided else w)
        return Posterior(*map(np.array, zip(*rows, strict=True)))

    def _ahead(self, x: np.ndarray) -> np.ndarray:
        def f(x: np.ndarray) -> np.ndarray:
            states = SimpleNamespace(**dict(zip(self.model.states, x, strict=True)))
            return np.array(self.equation(states, None, SimpleNamespace(**self.model.parameters)))

        if not self.substeps:
            return f(x)
        h = self.model.dt / self.substeps
        for _ in range(self.substeps):
            k1 = f(x)
            k2 = f(x + h / 2 * k1)
            k3 = f(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3))
        return x
