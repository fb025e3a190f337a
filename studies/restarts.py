"""What restarts cost on plants that do not need them."""

import time
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import typer

import mhe
from models import tclab as board
from studies import robot as robot_study
from studies import tclab as tclab_study
from studies.report import Report, grid, legend, markdown
from studies.speed.benchmark import RACES
from studies.speed.race import OURS

SOLVERS = ("ipopt", "riccati", "riccati, jit")


def study(
    tclab: Annotated[Path | None, typer.Option(help="A log as for the tclab study.")] = None,
    robot: Annotated[Path | None, typer.Option(help="A log as for the robot study.")] = None,
    only: Annotated[str, typer.Option(help="Run only the cases whose name holds this text.")] = "",
) -> Report:
    """The time with restarts over that without: on the benchmark's problems, and on real logs."""
    cases = {
        str(problem): (problem.model, problem.horizon, [problem.log(seed) for seed in range(min(rounds, 5))])
        for problem, (_, rounds) in RACES.items()
        if only in str(problem)
    }
    if tclab:
        cases["TCLab log, N = 10"] = board.model, 10, [mhe.read_log(tclab, board.model, tclab_study.COLUMNS)] * 3
    if robot:
        model, log = robot_study.load(robot)
        cases["robot log, N = 10"] = model, 10, [log]
    if not cases:
        raise mhe.DataError(f"No problem has {only!r} in its name.")
    table = pd.DataFrame({name: _ratios(*case) for name, case in cases.items()}).T

    figure, panels = grid(1, 2, (11, 4.2), sharey=True)
    for axes, measure in zip(panels, ("median step", "whole run"), strict=True):
        for solver in SOLVERS:
            axes.plot(table[solver, measure], table.index, "o", label=solver)
        axes.set_xlabel(f"{measure}, with restarts over without")
    legend(figure)
    cells = [[name, *(", ".join(f"{it:.2f}" for it in row[s]) for s in SOLVERS)] for name, row in table.iterrows()]
    return Report({"restarts": markdown(["Case", *(f"`{solver}`" for solver in SOLVERS)], cells)}, figure, table)


def _ratios(model: mhe.Model, horizon: int, logs: list[mhe.Log]) -> dict[tuple[str, str], float]:
    ratios = {}
    for solver in SOLVERS:
        pair = [mhe.MHE(model, horizon, restarts=restarts, **OURS[solver]) for restarts in (True, False)]
        seconds = np.vstack([_in_turns(pair, log) for log in logs])
        for measure, (on, off) in (("median step", np.median(seconds, axis=0)), ("whole run", seconds.sum(axis=0))):
            ratios[solver, measure] = on / off
    return ratios


def _in_turns(pair: list[mhe.MHE], log: mhe.Log) -> np.ndarray:
    """Each sample's seconds under both. They take turns, and turns to go first, so that a drifting machine is fair."""
    runs, seconds = [estimator.iterate(log) for estimator in pair], np.zeros((len(log), 2))
    for k in range(len(log)):
        for i in (k % 2, 1 - k % 2):
            started = time.perf_counter()
            next(runs[i])
            seconds[k, i] = time.perf_counter() - started
    return seconds
