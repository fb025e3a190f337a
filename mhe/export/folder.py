"""The files that ``export`` writes."""

import itertools
import textwrap
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mhe.errors import DataError
from mhe.export import packing
from mhe.export.blueprint import Blueprint, template
from mhe.export.names import strings
from mhe.files import PathName, replacing
from mhe.filtering.kernels import Filter
from mhe.history.state import State
from mhe.model.model import Model
from mhe.results import Estimate
from mhe.translation.values import initialiser, literal

_MARK = "Written by mhe export, which replaces this file when it runs again."


def write(folder: PathName, name: str, blueprint: Blueprint, kernels: Filter, prior: State, shown: Estimate) -> None:
    """Write the exported folder. ``shown`` is the estimate of ``prior``. If any file is in the way, none is written."""
    model = kernels.model
    names = {"prefix": name, "PREFIX": name.upper()}
    memory, code = blueprint.write("interface.c", name, prior="\n".join(_set_prior(kernels, prior, shown)))
    y = np.nan_to_num(model.equations.output(shown.x, 0, 0).full().ravel(), posinf=0, neginf=0)
    u = [0.0] * len(model.inputs)
    texts = {
        f"{name}.h": template("interface.h").substitute(names, memory=memory, sizes=_sizes(model, name.upper())),
        f"{name}.c": f'#define {name.upper()}_SOURCE\n#include "{name}.h"\n\n{code}',
        "example/main.c": template("example.c").substitute(names, y=initialiser(y), u=initialiser(u)),
        "CMakeLists.txt": template("CMakeLists.txt").substitute(names),
    }
    files = {Path(folder, path): text for path, text in texts.items()}
    for path in files:
        if path.exists() and not (path.is_file() and _MARK.encode() in path.read_bytes()[:200]):
            raise DataError(f"{path} exists, and is not from an earlier export. Move it, or export to another folder.")
    Path(folder, "example").mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        with replacing(path, "t") as file:
            file.write(f"# {_MARK}\n{text}" if path.suffix == ".txt" else f"/* {_MARK} */\n\n{text}")


def _sizes(model: Model, prefix: str) -> str:
    kinds = {"STATE": model.states, "INPUT": model.inputs, "OUTPUT": model.outputs}
    lines = []
    for kind, names in (kinds | {"ALGEBRAIC_STATE": model.algebraic_states}).items():
        lines += [f"#define {prefix}_{kind}S {len(names)}", f"#define {prefix}_{kind}_NAMES {strings(names)}"]
    return "\n".join([*lines, f"#define {prefix}_DT {literal(float(model.dt))}"])


def _set_prior(kernels: Filter, prior: State, shown: Estimate) -> Iterator[str]:
    """The lines that fill in an estimator that is all zeros."""
    structs = {
        "numbers": packing.numbers(kernels, prior),
        "report": {name: getattr(shown, name) for name in "xPz"},
        "now": packing.fields(prior),
        "now.window": packing.window_fields(prior),
    }
    for struct, fields in structs.items():
        for name, value in fields.items():
            if np.any(value):
                for line in _assignments(f"e->{struct}.{name}", value):
                    yield from textwrap.wrap(line, 120, initial_indent="    ", subsequent_indent=" " * 8)


def _assignments(place: str, value: ArrayLike) -> Iterator[str]:
    """Equal rows, such as a window's idle stages, share one table."""
    if not np.ndim(value):
        yield f"{place} = {literal(value)};"
        return
    first = 0
    for row, equal in itertools.groupby(np.atleast_2d(value).tolist()):
        stop = first + len(list(equal))
        yield f"for (int k = {first}; k < {stop}; k++) {{"
        yield f"    static const double row[] = {initialiser(row)};"
        yield f"    copy({place} + k * {len(row)}, row, {len(row)});"
        yield "}"
        first = stop
