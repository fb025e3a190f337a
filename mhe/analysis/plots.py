"""Figures of trajectories and comparisons. They are made through pyplot, so ``plt.show()`` displays them."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.model.model import Model
from mhe.model.values import no_such
from mhe.results import Trajectory

# Longer series are drawn as an image inside vector formats, which would otherwise grow without limit.
_MOST_VECTOR_POINTS = 5000
_MOST_OUTPUT_PANELS = 6


def panels(count: int, xlabel: str, height: float = 1.9) -> tuple[Figure, list[Axes]]:
    """A grid of plain axes that share their abscissa, filled column by column."""
    columns = 1 if count <= 4 else 2 if count <= 14 else 3
    rows = -(-count // columns)
    size = (8 if columns == 1 else 5.5 * columns, 0.9 + height * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, sharex=True, squeeze=False, layout="constrained")
    every = list(grid.T.flat)
    for spare in every[count:]:
        spare.remove()
    for i, axes in enumerate(every[:count]):
        tidy(axes)
        if i == count - 1 or i % rows == rows - 1:
            axes.set_xlabel(xlabel)
            axes.tick_params(labelbottom=True)
    return figure, every[:count]


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def shared_legend(figure: Figure, columns: int = 6) -> None:
    """One legend above all panels, with each label once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: handle for handle, label in itertools.chain(*pairs)}
    figure.legend(entries.values(), list(entries), loc="outside upper center", ncols=columns, frameon=False)


def plot_trajectory(trajectory: Trajectory, names: Sequence[str] | None) -> Figure:
    model, log, t = trajectory.model, trajectory.log, trajectory.t
    sensors = _direct_sensors(model)
    others = [name for i, name in enumerate(model.outputs) if i not in sensors and name not in model.states]
    known = [*model.states, *model.algebraic_states, *others, *model.inputs]
    if names is None:
        names = [*model.states, *model.algebraic_states, *others[:_MOST_OUTPUT_PANELS]]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise DataError(f"The plot was asked for {no_such(name, known)}")
    with_inputs = log.u is not None and bool(model.inputs) and not set(names) & set(model.inputs)
    figure, axes = panels(len(names) + with_inputs, "time")
    dots: Any = {"color": "0.55", "ms": 2.5, "ls": "", "marker": ".", "rasterized": len(t) > _MOST_VECTOR_POINTS}

    for name, panel in zip(names, axes, strict=False):
        panel.set_ylabel(name, parse_math=False)
        if name in model.states:
            for output in (o for o, state in sensors.items() if model.states[state] == name):
                panel.plot(t, log.y[:, output], label="measured", **dots)
            _state(panel, trajectory, model.states.index(name))
        elif name in model.algebraic_states:
            panel.plot(t, trajectory[name], color="C0")
        elif name in others:
            output = model.outputs.index(name)
            panel.plot(t, log.y[:, output], label="measured", **dots)
            panel.plot(t, model.measure(trajectory.x, log.u)[:, output], color="C0")
        elif log.u is not None:
            panel.step(t, log.u[:, model.inputs.index(name)], where="post", color="C2")
    if with_inputs and log.u is not None:
        lines = axes[-1].step(t, log.u, where="post", lw=1.1)
        for i, line in enumerate(lines):
            line.set_color(f"C{2 + 2 * i}")
        axes[-1].set_ylabel("inputs")
        axes[-1].legend(lines, [name.replace("$", r"\$") for name in model.inputs], fontsize="small", framealpha=0.6)
    shared_legend(figure)
    return figure


def _state(axes: Axes, trajectory: Trajectory, i: int) -> None:
    model, t, truth = trajectory.model, trajectory.t, trajectory.log.x
    x, lower, upper = (table[:, i] for table in (trajectory.x, *trajectory.interval()))
    axes.plot(t, x, color="C0", label="estimate")
    if truth is not None and i < truth.shape[1]:
        axes.plot(t, truth[:, i], color="k", ls="--", lw=1, label="truth")
    if (flagged := trajectory.status != "ok").any():
        axes.plot(t[flagged], x[flagged], "x", color="C1", ms=5, label="not ok")
    # The prior's band can dwarf all that follows, so the first tenth of it does not set the scale.
    settled = slice(len(t) // 10, None)
    axes.update_datalim([(t[0], lower[settled].min()), (t[0], upper[settled].max())])
    axes.autoscale_view()
    axes.set_ylim(axes.get_ylim())
    raster = len(t) > _MOST_VECTOR_POINTS
    axes.fill_between(t, lower, upper, color="C0", alpha=0.2, lw=0, label="95% interval", rasterized=raster)
    low, high = axes.get_ylim()
    for bound in (model.lower[i], model.upper[i]):
        if low <= bound <= high:
            axes.axhline(bound, color="C3", ls=":", lw=1.2, label="bound")


def _direct_sensors(model: Model) -> dict[int, int]:
    """The outputs that simply read a state, each with that state's index."""
    x, u, _ = model.equations.output.sx_in()
    y = model.equations.output(x, u, 0)
    return {o: i for o in range(y.numel()) for i in range(x.numel()) if ca.is_equal(y[o], x[i])}


def plot_errors(errors: Mapping[str, Sequence[Array | None]]) -> Figure:
    figure, (axes,) = panels(1, "sample", height=3.6)
    for name, runs in errors.items():
        if squares := [np.mean(run**2, axis=1) for run in runs if run is not None]:
            shortest = min(map(len, squares))
            axes.semilogy(np.sqrt(np.mean([each[:shortest] for each in squares], axis=0)), label=name)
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
        rows = table.loc[list(names)]
        axes.errorbar(lengths, rows["mse"], rows["mse_se"], marker=marker, ms=4, mfc="none", capsize=2, label=cost)
    levels = (name for name in table.index if name not in horizons)
    for name, style in zip(levels, itertools.cycle(["--", ":", "-.", (0, (6, 2, 1, 2, 1, 2))])):
        axes.axhline(table.loc[name, "mse"], color="0.3", ls=style, lw=1, label=name)
    axes.set(xlabel="horizon", ylabel="mean squared error")
    axes.set_yscale("log" if table["mse"].max() > 10 * table["mse"].min() else "linear")
    axes.locator_params(axis="x", integer=True)
    if alone:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes.figure
