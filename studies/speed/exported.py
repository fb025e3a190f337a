"""The exported C as a contender, in a process of its own that times itself; and its worst step of a million."""

import math
import subprocess
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mhe
from studies.report import markdown
from studies.speed.contenders import Lap
from studies.speed.problems import Problem

_REPEATS = 3


class Exported:
    def __init__(self, estimator: mhe.Estimator, cleanup: ExitStack) -> None:
        self._folder = Path(cleanup.enter_context(TemporaryDirectory()))
        estimator.export(self._folder)
        sources = ["estimator.c", str(Path(__file__).with_name("timer.c"))]
        subprocess.run(["cc", "-std=c99", "-O2", "-I.", *sources, "-o", "timer", "-lm"], cwd=self._folder, check=True)

    def __call__(self, log: mhe.Log) -> Lap:
        rows = self.timed(np.hstack((log.y, np.asarray(log.u)))[None])
        return Lap(rows[:, 0], rows[:, 2:], not_ok=int(np.count_nonzero(rows[:, 1])))

    def timed(self, logs: np.ndarray) -> np.ndarray:
        """From y and u by log and sample, to a row for each sample: its seconds, its status, and x."""
        given = np.append(logs.shape[1], logs).tobytes()
        output = subprocess.run([self._folder / "timer"], input=given, capture_output=True, check=True).stdout
        return np.frombuffer(output).reshape(logs.shape[0] * logs.shape[1], -1)


def worst_steps(problems: list[Problem], steps: int) -> str:
    """A table over so many steps, in batches that each start from the prior and have noise of their own."""
    rows = []
    for problem in problems:
        model, log = problem.model, problem.log(0)
        exact = model.equations.output(np.asarray(log.x).T, 0, 0).full().T
        noise = np.random.default_rng(0).multivariate_normal(
            0 * exact[0], model.R, (math.ceil(steps / len(log)), len(log))
        )
        for name, options in (
            ("default", {}),
            ("`restarts=False`", {"restarts": False}),
            ("`max_iterations=2`", {"max_iterations": 2}),
        ):
            with ExitStack() as cleanup:
                program = Exported(mhe.MHE(model, problem.horizon, **options), cleanup)
                runs = [program.timed(exact + noise)[:steps] for _ in range(_REPEATS)]
            times = 1e6 * np.array([run[:, 0] for run in runs])
            figures = [*np.percentile(times[0], [50, 99.9, 100]), times.min(axis=0).max()]
            rows.append([str(problem), name, *figures, np.count_nonzero(runs[0][:, 1] == 2)])
    header = ["Median (µs)", "99.9% (µs)", "Worst (µs)", f"Worst, as the least of {_REPEATS} runs (µs)", "Fallbacks"]
    return markdown(["Problem", "Settings", *header], rows)
