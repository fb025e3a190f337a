"""The figure of a trajectory's consistency."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from mhe.accuracy import autocorrelation
from mhe.analysis import metrics
from mhe.arrays import Array
from mhe.diagnosis.consistency import LAGS, band, channels, normalised
from mhe.diagnosis.truth import degrees
from mhe.plotting import label_time, new_figure, shared_legend, thinned, tidy, time_axis
from mhe.results import Trajectory

_MOST_OUTPUTS = 6
# So few points are drawn large, and have no running mean.
_FEW = 20
_BAND: dict[str, Any] = {"color": "C2", "alpha": 0.18, "lw": 0, "label": "where 95% should lie"}


def plot_consistency(trajectory: Trajectory) -> Figure:
    """Of many outputs, those with the largest innovations are drawn."""
    t, z, series = time_axis(trajectory.log, trajectory.t), normalised(trajectory), channels(trajectory)
    worst = sorted(series, key=lambda name: -np.mean(series[name] ** 2))[:_MOST_OUTPUTS]
    outputs = [(i, name) for i, name in enumerate(trajectory.model.outputs) if name in worst]
    known = degrees(trajectory)
    layout: Any = [["NIS"] * 2, *[["NEES"] * 2] * bool(known.any()), *([f"z{i}", f"rho{i}"] for i, _ in outputs)]
    figure = new_figure(11, 0.6 + 2.1 * len(layout))
    axes = figure.subplot_mosaic(layout, width_ratios=[3, 1])

    _squares(axes["NIS"], t, trajectory.nis, np.count_nonzero(~np.isnan(z), axis=1), "NIS per reading")
    if known.any():
        _squares(axes["NEES"], t, metrics.nees(trajectory), known, "NEES per state")
    for i, name in outputs:
        course, memory = axes[f"z{i}"], axes[f"rho{i}"]
        course.axhspan(-1.96, 1.96, **_BAND)
        rows = thinned(t, z[:, i])
        course.plot(t[rows], z[rows, i], ".", ms=2.5, rasterized=True)
        course.set_ylabel(f"{name}\ninnovation / σ", parse_math=False)
        values = series[name]
        memory.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(len(values)), **_BAND)
        memory.bar(np.arange(1, LAGS + 1), autocorrelation(values - values.mean(), LAGS), 0.5)
        memory.set(xlabel="lag", ylabel="autocorrelation", ylim=(-1, 1), xticks=range(2, LAGS + 1, 2))
    for name, each in axes.items():
        tidy(each)
        if not name.startswith("rho"):
            label_time(each, trajectory.log)
    if known.any():
        axes["NEES"].set_xlim(axes["NIS"].get_xlim() if np.isfinite(trajectory.nis).any() else None)
    shared_legend(figure)
    return figure


def _squares(axes: Axes, t: Array, squares: Array, dof: Array, label: str) -> None:
    used = (squares > 0) & (dof > 0)
    t, squares, dof = t[used], squares[used], dof[used]
    axes.set_ylabel(label)
    if used.any():
        rows = thinned(t, squares / dof)
        axes.fill_between(t[rows], *band(dof[rows], 0.05), step="mid", rasterized=True, **_BAND)
        axes.plot(t[rows], (squares / dof)[rows], ".", ms=2.5 if len(t) > _FEW else 8, rasterized=True)
        window = max(len(t) // 20, 1)
        mean = uniform_filter1d(squares, window) / uniform_filter1d(dof.astype(float), window)
        if len(t) > _FEW:
            rows = thinned(t, mean)
            axes.plot(t[rows], mean[rows], color="C1", lw=1.3, label="running mean")
        axes.axhline(1, color="k", lw=0.8, ls="--", label="expected")
        axes.set_yscale("log")
        axes.set_ylim(bottom=min(np.median(squares / dof) / 10, 1e-2))
