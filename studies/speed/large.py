"""The race on a large plant: ours on default settings and do-mpc, each in a process of its own."""

import importlib
import importlib.util
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np

import mhe
from studies.speed import contenders
from studies.speed.isolation import Answer, Isolated
from studies.speed.large_plants import HORIZON, Plant, peer_weights

# Seconds for one log, and for the first also the build.
LIMIT = 180.0
_OURS: dict[str, Callable[[mhe.Model], mhe.Estimator]] = {
    "riccati": partial(mhe.MHE, horizon=HORIZON, solver="riccati"),
    "ipopt": partial(mhe.MHE, horizon=HORIZON),
    "EKF": mhe.EKF,
    "UKF": mhe.UKF,
}


def race(plant: Plant, limit: float = LIMIT) -> list[dict[str, Any]]:
    """A row for each contender that is installed. Each round is a new log, which all of them run in turn."""
    logs = plant.logs()
    preparations = {name: partial(_ours, plant, name) for name in plant.contenders if name in _OURS}
    if "do-mpc" in plant.contenders and importlib.util.find_spec("do_mpc"):
        preparations["do-mpc"] = partial(_do_mpc, plant, *peer_weights(plant.builder()(), plant.tuning))
    with ExitStack() as cleanup:
        running = {name: cleanup.enter_context(closing(Isolated(it, limit))) for name, it in preparations.items()}
        for log in logs:
            for process in running.values():
                process.run(log)
    return [
        {"problem": plant.name, "contender": name, "failure": process.failure}
        | ({} if process.failure else _measures(process.answers, logs))
        for name, process in running.items()
    ]


def _ours(plant: Plant, name: str) -> Callable[[], contenders.Contender]:
    model = plant.builder()
    return lambda: contenders.ours(_OURS[name](model()), fast=name == "riccati")


def _do_mpc(
    plant: Plant, arrival: np.ndarray, noise: np.ndarray, rest: np.ndarray
) -> Callable[[], contenders.Contender]:
    """It is charged for building its own model, but not for ours, from which it takes the equations."""
    warnings.simplefilter("ignore", FutureWarning)  # do-mpc calls NumPy on CasADi's matrices.
    with warnings.catch_warnings(action="ignore"):
        importlib.import_module("do_mpc")
    model = plant.for_do_mpc()
    settings = (arrival, noise, rest, plant.tuning.tuned)
    return partial(contenders.do_mpc_on, model, HORIZON, "continuous", model.dynamics, *settings)


def _measures(answers: list[Answer], logs: list[mhe.Log]) -> dict[str, Any]:
    """Steps are in microseconds, as for the other problems."""
    laps, full = [answer.lap for answer in answers], slice(HORIZON + 1, None)
    times = 1e6 * np.array([lap.seconds for lap in laps])
    squares = np.array([np.mean((lap.x - log.x)[full] ** 2) for lap, log in zip(laps, logs, strict=True)])
    return {
        "third estimate": answers[0].third,
        "median": np.median(times[:, full]),
        "worst": times[:, full].max(),
        "worst after third": times.ravel()[3:].max(),
        "rounds": np.median(times[:, full], axis=1),
        "rmse": np.sqrt(squares.mean()),
        "megabytes": answers[-1].megabytes,
        "steps": times.size,
        "not ok": sum(lap.not_ok for lap in laps),
        "handed over": sum(lap.handed_over for lap in laps),
    }
