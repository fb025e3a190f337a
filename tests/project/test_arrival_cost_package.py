"""The built-in arrival costs are plug-ins like any other, and a user's module of the same name does no harm."""

import ast
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from plants import walk

import arrival_cost
import mhe
import mhe.plugins
from mhe.algebra.system import System

SOURCES = sorted(Path(arrival_cost.__file__).parent.glob("*.py"))
NAMES = ["ekf", "ukf", "ukf-matched", "smoothed", "fixed"]


def attributes(tree, owner):
    reads = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
    return {node.attr for node in reads if getattr(node.value, "id", None) == owner}


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_they_use_the_plug_in_interface_alone(path):
    tree, others = ast.parse(path.read_text(encoding="utf-8")), {"casadi", "numpy", *sys.stdlib_module_names}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            assert {alias.name.partition(".")[0] for alias in node.names} <= others
        elif isinstance(node, ast.ImportFrom) and not node.level and node.module.partition(".")[0] not in others:
            allowed = {"mhe": ["plugins"], "mhe.plugins": mhe.plugins.__all__}.get(node.module, [])
            assert {alias.name for alias in node.names} <= set(allowed)
    assert attributes(tree, "plugins") <= set(mhe.plugins.__all__)
    methods = {"step", "linear_step", "residual", "linear_output", "outputs", "wrap", "root_of"}
    assert all(f"``{name}``" in System.__doc__ for name in attributes(tree, "system") - methods)


def test_a_name_gives_the_package_s_own_class():
    assert type(mhe.MHE(walk(), 1, "ukf").arrival_cost) is arrival_cost.UKFArrival
    assert [mhe.MHE(walk(), 1, name).arrival_cost.name for name in NAMES] == NAMES


@pytest.mark.parametrize("options", [{"kappa": "3"}, {"kappa": float("nan")}, {"kappa": -3}, {"root": "qr"}], ids=str)
def test_a_bad_option_is_named(options):
    with pytest.raises(mhe.ModelError, match=next(iter(options))):
        mhe.MHE(walk(), 1, arrival_cost.UKFArrival(**options))


# The Kalman filter's estimate after the readings 1 and 2 is 1.4.
PROGRAM = f"""
import pickle, sys
import mhe
model = mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1)
estimators = [mhe.MHE(model, 5, name) for name in {NAMES}]
estimators.append(pickle.load(sys.stdin.buffer))
assert [it.run([1, 2]).x[1, 0].round(6) for it in estimators] == [1.4] * 6
"""


def a_module(folder):
    (folder / "arrival_cost.py").write_text("raise ImportError('mine')")
    return PROGRAM + "mhe.compare({'a': estimators[1], 'b': estimators[3]}, [mhe.simulate(model, 9)], jobs=2)\n"


def a_package_beside_a_copy_of_the_library(folder):
    shutil.copytree(Path(mhe.__file__).parent, folder / "mhe")
    (folder / "arrival_cost").mkdir()
    for name in ("__init__", "ekf", "ukf"):
        (folder / f"arrival_cost/{name}.py").write_text("raise ImportError('mine')")
    return PROGRAM


def one_that_is_imported_already(folder):
    before = "import sys, types\nmine = sys.modules['arrival_cost'] = types.ModuleType('arrival_cost')\n"
    return before + PROGRAM + "assert sys.modules['arrival_cost'] is mine\n"


@pytest.mark.parametrize("hide", [a_module, a_package_beside_a_copy_of_the_library, one_that_is_imported_already])
def test_a_user_s_own_arrival_cost_does_no_harm(hide, tmp_path):
    """Estimators are pickled into the process where the package is hidden, and out of it."""
    program = hide(tmp_path) + "pickle.dump(estimators[1], sys.stdout.buffer)"
    sent = pickle.dumps(mhe.MHE(mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1), 1, "smoothed"))
    back = pickle.loads(subprocess.check_output([sys.executable, "-c", program], input=sent, cwd=tmp_path))
    assert back.arrival_cost == arrival_cost.UKFArrival()
    assert back.run([1, 2]).x[1, 0] == pytest.approx(1.4)
