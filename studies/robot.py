"""A real robot among 17 landmarks, with ground truth, from T. D. Barfoot's lab at the University of Toronto."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

import mhe
from models import robot
from studies.report import Report, grid, legend, markdown

LogFile = Annotated[Path, typer.Argument(help="The log, with landmarks.csv and constants.csv beside it.")]


def load(path: Path, rows: int | None = None) -> tuple[mhe.Model, mhe.Log]:
    """The model from the true first pose, and the log. Where the truth is not valid, it is NaN."""
    frame, landmarks = pd.read_csv(path, nrows=rows), pd.read_csv(path.with_name("landmarks.csv"))
    constants = pd.read_csv(path.with_name("constants.csv")).iloc[0]
    truth = frame[["x_true", "y_true", "th_true"]].to_numpy()
    model = robot.among(landmarks[["x", "y"]], **{str(name): value for name, value in constants.items()})
    y = frame[list(model.outputs)].to_numpy()
    unseen = np.tile(y[:, : len(landmarks)] == 0, 2)
    # A row's odometry leads into its sample, so it is the input of the row before.
    u = frame[["v", "om"]].shift(-1, fill_value=0).to_numpy()
    valid = frame[["true_valid"]].to_numpy() == 1
    log = mhe.Log(frame["t"].to_numpy(), u, np.where(unseen, np.nan, y), np.where(valid, truth, np.nan))
    return model.replace(x0=truth[0]), log


def study(log: LogFile, rows: int | None = None, horizon: int = 10, jobs: int = -1, fits: bool = True) -> Report:
    """MHE beside the EKF and the UKF on a real log: with all landmarks, and with those nearer than 1 m."""
    model, full = load(log, rows)
    near = np.tile(full.y[:, : full.y.shape[1] // 2] < 1, 2)
    cases = {"all": full, "nearer than 1 m": dataclasses.replace(full, y=np.where(near, full.y, np.nan))}
    estimators = {"EKF": mhe.EKF(model), "UKF": mhe.UKF(model), "MHE": mhe.MHE(model, horizon)}
    comparison = mhe.compare(estimators, cases.values(), jobs, progress=True)
    assert full.x is not None

    figure, panels = grid(2, 2, (11, 6.5), width_ratios=[1, 1.4])
    table = []
    for run, case in enumerate(cases):
        plan, course = panels[2 * run : 2 * run + 2]
        plan.plot(*full.x[:, :2].T, color="0.7", lw=2, label="truth")
        for (name, runs), colour in zip(comparison.errors.items(), ("C1", "C2", "C0"), strict=True):
            error = runs[run]
            assert error is not None
            distance, heading = np.hypot(*error[:, :2].T), error[:, 2]
            rms = [np.sqrt(np.nanmean(each**2)) for each in (100 * distance, heading)]
            failed = comparison.runs["failed_steps"][name, run]
            table.append([case, name, *rms, np.nanmax(np.abs(heading)), failed])
            course.plot(full.t, 100 * distance, color=colour, lw=0.6, label=name)
            if name == "MHE":
                plan.plot(*(full.x + error)[:, :2].T, color=colour, lw=0.6)
        plan.set(title=f"Landmarks: {case}", xlabel="x (m)", ylabel="y (m)", aspect="equal")
        course.set(xlabel="time (s)", ylabel="position error (cm)")
    legend(figure)
    header = [
        "Landmarks",
        "Estimator",
        "Position RMSE (cm)",
        "Heading RMSE (rad)",
        "Worst heading (rad)",
        "Steps not ok",
    ]
    tuning = tune(model, full) if fits else []
    tuned = markdown(["Noises", "Q: x, y, th", "R: ranges, bearings", "NEES", "Position RMSE (cm)"], tuning)
    return Report({"robot": markdown(header, table), "robot tuning": tuned}, figure, (table, tuning))


def tune(model: mhe.Model, log: mhe.Log) -> list[list[Any]]:
    """The EKF on the log's second half, with noises that are fitted to its first."""
    first, second, half = log[: len(log) // 2], log[len(log) // 2 :], len(model.outputs) // 2
    groups = [model.outputs[:half], model.outputs[half:]]
    fits = {
        "to the readings": mhe.fit_noise(model, dataclasses.replace(first, x=None), R=groups, progress=True),
        "to the truth": mhe.fit_noise(model, first, R=groups, against="truth", progress=True),
        "to the truth, each of 37 variances": mhe.fit_noise(model, first, against="truth", progress=True),
    }
    models = {"published": model} | {f"fitted {name}": fit.model for name, fit in fits.items()}
    start = np.asarray(second.x)[~np.isnan(np.asarray(second.x)).any(axis=1)][0]
    comparison = mhe.compare({name: mhe.EKF(it.replace(x0=start)) for name, it in models.items()}, second)
    rows = []
    for name, it in models.items():
        sensors = np.median(it.R.diagonal().reshape(2, -1), axis=1)
        variances = (", ".join(f"{v:.2g}" for v in each) for each in (np.diag(np.asarray(it.Q)), sensors))
        position = 100 * np.sqrt(2 * np.nanmean(np.array(comparison.errors[name])[..., :2] ** 2))
        rows.append([name, *variances, comparison.table["nees"][name], position])
    return rows
