"""The files that ``export`` writes."""

import textwrap
from pathlib import Path

import numpy as np

from mhe.errors import DataError
from mhe.export import packing
from mhe.export.blueprint import Blueprint, hand_written, initialiser, literal
from mhe.export.names import prefixed, strings
from mhe.export.source import library
from mhe.files import PathName, replacing
from mhe.filtering.kernels import Filter
from mhe.history.state import State
from mhe.model.model import Model
from mhe.results import Estimate

_MARK = "Written by mhe export, which replaces this file when it runs again."


def write(folder: PathName, name: str, blueprint: Blueprint, kernels: Filter, prior: State, shown: Estimate) -> None:
    """Write the exported folder. ``shown`` is the estimate of ``prior``. If any file is in the way, none is written."""
    model, ending = kernels.model, f"{_set_prior(kernels, prior, shown)}\n{hand_written('interface.c')}"
    code = library(blueprint, ending)
    y = np.nan_to_num(model.equations.output(shown.x, 0, 0).full().ravel(), posinf=0, neginf=0)
    u = [0.0] * len(model.inputs)
    texts = {
        "prefix.h": hand_written("interface.h").replace("@MEMORY", blueprint.memory()).replace("@SIZES", _sizes(model)),
        "prefix.c": f'#include "prefix.h"\n\n{code}',
        "example/main.c": hand_written("example.c").replace("@Y", initialiser(y)).replace("@U", initialiser(u)),
        "CMakeLists.txt": hand_written("CMakeLists.txt"),
    }
    files = {Path(folder, path): text for path, text in prefixed(texts, name).items()}
    # The model's names come last, so that nothing is replaced within them.
    header = Path(folder, f"{name}.h")
    for kind, names in _kinds(model).items():
        files[header] = files[header].replace(f"@{kind.lower()}s@", strings(names))
    for path in files:
        if path.exists() and not (path.is_file() and _MARK.encode() in path.read_bytes()[:200]):
            raise DataError(f"{path} exists, and is not from an earlier export. Move it, or export to another folder.")
    Path(folder, "example").mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        with replacing(path, "t") as file:
            file.write(f"# {_MARK}\n{text}" if path.suffix == ".txt" else f"/* {_MARK} */\n\n{text}")


def _kinds(model: Model) -> dict[str, tuple[str, ...]]:
    return {
        "STATE": model.states,
        "INPUT": model.inputs,
        "OUTPUT": model.outputs,
        "ALGEBRAIC_STATE": model.algebraic_states,
    }


def _sizes(model: Model) -> str:
    lines = [
        "/* The lengths of x, u, y and z, and the names of their entries: initialisers that end in a null pointer. */"
    ]
    for kind, names in _kinds(model).items():
        lines += [f"#define PREFIX_{kind}S {len(names)}", f"#define PREFIX_{kind}_NAMES @{kind.lower()}s@"]
    return "\n".join(
        [*lines, "", "/* The model's sampling interval. */", f"#define PREFIX_DT {literal(float(model.dt))}"]
    )


def _set_prior(kernels: Filter, prior: State, shown: Estimate) -> str:
    """The function that fills in an estimator that is all zeros. Of a window, it gives only the newest stage."""
    places = {f"numbers.{name}": it for name, it in packing.numbers(kernels, prior).items()}
    places |= {f"report.{name}": getattr(shown, name) for name in "xPz"}
    for name, value in packing.fields(prior).items():
        if name in ("data", "iterate"):
            places[f"now.window.{name} + (STAGES - 1) * {name.upper()}"] = np.asarray(value)[-1]
        else:
            places[f"now.{'window.' * (name in ('arrival', 'wait', 'pause', 'alarm', 'squares'))}{name}"] = value
    lines = ["/* The model's numbers, and its prior. */", "static void set_prior(Estimator *e) {"]
    for i, (place, value) in enumerate(places.items()):
        if not np.any(value):
            continue
        if np.ndim(value):
            table = f"static const double values{i}[] = {initialiser(np.ravel(value))};"
            lines += textwrap.wrap(
                table, 120, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
            )
            lines.append(f"    copy(e->{place}, values{i}, {np.size(value)});")
        else:
            lines.append(f"    e->{place} = {literal(value)};")
    return "\n".join([*lines, "}\n"])
