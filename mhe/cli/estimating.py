"""``mhe run``: from a log to estimates."""

from collections import Counter
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import mhe
from mhe.analysis.progress import tracked
from mhe.cli.arguments import STDOUT, Columns, ModelFile, Output, Plot, load_model, pairs
from mhe.cli.shell import check_targets, opened, save_figure, say
from mhe.logs.writing import write_estimates


class Kind(StrEnum):
    MHE = "mhe"
    EKF = "ekf"
    UKF = "ukf"


def run(
    model_file: ModelFile,
    log_file: Annotated[Path, typer.Argument(metavar="LOG", help="The measurements and inputs, a row per sample.")],
    output: Output = STDOUT,
    estimator: Annotated[Kind, typer.Option(case_sensitive=False, help="The method.")] = Kind.MHE,
    horizon: Annotated[int, typer.Option(metavar="N", help="MHE's window, in intervals.")] = 10,
    arrival_cost: Annotated[
        str, typer.Option(metavar="NAME", help="ekf, ukf, ukf-matched, smoothed, fixed, or a plug-in's name.")
    ] = "ekf",
    column: Columns = None,
    plot: Plot = None,
) -> None:
    """Estimate the states along a log, and write t, each state, each <state>_std and status as CSV."""
    check_targets([model_file, log_file], output, image=plot)
    model = load_model(model_file)
    log = mhe.read_log(log_file, model, pairs("--column", column))
    if estimator is Kind.MHE:
        method: mhe.Estimator = mhe.MHE(model, horizon, arrival_cost)
    else:
        method = mhe.EKF(model) if estimator is Kind.EKF else mhe.UKF(model)
    estimates = estimate(method, log, output, keep=plot is not None)
    if plot is not None:
        save_figure(mhe.Trajectory.from_estimates(estimates, log).plot, plot)


def estimate(estimator: mhe.Estimator, log: mhe.Log, output: Path, keep: bool) -> list[mhe.Estimate]:
    """Write the estimates, and return them if asked. A run that stops early keeps the rows that it finished."""
    kept: list[mhe.Estimate] = []
    statuses: Counter[str] = Counter()
    stopped: list[BaseException] = []

    def rows() -> Iterator[mhe.Estimate]:
        for row in tracked(estimator.iterate(log), len(log), "Estimating", shown=output != STDOUT):
            yield row
            if row.status != "ok" and not statuses[row.status]:
                say(f"First {row.status} step, at t = {row.t:g}: {row.message}")
            statuses[row.status] += 1
            if keep:
                kept.append(row)

    with opened(output) as file:
        try:
            write_estimates(file, rows(), estimator.model)
        except (KeyboardInterrupt, mhe.SolverError, mhe.DataError) as error:
            if not statuses:
                raise
            stopped.append(error)
    summary = ", ".join(f"{count} {status}" for status, count in statuses.items())
    say(f"{'Stopped after' if stopped else 'Estimated'} {statuses.total()} of {len(log)} samples: {summary}.")
    if stopped:
        raise stopped[0]
    return kept
