"""The large plants' table, and their panel of the figure."""

import math
from collections.abc import Iterator
from typing import Any

from matplotlib.axes import Axes

from studies.report import markdown

# The heading and the unit of each measure.
_COLUMNS = {
    "third estimate": ("Third estimate (s)", 1),
    "median": ("Median (ms)", 1e3),
    "worst": ("Worst (ms)", 1e3),
    "worst after third": ("Worst after the third (ms)", 1e3),
    "rmse": ("RMSE", 1),
    "megabytes": ("MB", 1),
}


def _plants(results: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each plant's name, and its rows by contender."""
    for plant, group in results.groupby("problem", sort=False):
        yield plant, {name: row for (_, name), row in group.iterrows()}


def table(results: Any) -> str:
    rows = []
    for plant, entries in _plants(results):
        for i, (name, row) in enumerate(entries.items()):
            if row["failure"]:
                cells = [row["failure"], *[""] * (len(_COLUMNS) - 1)]
            else:
                cells = [row[measure] / unit for measure, (_, unit) in _COLUMNS.items()]
            rows.append(["" if i else plant, name, *cells])
    text = markdown(["Plant", "Contender", *(heading for heading, _ in _COLUMNS.values())], rows)
    names = results.index.get_level_values("contender")
    ours, fast = (results[chosen & (results["failure"] == "")] for chosen in (names != "do-mpc", names == "riccati"))
    notes = []
    if len(ours):
        notes.append(f"Our status was not `ok` on {ours['not ok'].sum():,.0f} of {ours['steps'].sum():,.0f} steps.")
    if len(fast):
        notes.append(
            f"`riccati` handed over to IPOPT on {fast['handed over'].sum():,.0f} of {fast['steps'].sum():,.0f}."
        )
    return f"{text}\n\n{' '.join(notes)}".rstrip()


def panel(axes: Axes, results: Any, colours: dict[str, str]) -> None:
    """The median steps by plant."""
    plants = dict(_plants(results))
    for name in results.index.unique("contender"):
        times = [entries.get(name, {}).get("median", math.nan) / 1e3 for entries in plants.values()]
        axes.plot(times, "s" if name == "do-mpc" else "o", ms=5, color=colours[name], label=name)
    axes.set_xticks(range(len(plants)), list(plants), rotation=30, ha="right")
    axes.set(title="Large plants, N = 10", yscale="log", xlim=(-0.5, len(plants) - 0.5))
