"""Every method on seven plants that are hard to estimate, beside full information and a particle filter."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track

import mhe
from models import batch_reactor, dimer, falling_body, floor, lorenz, one_sided, stirred_reactor
from studies.nonnegativity import COSTS
from studies.particles import ParticleFilter, Posterior
from studies.report import Report, grid, legend, markdown, plus_minus

HORIZONS = (1, 2, 3, 5, 10, 20)
SHORT, FULL, PARTICLES = 3, "full information", "particle filter"


class Plant(NamedTuple):
    """Of each log, so many ``samples`` are estimated, and the first ``skip`` are not scored."""

    module: ModuleType
    samples: int
    skip: int
    particles: ParticleFilter | None = None

    def logs(self, runs: int) -> list[mhe.Log]:
        return [mhe.Log(None, None, log.y[: self.samples], log.x[: self.samples]) for log in self.module.logs(runs)]


PLANTS = {
    "dimer": Plant(dimer, 60, 10),
    "batch": Plant(batch_reactor, 80, 20),
    "stirred": Plant(stirred_reactor, 80, 20),
    "falling": Plant(falling_body, 40, 20),
    "one-sided": Plant(one_sided, 80, 10, ParticleFilter(one_sided.model, one_sided.step, (1, -3), one_sided=True)),
    "Lorenz": Plant(lorenz, 60, 10, ParticleFilter(lorenz.model, lorenz.ode, (1, 0, 0), substeps=10)),
    "floor": Plant(floor, 80, 10, ParticleFilter(floor.model, floor.step, (0, 1))),
}


def study(runs: int = 100, longest: int = 20, solver: str = "riccati", only: str = "", jobs: int = -1) -> Report:
    """eMHE, uMHE and the other arrival costs at horizons 1 to 20, on seven hard plants."""
    plants = {name: plant for name, plant in PLANTS.items() if only in name}
    if not plants:
        raise mhe.DataError(f"No plant has {only!r} in its name. They are: {', '.join(PLANTS)}.")
    horizons = [N for N in HORIZONS if max(longest, SHORT) >= N]
    methods = [(FULL, 0), ("EKF", 0), ("UKF", 0), (PARTICLES, 0), *((cost, N) for cost in COSTS for N in horizons)]
    keys = [(name, *it) for name, plant in plants.items() for it in methods if it[0] != PARTICLES or plant.particles]
    logs = {name: plant.logs(runs) for name, plant in plants.items()}
    tasks = (joblib.delayed(score)(*key, solver, logs[key[0]]) for key in keys)
    console = Console(stderr=True)
    results = joblib.Parallel(jobs, return_as="generator")(tasks)
    rows = list(track(results, "Estimating", len(keys), console=console, disable=not console.is_terminal))

    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=["plant", "method", "horizon"]))
    errors = table.pop("errors")
    for label, values in (("error", errors), ("difference", [errors[key] - errors[key[0], FULL, 0] for key in keys])):
        table[label], table[f"{label}_se"] = zip(*map(_mean, values), strict=True)
    return Report(_tables(table, errors, list(plants), horizons), _figure(table, list(plants), horizons), table)


def score(name: str, method: str, horizon: int, solver: str, logs: list[mhe.Log]) -> dict[str, Any]:
    """Each run's squared error, summed over the states; and over all runs, how honest the uncertainty is."""
    plant, flagged = PLANTS[name], 0
    model = plant.module.model
    if plant.particles and method == PARTICLES:
        posteriors = [plant.particles.run(log, seed) for seed, log in enumerate(logs)]
    else:
        estimator: mhe.Estimator
        if method in ("EKF", "UKF"):
            estimator = getattr(mhe, method)(model)
        else:
            window = (plant.samples - 1, "ekf") if method == FULL else (horizon, method)
            estimator = mhe.MHE(model, *window, solver, w_bounds=getattr(plant.module, "W_BOUNDS", None))
        results = [estimator.run(log) for log in logs]
        posteriors = [Posterior(it.x, it.P, *it.interval()) for it in results]
        flagged = int(np.count_nonzero([it.status != "ok" for it in results]))

    x, P, lower, upper = (np.array(field)[:, plant.skip :] for field in zip(*posteriors, strict=True))
    truth = np.array([log.x for log in logs])[:, plant.skip :]
    std = np.sqrt(np.einsum("...ii->...i", P)) + 1e-300
    z, correlation = (x - truth) / std, P / std[..., None] / std[..., None, :]
    nees = np.einsum("...i,...ij,...j", z, np.linalg.pinv(correlation, 1e-12, hermitian=True), z)
    return {
        "errors": ((x - truth) ** 2).sum(axis=2).mean(axis=1),
        "nees": np.median(nees) / x.shape[2],
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=(0, 1)).min(),
        "worst_end": np.abs(x - truth)[:, -1].max(),
        "flagged": flagged,
    }


def _mean(values: np.ndarray) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _tables(table: Any, errors: Any, plants: list[str], horizons: list[int]) -> dict[str, str]:
    shown = {"EKF": ("EKF", 0), "UKF": ("UKF", 0)} | {f"`{cost}`": (cost, SHORT) for cost in COSTS}
    shown |= {name: (name, 0) for name in (FULL, PARTICLES)}

    def by_plant(cell: Callable[[Any], Any], without: str = "") -> list[list[Any]]:
        return [
            [label, *(cell(table.loc[name, *key]) if (name, *key) in table.index else "" for name in plants)]
            for label, key in shown.items()
            if label != without
        ]

    error, header = table["error"], ["Method", *plants]
    ratios = ["`smoothed` over full information", *(error[n, "smoothed", SHORT] / error[n, FULL, 0] for n in plants)]
    rivals = [
        [name, *(plus_minus(*_mean(errors[name, "ekf", N] - errors[name, "ukf", N])) for N in horizons)]
        for name in plants
    ]
    flagged = f"\n\nSteps that were not `ok`, at any horizon: {table['flagged'].sum()}."
    return {
        "accuracy": markdown(header, [*by_plant(lambda it: it["error"]), ratios]) + flagged,
        "accuracy differences": markdown(
            header, by_plant(lambda it: plus_minus(it.difference, it.difference_se), FULL)
        ),
        "accuracy of the uncertainty": markdown(header, by_plant(lambda it: f"{_short(it.nees)}, {it.coverage:.0%}")),
        "eMHE less uMHE": markdown(["Plant", *(f"N = {N}" for N in horizons)], rivals),
    }


def _short(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:,.0f}" if value < 1e5 else f"{value:.0e}".replace("e+0", "e")


def _figure(table: Any, plants: list[str], horizons: list[int]) -> Figure:
    figure, panels = grid(2, 4, (12, 6))
    levels = {FULL: ("k", "-"), PARTICLES: ("C5", "-."), "UKF": ("0.45", "--"), "EKF": ("0.45", ":")}
    for name, axes in zip(plants, panels, strict=False):
        results = table.loc[name].sort_index()
        for cost, marker in zip(COSTS, "osD^v", strict=True):
            curve, width = results.loc[cost], 2.2 if cost == "smoothed" else 1
            axes.errorbar(horizons, curve["error"], curve["error_se"], marker=marker, ms=3.5, lw=width, label=cost)
        for method, (colour, style) in levels.items():
            if (method, 0) in results.index:
                axes.axhline(results["error"][method, 0], color=colour, ls=style, lw=1.1, label=method)
        axes.set(title=name, xscale="log", yscale="log", xlabel="horizon")
        axes.set_xticks(horizons, map(str, horizons))
        axes.set_xticks([], minor=True)
    for axes in panels[::4]:
        axes.set_ylabel("squared error")
    for spare in panels[len(plants) :]:
        spare.remove()
    legend(figure, 9)
    return figure
