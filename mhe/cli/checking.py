"""``mhe check``: can the estimates be trusted?"""

from pathlib import Path
from typing import Annotated

import typer

import mhe
from mhe.cli import options, reading
from mhe.cli.arguments import Inputs, ModelFile, Report, held_inputs, load_model
from mhe.cli.estimating import gathered
from mhe.cli.shell import Exit, check_targets, save_report
from mhe.runtime.progress import tracked


@options.taking(method=options.method, read=reading.reader)
def check(
    method: options.Method,
    read: reading.Reader,
    context: typer.Context,
    model_file: ModelFile,
    log_files: Annotated[
        list[Path] | None, typer.Argument(metavar="LOG", help="Without one, only the structure is checked.")
    ] = None,
    inputs: Inputs = None,
    report: Report = None,
) -> None:
    """Say whether the estimates can be trusted, and what to change. Exits with 3 if there is a problem."""
    sources = [model_file, *(log_files or ())]
    check_targets(sources, report=report)
    model = load_model(model_file)
    if not log_files:
        given = options.given(context, but=("model_file", "log_files", "inputs", "report"))
        options.warn_of(given, "without a log, as only the model's structure is checked")
        diagnosis = mhe.diagnose(model, held_inputs(inputs, model) if inputs else None)
    elif inputs:
        raise mhe.DataError("--input is for a check without a log. The log has its own inputs.")
    else:
        log = read(log_files, model)
        estimates = tracked(method(model).iterate(log), len(log), "Estimating", shown=True)
        diagnosis = mhe.diagnose(gathered(estimates, log))
    typer.echo(str(diagnosis))
    if report is not None:
        save_report(diagnosis, report, sources)
    if not diagnosis.passed:
        raise typer.Exit(Exit.PROBLEMS)
