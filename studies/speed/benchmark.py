"""Which contenders meet on which problems, and the tables and figure of the outcome."""

import math
import multiprocessing
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import psutil
import typer
from matplotlib.figure import Figure

import mhe
from studies.report import Report, grid, legend, markdown
from studies.speed import large, large_report
from studies.speed.exported import worst_steps
from studies.speed.large_plants import PLANTS
from studies.speed.problems import Problem
from studies.speed.race import EXPORTED, OURS, SAME_WEIGHT, SOLVE_ALONE, growth, race

MAIN = ["do-mpc", "ipopt", "acados", "acados, 1 iteration", "riccati", "riccati, jit"]
BASE, SATURATED = Problem("batch reactor", 10), Problem("saturated reactor", 10)
HORIZONS = [Problem("batch reactor", N) for N in (10, 100, 1000)]
CHAINS = [Problem(f"chain of {n}", 20) for n in (3, 10, 30, 50)]
# With the contenders and the rounds. do-mpc would take ten minutes to fill the longest window.
RACES = {
    BASE: ([*MAIN, *OURS, EXPORTED, SOLVE_ALONE, SAME_WEIGHT, "UKF", "filterpy UKF"], 30),
    SATURATED: ([*MAIN, EXPORTED, SOLVE_ALONE, SAME_WEIGHT], 10),
    Problem("CSTR", 10): (MAIN, 5),
    HORIZONS[1]: (MAIN, 3),
    HORIZONS[2]: (MAIN[1:], 1),
    **dict.fromkeys(CHAINS, (MAIN, 5)),
}
# The rows and the columns of the short table. Each ratio is the first contender's time over the second's.
_SHOWN = {
    BASE: "Batch reactor, 3 states, N = 10",
    SATURATED: "The same with an active bound",
    HORIZONS[1]: "Batch reactor, N = 100",
    CHAINS[1]: "Chain of tanks, 10 states, N = 20",
    CHAINS[3]: "Chain of tanks, 50 states, N = 20",
    "quadrotor": "Quadrotor, 13 states, N = 10",
    "column of 82": "Distillation column, 82 states, N = 10",
    "rod of 300": "Heated rod, 300 states, N = 10",
}
_PAIRS = {
    "`ipopt` against do-mpc": ("do-mpc", "ipopt"),
    "`riccati` against do-mpc": ("do-mpc", "riccati"),
    "`riccati`, `jit` against do-mpc": ("do-mpc", "riccati, jit"),
    "`riccati`, `jit` against acados": ("acados", "riccati, jit"),
}
_ALSO = {
    "- The exported C is {} times as fast as acados's solve alone, without its Python calls.": (SOLVE_ALONE, EXPORTED),
    "- The UKF is {} times as fast as filterpy's.": ("filterpy UKF", "UKF"),
    "- Under `riccati`, a step of uMHE takes {} times as long as one of eMHE.": ("riccati, uMHE", "riccati"),
}


def study(
    acados: Annotated[Path | None, typer.Option(help="The Python of an environment that has acados.")] = None,
    only: Annotated[str, typer.Option(help="Run only the problems whose name holds this text, or the 'large'.")] = "",
) -> Report:
    """Time ours beside do-mpc, acados and filterpy, where those are installed."""
    races = {str(problem): partial(race, problem, *entry, acados) for problem, entry in RACES.items()}
    races |= {f"large plant: {plant.name}": partial(large.race, plant) for plant in PLANTS}
    chosen = [title for title in races if only in title]
    if not chosen:
        raise mhe.DataError(f"No problem has {only!r} in its name.")
    rows = []
    for title in chosen:
        typer.echo(title, err=True)
        try:
            rows += races[title]()
        except KeyboardInterrupt:
            typer.echo("Interrupted. The problems that were finished are reported.", err=True)
            break
    if not rows:
        raise mhe.DataError("No problem was finished.")
    results = pd.DataFrame(rows).set_index(["problem", "contender"])
    is_large = results.index.isin([plant.name for plant in PLANTS], level="problem")
    small, big = results[~is_large], results[is_large]
    tables = {"speed": _summary(results)}
    if len(small):
        tables["every step time"] = _details(small)
    if str(HORIZONS[2]) in chosen:
        tables["long horizons"] = _long_horizons(small)
    if len(big):
        tables["speed of large plants"] = large_report.table(big)
    if exported := [problem for problem in RACES if (str(problem), EXPORTED) in results.index]:
        tables["worst steps"] = worst_steps(exported, 1_000_000)
    return Report(tables, _figure(small, big), results)


def _summary(results: Any) -> str:
    def ratio(problem: object, slow: str, fast: str) -> str:
        """The median over the rounds of the ratio within each, which a machine that drifts disturbs least."""
        slower, faster = (results.get("rounds", {}).get((str(problem), name), math.nan) for name in (slow, fast))
        value = np.median(slower / faster)
        return "" if math.isnan(value) else f"{float(f'{value:.2g}'):g}"

    rows = [[title, *(ratio(problem, *pair) for pair in _PAIRS.values())] for problem, title in _SHOWN.items()]
    text = markdown(["Plant", *_PAIRS], (row for row in rows if any(row[1:])))
    sentences = [text.format(value) for text, pair in _ALSO.items() if (value := ratio(BASE, *pair))]
    return "\n\n".join([text, *["On the batch reactor with N = 10:", "\n".join(sentences)] * bool(sentences)])


def _long_horizons(results: Any) -> str:
    rows = []
    for name in ("ipopt", "riccati", "riccati, jit"):
        if (str(HORIZONS[2]), name) in results.index:
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                rows.append([name, growth(name, *HORIZONS[1:]), fresh.apply(_megabytes, [name])])
    return markdown(["Solver", "Step time at N = 1,000 over that at N = 100", "Memory at N = 1,000 (MB)"], rows)


def _megabytes(name: str) -> float:
    problem = HORIZONS[2]
    estimator = mhe.MHE(problem.model, problem.horizon, **OURS[name])
    for _ in estimator.iterate(problem.log(0)):
        pass
    return psutil.Process().memory_info().rss / 1e6


def _details(results: Any) -> str:
    columns = {"build": "Build (s)", "median": "Median (µs)", "p99": "99% (µs)", "worst": "Worst (µs)", "rmse": "RMSE"}
    rows = []
    for problem, group in results.groupby("problem", sort=False):
        for i, ((_, name), *cells) in enumerate(group.sort_values("median")[list(columns)].itertuples()):
            rows.append(["" if i else problem, name, *cells])
    fast = results[results.index.get_level_values("contender").str.startswith("riccati")]
    text = markdown(["Problem", "Contender", *columns.values()], rows)
    text += (
        f"\n\n`riccati` handed over to IPOPT on {fast['handed over'].sum():.0f} of {fast['steps'].sum():,.0f} steps."
    )
    if (str(SATURATED), "riccati") in results.index:
        share = results["on a bound"][str(SATURATED), "riccati"]
        text += f" On the saturated reactor, {share:.0%} of the estimates lie on a bound."
    return text


def _figure(small: Any, big: Any) -> Figure:
    figure, panels = grid(1, 3, (14, 4.6))
    colours = {name: f"C{i}" for i, name in enumerate([*MAIN, "EKF", "UKF"])}
    medians = small.get("median", {})
    sizes = [len(problem.model.states) for problem in CHAINS]
    for axes, problems, ticks in zip(panels[:2], (HORIZONS, CHAINS), ([10, 100, 1000], sizes), strict=True):
        for name in MAIN:
            times = [medians.get((str(problem), name), math.nan) / 1e3 for problem in problems]
            axes.plot(ticks, times, "o-" if name in OURS else "s--", ms=4, color=colours[name], label=name)
        axes.set(xscale="log", yscale="log", xlim=(0.8 * ticks[0], 1.2 * ticks[-1]), ylim=(0.03, 500))
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
    panels[0].set(title="Batch reactor", xlabel="horizon", ylabel="median step (ms)")
    panels[1].set(title="Chain of tanks, N = 20", xlabel="states")
    if len(big):
        large_report.panel(panels[2], big, colours)
    legend(figure, len(colours))
    return figure
