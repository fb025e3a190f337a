"""``mhe run``: from a log to estimates."""

import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import mhe
from mhe.analysis.progress import tracked
from mhe.cli import options, reading
from mhe.cli.arguments import STDOUT, LogFiles, ModelFile, Output, Plot, Report, load_model
from mhe.cli.shell import check_targets, opened, save_figure, save_report, say
from mhe.logs.writing import write_estimates


@options.taking(method=options.method, read=reading.reader)
def run(
    method: options.Method,
    read: reading.Reader,
    model_file: ModelFile,
    log_files: LogFiles,
    output: Output = STDOUT,
    plot: Plot = None,
    report: Report = None,
) -> None:
    """Estimate the states along a log, and write t, each state, each <state>_std and status as CSV."""
    sources = [model_file, *log_files]
    check_targets(sources, output, image=plot, report=report)
    model = load_model(model_file)
    estimator, log = method(model), read(log_files, model)
    if estimates := estimate(estimator, log, output, keep=plot is not None or report is not None):
        trajectory = mhe.Trajectory.from_estimates(estimates, log)
        if plot is not None:
            save_figure(trajectory.plot, plot)
        if report is not None:
            diagnosis = mhe.diagnose(trajectory)
            save_report(diagnosis, report, sources)
            say(f"{diagnosis.verdict} See {report}.")


def estimate(estimator: mhe.Estimator, log: mhe.Log, output: Path, keep: bool) -> list[mhe.Estimate]:
    """Write the estimates, and return them if asked. A run that stops early keeps the rows that it finished."""
    kept: list[mhe.Estimate] = []
    statuses: Counter[str] = Counter()
    stopped: list[BaseException] = []

    def rows() -> Iterator[mhe.Estimate]:
        for row in tracked(
            estimator.iterate(log), len(log), "Estimating", shown=output != STDOUT or not sys.stdout.isatty()
        ):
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
