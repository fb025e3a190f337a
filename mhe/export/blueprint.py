"""All that the C code must know of one estimator: its functions, its sizes and settings, and its memory."""

import importlib
import math
import re
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import Any

import casadi as ca
import numpy as np

from mhe.errors import ModelError
from mhe.export.kernels import generate
from mhe.runtime.kernel import Checked
from mhe.runtime.layout import Layout
from mhe.window.doubt import Doubt
from mhe.window.window import Standing

# What may happen in a call. The C code gives a bit for each.
_NOTED = "MISSED REPAIRED CONTRADICTED INFEASIBLE LIMITED UNSETTLED REJECTED RESTARTED FELL_BACK STUCK SOLVED"
NOTES = {name: 1 << bit for bit, name in enumerate(_NOTED.split())}
# In C, RICCATI_SHORT is the constant _SHORT of the module riccati. So each such number is stated once, with its reason.
_MODULES = (
    "integration.effort filtering.equalities filtering.projection history.timeline linalg.roots window.bundle "
    "window.doubt window.pivoting window.restarts window.revising window.riccati window.solving window.starts"
)
# The C code indexes these, even in branches that an estimator never takes.
_TABLES = ("CHANNELS", "CUT_COUNTS", "DELAYED", "G_COLUMNS", "G_ROWS", "WRAPS")


def hand_written(name: str) -> str:
    try:
        return resources.files("mhe.export").joinpath("c", name).read_text(encoding="utf-8")
    except FileNotFoundError:
        raise ModelError(f"mhe/export/c/{name} is missing. A frozen app must bundle mhe's data files.") from None


class Blueprint:
    """Made from all that a portable build has offered. ``blueprint["STATES"]`` is a constant, or else zero."""

    def __init__(self, offered: Mapping[str, Any], unwanted: str) -> None:
        self._functions = {name: it for name, it in offered.items() if name.islower() and name != unwanted}
        self._constants = {name: it for name, it in offered.items() if name.isupper()} | _shared()
        sweeps = [it for name, it in self._functions.items() if name.endswith("_forward")]
        self._constants |= {
            "CARRIED": max((it.numel_out(0) for it in sweeps), default=0),
            "KEPT": max((it.numel_out(1) for it in sweeps), default=0),
            "MOST_ROWS": max(self["ROWS"], self["CUT_ROWS"]),
            "REACH": self["STATES"] + self["SOFT"] + 1,
            "KINKED": self["POINTS"] > 0,
            **{f"HAS_{name.upper()}": True for name in self._functions},
        }

    def __getitem__(self, name: str) -> Any:
        return self._constants.get(name, [0] if name in _TABLES else 0)

    def code(self, before: str, after: str) -> str:
        """The constants that these two hand-written texts use; the first; the generated functions; and the second."""
        called = set(re.findall(r"\bk_(\w+)\(", after))
        functions = {name: it for name, it in self._functions.items() if name in called}
        same = "stand_in" in functions and _text(functions["stand_in"]) == _text(functions["arrival"])
        kernels = generate({name: it for name, it in functions.items() if not (same and name == "stand_in")})
        self._constants |= {"WORK": kernels.doubles, "INTEGER_WORK": kernels.integers}
        aliases = dict.fromkeys(sorted(called - set(functions)), "absent") | ({"stand_in": "k_arrival"} if same else {})
        own = re.sub(r"/\*.*?\*/", "", before + after, flags=re.S)
        defined = re.findall(r"enum \{.*?\}|#define \w+|#ifdef \w+", own)
        declared = {name for text in defined for name in re.findall(r"(?:[{,] |#\w+ )(\w+)", text)}
        names = set(re.findall(r"\b(?!PREFIX)[A-Z][A-Z_]{2,}\b", own)) - declared - {"NAN", "HUGE_VAL"}
        middle = hand_written("generated.c").replace("@KERNELS", kernels.text)
        middle += "".join(f"#define k_{name} {other}\n" for name, other in aliases.items())
        return "\n".join(["".join(_definition(name, self[name]) for name in sorted(names)), before, middle, after])

    def memory(self) -> str:
        """The structs, with numbers for their sizes. They are known once ``code`` has been called."""
        return re.sub(r"\[([^\]]+)\]", lambda size: f"[{self._size(size[1])}]", hand_written("memory.h"))

    def layout(self, struct: str) -> Layout:
        """The places of the doubles in a struct, those of any struct inside it included."""
        body = re.sub(r"/\*.*?\*/", "", self.memory(), flags=re.S).split(f"struct prefix_{struct} {{")[1].split("}")[0]
        fields: dict[str, Any] = {}
        for inner, names in re.findall(r"(?:struct prefix_(\w+)|double) ([^;]+);", body):
            if inner:
                fields |= self.layout(inner).patterns
            else:
                fields |= {name: int(size or 1) for name, size in re.findall(r"(\w+)(?:\[(\d+)\])?", names)}
        return Layout(**fields)

    def _size(self, expression: str) -> int:
        """C has no arrays of length zero."""
        return max(eval(re.sub(r"[A-Z_]+", lambda name: str(int(self[name[0]])), expression), {}), 1)


def literal(value: Any) -> str:
    if isinstance(value, int | np.integer | np.bool_):
        return str(min(int(value), 10**9))  # A limit that no int could hold is as good as this one.
    text = repr(float(value))
    return {"nan": "NAN", "inf": "HUGE_VAL", "-inf": "-HUGE_VAL"}.get(text, text)


def initialiser(values: Iterable[Any]) -> str:
    """C has no empty one."""
    return f"{{{', '.join(map(literal, values)) or 0}}}"


def _definition(name: str, value: Any) -> str:
    if not np.ndim(value):
        return f"#define {name} {literal(value)}\n"
    kind = "double" if np.asarray(value).dtype.kind == "f" and len(value) else "int"
    return f"static const {kind} {name}[] = {initialiser(value)};\n"


def _text(kernel: ca.Function | Checked) -> str:
    function = kernel.function if isinstance(kernel, Checked) else kernel
    generator = ca.CodeGenerator("same")
    generator.add(function)
    return str(generator.dump()).replace(function.name(), "")


def _shared() -> dict[str, Any]:
    """The constants that are the same for all estimators."""
    found = {f"NOTE_{name}": bit for name, bit in NOTES.items()} | {"TURN": 2 * math.pi, "FIRST_PAUSE": Doubt().pause}
    owners = {path.split(".")[1]: importlib.import_module(f"mhe.{path}") for path in _MODULES.split()}
    for owner, values in (owners | {"standing": Standing}).items():
        found |= {f"{owner.upper()}_{name.lstrip('_')}": it for name, it in vars(values).items() if name.isupper()}
    lengths = {"LEVELS": "EFFORT_STEPS", "RADII": "STARTS_RADII", "TAILS": "STARTS_TAILS"}
    return found | {name: len(found[table]) for name, table in lengths.items()}  # type: ignore[arg-type]
