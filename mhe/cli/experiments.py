"""The commands that work on simulated data: ``demo``, ``simulate`` and ``compare``."""

import itertools
import runpy
from importlib import resources
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import mhe
from mhe.cli.arguments import STDOUT, Inputs, ModelFile, Output, Plot, held_inputs, load_model, numbers, output_option
from mhe.cli.estimating import estimate
from mhe.cli.shell import check_targets, opened, save_figure, say
from mhe.logs.writing import csv_line, write_log

Steps = Annotated[int, typer.Option(min=1, metavar="N", help="The number of samples in a log.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The same seed gives the same noise.")]
Start = Annotated[
    list[str] | None,
    typer.Option(
        "--x0",
        metavar="NAME=VALUE",
        help="A true first state; the others start at x0. With none, all are drawn from the prior.",
    ),
]


def demo(folder: Annotated[Path | None, typer.Argument(help="A new folder. By default mhe-demo.")] = None) -> None:
    """Write a starter model and a simulated log into a new folder, estimate, and compare MHE with the EKF."""
    if folder is None:
        names = itertools.chain(["mhe-demo"], (f"mhe-demo-{i}" for i in itertools.count(2)))
        folder = next(path for path in map(Path, names) if not path.exists())
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise mhe.DataError(f"{folder} exists and is not an empty folder. Name a new one.")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_bytes(resources.files("mhe.cli").joinpath("starter.py").read_bytes())
    starter = runpy.run_path(str(folder / "model.py"))
    model, plant = starter["model"], starter["model"].replace(Q=0)
    logs = [mhe.simulate(plant, 121, x0=starter["true_x0"], seed=seed) for seed in range(5)]
    with opened(folder / "log.csv") as file:
        write_log(file, logs[0], model)

    estimator = mhe.MHE(model, horizon=10, arrival_cost="smoothed")
    if trajectory := estimate(estimator, logs[0], folder / "estimates.csv", keep=True):
        save_figure(trajectory.plot, folder / "estimates.png")
    table = mhe.compare({"MHE": estimator, "EKF": mhe.EKF(model)}, logs, skip=20, tolerance=0.02, progress=True).table
    text = table[["mse", "converged", "violations", "step_ms"]].to_string(float_format="{:.2g}".format)
    text = f"A batch reactor from a poor first guess, {len(logs)} runs. Violations are negative estimates.\n\n{text}\n"
    (folder / "comparison.txt").write_text(text, encoding="utf-8")
    typer.echo(f"\n{text}\nThe plot is {folder / 'estimates.png'}. Edit the model, then estimate again with:\n")
    flags = "--arrival-cost smoothed -o estimates.csv --plot estimates.png"
    files = (f'"{it}"' if " " in str(it) else str(it) for it in (folder / "model.py", folder / "log.csv"))
    typer.echo(f"  mhe run {' '.join(files)} {flags}")


def simulate(
    model_file: ModelFile,
    output: Output = STDOUT,
    steps: Steps = 100,
    seed: Seed = 0,
    inputs: Inputs = None,
    x0: Start = None,
) -> None:
    """Simulate the model, and write t, the inputs, the outputs and each <state>_true as CSV."""
    check_targets([model_file], output)
    model = load_model(model_file)
    (log,) = _simulated(model, steps, [seed], inputs, x0)
    with opened(output) as file:
        write_log(file, log, model)


def compare(
    model_file: ModelFile,
    horizon: Annotated[list[int] | None, typer.Option(metavar="N", help="Repeatable. By default 10.")] = None,
    arrival_cost: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Repeatable. By default ekf and ukf.")
    ] = None,
    runs: Annotated[int, typer.Option(min=1, metavar="N", help="The number of simulated logs.")] = 20,
    steps: Steps = 100,
    skip: Annotated[int, typer.Option(metavar="N", help="Leave the first samples out of the MSE.")] = 0,
    seed: Seed = 0,
    inputs: Inputs = None,
    x0: Start = None,
    jobs: Annotated[int, typer.Option(metavar="N", help="The number of processes; -1 is all cores.")] = 1,
    output: Annotated[Path | None, output_option("Write the table as CSV.")] = None,
    plot: Plot = None,
) -> None:
    """Compare the EKF, the UKF, and MHE at each horizon and arrival cost, on the same simulated logs."""
    check_targets([model_file], output, image=plot)
    model = load_model(model_file)
    estimators: dict[str, mhe.Estimator] = {"EKF": mhe.EKF(model), "UKF": mhe.UKF(model)}
    for cost, length in itertools.product(arrival_cost or ["ekf", "ukf"], horizon or [10]):
        estimators[f"MHE {cost} N={length}"] = mhe.MHE(model, length, cost)
    logs = _simulated(model, steps, np.random.SeedSequence(seed).spawn(runs), inputs, x0)
    comparison = mhe.compare(estimators, logs, jobs, skip=skip, progress=True)
    (say if output == STDOUT else typer.echo)(str(comparison))
    if output is not None:
        with opened(output) as file:
            cells = comparison.table.astype(object)
            file.write(csv_line(["estimator", *cells.columns]))
            file.writelines(map(csv_line, cells.where(cells.notna(), "").itertuples()))
    if plot is not None:
        save_figure(comparison.plot_horizons if len(horizon or ()) > 1 else comparison.plot, plot)


def _simulated(model: mhe.Model, steps: int, seeds: list, inputs: Inputs, x0: Start) -> list[mhe.Log]:
    held, start = held_inputs(inputs, model), numbers("--x0", x0, model.states)
    first = dict(zip(model.states, model.x0.tolist(), strict=True)) | start if start else None
    return [mhe.simulate(model, steps, first, held, seed) for seed in seeds]
