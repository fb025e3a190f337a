"""Whether the true errors are what the covariances promise, and which states nothing vouches for."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mhe.accuracy import depends, memory, read_alone
from mhe.analysis import metrics
from mhe.arrays import Array
from mhe.diagnosis.consistency import CHANCE, band, beyond, settled
from mhe.diagnosis.finding import SMOOTHED, Finding
from mhe.log import whole_truth
from mhe.model.model import Model
from mhe.model.values import listed
from mhe.results import Trajectory

if TYPE_CHECKING:
    import pandas as pd

# Fewer true values than this are too few to spare any, or to show how they are correlated.
_FEW = 10
_MOST_NAMED = 8
# A state whose NEES is above this is named beside the worst.
_FAR = 4


def judged(trajectory: Trajectory) -> Trajectory | None:
    """With only the truth that is judged, if there is any. A state's first values count only if it has few others."""
    truth, first = whole_truth(trajectory.model, trajectory.log), settled(trajectory).start
    truth[:first, np.sum(~np.isnan(truth[first:]), axis=0) >= _FEW] = np.nan
    return None if np.isnan(truth).all() else replace(trajectory, log=replace(trajectory.log, x=truth))


def scores(trajectory: Trajectory) -> "tuple[str, pd.DataFrame] | None":
    """A caption, and the score on the truth that is judged."""
    if (subject := judged(trajectory)) is None:
        return None
    table = subject.score()
    whole = table["known"].sum() == np.sum(~np.isnan(whole_truth(trajectory.model, trajectory.log)))
    rows = "" if whole else f", after a warm-up of {settled(trajectory).start} samples"
    return f"Against the truth{rows}. A consistent estimator has a nees near 1 and a coverage near 0.95.", table


def degrees(trajectory: Trajectory) -> Array:
    """What each sample's NEES should average: the uncertain states that are known, less the equalities among them."""
    known = ~np.isnan(whole_truth(trajectory.model, trajectory.log))
    ties = depends(trajectory.model.equations.equalities)
    count = np.sum(known & (trajectory.std > 0), axis=1)
    return np.maximum(count - np.sum(~(~known @ ties.T), axis=1), count > 0)


def errors(trajectory: Trajectory) -> Iterator[Finding]:
    """Errors are correlated in time, so the band is that of as many independent samples as they are worth."""
    if (subject := judged(trajectory)) is None or not (dof := degrees(subject)).any():
        return
    series = _normalized_errors(subject)
    ratios = {name: float(np.mean(it**2)) for name, it in series.items()}
    # A few errors may as well all be the same.
    lasting = {name: len(it) if len(it) < _FEW else memory(it) for name, it in series.items()}
    n = float(dof[dof > 0].mean())
    mean = float(metrics.nees(subject)[dof > 0].mean())
    worth = max(dof.sum() / max(lasting.values()), 1)
    chance = CHANCE
    what = f"{n:.2g} state{'s' * (n != 1)}" if n < 10 else f"{n:.0f} states"
    worst = max(ratios, key=ratios.__getitem__)
    # A few lab values of one state would be lost among the many true values of another.
    uneven = len({len(it) for it in series.values()}) > 1
    too_large = mean > n and beyond(mean / n, worth, chance)
    if uneven and not too_large and (alone := _worst_alone(series, ratios, lasting)):
        worst, worth, chance = alone
        n = 1
        mean = ratios[worst]
        what = f"{worst} alone"
    low, high = band(worth, chance)
    text = f"The mean NEES is {mean:.3g} for {what}, where chance allows {n * low:.2g} to {n * high:.3g}."
    if not beyond(mean / n, worth, chance):
        few = max(map(len, series.values())) < _FEW
        verdict = "So few true values show only gross errors." if few else "The true errors fit the covariance."
        yield Finding("ok", "NEES", f"{text} {verdict}")
    elif mean < n:
        text += " The errors are smaller than the covariance predicts."
        yield Finding("note", "NEES", text, "Unless bounds are active, lower Q.")
    else:
        yield _overconfident(subject.model, text, ratios, worst)


def _normalized_errors(trajectory: Trajectory) -> dict[str, Array]:
    """By state, the errors that are known, in standard deviations."""
    z = metrics.errors(trajectory) / np.where(trajectory.std > 0, trajectory.std, np.nan)
    pairs = zip(trajectory.model.states, z.T, strict=True)
    return {name: it[~np.isnan(it)] for name, it in pairs if not np.isnan(it).all()}


def _worst_alone(
    series: dict[str, Array], ratios: dict[str, float], lasting: Mapping[str, float]
) -> tuple[str, float, float] | None:
    """The worst state whose own NEES is too large, with the independent samples and the chance of that test."""
    chance = CHANCE / len(series)
    for name in sorted(series, key=ratios.__getitem__)[::-1]:
        worth = len(series[name]) / lasting[name]
        if ratios[name] > 1 and beyond(ratios[name], worth, chance):
            return name, worth, chance
    return None


def _overconfident(model: Model, text: str, ratios: dict[str, float], worst: str) -> Finding:
    remedy = (
        'Fit Q and R to the true values: mhe tune --against truth (in Python, fit_noise with against="truth"). '
        f"If the first estimates are the ones that are off, correct x0 or raise P0 for {worst}."
    )
    if model.parameters:
        remedy += " A wrong parameter has this effect too: fit those with mhe fit."
    if not model.equations.affine:
        remedy += f" Strong nonlinearity can cause it: if you have not yet, compare with {SMOOTHED}."
    text += f" The errors are larger than the covariance predicts, most of all for {worst}."
    if others := [name for name, ratio in ratios.items() if ratio > _FAR and name != worst]:
        text += f" The NEES is also above {_FAR} for {listed(others[:_MOST_NAMED])}."
    return Finding("problem", "NEES", text, remedy, (worst,))


def unvouched(trajectory: Trajectory) -> Iterator[Finding]:
    """A sensor reads a state if its output depends on no other. Else an error in one can hide behind another."""
    model, log = trajectory.model, trajectory.log
    read = np.asarray(~np.isnan(log.y).all(axis=0))
    vouched = read_alone(model, read) | ~np.isnan(whole_truth(model, log)).all(axis=0)
    if names := tuple(np.array(model.states)[~vouched & (trajectory.std > 0).any(axis=0)].tolist()):
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        text = (
            f"Innovations cannot vouch for states that no sensor reads directly: {listed(names[:_MOST_NAMED])}{more}. "
            "An error in the model can leave them far off while all readings fit."
        )
        remedy = f"Add true values, if only a few, in a column such as {names[0]}_true, and check again."
        yield Finding("note", "truth", text, remedy, names)
