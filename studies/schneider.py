"""Tables 1 to 5 of Schneider and Georgakis (2013), and their workflow of fit, design and estimate."""

import dataclasses
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd

import mhe
from models import batch_reactor
from models.batch_reactor import TRUE_X0
from studies.report import Report, grid, legend, markdown

HYBRID = batch_reactor.model.replace(Qc=4e-6)
DESIGNED = (HYBRID.x0 - TRUE_X0) ** 2
CONSTANTS = ["k1", "k2", "k3", "k4"]
FITTED = dict(zip(CONSTANTS, [0.49388, 0.031343, 0.21223, 0.0099926], strict=True))
FITTED_COVARIANCE = [
    [3.70e-6, 9.50e-6, -5.83e-6, 2.36e-8],
    [9.50e-6, 3.37e-4, -2.55e-4, -2.68e-6],
    [-5.83e-6, -2.55e-4, 1.97e-4, 2.31e-6],
    [2.36e-8, -2.68e-6, 2.31e-6, 4.79e-8],
]
UKFS: dict[str, tuple[dict[str, Any], float]] = {
    "Standard, Cholesky": ({}, 0.2924),
    "Standard, symmetric": ({"root": "symmetric"}, 0.3044),
    "Augmented, Cholesky": ({"augmented": True}, 0.2091),
    "Augmented, symmetric": ({"augmented": True, "root": "symmetric"}, 0.2188),
    "Augmented, Cholesky, clipped": ({"augmented": True, "clip": True}, 0.0820),
    "QP, symmetric, beta 10, clipped": ({"constrain": "qp", "clip": True, "root": "symmetric", "beta": 10}, 0.0486),
}


def study(runs: int = 1000, jobs: int = -1) -> Report:
    """A well and a badly designed EKF on the batch reactor, beside six UKFs and MHE."""
    logs = noisy_logs(runs)
    parts = {"priors": priors, "guesses": guesses, "mismatch": mismatch, "unscented": unscented, "workflow": workflow}
    results = {name: part(logs, jobs) for name, part in parts.items()}

    figure, panels = grid(1, 3, (11, 3.5))
    shown = {
        "EKF, P0 = 0.25 I": mhe.EKF(HYBRID),
        "EKF, designed P0": mhe.EKF(HYBRID.replace(P0=DESIGNED)),
        "MHE, P0 = 0.25 I": _mhe(HYBRID),
    }
    for i, axes in enumerate(panels):
        axes.plot(logs[0].t, np.asarray(logs[0].x)[:, i], "k", lw=3, alpha=0.25, label="truth")
        for (name, estimator), colour in zip(shown.items(), ("C3", "C1", "C0"), strict=True):
            axes.plot(logs[0].t, estimator.run(logs[0]).x[:, i], colour, lw=1, label=name)
        axes.set(xlabel="time", ylabel=HYBRID.states[i], ylim=(-0.6, 1.6))
    legend(figure)
    tables = {f"schneider {name}": text for name, (text, _) in results.items()}
    return Report(tables, figure, {name: data for name, (_, data) in results.items()})


def noisy_logs(runs: int) -> list[mhe.Log]:
    """The plant has no process noise, so one run of it serves all. As in the paper, the first reading is unused."""
    (log,) = batch_reactor.logs(1)
    y = HYBRID.measure(np.asarray(log.x)) + np.random.default_rng(0).normal(0, 0.25, (runs, len(log), 1))
    y[:, 0] = np.nan
    return [dataclasses.replace(log, y=each) for each in y]


def priors(logs: list[mhe.Log], jobs: int) -> tuple[str, Any]:
    """Tables 1 and 2."""
    models = {"P0 = 0.25 I": HYBRID, "designed P0": HYBRID.replace(P0=DESIGNED)}
    paper = [[205, 0.3331, 0.1218, 97.25, 44.8], [1000, 0.0468, 0.0002, 1.026, 0.159]]
    runs = _runs({f"{kind}, {n}": make(it) for n, it in models.items() for kind, make in _KINDS.items()}, logs, jobs)
    rows: list[list[Any]] = []
    for name, (converged, *theirs) in zip(models, paper, strict=True):
        rows.append([name, "paper", f"{converged} of 1000", *map(str, theirs)])
        for kind in _KINDS:
            ours = runs[f"{kind}, {name}"]
            cells = (f"{ours[of].agg(how):.4g}" for of in ("mse", "violations") for how in ("mean", "std"))
            rows.append(["", kind, f"{ours['converged'].sum()} of {len(ours)}", *cells])
    return markdown(["Prior", "Source", "Converged", "MSE", "its sd", "Negative samples", "their sd"], rows), runs


def guesses(logs: list[mhe.Log], jobs: int) -> tuple[str, Any]:
    """Table 3: a random first guess for each log, and a few of the logs for each guess."""
    rng, each = np.random.default_rng(1), 10
    starts = rng.uniform([0.1, 0, 0], [0.9, 0.1, 0.1], (len(logs), 3))
    chosen = [[logs[k] for k in rng.choice(len(logs), each, replace=False)] for _ in starts]
    rows, runs = [["paper", "100000 of 100000", 2.148e-4, 1.99e-6, 9.996e-4, 1.83e-5]], {}
    for kind, count in (("EKF", len(starts)), ("MHE", max(len(starts) // 10, 1))):
        tasks = (joblib.delayed(_from_guess)(kind, *pair) for pair in zip(starts[:count], chosen, strict=False))
        mse, converged = runs[kind] = np.moveaxis(joblib.Parallel(jobs)(tasks), -1, 0)
        sd = mse.std(axis=1, ddof=1).mean()
        rows.append([kind, f"{converged.sum():.0f} of {mse.size}", mse.mean(), mse.min(), mse.max(), sd])
    return markdown(["Source", "Converged", "MSE", "least", "greatest", "Mean sd for one guess"], rows), runs


def _from_guess(kind: str, x0: Any, logs: list[mhe.Log]) -> Any:
    estimator = _KINDS[kind](HYBRID.replace(x0=x0, P0=(x0 - TRUE_X0) ** 2))
    return mhe.compare({kind: estimator.run}, logs, 1, tolerance=0.02).runs[["mse", "converged"]].to_numpy(float)


def mismatch(logs: list[mhe.Log], jobs: int) -> tuple[str, Any]:
    """Table 4: the paper's fitted constants, and process noise from their covariance."""
    model = HYBRID.replace(parameters=FITTED, x0=TRUE_X0, P0=1e-6).with_parameter_noise(FITTED_COVARIANCE, CONSTANTS)
    estimator = mhe.EKF(model)
    x = np.concatenate([estimator.run(log).x for log in logs])
    Qc = model.process_noise.map(len(x))(x.T, 0).full().reshape(3, -1, 3).diagonal(axis1=0, axis2=2)
    constant = {"Q mean": Qc.mean(axis=0), "Q max": Qc.max(axis=0)}
    estimators = {"EKF, Q(t)": estimator} | {f"EKF, {n}": mhe.EKF(model.replace(Qc=it)) for n, it in constant.items()}
    runs = _runs(estimators | {"MHE, Q(t)": _mhe(model)}, logs, jobs)
    paper = [(4.71e-5, 3.70e-6), (4.86e-5, 3.45e-6), (4.93e-5, 3.44e-6), ("", "")]
    rows = [[n, it["mse"].mean(), a, it["mse"].std(), b] for (n, it), (a, b) in zip(runs.items(), paper, strict=True)]
    diagonals = [["Q mean", *constant["Q mean"]], ["paper", 6.41e-6, 1.77e-6, 1.07e-5]]
    diagonals += [["Q max", *constant["Q max"]], ["paper", 1.09e-5, 2.37e-6, 2.30e-5]]
    tables = markdown(["Estimator", "MSE", "paper", "its sd", "paper"], rows), markdown(["", *model.states], diagonals)
    return "\n\n".join(tables), runs | constant


def unscented(logs: list[mhe.Log], jobs: int) -> tuple[str, Any]:
    """Table 5."""
    model = batch_reactor.model
    estimators: dict[str, mhe.Estimator] = {name: mhe.UKF(model, **options) for name, (options, _) in UKFS.items()}
    runs = _runs(estimators | {"MHE": _mhe(model)}, logs, jobs)
    paper = {name: f"{mse:.4f}" for name, (_, mse) in UKFS.items()}
    rows = [
        [
            n,
            f"{it['mse'].mean():.4f}",
            paper.get(n, ""),
            f"{it['converged'].sum()} of {len(it)}",
            it["violations"].mean(),
        ]
        for n, it in runs.items()
    ]
    return markdown(["Estimator", "MSE", "paper", "Converged", "Negative samples"], rows), runs


def workflow(logs: list[mhe.Log], jobs: int) -> tuple[str, Any]:
    """Fit the constants to one experiment, design the prior and the noise, and estimate on nine others. Repeatedly."""
    batches = [logs[first : first + 10] for first in range(0, min(len(logs), 400), 10)]
    fits, tables = zip(*joblib.Parallel(jobs)(joblib.delayed(_design)(batch) for batch in batches), strict=True)
    values, errors = (np.array([list(getattr(it, of).values()) for it in fits]) for of in ("values", "standard_errors"))
    true, theirs = [HYBRID.parameters[name] for name in CONSTANTS], np.sqrt(np.diagonal(FITTED_COVARIANCE))
    scatter = np.sqrt(((values - true) ** 2).mean(axis=0))
    constants = zip(CONSTANTS, true, values.mean(axis=0), scatter, errors.mean(axis=0), theirs, strict=True)
    runs = pd.concat(tables).groupby("estimator", sort=False)
    rows = [[n, it["mse"].mean(), it["nees"].median(), f"{it['converged'].sum()} of {len(it)}"] for n, it in runs]
    header = ["Constant", "True", f"Mean of {len(fits)} fits", "Their RMS error", "Mean standard error", "paper's"]
    text = markdown(header, constants), markdown(["Estimator", "MSE", "Median NEES", "Converged"], rows)
    return "\n\n".join(text), {"fits": fits, "mse": runs["mse"].mean(), "nees": runs["nees"].median()}


def _design(logs: list[mhe.Log]) -> tuple[mhe.Fit, Any]:
    rough = HYBRID.replace(parameters=dict.fromkeys(CONSTANTS, 0.1), x0=TRUE_X0, P0=0, Q=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data cannot tell")  # Pressure alone hardly separates k2 from k3.
        fit = mhe.fit_parameters(rough, logs[0], bounds=dict.fromkeys(CONSTANTS, (0, 1)))
    bare = fit.model.replace(**mhe.prior_from_bounds({"cA": (0.1, 0.9), "cB": (0, 0.1), "cC": (0, 0.1)}))
    model = bare.with_parameter_noise(fit.covariance, fit.names)
    estimators = {"EKF, Q = 0": mhe.EKF(bare), "EKF, Q(t)": mhe.EKF(model), "MHE, Q(t)": _mhe(model)}
    return fit, mhe.compare(estimators, logs[1:], 1, tolerance=0.02).runs


def _mhe(model: mhe.Model) -> mhe.MHE:
    return mhe.MHE(model, 10, solver="riccati")


_KINDS: dict[str, Any] = {"EKF": mhe.EKF, "MHE": _mhe}


def _runs(estimators: dict[str, Any], logs: list[mhe.Log], jobs: int) -> dict[str, Any]:
    runs = mhe.compare(estimators, logs, jobs, tolerance=0.02, progress=True).runs
    return {name: runs.loc[name] for name in estimators}
