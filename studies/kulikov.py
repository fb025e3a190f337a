"""Tables 2 and 3 and the stiff example of Kulikov and Kulikova (2015), and a feed step that nobody announces."""

import warnings
from typing import Any, NamedTuple

import joblib
import numpy as np

import mhe
from models import stiff
from models import van_der_vusse as reactor
from studies.report import Report, grid, legend, markdown

NIRK, LOCAL = mhe.NIRK(1e-4, longest_step=0.1), mhe.CVODES(1e-4, 1e-4)
# The feed may wander by 1 mol/L in an hour, a fifth of its value.
DRIFT = 1.0


class Scenario(NamedTuple):
    dt: float
    end: float
    step_at: float
    factor: float
    paper: dict[str, list[tuple[float, float]]]


SCENARIOS = {
    "Table 2": Scenario(0.01, 10, 4, 1.2, {name: [(0.0232, 1.11), (0.0068, 0.58)] for name in ("NIRK", "ESDIRK")}),
    "Table 3": Scenario(
        *(2, 100, 50, 2),
        {
            "NIRK": [(0.0430, 2.27), (0.0243, 1.91), (0.7297, 0.18), (0.5653, 0.14)],
            "ESDIRK": [(0.1186, 6.34), (0.0483, 3.73), (4.1854, 1.06), (2.5636, 0.65)],
        },
    ),
}


def study(runs: int = 20, stiff_runs: int = 50, jobs: int = -1) -> Report:
    """The accurate continuous-discrete EKF on the Van der Vusse reactor and on a stiff example."""
    results = {name: van_der_vusse(scenario, runs, jobs) for name, scenario in SCENARIOS.items()}
    results["stiff"] = stiff_example(stiff_runs, jobs)

    figure, (product, feed, peak) = grid(1, 3, (11, 3.6))
    scenario = SCENARIOS["Table 2"]
    log, estimators = _log(scenario, 0), _estimators(scenario)
    product.plot(log.t, np.asarray(log.x)[:, 1], "k", lw=3, alpha=0.25, label="truth")
    feed.plot(log.t, log.u, "k", lw=3, alpha=0.25)
    for name, colour in (("NIRK", "C2"), ("NIRK, not told", "C3"), ("MHE, feed estimated", "C0")):
        result = estimators[name].run(log)
        product.plot(log.t, result["cB"], colour, lw=0.8, label=name)
    feed.plot(log.t, result["feed"], "C0", lw=0.8)
    product.set(xlabel="time (h)", ylabel="cB (mol/L)")
    feed.set(xlabel="time (h)", ylabel="feed (mol/L)")
    log = _stiff_log(0.1, 0)
    peak.plot(log.t, np.asarray(log.x)[:, 2], "k", lw=3, alpha=0.25)
    for name, integrator, colour in (("NIRK", NIRK, "C2"), ("CVODES", LOCAL, "C1")):
        peak.plot(log.t, mhe.EKF(stiff.model, integrator=integrator).run(log)["x3"], colour, lw=0.8, label=name)
    peak.set(xlabel="time", ylabel="x3 of the stiff example", ylim=(-0.5, 1.5))
    legend(figure)
    tables = {f"kulikov {name}": text for name, (text, _) in results.items()}
    return Report(tables, figure, {name: data for name, (_, data) in results.items()})


def van_der_vusse(scenario: Scenario, runs: int, jobs: int) -> tuple[str, Any]:
    """The mean absolute and relative error of each state, from the second sample on."""
    logs = joblib.Parallel(jobs)(joblib.delayed(_log)(scenario, seed) for seed in range(runs))
    errors = mhe.compare(_estimators(scenario), logs, jobs, progress=True).errors
    truth, results = np.array([log.x for log in logs])[:, 1:], {}
    for name, each in errors.items():
        size = np.abs(np.array(each))[:, 1:]
        results[name] = np.column_stack([size.mean(axis=(0, 1)), 100 * (size / truth).mean(axis=(0, 1))])
    shown = len(scenario.paper["NIRK"])
    cells: dict[str, Any] = {f"paper, {name}": pairs for name, pairs in scenario.paper.items()} | results
    rows = [[name, *(f"{a:.4f} ({b:.2f}%)" for a, b in pairs[:shown])] for name, pairs in cells.items()]
    return markdown(["Estimator", *reactor.model.states[:shown]], rows), results


def _log(scenario: Scenario, seed: int) -> mhe.Log:
    samples = round(scenario.end / scenario.dt) + 1
    feed = reactor.FEED * np.where(np.arange(samples) < round(scenario.step_at / scenario.dt), 1, scenario.factor)
    plant = reactor.model.replace(dt=scenario.dt)
    return _unread_at_first(mhe.simulate(plant, samples, plant.x0, feed, seed, substeps=round(scenario.dt / 1e-4)))


def _estimators(scenario: Scenario) -> dict[str, mhe.Estimator]:
    told, untold = (model.replace(dt=scenario.dt) for model in (reactor.model, reactor.untold))
    joint = untold.with_unknowns(feed=mhe.Unknown(0.01, drift=DRIFT * scenario.dt, bounds=(0, None)))
    return {
        "NIRK": mhe.EKF(told, integrator=NIRK),
        "CVODES": mhe.EKF(told, integrator=LOCAL),
        "NIRK, not told": mhe.EKF(untold, integrator=NIRK),
        "NIRK, feed estimated": mhe.EKF(joint, integrator=NIRK),
        "MHE, feed estimated": mhe.MHE(joint, 5, solver="riccati"),
    }


def stiff_example(runs: int, jobs: int) -> tuple[str, Any]:
    """The largest error of x3 in a run: its median and its range over the runs."""
    integrators = {
        "NIRK, 1e-4": NIRK,
        "NIRK, 1e-6": mhe.NIRK(1e-6, longest_step=0.1),
        "CVODES, 1e-4 relative and absolute": LOCAL,
        "CVODES, 1e-8 relative, 1e-20 absolute": mhe.CVODES(1e-8, 1e-20),
        "the model's default": None,
    }
    worst: dict[str, list[Any]] = {name: [] for name in integrators}
    for dt in (0.1, 0.25):
        logs = joblib.Parallel(jobs)(joblib.delayed(_stiff_log)(dt, seed) for seed in range(runs))
        estimators = {name: mhe.EKF(stiff.model.replace(dt=dt), integrator=it) for name, it in integrators.items()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\d+ of \d+ runs failed")  # They count as infinite errors.
            errors = mhe.compare(estimators, logs, jobs).errors
        for name, each in errors.items():
            worst[name].append(np.array([np.inf if it is None else np.abs(it[:, 2]).max() for it in each]))
    rows = [[n, *(_spread(it) for it in each)] for n, each in worst.items()]
    return markdown(["Integrator", "Sampled every 0.1", "every 0.25"], rows), worst


def _spread(errors: Any) -> str:
    median, least, most = (f"{float(f'{value:.2g}'):g}" for value in (np.median(errors), errors.min(), errors.max()))
    return f"{median} ({least} to {most})"


def _stiff_log(dt: float, seed: int) -> mhe.Log:
    plant = stiff.model.replace(dt=dt)
    return _unread_at_first(mhe.simulate(plant, round(2 / dt) + 1, plant.x0, seed=seed, substeps=round(dt / 2e-5)))


def _unread_at_first(log: mhe.Log) -> mhe.Log:
    """The paper's filter starts with a prediction."""
    log.y[0] = np.nan
    return log
