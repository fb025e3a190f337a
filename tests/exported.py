"""Building an exported estimator, and making the same calls of it and of the Python one."""

import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

STATUSES = ["ok", "unconverged", "fallback"]
STRICT = ["-Wall", "-Wextra", "-Wshadow", "-pedantic", "-Werror"]
SANITIZED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
COMPILERS = {
    "gcc": ["gcc", "-std=c99"],
    "gcc, optimising": ["gcc", "-std=c99", "-O2"],
    "gcc, small": ["gcc", "-std=c99", "-Os"],
    "clang": ["clang", "-std=c99"],
    "C++": ["g++", "-x", "c++", "-std=c++11"],
    "sanitizers": ["gcc", "-std=c99", *SANITIZED],
}


class Call(NamedTuple):
    """An update if it has a ``y``, and else a prediction."""

    y: object = None
    u: object = None
    dt: float = 0.0


class Answers(NamedTuple):
    status: np.ndarray
    changed: np.ndarray
    x: np.ndarray
    P: np.ndarray
    z: np.ndarray


def succeed(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run([str(word) for word in command], capture_output=True, **options)
    assert (done.returncode, done.stderr) == (0, b""), done.stderr.decode()[:3000]
    return done.stdout


def built(estimator, folder, compiler="gcc"):
    """A function that makes calls of the exported estimator, from its prior."""
    estimator.export(folder)
    sources = [*Path(folder).glob("*.c"), Path(__file__).with_name("export") / "driver.c"]
    succeed(*COMPILERS[compiler], *STRICT, "-I", folder, *sources, "-o", Path(folder, "driver"), "-lm")
    model = estimator.model
    n, nothing = len(model.states), (np.zeros(len(model.outputs)), np.zeros(len(model.inputs)))

    def answers(calls):
        rows = [
            np.hstack([y is None, u is not None, dt, nothing[0] if y is None else y, nothing[1] if u is None else u])
            for y, u, dt in calls
        ]
        output = succeed(Path(folder, "driver"), input=np.array(rows, float).tobytes())
        status, changed, x, P, z = np.hsplit(np.frombuffer(output).reshape(len(rows), -1), [1, 2, 2 + n, 2 + n + n * n])
        return Answers(status.ravel(), changed.ravel(), x, P.reshape(-1, n, n), z)

    return answers


def in_python(estimator, calls):
    return [estimator.predict(u, dt) if y is None else estimator.update(y, u) for y, u, dt in calls]


def messy_calls(model, log, seed, outliers=0.06):
    """The calls for a log with gaps, outliers, samples that are skipped, and samples that are read twice."""
    rng, calls, k = np.random.default_rng(seed), [], 0
    wild = rng.random(log.y.shape) < outliers
    y = log.y + wild * rng.choice([-12, 12], log.y.shape) * np.sqrt(
        model.R.diagonal().max() if model.output_noises else model.R.diagonal()
    )
    y[rng.random(y.shape) < 0.15] = np.nan
    while k < len(log):
        u, steps = log.u[k] if model.inputs else None, rng.choice([1, 2], p=[0.9, 0.1])
        calls += [Call(y[k], u)] * rng.choice([0, 1, 2], p=[0.05, 0.9, 0.05])
        calls.append(Call(None, u, model.dt * steps * (rng.uniform(0.9, 1.1) if model.equations.continuous else 1)))
        k += steps
    return calls


def distance(answers, estimates):
    """The largest difference of x, z or P, relative to each entry's size plus its uncertainty."""
    x, P, z, std = (np.array([getattr(it, name) for it in estimates]) for name in ("x", "P", "z", "std"))
    unit = std + 1e-6 * np.abs(x) + 1e-12
    errors = (answers.x - x) / (np.abs(x) + unit), (answers.P - P) / unit[:, None] / unit[..., None]
    return max(np.abs(it).max(initial=0) for it in (*errors, (answers.z - z) / (np.abs(z) + 1e-6)))
