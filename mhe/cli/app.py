"""The commands in one program, and how it ends."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

from mhe.cli import checking, estimating, experiments, exporting, tuning
from mhe.cli.shell import Exit, say
from mhe.errors import DataError, ModelError, SolverError
from mhe.version import VERSION

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 no estimate could be computed; 2 wrong usage, model or data; "
    "3 check found a problem, or fit or tune did not converge or made things worse; 130 interrupted. "
    "A streaming run also ends in 141 if its output is closed, and 143 on SIGTERM.",
)
for command in (
    experiments.demo,
    estimating.run,
    estimating.smooth,
    checking.check,
    tuning.fit,
    tuning.tune,
    experiments.simulate,
    experiments.compare,
    exporting.export,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mhe {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Estimate a plant's states from a model file and a log. New here? Try: mhe demo"""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. What the user can mend ends in one message and an exit code, with no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Results that go to a file or a pipe are in UTF-8, as with -o. A console may lack ± or a user's letters.
            piped = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if piped else None, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            app(arguments, prog_name="mhe")
    except (ModelError, DataError) as error:
        _fail(str(error), Exit.WRONG)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), Exit.WRONG)
    except SolverError as error:
        _fail(str(error), Exit.FAILED)


def _fail(message: str, code: Exit) -> NoReturn:
    say(f"error: {message}")
    sys.exit(code)
