"""Monte Carlo comparison of estimators on shared logs."""

import copy
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mhe.analysis import metrics
from mhe.arrays import Array
from mhe.errors import DataError, ModelError, warn
from mhe.estimators.base import Estimator
from mhe.estimators.moving_horizon import MHE
from mhe.log import Log
from mhe.model import values
from mhe.results import Trajectory
from mhe.runtime.progress import tracked

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Method = Estimator | Callable[[Log], Trajectory]
Row = dict[str, Any]

# A worker builds its own copy of the estimator, which costs about as much as one run; so it takes several.
_RUNS_PER_TASK = 10
_TASKS_PER_WORKER = 20
# A Dask worker has several threads, and runs that waited for each other inside would be timed wrongly.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of ``compare``. Printing it shows ``table``.

    Attributes:
        table: A row per estimator. ``mse`` is the squared error averaged over states, samples and runs, and ``mse_se``
            is its standard error. ``difference`` and ``difference_se`` are the same for the run-by-run difference from
            the baseline. ``nees`` is the mean NEES, ``e' inv(P) e``, which for a consistent estimator is near the
            number of states with true values. ``converged`` and ``failed_runs`` count runs. ``violations`` (estimates
            out of bounds) and ``failed_steps`` (a status other than ok) count samples. ``step_ms`` is the time per
            sample of the median run, in milliseconds.
        runs: A row per estimator and run. ``error`` holds the exception's text if the run failed.
        errors: By estimator, a list with each run's estimate minus truth, ``(samples, states)``, or None if it failed.
        horizons: The name of the arrival cost and the horizon of each estimator that is an ``MHE``.
    """

    table: "pd.DataFrame"
    runs: "pd.DataFrame"
    errors: Mapping[str, list[Array | None]]
    horizons: Mapping[str, tuple[str, int]]

    def plot(self) -> "Figure":
        """Draw each estimator's root mean squared error against the sample number."""
        from mhe.analysis.plots import plot_errors

        return plot_errors(self.errors)

    def plot_horizons(self, axes: Any = None) -> "Figure":
        """Draw the MSE against the horizon: a curve for each arrival cost, a flat line for each other estimator."""
        from mhe.analysis.plots import plot_horizons

        return plot_horizons(self.table, self.horizons, axes)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3g}".format)


def compare(
    estimators: Mapping[str, Method],
    logs: Log | Iterable[Log],
    jobs: int | None = None,
    *,
    skip: int = 0,
    tolerance: float | None = None,
    baseline: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Run every estimator on every log, and score it against the true states.

    The estimators and logs are copied, so yours are not changed. The results do not depend on ``jobs``; only the
    timings do. A run that raises an exception or kills its worker process is left out of the means, and is reported in
    a warning and in ``runs``.

    Args:
        estimators: A dict by name of estimators, or of functions that take a ``Log`` and return a ``Trajectory``.
        logs: Logs with true states, as ``simulate`` gives. True values that are NaN are left out of the scores.
        jobs: The number of processes, or -1 for all cores. By default one, or what ``joblib.parallel_config`` sets.
        skip: The number of samples at the start of each log that the MSE and the NEES leave out.
        tolerance: A run counts as converged if each state's error at its last true value is smaller than this. By
            default convergence is not reported.
        baseline: The name of the estimator from which differences are taken. By default the first.
        progress: Show a progress bar on standard error.
    """
    import pandas as pd

    logs = list(logs) if isinstance(logs, Iterable) else [logs]
    _check(estimators, logs, values.count("skip", skip, error=DataError))
    baseline = next(iter(estimators)) if baseline is None else baseline
    if baseline not in estimators:
        raise ModelError(f"baseline is {values.no_such(baseline, [str(name) for name in estimators])}")
    if jobs is not None and values.count("jobs", jobs, -1) == 0:
        raise ModelError("jobs must be at least 1, or -1 for all cores; got 0.")
    limit = math.inf if tolerance is None else values.number("tolerance", tolerance, above=0)

    rows = _run_all(estimators, logs, jobs, skip, limit, progress)
    errors = [row.pop("errors") for row in rows]
    index = pd.MultiIndex.from_product([list(estimators), range(len(logs))], names=["estimator", "run"])
    runs = pd.DataFrame(rows, index=index, columns=[*metrics.Score._fields, "step_ms", "error"])
    _warn_of_failures(index, rows)
    table = pd.DataFrame([_summary(runs.loc[name], runs.loc[baseline]) for name in estimators], list(estimators))
    unasked = ["converged"] if tolerance is None else []
    return Comparison(
        table.drop(columns=unasked),
        runs.drop(columns=unasked),
        {name: errors[i * len(logs) : (i + 1) * len(logs)] for i, name in enumerate(estimators)},
        {name: (it.arrival_cost.name, it.horizon) for name, it in estimators.items() if isinstance(it, MHE)},
    )


def _check(estimators: Mapping[str, Method], logs: list[Log], skip: int) -> None:
    if not isinstance(estimators, Mapping) or not estimators:
        raise ModelError("estimators must be a dict by name, such as {'EKF': mhe.EKF(model)}.")
    for name, method in estimators.items():
        if isinstance(method, type) or not (isinstance(method, Estimator) or callable(method)):
            raise ModelError(f"{name!r} must be an estimator, such as mhe.EKF(model); got {method!r}.")
    if not logs:
        raise DataError("logs is empty. Make some with mhe.simulate.")
    for run, log in enumerate(logs):
        if not isinstance(log, Log) or log.x is None:
            raise DataError(f"logs[{run}] must be a Log with true states x, as mhe.simulate gives.")
        if skip >= len(log):
            raise DataError(f"skip = {skip} leaves none of the {len(log)} samples of logs[{run}].")
        if isinstance(log.x, np.ndarray) and log.x.dtype.kind == "f" and np.isnan(log.x[skip:]).all():
            raise DataError(f"logs[{run}] has no true value{f' after skip = {skip}' * bool(skip)}, so it has no error.")


@dataclass(frozen=True)
class _Task:
    method: Method
    logs: list[Log]
    skip: int
    tolerance: float


def _run_all(
    estimators: Mapping[str, Method], logs: list[Log], jobs: int | None, skip: int, limit: float, progress: bool
) -> list[Row]:
    """A row for each run, by estimator and then by log."""
    import joblib

    share = math.ceil(len(logs) * len(estimators) / joblib.effective_n_jobs(jobs))
    size = min(share, max(_RUNS_PER_TASK, share // _TASKS_PER_WORKER))
    tasks = [
        _Task(method, logs[first : first + size], skip, limit)
        for method in estimators.values()
        for first in range(0, len(logs), size)
    ]
    return [row for batch in tracked(_spread(tasks, jobs), len(tasks), "Comparing", progress) for row in batch]


def _warn_of_failures(index: "pd.MultiIndex", rows: list[Row]) -> None:
    runs = zip(index, rows, strict=True)
    if failed := [f"run {run} of {name}: {row['error']}" for (name, run), row in runs if row["error"]]:
        warn(f"{len(failed)} of {len(rows)} runs failed; the first was {failed[0]}")


def _spread(tasks: list[_Task], jobs: int | None) -> Iterator[list[Row]]:
    """Each task's rows. If the workers break down, what is left is halved until the run to blame is alone."""
    import joblib

    streams, done = joblib.parallel.get_active_backend()[0].supports_return_generator, 0
    try:
        for rows in joblib.Parallel(jobs, return_as="generator" if streams else "list")(
            map(joblib.delayed(_run), tasks)
        ):
            done += 1
            yield rows
    except pickle.PicklingError as error:
        raise ModelError(f"An estimator cannot be sent to the workers ({error}). Pass jobs=1.") from error
    except Exception as error:
        left = tasks[done:]
        if len(left) > 1:
            yield from _spread(left[: len(left) // 2], jobs)
            yield from _spread(left[len(left) // 2 :], jobs)
        elif len(left[0].logs) > 1:
            singles = [replace(left[0], logs=[log]) for log in left[0].logs]
            yield [row for (row,) in _spread(singles, jobs)]
        elif len(tasks) > 1:
            yield from _spread(left, jobs)
        else:
            yield [_failure(error)]


def _run(task: _Task) -> list[Row]:
    with _ONE_AT_A_TIME:
        run = _from_its_start(task.method) if isinstance(task.method, Estimator) else task.method
        # A function may edit its log, which is the caller's own, or a read-only map in a worker.
        return [_scored(run, copy.deepcopy(log), task) for log in task.logs]


def _from_its_start(original: Estimator) -> Callable[[Log], Trajectory]:
    """A copy's ``run``. If the original has just been reset to a prior, that holds for each log."""
    estimator = copy.copy(original)

    def run(log: Log) -> Trajectory:
        with estimator._undone(always=True):
            return estimator.run(log)

    return run


def _scored(run: Callable[[Log], Trajectory], log: Log, task: _Task) -> Row:
    try:
        started = time.perf_counter()
        trajectory = run(log)
        step_ms = 1e3 * (time.perf_counter() - started) / len(log)
        score = metrics.score(trajectory, task.skip, task.tolerance)
        return score._asdict() | {"step_ms": step_ms, "error": "", "errors": metrics.errors(trajectory)}
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> Row:
    return {"error": f"{type(error).__name__}: {error}", "errors": None}


def _summary(runs: Any, baseline: Any) -> dict[str, float]:
    difference = runs["mse"] - baseline["mse"]
    return {
        "mse": runs["mse"].mean(),
        "mse_se": runs["mse"].sem(),
        "difference": difference.mean(),
        "difference_se": difference.sem(),
        "nees": runs["nees"].mean(),
        **{name: int(runs[name].sum()) for name in ("converged", "violations", "failed_steps")},
        "failed_runs": int(np.sum(runs["error"] != "")),
        "step_ms": runs["step_ms"].median(),
    }
