"""Forecasts a minute ahead on a real log of the Temperature Control Lab."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import mhe
from models import tclab
from studies.report import Report, grid, legend, markdown

AHEAD, FROM = 60, 200
COLUMNS = {name: number for number, name in enumerate(["t", "Q1", "Q2", "T1", "T2"], 1)}


def study(
    log: Annotated[Path, typer.Argument(help="Its first columns are the time, both heaters and both temperatures.")],
    stride: Annotated[int, typer.Option(min=1, help="Forecast from every so many samples.")] = 1,
) -> Report:
    """The error of 60 s forecasts from t > 200 s, with the parameters estimated and with them guessed."""
    data = mhe.read_log(log, tclab.model, COLUMNS)
    t = np.asarray(data.t)
    steps = round(AHEAD / np.median(np.diff(t)))
    origins = np.flatnonzero(t[:-steps] > FROM)[::stride]
    if not origins.size:
        raise mhe.DataError(f"{log} must be longer than {FROM + AHEAD} s.")
    estimators = {
        "MHE": mhe.MHE(tclab.model, 10),
        "EKF": mhe.EKF(tclab.model),
        "MHE, guessed parameters": mhe.MHE(tclab.guessed, 10),
    }
    results = {name: forecasts(estimator, data, origins, steps) for name, estimator in estimators.items()}
    errors = {name: y - data.y[origins + steps] for name, (y, _) in results.items()}
    errors["last value held"] = data.y[origins] - data.y[origins + steps]
    rmse = {name: float(np.sqrt(np.nanmean(error**2))) for name, error in errors.items()}
    finals: dict[str, list[Any]] = {name: [it[p] for p in it.model.unknowns] for name, (_, it) in results.items()}
    rows = [[name, value, *(finals.get(name) or [""] * 3)] for name, value in rmse.items()]

    figure, panels = grid(1, 2, (11, 3.6), sharex=True)
    for i, axes in enumerate(panels):
        axes.plot(t, data.y[:, i], ".", color="0.6", ms=2.5, label="measured")
        for name, colour in (("MHE", "C0"), ("MHE, guessed parameters", "C3")):
            axes.plot(t[origins + steps], results[name][0][:, i], colour, lw=1.2, label=f"{name}, {AHEAD} s before")
        axes.set(xlabel="time (s)", ylabel=f"{tclab.model.outputs[i]} (°C)")
    legend(figure)
    return Report({"tclab": markdown(["Forecast", "RMSE (K)", *tclab.model.unknowns], rows)}, figure, rmse)


def forecasts(
    estimator: mhe.Estimator, log: mhe.Log, origins: np.ndarray, steps: int
) -> tuple[np.ndarray, mhe.Estimate]:
    """The outputs ``steps`` ahead of each origin under the inputs that were then applied, and the last estimate."""
    u, intervals, ahead = np.asarray(log.u), np.diff(np.asarray(log.t)), []
    for k, estimate in enumerate(estimator.iterate(log)):
        last = estimate
        if k in origins:
            ahead.append(estimator.forecast(steps, u[k : k + steps], intervals[k : k + steps]).x[-1])
    return estimator.model.measure(ahead), last
