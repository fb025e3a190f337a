"""``mhe run MODEL.py -``: its options, and how it begins and ends."""

import os
import signal
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mhe.cli.arguments import load_model
from mhe.cli.options import Method
from mhe.cli.reading import Reader
from mhe.cli.shell import Exit, check_targets, say
from mhe.cli.stopping import Stopper
from mhe.errors import DataError
from mhe.files import is_stream
from mhe.logs.lines import NAME, lines
from mhe.logs.reading import as_options

if TYPE_CHECKING:
    from mhe.cli.session import Session

_STDIN, _PANEL = Path("-"), "Streaming (with - as the log)"
CheckpointFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Save here after each row, and resume from it if it exists.", rich_help_panel=_PANEL
    ),
]
FirstRow = Annotated[
    str | None,
    typer.Option(
        metavar="N",
        help="The number in the whole log of the first row that is sent, or next. For resuming a log with no times.",
        rich_help_panel=_PANEL,
    ),
]


def is_asked(logs: list[Path], checkpoint: Path | None, first_row: str | None) -> bool:
    """Whether the log is standard input. What does not go with the answer is refused."""
    if first_row is not None and not (
        checkpoint and (first_row == "next" or (first_row.isdecimal() and int(first_row)))
    ):
        raise DataError("--first-row goes with --checkpoint, and takes a number from 1, or the word next.")
    if _STDIN in logs and len(logs) > 1:
        raise DataError("Standard input cannot be merged with other logs. Give - alone, or files alone.")
    if checkpoint and _STDIN not in logs:
        raise DataError(f"--checkpoint is for rows from standard input, as in: mhe run MODEL.py - < {logs[0]}")
    if checkpoint and (checkpoint == _STDIN or is_stream(checkpoint)):
        raise DataError("--checkpoint needs the name of a file.")
    return _STDIN in logs


def refuse(**flags: Any) -> None:
    for name in (name for name, value in flags.items() if value):
        raise DataError(f"--{name} needs a whole log, so it cannot be used with standard input. Name a file instead.")


def run(
    method: Method, read: Reader, model_file: Path, output: Path, checkpoint: Path | None, first_row: str | None
) -> None:
    # These load pandas, which the other commands should not wait for.
    from mhe.cli.answers import Answers
    from mhe.cli.progress import Run
    from mhe.cli.session import Session

    check_targets([model_file], output, checkpoint)
    options, estimator, saves = as_options(**read.keywords), method(load_model(model_file)), checkpoint is not None
    with closing(Answers(output, estimator.model, durable=saves)) as answers, Stopper(sparing=saves) as stopper:
        session = Session(Run(estimator, options.time_unit, checkpoint), options, answers, first_row)
        code = _follow(session, stopper, options.encoding)
    if not (code or session.resumed or session.statuses or session.skipped):
        raise DataError(f"{NAME} ended with no row to estimate. It needs a header, and rows of numbers under it.")
    say(f"{'Stopped. ' * bool(code)}{session.summary()}")
    if code or not (session.resumed or session.statuses):
        raise typer.Exit(code or Exit.FAILED)


def _follow(session: "Session", stopper: Stopper, encoding: str | None) -> int:
    """Take lines for as long as they come, and give the exit code of what stopped that."""
    code = 0
    try:
        for number, text in enumerate(lines(stopper.read, encoding), 1):
            if not session.take(number, text):
                break
            stopper.check()
        else:
            session.end()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes it once more as it exits.
        return Exit.CLOSED
    except KeyboardInterrupt:
        code = 128 + next(iter(stopper.signals), signal.SIGINT)
        if len(stopper.signals) != 1:
            return code  # It came in the middle of a row, so the checkpoint stays as it was.
    session.finish()
    return code
