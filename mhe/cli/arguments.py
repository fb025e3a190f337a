"""What the commands share on the way in: model files, and the options that several take."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

import typer

from mhe.errors import DataError, ModelError
from mhe.files import descriptor
from mhe.model.model import Model
from mhe.model.values import require_among

STDOUT = Path("-")


def output_option(text: str) -> Any:
    """``/dev/stdout`` and its like are taken as ``-``."""

    def named(path: Path | None) -> Path | None:
        return STDOUT if path and descriptor(path) == 1 else path

    return typer.Option("--output", "-o", metavar="FILE", help=text, callback=named, readable=False)


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL.py", help="A Python file that defines `model`.")]
Output = Annotated[Path, output_option("Where to write; - is standard output.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a figure into this PNG, PDF or SVG file.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the findings and plots as one HTML page.")]
LogFiles = Annotated[
    list[Path],
    typer.Argument(metavar="LOG", help="CSV, TSV, gzip, xlsx, MATLAB or Parquet. Several files are merged by time."),
]
Inputs = Annotated[
    list[str] | None, typer.Option("--input", metavar="NAME=VALUE", help="Hold an input at a value. Repeatable.")
]


def load_model(path: Path) -> Model:
    """Run a model file as Python would run a script, but not as ``__main__``, and take its ``model``."""
    if not path.is_file():
        raise ModelError(f"There is no model file {path}. `mhe demo` writes one to start from.")
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        model = runpy.run_path(str(path)).get("model")
    except Exception as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        frames = frames if _lines(frames, path) else traceback.extract_tb(error.__traceback__)
        place = "".join(f", line {line}" for line in _lines(frames, path)[-1:])
        kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
        order = "" if path.suffix == ".py" else ". It was run as the model file, which comes first."
        raise ModelError(f"{path}{place}: {kind}{error}{order}") from error
    finally:
        sys.path.remove(folder)
    if not isinstance(model, Model):
        raise ModelError(f"{path} must define `model = mhe.Model(...)`.")
    return model


def _lines(frames: traceback.StackSummary, path: Path) -> list[int | None]:
    return [frame.lineno for frame in frames if frame.filename == str(path)]


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    """The repeated option ``flag NAME=VALUE`` as a dict."""
    found: dict[str, str] = {}
    for text in given or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise DataError(f"{flag} takes NAME=VALUE; got {text!r}.")
        if name in found:
            raise DataError(f"{flag} names {name!r} twice.")
        found[name] = value
    return found


def held_inputs(given: list[str] | None, model: Model) -> dict[str, float]:
    held = numbers("--input", given, model.inputs)
    for name in model.inputs:
        if name not in held:
            raise DataError(f"The model has the input {name}. Give its value with --input {name}=VALUE.")
    return held


def numbers(flag: str, given: list[str] | None, known: tuple[str, ...]) -> dict[str, float]:
    found = {}
    for name, text in pairs(flag, given).items():
        require_among(flag, [name], known, DataError)
        try:
            found[name] = float(text)
        except ValueError:
            raise DataError(f"{flag} {name} must be a number; got {text!r}.") from None
    return found
