"""How long ``read_log`` takes beside an EKF's pass over the same log."""

import time
import timeit
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mhe
from studies.report import Report, grid, legend, markdown

# How each file is written.
FORMS: dict[str, dict[str, Any]] = {
    "CSV": {},
    "CSV, every digit": {"float_format": None},
    "gzip": {"compression": "gzip"},
    "semicolons, decimal commas": {"sep": ";", "decimal": ","},
    "Windows line ends": {"lineterminator": "\r\n"},
    "ISO dates": {"date_format": "%Y-%m-%d %H:%M:%S"},
    "local dates": {"date_format": "%d.%m.%Y %H:%M:%S"},
    "every cell quoted": {"quoting": 1},
    "spaces": {"sep": " "},
}
# The smaller the model, the faster the filter, and the harder it is to keep ahead of.
MODEL = mhe.Model.linear(-0.1, 1, continuous=True, inputs=["pump"], outputs=["level"], dt=1, x0=0, P0=1, Q=1, R=1)


def study(rows: int = 200_000, rounds: int = 3) -> Report:
    """Time the reading of three columns in several forms, and an EKF on one state. The best round of each counts."""
    signals = np.random.default_rng(0).uniform(0, 100, (rows, 2))
    frame = pd.DataFrame(signals, columns=[*MODEL.inputs, *MODEL.outputs])
    ekf = _seconds(lambda: mhe.EKF(MODEL).run(signals[:, 1:], signals[:, :1], np.arange(rows)), rounds)
    table: list[list[Any]] = []
    with TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, writing in FORMS.items():
            t = pd.date_range("2024-03-13", periods=rows, freq="s") if "date_format" in writing else np.arange(rows)
            layout: Any = {"float_format": "%.4f"} | writing
            frame.assign(t=t).to_csv(path, index=False, **layout)
            log = mhe.read_log(path, MODEL)
            np.testing.assert_allclose(log.y, signals[:, 1:], atol=1e-4)
            np.testing.assert_array_equal(log.t, np.arange(rows))
            table.append([name, _seconds(lambda: mhe.read_log(path, MODEL), rounds) / ekf])
    header = [f"{rows:,} rows", "Time of `read_log` / time of `EKF.run`"]
    return Report({"reading": markdown(header, table)}, _draw({row[0]: row[1] for row in table}, rows), table)


def _seconds(work: Callable[[], object], rounds: int) -> float:
    """Processor time, which other jobs on the machine disturb less than they do the clock."""
    return min(timeit.repeat(work, timer=time.process_time, repeat=rounds, number=1))


def _draw(ratios: dict[str, float], rows: int) -> Figure:
    figure, (axes,) = grid(1, 1, (7, 3.4))
    axes.bar_label(axes.barh(list(ratios), list(ratios.values())), fmt="%.2f", label_type="center", color="white")
    axes.axvline(1, color="black", linewidth=1, zorder=0, label="as long as the EKF")
    axes.set(xlabel=f"time of read_log / time of EKF.run, {rows:,} rows", axisbelow=True)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    legend(figure)
    return figure
