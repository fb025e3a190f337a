"""Figures of comparisons."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.plotting import literal, panels, shared_legend


def plot_errors(errors: Mapping[str, Sequence[Array | None]]) -> Figure:
    figure, (axes,) = panels(1, "sample", height=3.6)
    for name, runs in errors.items():
        if done := [run for run in runs if run is not None]:
            shortest = min(map(len, done))
            squares = np.hstack([run[:shortest] for run in done]) ** 2
            known = np.flatnonzero(~np.isnan(squares).all(axis=1))
            style = "-" if len(known) == shortest else "."
            axes.semilogy(known, np.sqrt(np.nanmean(squares[known], axis=1)), style, label=literal(name))
    axes.set_ylabel("root mean squared error")
    shared_legend(figure)
    return figure


def plot_horizons(table: Any, horizons: Mapping[str, tuple[str, int]], axes: Axes | None) -> Any:
    if not horizons:
        raise DataError("None of the estimators compared is an MHE, so there is no horizon to plot.")
    alone = axes is None
    axes = panels(1, "", height=3.8)[1][0] if axes is None else axes
    costs = dict.fromkeys(cost for cost, _ in horizons.values())
    for cost, marker in zip(costs, itertools.cycle("osD^v")):
        lengths, names = zip(*sorted((n, name) for name, (c, n) in horizons.items() if c == cost), strict=True)
        mse, error = (table.loc[list(names), column] for column in ("mse", "mse_se"))
        axes.errorbar(lengths, mse, error, marker=marker, ms=4, mfc="none", capsize=2, label=literal(cost))
    levels = (name for name in table.index if name not in horizons)
    for name, style in zip(levels, itertools.cycle(["--", ":", "-.", (0, (6, 2, 1, 2, 1, 2))])):
        axes.axhline(table.loc[name, "mse"], color="0.3", ls=style, lw=1, label=literal(name))
    axes.set(xlabel="horizon", ylabel="mean squared error")
    axes.set_yscale("log" if table["mse"].max() > 10 * table["mse"].min() else "linear")
    axes.locator_params(axis="x", integer=True)
    if alone:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes.figure
