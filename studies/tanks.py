"""A fit to one half of the Cascaded Tanks benchmark, and its free run on the other."""

import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import mhe
from models import tanks
from studies.report import Report, grid, legend, markdown

PLAIN = {"k1": 0.05, "k2": 0.05, "k3": 0.05, "pump": 0.05, "caught": 0.5}
GUESSES = {"square roots": PLAIN, "with leak and offset": PLAIN | {"leak": 0, "offset": 0}}
HALVES = ("Est", "Val")


def study(data: Annotated[Path, typer.Argument(help="dataBenchmark.csv")]) -> Report:
    """The RMSE of free runs, for two models that are fitted without process noise from rough guesses."""
    logs = [mhe.read_log(data, tanks.model, {"pump": f"u{half}", "level": f"y{half}"}) for half in HALVES]
    figure, panels = grid(2, 1, (11, 5.5), sharex=True)
    rows: list[list[Any]] = []
    for name, guess in GUESSES.items():
        started, fit = time.perf_counter(), fitted(guess, logs[0])
        seconds, runs = time.perf_counter() - started, free_runs(fit.model, logs)
        errors = [float(np.sqrt(np.mean((run - log.y[:, 0]) ** 2))) for run, log in zip(runs, logs, strict=True)]
        rows.append([name, *errors, seconds, "yes" if fit.converged else "no"])
        for axes, run in zip(panels, runs, strict=True):
            axes.plot(tanks.model.dt * np.arange(len(run)), run, lw=1.2, label=name)
    for axes, log, title in zip(panels, logs, ("Estimation", "Validation"), strict=True):
        axes.plot(tanks.model.dt * np.arange(len(log)), log.y, color="0.6", lw=2.5, zorder=0, label="measured")
        axes.set(title=f"{title} half", ylabel="lower level (V)")
    panels[1].set(xlabel="time (s)")
    legend(figure)
    header = ["Model", "Estimation half (V)", "Validation half (V)", "Fit (s)", "Converged"]
    return Report({"tanks": markdown(header, rows)}, figure, rows)


def fitted(guess: dict[str, float], log: mhe.Log) -> mhe.Fit:
    start = tanks.model.replace(parameters={"leak": 0, "offset": 0, "weir": 0.5} | guess, Q=0, R=0.2**2)
    return mhe.fit_parameters(start, log, names=list(guess), bounds=dict.fromkeys(PLAIN, (0, None)))


def free_runs(model: mhe.Model, logs: list[mhe.Log]) -> list[np.ndarray]:
    """The halves begin in one state, which is estimated from the first. The runs see no reading at all."""
    start = model.replace(x0=mhe.smooth(model, logs[0]).x[0], P0=0)
    return [np.minimum(mhe.EKF(start).run(np.full(len(log), np.nan), log.u)["h2"], tanks.RIM) for log in logs]
