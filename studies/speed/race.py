"""Building the contenders for one problem, and letting them take turns."""

import importlib
import itertools
import os
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest import mock

import numpy as np

import mhe
from studies.speed import contenders
from studies.speed.acados_peer import acados
from studies.speed.exported import Exported
from studies.speed.problems import TIMED, Problem

OURS: dict[str, dict[str, Any]] = {
    "ipopt": {},
    "ipopt, uMHE": {"arrival_cost": "ukf"},
    "riccati": {"solver": "riccati"},
    "riccati, uMHE": {"solver": "riccati", "arrival_cost": "ukf"},
    "riccati, jit": {"solver": "riccati", "jit": True},
    "riccati, jit, default integrator": {"solver": "riccati", "jit": True},
    "riccati, jit, 1 iteration": {"solver": "riccati", "jit": True, "max_iterations": 1},
}
SAME_WEIGHT = "riccati, the peers' arrival weight"
EXPORTED, SOLVE_ALONE = "exported C", "acados, solve alone"


def race(problem: Problem, names: list[str], rounds: int, python: Path | None) -> list[dict[str, Any]]:
    """A row for each contender that is installed. Each round is a new log, which all of them run in turn."""
    with ExitStack() as cleanup, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # do-mpc calls NumPy on CasADi's matrices.
        built, seconds = {}, {}
        for name, build in _builders(problem, python, cleanup).items():
            if name in names:
                # An empty cache, so that each build time includes the compiler.
                cache = cleanup.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
                cleanup.enter_context(mock.patch.dict(os.environ, MHE_CACHE_DIR=cache))
                started = time.perf_counter()
                built[name] = build()
                seconds[name] = time.perf_counter() - started
        logs = [problem.log(seed) for seed in range(rounds)]
        laps = [{name: contender(log) for name, contender in built.items()} for log in logs]

    rows, full = [], slice(problem.horizon + 1, None)
    for name in built:
        times = 1e6 * np.concatenate([lap[name].seconds[full] for lap in laps])
        errors = [(lap[name].x - log.x)[full] for lap, log in zip(laps, logs, strict=True)]
        x = np.concatenate([lap[name].x[full] for lap in laps])
        rows.append(
            {"problem": str(problem), "contender": name, "build": seconds[name]}
            | dict(zip(("median", "p99", "worst"), np.percentile(times, [50, 99, 100]), strict=True))
            | {"rounds": np.array([np.median(lap[name].seconds[full]) for lap in laps])}
            | {"rmse": np.sqrt(np.mean(np.square(errors))), "steps": sum(map(len, logs))}
            | {"handed over": sum(lap[name].handed_over for lap in laps)}
            | {"on a bound": np.mean((np.minimum(x - problem.model.lower, problem.model.upper - x) < 1e-8).any(1))}
        )
    return rows


def growth(name: str, short: Problem, long: Problem) -> float:
    """The long window's step over the short one's. Once both are full, they take turns of ten samples."""
    runs = []
    for problem in (short, long):
        log, estimator = problem.log(0), mhe.MHE(problem.model, problem.horizon, **OURS[name])
        seconds = (seconds for seconds, _ in contenders.steps(contenders.step_of(estimator), log))
        list(itertools.islice(seconds, problem.horizon + 1))
        runs.append(seconds)
    turns = np.array([[np.median(list(itertools.islice(run, 10))) for run in runs] for _ in range(TIMED // 10)])
    return float(np.median(turns[:, 1] / turns[:, 0]))


def _builders(problem: Problem, python: Path | None, cleanup: ExitStack) -> dict[str, Callable[[], Any]]:
    def ours(name: str) -> contenders.Contender:
        model = problem.model.replace(integrator=None) if "default" in name else problem.model
        return contenders.ours(mhe.MHE(model, problem.horizon, **OURS[name]), fast="riccati" in name)

    builders: dict[str, Callable[[], Any]] = {name: partial(ours, name) for name in OURS}
    builders[EXPORTED] = lambda: Exported(mhe.MHE(problem.model, problem.horizon), cleanup)
    builders["UKF"] = lambda: contenders.ours(mhe.UKF(problem.model), fast=False)
    arrival = problem.arrival_covariance()
    builders[SAME_WEIGHT] = lambda: contenders.ours(problem.under_constant(arrival), fast=True)
    if _imported("do_mpc"):
        builders["do-mpc"] = partial(contenders.do_mpc, problem, arrival)
    if python is not None:
        builders["acados"] = partial(acados, problem, arrival, "SQP", python, cleanup)
        builders[SOLVE_ALONE] = partial(acados, problem, arrival, "SQP, own timer", python, cleanup)
        builders["acados, 1 iteration"] = partial(acados, problem, arrival, "SQP_RTI", python, cleanup)
    if _imported("filterpy.kalman"):
        builders["filterpy UKF"] = partial(contenders.filterpy, problem)
    return builders


def _imported(module: str) -> bool:
    """Import a peer if it is installed, so that its build time does not include that."""
    try:
        with warnings.catch_warnings(action="ignore"):
            importlib.import_module(module)
    except ModuleNotFoundError:
        return False
    return True
