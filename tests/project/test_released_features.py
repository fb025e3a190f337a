"""Programs and checkpoints from commit c9701b9, held to the answers that they got there, in Python and in C.

To record the cases, run this file with that commit's package first on the path, and ``tests`` after it.
"""

import io
import lzma
import tempfile
from functools import cache
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from exported import STATUSES, STRICT, Call, built, in_python, succeed
from numpy.testing import assert_allclose

import mhe
from arrival_cost import FixedArrival, UKFArrival

FOLDER = Path(__file__).parent / "released"
# The checkpoints have much in common, so they are compressed together.
RECORD = FOLDER / "c9701b9.npz.xz"
SAMPLES, SAVED = 12, 7
ATTITUDE = ["qw", "qx", "qy", "qz"]


def plant(**settings):
    usual = {"states": ["a", "b"], "inputs": ["f"], "outputs": ["y"], "output": lambda x, u, p: [x.b]}
    if "ode" not in settings:
        usual["step"] = lambda x, u, p: [x.a + 0.3 * (u.f - x.a**2), 0.6 * x.b + 0.3 * x.a]
    return mhe.Model(**usual | {"x0": [1, 0.7], "P0": 0.04, "Q": 1e-3, "R": 0.01, "dt": 0.5} | settings)


def turning(x, u, p):
    w, a, b, c = x
    return [-c * u.f / 8, b * u.f / 8, -a * u.f / 8, w * u.f / 8]


def tanks():
    names = [f"c{i}" for i in range(20)]
    return plant(
        states=names,
        step=lambda x, u, p: [0.7 * c + 0.3 * feed - 0.02 * c**2 for feed, c in zip([u.f, *x], x, strict=False)],
        outputs=["y", "z"],
        output=lambda x, u, p: [x.c2, x.c19],
        x0=0.8,
        bounds=dict.fromkeys(names, (0.6, None)),
    )


PLANTS = {
    "bounded": lambda: plant(bounds={"a": (0, 1.1), "b": (0.68, None)}),
    "constrained": lambda: plant(
        constraints=lambda x, u, p: [x.a**2 + x.b**2 - 1.9], soft_constraints=lambda x, u, p: [20 * (0.75 - x.b)]
    ),
    "noisy": lambda: plant(
        step=lambda x, u, p, w: [x.a + 0.3 * (u.f - x.a**2) + x.a * w.push, 0.6 * x.b + 0.3 * x.a],
        noises=["push"],
        output=lambda x, u, p, v: [x.b * (1 + v.gain)],
        output_noises=["gain"],
    ),
    "kinked": lambda: plant(output=lambda x, u, p: [ca.fmin(x.b, 0.6 + 0.2 * x.b)], R=1e-3),
    "two minima": lambda: plant(
        step=lambda x, u, p: [x.a, 0.9 * x.b + 0.1 * x.a],
        output=lambda x, u, p: [x.b**2],
        x0=0,
        P0=1,
        bounds={"b": (-0.1, None)},
    ),
    "saturating": lambda: plant(saturation={"y": (None, 0.85)}, delays={"f": 0.7}, bounds={"a": (0, 1.15)}),
    "balanced": lambda: plant(equalities=lambda x, u, p: [x.a + x.b - 1.9]),
    "circle": lambda: plant(equalities=lambda x, u, p: [x.a**2 + x.b**2 - 1.7]),
    "attitude": lambda: plant(
        states=ATTITUDE, quaternions=[ATTITUDE], ode=turning, output=lambda x, u, p: [x.qw], x0=[0.8, 0, 0, 0.6]
    ),
    "stiff": lambda: plant(ode=lambda x, u, p: [2000 * (u.f - x.a**3), x.a - x.b]),
    "algebraic": lambda: plant(
        ode=lambda x, u, p: [u.f - x.z, x.a - x.b],
        algebraic_states={"z": 1},
        algebraic=lambda x, u, p: [x.z + x.z**3 - 2 * x.a],
        bounds={"b": (0, 0.95)},
    ),
    "large": tanks,
}
NOISE_BOUNDS = {"w_bounds": (-0.01, 0.05), "v_bounds": (-0.5, 0.5)}

# Each case is a plant, an arrival cost or a filter, and options.
WINDOWS = {
    "bounds ekf": ("bounded", "ekf", {}),
    "bounds ukf": ("bounded", "ukf", NOISE_BOUNDS),
    "bounds ukf cholesky": ("bounded", UKFArrival(kappa=1, root="cholesky"), {}),
    "bounds ukf-matched": ("bounded", "ukf-matched", {}),
    "bounds smoothed": ("bounded", "smoothed", NOISE_BOUNDS),
    "bounds fixed": ("bounded", FixedArrival(P=[0.02, 0.01]), {}),
    "constraints huber": ("constrained", "smoothed", {"loss": "huber"}),
    "l1": ("bounded", "ekf", {"loss": "l1"}),
    "inner noises ukf": ("noisy", "ukf", {}),
    "inner noises ukf-matched": ("noisy", "ukf-matched", {"w_bounds": (-0.04, None)}),
    "kink": ("kinked", "ekf", {}),
    "restarts": ("two minima", "smoothed", {}),
    "saturation delay gate": ("saturating", "ukf", {"gate": 2.5}),
    "linear equality": ("balanced", "ukf", {}),
    "curved equality": ("circle", "smoothed", {}),
    "quaternion": ("attitude", "ekf", {}),
    "stiff": ("stiff", "smoothed", {}),
    "algebraic": ("algebraic", "ukf-matched", {}),
    "large smoothed": ("large", "smoothed", {}),
    "large ukf": ("large", "ukf", {}),
}
FILTERS = {
    "EKF": ("saturating", mhe.EKF, {"constrain": True, "gate": 2.5}),
    "EKF second order": ("circle", mhe.EKF, {"order": 2}),
    "UKF": ("bounded", mhe.UKF, {"constrain": "qp", "clip": True}),
    "UKF augmented": ("noisy", mhe.UKF, {"augmented": True, "kappa": None, "root": "symmetric"}),
}
CASES = WINDOWS | FILTERS
# Compiling takes seconds, so the C is spared the cases that reach nothing more of it, and L1 cannot be exported.
SPARED = ["bounds ekf", "bounds ukf cholesky", "l1", "inner noises ukf-matched", "large ukf", "EKF second order"]
EXPORTED = [case for case in CASES if case not in SPARED]
JIT = ["saturation delay gate", "curved equality", "EKF"]


@cache
def model_of(name):
    return PLANTS[name]()


def estimator(case, solver, **more):
    name, method, options = CASES[case]
    if case in FILTERS:
        return method(model_of(name), **options, **more)
    return mhe.MHE(model_of(name), 3, method, solver, **options, **more)


def calls(model):
    """An update and a prediction for each sample. One reading is missing, and one is an outlier."""
    k = np.arange(SAMPLES)
    y = 0.8 + 0.15 * np.sin(k[:, None] + np.arange(len(model.outputs)))
    y[2, 0] = np.nan
    y[4, 0] = 0.35
    return [call for i in k for call in (Call(y[i], [1 + i / 30]), Call(None, [1 + i / 30], model.dt))]


def table(estimates):
    return np.array([[STATUSES.index(it.status), *it.x, *it.std, *it.z] for it in estimates])


def beginning(estimator):
    return table(in_python(estimator, calls(estimator.model)[: 2 * SAVED - 1]))


def ending(estimator):
    """What follows the checkpoint: a late reading, a jump unless there are equalities, and the other samples."""
    model = estimator.model
    estimates = [estimator.update(np.full(len(model.outputs), 0.8), t=2 * model.dt)]
    if all(model is not model_of(name) for name in ("balanced", "circle", "attitude")):
        estimates.append(estimator.jump({model.states[0]: -0.05}, P=1e-3))
    return table(estimates + in_python(estimator, calls(model)[2 * SAVED - 1 :]))


@cache
def recorded():
    return dict(np.load(io.BytesIO(lzma.decompress(RECORD.read_bytes()))))


def check(found, name):
    assert_allclose(found, recorded()[name], rtol=0, atol=5e-6)


def check_the_checkpoint(restored, case, folder):
    recorded()[f"checkpoint {case}"].tofile(folder / "saved.npz")
    restored.restore(folder / "saved.npz")
    check(ending(restored), f"ending {case}")


@pytest.mark.parametrize(
    ("case", "solver"), [(case, "riccati") for case in CASES] + [(case, "ipopt") for case in WINDOWS]
)
def test_a_program_and_its_checkpoint(case, solver, tmp_path):
    running = estimator(case, solver)
    check(table(in_python(running, calls(running.model))), f"run {case}")
    check_the_checkpoint(running, case, tmp_path)


@pytest.mark.parametrize("case", JIT)
def test_under_jit(case, tmp_path, monkeypatch):
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path / "cache"))
    running = estimator(case, "riccati", jit=True)
    check(table(in_python(running, calls(running.model))), f"run {case}")
    check_the_checkpoint(running, case, tmp_path)


@pytest.mark.parametrize("case", EXPORTED)
def test_in_exported_c(case, tmp_path):
    exported = estimator(case, "riccati")
    answers = built(exported, tmp_path)(calls(exported.model))
    std = np.sqrt(answers.P.diagonal(axis1=1, axis2=2))
    check(np.column_stack([answers.status, answers.x, std, answers.z]), f"run {case}")


def output_of_the_c_program(folder):
    """Its line of names and constants, and its numbers."""
    mhe.EKF(model_of("algebraic").replace(integrator=mhe.Radau(2))).export(folder, name="plant")
    sources = [folder / "plant.c", FOLDER / "c9701b9.c"]
    succeed("gcc", "-std=c99", *STRICT, "-I", folder, *sources, "-o", folder / "program", "-lm")
    heading, *rows = succeed(folder / "program").decode().splitlines()
    return heading, np.loadtxt(rows)


def test_a_c_program_that_uses_the_whole_header(tmp_path):
    heading, numbers = output_of_the_c_program(tmp_path)
    assert heading == "2: a b; 1: f; 1: y; 1: z; dt 0.5; results 0 1 2 -1 -2"
    check(numbers, "c program")


def record(folder):
    entries = {"c program": output_of_the_c_program(folder)[1]}
    for case in CASES:
        running = estimator(case, "ipopt")
        entries[f"run {case}"] = table(in_python(running, calls(running.model)))
        running.reset()
        beginning(running)
        running.save(folder / "saved.npz")
        entries[f"checkpoint {case}"] = np.fromfile(folder / "saved.npz", np.uint8)
        entries[f"ending {case}"] = ending(running)
    np.savez(archive := io.BytesIO(), **entries)
    RECORD.write_bytes(lzma.compress(archive.getvalue()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(scratch))
