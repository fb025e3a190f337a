"""How often a fit's 95% intervals hold the true parameters."""

import numpy as np
from joblib import Parallel, delayed

import mhe
from studies.report import Report, grid, markdown

# A is fed, turns into B, and B decays. Only B is read, and each batch starts from a state of its own.
PLANT = mhe.Model(
    states=["A", "B"],
    inputs=["feed"],
    outputs=["B"],
    parameters={"rate": 0.8, "half": 0.5, "decay": 0.2},
    ode=lambda x, u, p: [u.feed - p.rate * x.A / (p.half + x.A), p.rate * x.A / (p.half + x.A) - p.decay * x.B],
    output=lambda x, u, p: [x.B],
    dt=0.5,
    x0=[2, 1],
    P0=0.2**2,
    Q=[1e-5, 1e-4],
    R=0.03**2,
    bounds={"A": (0, None), "B": (0, None)},
)
FEEDS, SAMPLES = (0.1, 0.3, 0.6), 40


def errors(seed: int) -> list[float]:
    """Each parameter's error in its standard errors, after a fit from twice the truth to three batches."""
    logs = [mhe.simulate(PLANT, SAMPLES, u=feed, seed=3 * seed + i) for i, feed in enumerate(FEEDS)]
    fit = mhe.fit_parameters(PLANT.replace(parameters={name: 2 * it for name, it in PLANT.parameters.items()}), logs)
    return [(fit.values[name] - true) / fit.standard_errors[name] for name, true in PLANT.parameters.items()]


def study(sets: int = 200, jobs: int = -1) -> Report:
    """Fit three parameters to many simulated sets of three experiments."""
    z = np.array(Parallel(jobs)(delayed(errors)(seed) for seed in range(sets)))
    held, grid_points = 100 * np.mean(np.abs(z) < 1.96, axis=0), np.linspace(-4, 4, 200)
    figure, panels = grid(1, 3, (11, 3), sharey=True)
    for axes, name, column in zip(panels, PLANT.parameters, z.T, strict=True):
        axes.hist(column, np.linspace(-4, 4, 25), density=True, alpha=0.5)
        axes.plot(grid_points, np.exp(-(grid_points**2) / 2) / np.sqrt(2 * np.pi), "k", lw=1)
        axes.set(xlabel=f"error of {name}, in standard errors")
    table = markdown(["Parameter", *PLANT.parameters], [["Intervals that hold the truth (%)", *held.tolist()]])
    return Report({"intervals": table}, figure, z)
