"""The figure of a trajectory, and the style of all figures. They are made through pyplot, for ``plt.show()``."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.log import Log, whole_truth
from mhe.model.model import Model
from mhe.model.values import no_such

# Longer series are drawn as an image inside vector formats, which would otherwise grow without limit.
_MOST_VECTOR_POINTS = 5000
_MOST_OUTPUT_PANELS = 6
# Of a longer series, so many even samples are drawn, and the extremes in each of so many spans: about one per pixel.
_MOST_POINTS, _SPANS = 10_000, 1000
# The truth is a line if this share of it is known, and else points, which are large if they are no more than so many.
_DENSE, _FEW = 0.9, 100
_UNSHOWN = ContextVar("unshown", default=False)


class Curves(NamedTuple):
    """What is drawn, a row per sample: the states, their 95% interval, and whether the status is other than ok."""

    t: Array
    x: Array
    z: Array
    lower: Array
    upper: Array
    flagged: Flags


@contextmanager
def unshown() -> Iterator[None]:
    """Keep this thread's new figures out of pyplot, whose backend and list of figures belong to the whole process."""
    token = _UNSHOWN.set(True)
    try:
        yield
    finally:
        _UNSHOWN.reset(token)


def new_figure(width: float, height: float) -> Figure:
    return (Figure if _UNSHOWN.get() else plt.figure)(figsize=(width, height), layout="constrained")


def literal(name: object) -> str:
    """A label that shows as it is written. Matplotlib reads ``$`` as mathematics, and hides what starts with ``_``."""
    label = str(name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def panels(count: int, xlabel: str, height: float = 1.9) -> tuple[Figure, list[Axes]]:
    """A grid of plain axes that share their abscissa, filled column by column."""
    columns = 1 if count <= 4 else 2 if count <= 14 else 3
    rows = -(-count // columns)
    figure = new_figure(8 if columns == 1 else 5.5 * columns, 0.9 + height * rows)
    every = list(figure.subplots(rows, columns, sharex=True, squeeze=False).T.flat)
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


def shared_legend(figure: Figure) -> None:
    """One legend above all panels, with each label once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: handle for handle, label in itertools.chain(*pairs)}
    figure.legend(entries.values(), list(entries), loc="outside upper center", ncols=6, frameon=False)


def time_axis(log: Log, t: Array) -> Array:
    """Where each row is drawn: at its date if the log has dates, and else at ``t``."""
    if log.dates is None:
        return t
    return np.asarray(dates.date2num((log.dates.tz_convert(None) if log.dates.tz else log.dates).to_numpy()))


def label_time(axes: Axes, log: Log) -> None:
    """Label an abscissa that ``time_axis`` gave."""
    if log.dates is None:
        axes.set_xlabel("time")
        return
    zone = log.dates.tz
    axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(zone, minticks=3, maxticks=8))
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, zone))
    axes.set_xlabel(f"date ({zone})" if zone else "date")


def thinned(t: Array, *series: Array) -> NDArray[np.intp]:
    """The rows to draw: few enough for any length of log, but with each series' peaks. Gaps are left out."""
    keep = np.zeros(len(t), bool)
    for values in series:
        rows = np.flatnonzero(~np.isnan(values))
        keep[rows[:: len(rows) // _MOST_POINTS + 1]] = keep[rows[-1:]] = True
        if len(rows) >= _MOST_POINTS:
            starts = np.searchsorted(t[rows], np.linspace(t[rows[0]], t[rows[-1]], _SPANS, endpoint=False))
            for span in np.split(rows, np.unique(starts[starts > 0])):
                keep[span[[values[span].argmin(), values[span].argmax()]]] = True
    return np.flatnonzero(keep)


def _draw(axes: Axes, t: Array, values: Array, **style: Any) -> Any:
    rows = thinned(t, values)
    return axes.plot(t[rows], values[rows], **style)[0]


def plot_trajectory(model: Model, log: Log, curves: Curves, names: Sequence[str] | None) -> Figure:
    curves = curves._replace(t=time_axis(log, curves.t))
    t = curves.t
    truth = whole_truth(model, log)
    sensors = _direct_sensors(model)
    others = _other_outputs(model)
    names = _panel_names(model, sensors, names)
    inputs = log.u if model.inputs and set(names).isdisjoint(model.inputs) else None
    figure, axes = panels(len(names) + (inputs is not None), "time")
    dots: Any = {"color": "0.55", "ms": 2.5, "ls": "", "marker": ".", "rasterized": len(t) > _MOST_VECTOR_POINTS}
    fitted = _outputs(model, curves.x, log.u) if set(names) & set(others) else log.y

    for name, panel in zip(names, axes, strict=False):
        panel.set_ylabel(name, parse_math=False)
        if name in model.states:
            for output in (o for o, state in sensors.items() if model.states[state] == name):
                _draw(panel, t, log.y[:, output], label="measured", **dots)
            _state(panel, model, curves, truth, model.states.index(name))
        elif name in model.algebraic_states:
            _draw(panel, t, curves.z[:, model.algebraic_states.index(name)], color="C0")
        elif name in others:
            output = model.outputs.index(name)
            _draw(panel, t, log.y[:, output], label="measured", **dots)
            _draw(panel, t, fitted[:, output], color="C0")
        elif log.u is not None:
            _draw(panel, t, log.u[:, model.inputs.index(name)], drawstyle="steps-post", color="C2")
    if inputs is not None:
        _inputs(axes[-1], model, t, inputs)
    for panel in axes:
        if panel.get_xlabel():
            label_time(panel, log)
    shared_legend(figure)
    return figure


def _other_outputs(model: Model) -> list[str]:
    """Those that do not bear the name of a state."""
    return [name for name in model.outputs if name not in model.states]


def _panel_names(model: Model, sensors: dict[int, int], names: Sequence[str] | None) -> list[str]:
    """Those asked for, checked. By default the states, and the first outputs that do not simply read one."""
    others = _other_outputs(model)
    if names is None:
        indirect = [name for name in others if model.outputs.index(name) not in sensors]
        return [*model.states, *model.algebraic_states, *indirect[:_MOST_OUTPUT_PANELS]]
    names = [names] if isinstance(names, str) else list(names)
    known = [*model.states, *model.algebraic_states, *others, *model.inputs]
    for name in names:
        if name not in known:
            raise DataError(f"The plot was asked for {no_such(name, known)}")
    return names


def _inputs(axes: Axes, model: Model, t: Array, inputs: Array) -> None:
    lines = [_draw(axes, t, u, color=f"C{2 + 2 * i}", drawstyle="steps-post", lw=1.1) for i, u in enumerate(inputs.T)]
    axes.set_ylabel("inputs")
    axes.legend(lines, list(map(literal, model.inputs)), fontsize="small", framealpha=0.6)


def _outputs(model: Model, x: Array, u: Array | None) -> Array:
    pieces = (slice(first, first + _MOST_POINTS) for first in range(0, len(x), _MOST_POINTS))
    return np.vstack([model.measure(x[rows], None if u is None else u[rows]) for rows in pieces])


def _state(axes: Axes, model: Model, curves: Curves, truth: Array, i: int) -> None:
    t, x, lower, upper = curves.t, curves.x[:, i], curves.lower[:, i], curves.upper[:, i]
    _draw(axes, t, x, color="C0", label="estimate")
    known = ~np.isnan(truth[:, i])
    if known.mean() >= _DENSE:
        rows = thinned(t, truth[:, i], np.where(known, np.nan, 0))  # The gaps break the line.
        axes.plot(t[rows], truth[rows, i], color="k", ls="--", lw=1, label="truth")
    elif known.any():
        size = 4 if known.sum() <= _FEW else 1.5
        _draw(axes, t, truth[:, i], color="k", ls="", marker="o", ms=size, label="true values")
    if curves.flagged.any():
        _draw(axes, t, np.where(curves.flagged, x, np.nan), color="C1", ls="", marker="x", ms=5, label="not ok")
    # The prior's band can dwarf all that follows, so the first tenth of it does not set the scale.
    settled = slice(len(t) // 10, None)
    axes.update_datalim([(t[0], lower[settled].min()), (t[0], upper[settled].max())])
    axes.autoscale_view()
    axes.set_ylim(axes.get_ylim())
    raster, rows = len(t) > _MOST_VECTOR_POINTS, thinned(t, lower, upper)
    axes.fill_between(
        t[rows], lower[rows], upper[rows], color="C0", alpha=0.2, lw=0, label="95% interval", rasterized=raster
    )
    low, high = axes.get_ylim()
    for bound in (model.lower[i], model.upper[i]):
        if low <= bound <= high:
            axes.axhline(bound, color="C3", ls=":", lw=1.2, label="bound")


def _direct_sensors(model: Model) -> dict[int, int]:
    """The outputs that simply read a state, each with that state's index."""
    x, u, _ = model.equations.output.sx_in()
    y = model.equations.output(x, u, 0)
    return {o: i for o in range(y.numel()) for i in range(x.numel()) if ca.is_equal(y[o], x[i])}
