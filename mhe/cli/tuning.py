"""``mhe tune``: what are the model's noises?"""

import tokenize
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import mhe
from mhe.cli import options, reading
from mhe.cli.arguments import STDOUT, LogFiles, ModelFile, load_model
from mhe.cli.shell import Exit, check_targets, opened, say

_CHOICES = "diagonal, full, scale (one factor), fixed, or names as in a,b+c, where + shares a factor."


@options.taking(read=reading.reader)
def tune(
    read: reading.Reader,
    model_file: ModelFile,
    log_files: LogFiles,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the model file with the fitted noises.")
    ] = None,
    process: Annotated[str, typer.Option("--Q", metavar="WHAT", help=f"What to fit of Q: {_CHOICES}")] = "diagonal",
    sensor: Annotated[str, typer.Option("--R", metavar="WHAT", help="The same for R.")] = "diagonal",
    jit: Annotated[bool, typer.Option("--jit", help="Compile to machine code, for long logs.")] = False,
) -> None:
    """Fit Q and R to a log by maximum likelihood, and show them with their standard errors."""
    check_targets([model_file, *log_files], output)
    model = load_model(model_file)
    if output is not None and model.Q is None and model.Qc is None and process != "fixed":
        raise mhe.ModelError("The process noise is a function, which -o cannot rewrite. Drop -o, or pass --Q fixed.")
    log = read(log_files, model)
    with warnings.catch_warnings():
        # The fit's own warnings are among its notes, which are shown below its values.
        warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
        fit = mhe.fit_noise(model, log, Q=_choice(process), R=_choice(sensor), jit=jit, progress=True)
    noises = {name: M for name in ("Q", "Qc", "R") if (M := getattr(fit.model, name)) is not None}
    change = "".join(f"    {name}={_literal(M)},\n" for name, M in noises.items())
    change = f"model = model.replace(\n{change})\n"
    (say if output == STDOUT else typer.echo)(str(fit))
    if output is None:
        typer.echo(f"\nTo use them, pass -o FILE, or end the model file with:\n\n{change}", nl=False)
    else:
        with tokenize.open(model_file) as source, opened(output) as file:
            doubt = "" if fit.converged else " The fit did not converge, so do not rely on these values."
            file.write(f"{source.read().rstrip()}\n\n# Fitted by mhe tune.{doubt}\n{change}")
    if not fit.converged:
        raise typer.Exit(Exit.PROBLEMS)


def _choice(text: str) -> Any:
    if text in ("diagonal", "full", "scale", "fixed"):
        return text
    return [[name.strip() for name in group.split("+")] for group in text.split(",")]


def _literal(M: np.ndarray) -> list[Any]:
    """Variances to six digits. A full matrix keeps every digit, as rounding could make it indefinite."""
    return M.tolist() if (M - np.diag(M.diagonal())).any() else [float(f"{entry:.6g}") for entry in M.diagonal()]
