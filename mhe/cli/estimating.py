"""``mhe run`` and ``mhe smooth``: from a log to estimates."""

import sys
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import mhe
from mhe.cli import options, reading, streaming
from mhe.cli.arguments import STDOUT, LogFiles, ModelFile, Output, Plot, Report, load_model
from mhe.cli.shell import check_targets, opened, save_figure, save_report, say, summary, tally
from mhe.logs.writing import write_trajectory, written
from mhe.runtime.progress import tracked


@options.taking(method=options.method, read=reading.reader)
def run(
    method: options.Method,
    read: reading.Reader,
    model_file: ModelFile,
    log_files: LogFiles,
    output: Output = STDOUT,
    plot: Plot = None,
    report: Report = None,
    checkpoint: streaming.CheckpointFile = None,
    first_row: streaming.FirstRow = None,
) -> None:
    """Estimate the states along a log, and write t, each state, each <state>_std, status and any date as CSV.

    With - as the log, read rows from standard input and write each estimate at once. A bad row is skipped.
    """
    if streaming.is_asked(log_files, checkpoint, first_row):
        streaming.refuse(plot=plot, report=report, sort=read.keywords["sort"], sheet=read.keywords["sheet"])
        streaming.run(method, read, model_file, output, checkpoint, first_row)
        return
    sources = [model_file, *log_files]
    check_targets(sources, output, image=plot, report=report)
    model = load_model(model_file)
    estimator, log = method(model), read(log_files, model)
    if trajectory := estimate(estimator, log, output, keep=plot is not None or report is not None):
        _show(trajectory, plot, report, sources)


@options.taking(read=reading.reader)
def smooth(
    read: reading.Reader,
    model_file: ModelFile,
    log_files: LogFiles,
    output: Output = STDOUT,
    plot: Plot = None,
    report: Report = None,
    solver: Annotated[
        str | None, typer.Option(metavar="NAME", help="ipopt or riccati. By default riccati, if the problem is large.")
    ] = None,
    loss: Annotated[str, typer.Option(metavar="NAME", help="squared; or against outliers, huber or l1.")] = "squared",
    jit: Annotated[bool, typer.Option("--jit", help="Compile to machine code.")] = False,
) -> None:
    """Estimate each state from the whole log, earlier and later readings alike, and write the same CSV as run."""
    sources = [model_file, *log_files]
    check_targets(sources, output, image=plot, report=report)
    model = load_model(model_file)
    options.check_solver(solver, loss)
    trajectory = mhe.smooth(model, read(log_files, model), loss=loss, solver=solver, jit=jit, progress=True)
    with opened(output) as file:
        write_trajectory(file, trajectory)
    statuses = Counter(trajectory.status.tolist())
    for status in statuses.keys() - {"ok"}:
        k = int((trajectory.status == status).argmax())
        say(f"First {status} step, at t = {trajectory.t[k]:g}: {trajectory.message[k]}")
    say(f"Smoothed {len(trajectory)} samples: {summary(statuses)}.")
    _show(trajectory, plot, report, sources)


def estimate(estimator: mhe.Estimator, log: mhe.Log, output: Path, keep: bool) -> mhe.Trajectory | None:
    """Write the estimates, and return them if asked. A run that stops early keeps the rows that it finished."""
    statuses: Counter[str] = Counter()
    trajectory, stopped = None, None

    def counted(rows: Iterator[mhe.Estimate]) -> Iterator[mhe.Estimate]:
        for row in rows:
            tally(statuses, row)
            yield row

    with opened(output) as file:
        shown = output != STDOUT or not sys.stdout.isatty()
        estimates = tracked(estimator.iterate(log), len(log), "Estimating", shown, above=True)
        rows = counted(written(file, estimates, estimator.model, log))
        try:
            if keep:
                trajectory = gathered(rows, log)
            else:
                deque(rows, maxlen=0)
        except (KeyboardInterrupt, mhe.SolverError, mhe.DataError) as error:
            if not statuses:
                raise
            stopped = error
    say(f"{'Stopped after' if stopped else 'Estimated'} {statuses.total()} of {len(log)} samples: {summary(statuses)}.")
    if stopped:
        raise stopped
    return trajectory


def gathered(estimates: Iterable[mhe.Estimate], log: mhe.Log) -> mhe.Trajectory:
    """MHE's windows would take more memory than all the rest. The checks need only their lengths."""
    hollow = cache(lambda length: np.empty((length, 0)))
    rows = (row if row.window is None else replace(row, window=hollow(len(row.window))) for row in estimates)
    return mhe.Trajectory.from_estimates(rows, log)


def _show(trajectory: mhe.Trajectory, plot: Path | None, report: Path | None, sources: list[Path]) -> None:
    if plot is not None:
        save_figure(trajectory.plot, plot)
    if report is not None:
        diagnosis = mhe.diagnose(trajectory)
        save_report(diagnosis, report, sources)
        say(f"{diagnosis.verdict} See {report}.")
