"""What the commands share on the way out: messages, files and exit codes."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import IO, Any

import typer

from mhe.diagnosis.diagnosis import Diagnosis
from mhe.errors import DataError
from mhe.files import is_stream, replacing, writable
from mhe.results import Estimate

_IMAGES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Exit(IntEnum):
    FAILED = 1
    WRONG = 2
    PROBLEMS = 3
    CLOSED = 141  # as a shell shows SIGPIPE


def say(message: str) -> None:
    """Messages go to standard error, so that standard output holds results alone."""
    typer.echo(message, err=True)


def tally(statuses: Counter[str], estimate: Estimate) -> None:
    """Count an estimate, and say what is wrong with the first of each status."""
    if estimate.status != "ok" and not statuses[estimate.status]:
        say(f"First {estimate.status} step, at t = {estimate.t:g}: {estimate.message}")
    statuses[estimate.status] += 1


def summary(statuses: Counter[str]) -> str:
    return ", ".join(f"{count} {status}" for status, count in statuses.items())


@contextmanager
def opened(output: Path, mode: str = "t") -> Iterator[IO[Any]]:
    """The file to write text to, or with ``"b"`` bytes; ``-`` is standard output."""
    if str(output) == "-":
        yield sys.stdout if mode == "t" else sys.stdout.buffer
    else:
        with replacing(output, mode) as file:
            yield file


def check_targets(
    sources: list[Path], *outputs: Path | None, image: Path | None = None, report: Path | None = None
) -> None:
    """Refuse, before any work, what could not be written or would overwrite another file of the command."""
    if image is not None and image.suffix.lower() not in _IMAGES:
        raise DataError(f"{image} must end in one of {', '.join(_IMAGES)}.")
    if str(report) == "-":
        raise DataError("--report needs the name of a file.")
    taken = list(sources)
    for target in (each for each in (*outputs, image, report) if each is not None and str(each) != "-"):
        if target.is_dir():
            raise DataError(f"{target} is a folder. Name a file.")
        if not target.parent.is_dir():
            raise DataError(f"{target} cannot be written, as the folder {target.parent} does not exist.")
        if any(_same(target, other) for other in taken):
            raise DataError(f"{target} is read or written by this command already. Name another file.")
        if not is_stream(target):
            writable(target)
        taken.append(target)


def _same(one: Path, other: Path) -> bool:
    """Hard links, and names that differ in case on some systems, are one file."""
    try:
        return one.samefile(other) and one.is_file()
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def save_figure(draw: Callable[[], Any], path: Path) -> None:
    """Pyplot is loaded only for a figure, and set to need no display."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw()
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
    plt.close(figure)


def save_report(diagnosis: Diagnosis, path: Path, sources: list[Path]) -> None:
    diagnosis.write_html(path, " on ".join(filter(None, [sources[0].name, ", ".join(it.name for it in sources[1:])])))
