"""The public interface, which may grow but never change; and the shape of the package."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import arrival_cost
import mhe
import mhe.plugins

ROOT = Path(__file__).parents[2]
# Of these, only the constructor is public.
OPAQUE = {"CVODES", "Huber", "NIRK", "RK4", "Radau"}
# Only the library builds these.
RESULTS = {"Comparison", "Diagnosis", "Estimate", "Estimator", "Fit", "System", "Trajectory"}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([it.replace(annotation=it.empty) for it in parameters]))


def interface():
    for module in (mhe, mhe.plugins, arrival_cost):
        for name in module.__all__:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            yield label if name in RESULTS or name.endswith("Error") else label + signature(value)
            if inspect.isclass(value) and module is mhe and name not in OPAQUE:
                shared = [member for base in value.__bases__ if base.__name__[0] == "_" for member in vars(base)]
                for member in dict.fromkeys([*inspect.get_annotations(value), *vars(value), *shared]):
                    if not member.startswith("_"):
                        method = getattr(value, member, None)
                        yield f"{label}.{member}" + (signature(method) if inspect.isroutine(method) else "")


def test_the_interface_is_the_pinned_one():
    """Lines are only ever added. An earlier signature stays true if later ones add optional arguments at its end."""
    now, pinned = set(interface()), set((ROOT / "tests/public.txt").read_text(encoding="utf-8").splitlines())
    assert now <= pinned
    for earlier in pinned - now:
        start = re.escape(earlier.removesuffix(")"))
        assert any(re.fullmatch(rf"{start}(, (\*|\w+=[^,]+))+\)", line) for line in now), earlier


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"::: [\w.]+\.(\w+)", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert listed == {*mhe.__all__, *mhe.plugins.__all__, *arrival_cost.__all__}


def imports(path):
    """The modules that a file imports anywhere, be it inside a function or under ``TYPE_CHECKING``."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if (ROOT / f"{whole.replace('.', '/')}.py").is_file() else node.module


def test_there_is_no_import_cycle():
    names = {path: ".".join(path.relative_to(ROOT).with_suffix("").parts) for path in ROOT.glob("mhe/**/*.py")}
    graph = {name.removesuffix(".__init__"): set(imports(path)) for path, name in names.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("mhe.model.model") < order.index("mhe")
    assert not {name.partition(".")[0] for name in order} & {"models", "studies"}
    # A user's module may hide that package, and only the lookup knows what to do then.
    importers = [name for name, used in graph.items() if any(it.startswith("arrival_cost") for it in used)]
    assert importers == ["mhe.arrivals"]


def test_each_room_imports_only_from_lower_floors():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?) \|", page, re.MULTILINE)
    floors = [room.removesuffix(".py") for cell in cells for room in re.findall(r"`(.*?)`", cell)]
    for path in ROOT.glob("mhe/*/*.py"):
        used = {name.split(".")[1] for name in imports(path) if name.startswith("mhe.")}
        assert used & set(floors) <= set(floors[: floors.index(path.parent.name) + 1]), path


@pytest.mark.parametrize("folder", ["models", "studies"])
def test_the_checkout_uses_the_public_interface(folder):
    used = {name for path in (ROOT / folder).rglob("*.py") for name in imports(path)}
    assert {name for name in used if name.partition(".")[0] == "mhe"} == {"mhe"}
