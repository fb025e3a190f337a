"""The figure of a trajectory, and the style of all figures. They are made through pyplot, for ``plt.show()``."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.log import Log
from mhe.model.model import Model
from mhe.model.values import no_such

# Longer series are drawn as an image inside vector formats, which would otherwise grow without limit.
_MOST_VECTOR_POINTS = 5000
_MOST_OUTPUT_PANELS = 6


class Curves(NamedTuple):
    """What is drawn, a row per sample: the states, their 95% interval, and whether the status is other than ok."""

    t: Array
    x: Array
    z: Array
    lower: Array
    upper: Array
    flagged: Flags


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


def plot_trajectory(model: Model, log: Log, curves: Curves, names: Sequence[str] | None) -> Figure:
    t = curves.t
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
            _state(panel, model, curves, log.x, model.states.index(name))
        elif name in model.algebraic_states:
            panel.plot(t, curves.z[:, model.algebraic_states.index(name)], color="C0")
        elif name in others:
            output = model.outputs.index(name)
            panel.plot(t, log.y[:, output], label="measured", **dots)
            panel.plot(t, model.measure(curves.x, log.u)[:, output], color="C0")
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


def _state(axes: Axes, model: Model, curves: Curves, truth: Array | None, i: int) -> None:
    t, x, lower, upper = curves.t, curves.x[:, i], curves.lower[:, i], curves.upper[:, i]
    axes.plot(t, x, color="C0", label="estimate")
    if truth is not None and i < truth.shape[1]:
        axes.plot(t, truth[:, i], color="k", ls="--", lw=1, label="truth")
    if (flagged := curves.flagged).any():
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
