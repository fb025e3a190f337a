"""``python -m studies NAME``. A study is a module whose function ``study`` returns a ``Report``."""

import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import matplotlib
import typer

import mhe
from studies.report import Report

STUDIES = (
    "accuracy",
    "horizon",
    "nonnegativity",
    "schneider",
    "kulikov",
    "romanenko",
    "solberg",
    "robot",
    "battery",
    "tanks",
    "intervals",
    "tclab",
    "closed_loop",
    "soak",
    "reading",
    "restarts",
    "cortex.emulation",
    "speed.benchmark",
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_settings: dict[str, Any] = {}


@app.callback()
def _options(
    out: Annotated[Path, typer.Option(help="The folder for the table and the figure.")] = Path("results"),
    docs: Annotated[bool, typer.Option("--docs", help="Also put them into the docs.")] = False,
) -> None:
    """Run a study. It prints its tables, and writes them and a figure."""
    _settings.update(out=out, docs=docs)


def _command(name: str, study: Callable[..., Report]) -> Callable[..., None]:
    @functools.wraps(study)
    def run(**options: Any) -> None:
        try:
            report = study(**options)
        except (OSError, mhe.DataError) as error:
            raise typer.BadParameter(str(error)) from None
        typer.echo(report.write(name, _settings["out"]))
        typer.echo(f"Wrote {_settings['out'] / name}.md and .png", err=True)
        if _settings["docs"]:
            report.publish(name)

    return run


for _module in STUDIES:
    _name = _module.partition(".")[0].replace("_", "-")
    app.command(_name)(_command(_name, importlib.import_module(f"studies.{_module}").study))

if __name__ == "__main__":
    matplotlib.use("agg")
    app(prog_name="python -m studies")
