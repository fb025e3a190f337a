"""``mhe export``: from a model file to C."""

from pathlib import Path
from typing import Annotated

import typer

import mhe
from mhe.cli import options
from mhe.cli.arguments import ModelFile, load_model
from mhe.cli.shell import say


@options.taking(method=options.method)
def export(
    method: options.Method,
    context: typer.Context,
    model_file: ModelFile,
    folder: Annotated[Path | None, typer.Argument(metavar="[FOLDER]", help="By default, the estimator's name.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="The same as FOLDER.")] = None,
    name: Annotated[
        str, typer.Option(help="The name of the C type and its files, and the prefix of its functions.")
    ] = "estimator",
) -> None:
    """Write the whole estimator as plain C, with a CMake file and an example program."""
    if folder and output:
        raise mhe.DataError(f"Two folders were given: {folder} and {output}. Give one.")
    idle = ["--jit"] * context.params["jit"] + ["--solver ipopt"] * (context.params["solver"] == "ipopt")
    options.warn_of(idle, "on exported C, which is compiled by you and solves by the riccati method")
    method(load_model(model_file)).export(folder := folder or output or Path(name), name)
    say(f"Wrote {name}.h, {name}.c, CMakeLists.txt and example/main.c to {folder}.")
