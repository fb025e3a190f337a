"""How long ``read_log`` takes beside ``pandas.read_csv``, which is told the layout and leaves dates as text."""

import functools
import timeit
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mhe
from models import tclab
from studies.report import Report, grid, legend, markdown

GOAL = 3

# What is written, and what pandas is told.
FORMS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "CSV": ({}, {}),
    "CSV, every digit": ({"float_format": None}, {}),
    "gzip": ({"compression": "gzip"}, {"compression": "gzip"}),
    "semicolons, decimal commas": ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}),
    "Windows line ends": ({"lineterminator": "\r\n"}, {}),
    "ISO dates": ({"date_format": "%Y-%m-%d %H:%M:%S"}, {}),
    "local dates": ({"date_format": "%d.%m.%Y %H:%M:%S"}, {}),
    "every cell quoted": ({"quoting": 1}, {}),
    "spaces": ({"sep": " "}, {"sep": " "}),
}


def study(rows: int = 1_000_000, rounds: int = 3) -> Report:
    """Time the reading of five columns in several forms. Each reader's best round counts."""
    signals = np.random.default_rng(0).uniform(0, 100, (rows, 4))
    frame = pd.DataFrame(signals, columns=[*tclab.model.inputs, *tclab.model.outputs])
    table: list[list[Any]] = []
    with TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, (writing, told) in FORMS.items():
            t = pd.date_range("2024-03-13", periods=rows, freq="s") if "date_format" in writing else np.arange(rows)
            layout: Any = {"float_format": "%.4f"} | writing
            frame.assign(t=t).to_csv(path, index=False, **layout)
            readers = functools.partial(mhe.read_log, path, tclab.model), functools.partial(pd.read_csv, path, **told)
            log = readers[0]()
            np.testing.assert_allclose(log.y, signals[:, 2:], atol=1e-4)
            np.testing.assert_array_equal(log.t, np.arange(rows))
            ours, theirs = np.min([[timeit.timeit(it, number=1) for it in readers] for _ in range(rounds)], axis=0)
            table.append([name, ours, theirs, ours / theirs])
    header = [f"{rows:,} rows", "`read_log` (s)", "pandas (s)", "Ratio"]
    return Report({"reading": markdown(header, table)}, _draw({row[0]: row[3] for row in table}, rows), table)


def _draw(ratios: dict[str, float], rows: int) -> Figure:
    figure, (axes,) = grid(1, 1, (7, 3.4))
    axes.bar_label(axes.barh(list(ratios), list(ratios.values())), fmt="%.2f", label_type="center", color="white")
    axes.axvline(1, color="black", linewidth=1, zorder=0, label="as fast as pandas")
    axes.axvline(GOAL, color="tab:red", linestyle="--", label=f"the goal: under {GOAL} times")
    axes.set(xlabel=f"time of read_log / time of pandas.read_csv, {rows:,} rows", axisbelow=True)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    legend(figure)
    return figure
