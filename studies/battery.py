"""A real cell's state of charge, with noises that are guessed, fitted to the readings, and fitted to the truth."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import mhe
from models import battery
from studies.report import Report, grid, legend, markdown

TRUTH = {"soc_true": f"1 + Ah / {battery.CAPACITY}"}
SKIP = 600  # rows, which are a minute
STARTS = (0.25, 0.5, 0.75)
# Under load, the slow lag holds about 50 mV.
LOADED = [0.3**2, 0.05**2]


def study(folder: Annotated[Path, typer.Argument(help="It holds slow.mat, us06.mat and highway.mat.")]) -> Report:
    """Tune on the US06 cycle, and score MHE on the highway cycle: from its start, and from three places within it."""
    guessed = battery.from_slow_test(folder / "slow.mat")
    us06, highway = (mhe.read_log(folder / f"{name}.mat", guessed, TRUTH) for name in ("us06", "highway"))
    models = {
        "guessed": guessed,
        "fitted to the readings": mhe.fit_noise(guessed, dataclasses.replace(us06, x=None), progress=True).model,
        "fitted to the truth": mhe.fit_noise(guessed, us06, against="truth", progress=True).model,
    }
    figure, panels = grid(1, 3, (11, 3.6), sharey=True)
    whole: list[list[Any]] = []
    within: list[list[Any]] = []
    for (name, model), axes in zip(models.items(), panels, strict=True):
        result = moving(model).run(highway)
        noises = (f"{it:.2g}" for it in (*np.diag(np.asarray(model.Q)), model.R.item()))
        whole.append([name, *noises, *scored([result])])
        loaded = model.replace(P0=LOADED)
        for kind, estimator in (("MHE", moving(loaded)), ("constrained EKF", mhe.EKF(loaded, constrain=True))):
            within.append([name, kind, *scored([estimator.run(highway[int(it * len(highway)) :]) for it in STARTS])])
        draw(axes, result, name)
    panels[0].set(ylabel="error of the state of charge (%)", ylim=(-6, 6))
    legend(figure)
    scores = ["RMSE (%)", "NEES", "In the 95% interval (%)"]
    tables = {
        "battery": markdown(["Noises", "Q, soc", "Q, v1", "R", *scores], whole),
        "battery within": markdown(["Noises", "Estimator", *scores], within),
    }
    return Report(tables, figure, (whole, within))


def moving(model: mhe.Model) -> mhe.Estimator:
    return mhe.MHE(model, 10, solver="riccati")


def scored(results: list[mhe.Trajectory]) -> list[float]:
    rmse, nees, coverage = np.array([it.score(skip=SKIP).loc["soc", ["rmse", "nees", "coverage"]] for it in results]).T
    return [float(100 * np.sqrt(np.mean(rmse**2))), float(nees.mean()), float(100 * coverage.mean())]


def draw(axes: Any, result: mhe.Trajectory, title: str) -> None:
    truth, minutes = np.asarray(result.log.x)[::20, 0], result.t[::20] / 60
    axes.fill_between(minutes, *(100 * (it[::20, 0] - truth) for it in result.interval()), alpha=0.25, label="95%")
    axes.plot(minutes, 100 * (result["soc"][::20] - truth), lw=1, label="estimate less truth")
    axes.set(title=f"Noises {title}", xlabel="time (min)")
