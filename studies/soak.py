"""A long run on bad data, to show that nothing builds up: not error, not time, not memory."""

import dataclasses
import time
from typing import Any

import casadi as ca
import joblib
import numpy as np
import psutil

import mhe
from studies.report import Report, grid, legend, markdown

BLOCKS = 20

# Two tanks in series. The input `fault` makes the constraint contradict the bounds, so that the solve must fail.
MODEL = mhe.Model(
    states=["h1", "h2"],
    inputs=["pump", "fault"],
    outputs=["h1", "h2"],
    ode=lambda x, u, p: [u.pump - 0.05 * ca.sqrt(x.h1), 0.05 * (ca.sqrt(x.h1) - ca.sqrt(x.h2))],
    output=lambda x, u, p: [x.h1, x.h2],
    constraints=lambda x, u, p: [x.h1 + x.h2 - 25 + 30 * u.fault],
    dt=4.0,
    x0=[5, 5],
    P0=1,
    Q=1e-3,
    R=0.04,
    bounds={"h1": (0.5, 10), "h2": (0.5, 10)},
)


def logs(steps: int) -> tuple[mhe.Log, mhe.Log]:
    """A log with 10% of its readings missing and 0.1% of its solves doomed; and the same with 1% gross outliers."""
    rng = np.random.default_rng(0)
    # The pump's range runs the tanks against both bounds.
    pump = np.repeat(rng.uniform(0.02, 0.17, steps // 200 + 1), 200)[:steps]
    fault = np.arange(steps) % 1000 == 250
    log = mhe.simulate(MODEL, steps, u=np.column_stack([pump, fault]), seed=1)
    y = np.where(rng.random(log.y.shape) < 0.1, np.nan, log.y)
    spikes = (rng.random(y.shape) < 0.01) * rng.choice([-1, 1], y.shape) * rng.uniform(5, 100, y.shape)
    return dataclasses.replace(log, y=y), dataclasses.replace(log, y=y + spikes)


def endure(estimator: mhe.MHE, log: mhe.Log) -> dict[str, Any]:
    """Step through the log as a control loop would, keeping nothing that grows."""
    assert log.u is not None
    assert log.x is not None
    counts = dict.fromkeys(["squares", "not finite", "violations", "flagged"], 0.0)
    times, memory = [], []
    for block in np.array_split(np.arange(len(log)), BLOCKS):
        spent = []
        for k in block:
            started = time.perf_counter()
            estimate, ahead = estimator.update(log.y[k], log.u[k]), estimator.predict([log.u[k, 0], 0])
            spent.append(time.perf_counter() - started)
            counts["squares"] += np.mean((estimate.x - log.x[k]) ** 2)
            counts["flagged"] += estimate.status != "ok"
            for each in (estimate, ahead):
                counts["not finite"] += not np.isfinite([*each.x, *each.P.flat]).all()
                counts["violations"] += ((each.x < MODEL.lower) | (each.x > MODEL.upper)).any()
        times.append(1e3 * np.median(spent))
        memory.append(psutil.Process().memory_info().rss / 1e6)
    return counts | {"rmse": np.sqrt(counts["squares"] / len(log)), "ms": np.array(times), "MB": np.array(memory)}


def study(steps: int = 100_000, solver: str = "ipopt", jobs: int = 2) -> Report:
    """MHE through missing readings, gross outliers and injected solver failures."""
    clean, spiked = logs(steps)
    cases = {"Huber, outliers": ("huber", spiked), "Huber, no outliers": ("huber", clean)}
    tasks = (joblib.delayed(endure)(mhe.MHE(MODEL, 5, solver=solver, loss=loss), log) for loss, log in cases.values())
    # A log that joblib mapped into memory would come in page by page, and look like a leak.
    results = dict(zip(cases, joblib.Parallel(jobs, max_nbytes=None)(tasks), strict=True))

    figure, (pace, size) = grid(1, 2, (10, 3.4))
    ends, rows = np.linspace(0, steps, BLOCKS + 1)[1:], []
    for name, result in results.items():
        pace.plot(ends, result["ms"], marker=".", label=name)
        size.plot(ends, result["MB"], marker=".")
        counts = [int(result[count]) for count in ("not finite", "violations", "flagged")]
        halves = " / ".join(f"{np.median(half):.2f}" for half in np.split(result["ms"], 2))
        rows.append([name, result["rmse"], *counts, halves, f"{result['MB'][1:].max() / result['MB'][1] - 1:.1%}"])
    pace.set(xlabel="step", ylabel="median step (ms)", ylim=(0, 1.3 * pace.get_ylim()[1]))
    size.set(xlabel="step", ylabel="resident memory (MB)", ylim=(0, 1.3 * size.get_ylim()[1]))
    legend(figure)
    header = ["Case", "RMSE", "Not finite", "Out of bounds", "Flagged", "Step, 1st / 2nd half (ms)", "Memory growth"]
    ratio = results["Huber, outliers"]["rmse"] / results["Huber, no outliers"]["rmse"]
    injected = int(np.sum(np.asarray(clean.u)[:, 1]))
    text = f"{markdown(header, rows)}\n\nThe outliers multiply the RMSE by {ratio:.2f}. Failures injected: {injected}."
    return Report({"soak": text}, figure, results)
