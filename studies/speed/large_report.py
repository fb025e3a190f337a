"""The large plants' tables, and their panel of the figure."""

import math
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from studies.report import markdown

# The contender, the measure, how it is compared with the goal, and the goal.
_GOALS = {
    "`riccati`: times as fast as do-mpc": ("riccati", "speed", operator.ge, 3),
    "Its RMSE over do-mpc's": ("riccati", "error", operator.le, 1),
    "Its third estimate (s)": ("riccati", "third estimate", operator.le, 5),
    "Its MB": ("riccati", "megabytes", operator.lt, 500),
    "`ipopt`: third estimate (s)": ("ipopt", "third estimate", operator.le, 10),
    "Its step over do-mpc's": ("ipopt", "slowness", operator.le, 2),
    "EKF: third estimate (s)": ("EKF", "third estimate", operator.le, 5),
    "UKF: third estimate (s)": ("UKF", "third estimate", operator.le, 5),
}
_WORDS = {operator.ge: "at least", operator.le: "at most", operator.lt: "under"}
# The heading and the unit of each measure.
_COLUMNS = {
    "third estimate": ("Third estimate (s)", 1),
    "median": ("Median (ms)", 1e3),
    "worst": ("Worst (ms)", 1e3),
    "worst after third": ("Worst after the third (ms)", 1e3),
    "rmse": ("RMSE", 1),
    "megabytes": ("MB", 1),
}


def tables(results: Any) -> dict[str, str]:
    return {"large plant targets": _targets(results), "speed of large plants": _details(results)}


def _plants(results: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each plant's name, and its rows by contender."""
    for plant, group in results.groupby("problem", sort=False):
        yield plant, {name: row for (_, name), row in group.iterrows()}


def _targets(results: Any) -> str:
    rows = [["Goal", *(f"{_WORDS[meets]} {goal}" for _, _, meets, goal in _GOALS.values())]]
    for plant, entries in _plants(results):
        if set(entries) != {"riccati", "EKF"}:  # The largest rod has only to run.
            rows.append([plant, *(_verdict(plant, entries, *goal) for goal in _GOALS.values())])
    return markdown(["Plant", *_GOALS], rows) + "\n\nMissed goals are in bold."


def _verdict(plant: str, entries: dict[str, Any], name: str, measure: str, meets: Any, goal: float) -> str:
    if name not in entries or (measure == "slowness" and not plant.startswith("column")):
        return ""
    ours, theirs = entries[name], entries.get("do-mpc")
    if ours["failure"]:
        return "**none**"
    if measure in ours:
        value = ours[measure]
    elif theirs is None or theirs["failure"]:
        return ""
    else:
        by_round = "rmse by round" if measure == "error" else "rounds"
        ratios = ours[by_round] / theirs[by_round]
        value = np.median(1 / ratios if measure == "speed" else ratios)
    text = f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"
    return text if meets(value, goal) else f"**{text}**"


def _details(results: Any) -> str:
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
