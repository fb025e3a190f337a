"""The figure of a trajectory's consistency."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from mhe.analysis import metrics
from mhe.arrays import Array
from mhe.diagnosis.consistency import LAGS, autocorrelation, band, channels, normalised
from mhe.plotting import shared_legend, tidy
from mhe.results import Trajectory

_MOST_OUTPUTS = 6
_BAND: dict[str, Any] = {"color": "C2", "alpha": 0.18, "lw": 0, "label": "where 95% should lie"}


def plot_consistency(trajectory: Trajectory) -> Figure:
    """Of many outputs, those with the largest innovations are drawn."""
    t, z, series = trajectory.t, normalised(trajectory), channels(trajectory)
    worst = sorted(series, key=lambda name: -np.mean(series[name] ** 2))[:_MOST_OUTPUTS]
    outputs = [(i, name) for i, name in enumerate(trajectory.model.outputs) if name in worst]
    truth = trajectory.log.x
    layout: Any = [["NIS"] * 2, *[["NEES"] * 2] * (truth is not None), *([f"z{i}", f"rho{i}"] for i, _ in outputs)]
    size = (11, 0.6 + 2.1 * len(layout))
    figure, axes = plt.subplot_mosaic(layout, figsize=size, width_ratios=[3, 1], layout="constrained")

    _squares(axes["NIS"], t, trajectory.nis, np.count_nonzero(~np.isnan(z), axis=1), "NIS per reading")
    if truth is not None:
        _squares(axes["NEES"], t, metrics.nees(trajectory), np.full(len(t), truth.shape[1]), "NEES per state")
    for i, name in outputs:
        course, memory = axes[f"z{i}"], axes[f"rho{i}"]
        course.axhspan(-1.96, 1.96, **_BAND)
        course.plot(t, z[:, i], ".", ms=2.5, rasterized=True)
        course.set_ylabel(f"{name}\ninnovation / σ", parse_math=False)
        course.set_xlabel("time")
        values = series[name]
        memory.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(values)), **_BAND)
        memory.bar(np.arange(1, LAGS + 1), autocorrelation(values - values.mean(), LAGS), 0.5)
        memory.set(xlabel="lag", ylabel="autocorrelation", ylim=(-1, 1), xticks=range(2, LAGS + 1, 2))
    for each in axes.values():
        tidy(each)
    shared_legend(figure)
    return figure


def _squares(axes: Axes, t: Array, squares: Array, dof: Array, label: str) -> None:
    used = (squares > 0) & (dof > 0)
    t, squares, dof = t[used], squares[used], dof[used]
    axes.set(xlabel="time", ylabel=label)
    if used.any():
        low, high = band(dof, 0.05)
        axes.fill_between(t, low, high, step="mid", rasterized=True, **_BAND)
        axes.plot(t, squares / dof, ".", ms=2.5, rasterized=True)
        window = max(len(t) // 20, 1)
        mean = uniform_filter1d(squares, window) / uniform_filter1d(dof.astype(float), window)
        axes.plot(t, mean, color="C1", lw=1.3, label="running mean")
        axes.axhline(1, color="k", lw=0.8, ls="--", label="expected")
        axes.set_yscale("log")
        axes.set_ylim(bottom=min(np.median(squares / dof) / 10, 1e-2))
