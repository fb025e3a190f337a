"""``mhe fit`` and ``mhe tune``: what are the model's parameters, and what are its noises?"""

import tokenize
import warnings
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import mhe
from mhe.cli import options, reading
from mhe.cli.arguments import STDOUT, LogFiles, ModelFile, load_model, output_option, pairs
from mhe.cli.shell import Exit, check_targets, opened, say

_CHOICES = "diagonal, full, scale (one factor), fixed, or names as in a,b+c, where + shares a factor."

Fitted = Annotated[Path | None, output_option("Write the model file with the fitted values.")]
Separate = Annotated[
    bool, typer.Option("--separate", help="Take each file as an experiment of its own, which starts from the prior.")
]
Jit = Annotated[bool, typer.Option("--jit", help="Compile to machine code, for long logs.")]


class Against(StrEnum):
    READINGS = "readings"
    TRUTH = "truth"


@options.taking(read=reading.reader)
def fit(
    read: reading.Reader,
    model_file: ModelFile,
    log_files: LogFiles,
    output: Fitted = None,
    names: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="What to fit. By default those with --bound; else the unknowns; else all."),
    ] = None,
    bound: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="Keep a parameter within these; k=0: has no upper end. Repeatable."),
    ] = None,
    separate: Separate = False,
    jit: Jit = False,
) -> None:
    """Fit the model's parameters to a log by maximum likelihood, and show them with their standard errors."""
    check_targets([model_file, *log_files], output)
    model, bounds = load_model(model_file), {name: _ends(name, text) for name, text in pairs("--bound", bound).items()}
    chosen = None if names is None else [name.strip() for name in names.split(",")]
    idle = [f"--bound {name}" for name in bounds if chosen and name not in chosen and name in model.parameters]
    options.warn_of(idle, "on what --names leaves out")
    logs = _logs(read, log_files, model, separate)
    found = _quietly(mhe.fit_parameters, model, logs, names=chosen, bounds=bounds or None, jit=jit)
    _hand_over("fit", found, {"parameters": dict(found.values)}, model_file, output)


@options.taking(read=reading.reader)
def tune(
    read: reading.Reader,
    model_file: ModelFile,
    log_files: LogFiles,
    output: Fitted = None,
    process: Annotated[str, typer.Option("--Q", metavar="WHAT", help=f"What to fit of Q: {_CHOICES}")] = "diagonal",
    sensor: Annotated[str, typer.Option("--R", metavar="WHAT", help="The same for R.")] = "diagonal",
    against: Annotated[
        Against, typer.Option(help="What is to be likely: the readings, or the log's true states under the estimates.")
    ] = Against.READINGS,
    separate: Separate = False,
    jit: Jit = False,
) -> None:
    """Fit Q and R to a log by maximum likelihood, and show them with their standard errors."""
    check_targets([model_file, *log_files], output)
    model = load_model(model_file)
    if (factors := model.Q is None and model.Qc is None and process != "fixed") and output is not None:
        raise mhe.ModelError("The process noise is a function, which -o cannot rewrite. Drop -o, or pass --Q fixed.")
    logs = _logs(read, log_files, model, separate)
    found = _quietly(mhe.fit_noise, model, logs, Q=_choice(process), R=_choice(sensor), against=against.value, jit=jit)
    noises = {name: _literal(M) for name in ("Q", "Qc", "R") if (M := getattr(found.model, name)) is not None}
    by_hand = "multiply the variances that the model's noise function returns by these factors, and" * factors
    _hand_over("tune", found, noises, model_file, output, by_hand)


def _logs(read: reading.Reader, files: list[Path], model: mhe.Model, separate: bool) -> list[mhe.Log]:
    options.warn_of(["--separate"] * (separate and len(files) == 1), "on one file")
    return [read([file], model) for file in files] if separate else [read(files, model)]


def _quietly(fitting: Callable[..., mhe.Fit], *data: Any, **settings: Any) -> mhe.Fit:
    """The fit's own warnings are among its notes, which are shown below its values."""
    with warnings.catch_warnings(record=True) as caught:
        found = fitting(*data, **settings, progress=True)
    for text in (str(it.message) for it in caught if str(it.message) not in found.notes):
        say(f"warning: {text}")
    return found


def _hand_over(
    command: str, found: mhe.Fit, changes: dict[str, Any], model_file: Path, output: Path | None, by_hand: str = ""
) -> None:
    lines = "".join(f"    {name}={value},\n" for name, value in changes.items())
    change = f"model = model.replace(\n{lines})\n"
    flaw = "made things worse" if found.worse else "" if found.converged else "did not converge"
    (say if output == STDOUT else typer.echo)(str(found))
    if output is None:
        typer.echo(f"\nTo use them, {by_hand or 'pass -o FILE, or'} end the model file with:\n\n{change}", nl=False)
    else:
        with tokenize.open(model_file) as source, opened(output, "b") as file:
            doubt = f" The fit {flaw}, so do not rely on these values." if flaw else ""
            text = f"{source.read().rstrip()}\n\n# Fitted by mhe {command}.{doubt}\n{change}"
            # The file keeps the encoding that it declares. A name that this lacks becomes an escape in its string.
            file.write(text.encode(source.encoding, "backslashreplace"))
    if flaw:
        raise typer.Exit(Exit.PROBLEMS)


def _ends(name: str, text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise mhe.DataError(f"--bound takes LOW:HIGH, as in {name}=0:5 or {name}=0:; got {text!r}.") from None
    return low, high


def _choice(text: str) -> Any:
    if text in ("diagonal", "full", "scale", "fixed"):
        return text
    return [[name.strip() for name in group.split("+")] for group in text.split(",")]


def _literal(M: np.ndarray) -> list[Any]:
    """Variances to six digits. A full matrix keeps every digit, as rounding could make it indefinite."""
    return M.tolist() if (M - np.diag(M.diagonal())).any() else [float(f"{entry:.6g}") for entry in M.diagonal()]
