"""Trying a fit on data that it did not use."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mhe.accuracy import memory, nearest
from mhe.arrays import Array, Flags
from mhe.errors import SolverError
from mhe.model.model import Model
from mhe.tuning.experiment import BREAKDOWN, Course
from mhe.tuning.likelihood import Likelihood
from mhe.tuning.plan import Plan
from mhe.tuning.scoring import climb
from mhe.tuning.search import Found, Search

if TYPE_CHECKING:
    import pandas as pd

# The share of each log that is fitted to. From so many experiments on, the last third is held out whole instead.
_FITTED, _SEVERAL = 0.7, 3
# Beyond chance, a loss must also be this large to count: in log-likelihood per term, and as a factor on an RMSE.
_LOSS, _FACTOR = 0.1, 1.2
# Errors that are worth fewer independent values than this may be luck.
_FEW = 5
LIKELIHOOD, NIS = "log-likelihood per reading", "NIS per reading"


class Validation(NamedTuple):
    """The measures before and after, the rows that they are of in words, and a phrase for each that got worse."""

    table: "pd.DataFrame"
    rows: str
    losses: list[str]


def validate(likelihood: Likelihood, search: Search, found: Found) -> Validation | None:
    """Fit again without the last part of the data, and judge by that part. None if there are too few data."""
    import pandas as pd

    (cuts, rows), theta, experiments = _cuts(likelihood), found.best.theta, likelihood.experiments
    early, held = likelihood.over(cuts), found.kept | found.lifted
    if len(early) <= 2 * np.count_nonzero(~held) or len(likelihood) - len(early) < 3:
        return None
    try:
        *_, best = climb(early, theta, search.limits.holding(held, theta), done=0.01)
    except SolverError:
        return None
    # As in the fit itself, a variance that vanishes gets its standard error.
    floor = np.minimum(best.alone, np.maximum(theta, search.given))
    trial = np.where(search.limits.variances & (best.theta < 0.01 * floor), floor, best.theta)
    parts = zip(experiments, likelihood.slips, cuts, strict=True)
    truth = np.vstack([np.where(slipped, np.nan, each.truth)[cut:] for each, slipped, cut in parts])
    ordinary = np.vstack([each.ordinary[cut:] for each, cut in zip(experiments, cuts, strict=True)])

    def held_out(theta: Array, plans: list[Plan] | None) -> Course | None:
        try:
            parts = zip(experiments, plans or (), cuts, strict=False)
            courses = [[field[cut:] for field in each.course(theta, plan)] for each, plan, cut in parts]
        except BREAKDOWN:
            return None
        return Course(*map(np.vstack, zip(*courses, strict=True))) if courses else None

    plans = [each.plan for each in experiments]
    old, new = held_out(search.given, found.plans), held_out(trial, plans)
    before, after = ({} if it is None else _measures(likelihood.model, it, ordinary, truth) for it in (old, new))
    table = pd.DataFrame({"before": before, "after": after}, list(before | after), dtype=float)
    if old is None or new is None:
        return Validation(table, rows, ["the filter breaks down"] * (new is None))
    worse, size, noises = [], len(theta), bool(search.limits.variances.any())
    if not likelihood.against_truth:
        # The right model beats one that is fitted by about half the number of values, in the data's own spread.
        chance = (5 + size) * max(1, before.get(NIS, 1)) / (len(likelihood) - len(early))
        worse += [LIKELIHOOD] * (before[LIKELIHOOD] - after[LIKELIHOOD] > max(_LOSS, chance))
    # Parameters that the readings cannot tell from the given ones move the estimates only by chance.
    if noises or likelihood.cost(search.given) - found.best.cost > 5 + size:
        states = list(_worse_states(likelihood.model, old, new, truth, noises))
        # The values that are returned have not seen the truth either, so they must bear it out.
        if states and not likelihood.against_truth and (returned := held_out(theta, plans)):
            states = [it for it in _worse_states(likelihood.model, old, returned, truth, noises) if it in states]
        worse += states
    losses = [f"the {name} went from {before[name]:.3g} to {after[name]:.3g}" for name in worse]
    return Validation(table, rows, losses)


def _worse_states(model: Model, old: Course, new: Course, truth: Array, noises: bool) -> Iterator[str]:
    """The measures against the truth that got worse beyond chance. Errors that last are few independent values."""
    errors = [it.mean - nearest(model, truth, it.mean) for it in (old, new)]
    for i in np.flatnonzero(~np.isnan(truth).all(axis=0)):
        known = ~np.isnan(truth[:, i])
        (before, after), stds = (it[known, i] for it in errors), [it.std[known, i] for it in (old, new)]
        worth, square = len(after) / max(memory(before), memory(after)), np.mean(after**2)
        # One or two draws may differ by any factor, if both are within their standard deviations.
        promised = [np.mean(std**2) for std in stds]
        lucky = worth < _FEW and square < min(9 * max(promised[0], np.mean(before**2)), 4 * promised[1])
        lucky |= square < max(1e-4 * promised[1], 1e-14 * np.mean(truth[known, i] ** 2))
        if square > (_FACTOR + 1 / worth**0.5) ** 2 * np.mean(before**2) and not lucky:
            yield f"RMSE of state {model.states[i]}"
        if noises and np.all(stds):
            nees = [np.mean((e / std) ** 2) for e, std in zip((before, after), stds, strict=True)]
            if nees[1] > 1.5 * max(nees[0], 2) + 10 / worth:
                yield f"NEES of {model.states[i]}"


def _cuts(likelihood: Likelihood) -> tuple[list[int], str]:
    """For each experiment, the number of its rows that are fitted to; and the others in words."""
    counted, count = likelihood.counted, len(likelihood.experiments)
    if count >= _SEVERAL:
        last = count // 3
        terms = [each.sum() for each in counted]
        if 0.1 < sum(terms[-last:]) / sum(terms) < 0.6:
            rows = [len(each) * (i < count - last) for i, each in enumerate(counted)]
            return rows, "the last experiment" if last == 1 else f"the last {last} experiments"
    totals = [each.sum(axis=1).cumsum() for each in counted]
    rows = [np.searchsorted(it, _FITTED * it[-1]).item() + 1 if it[-1] else len(it) for it in totals]
    return rows, f"the last {1 - _FITTED:.0%} of {'the' if count == 1 else 'each'} log"


def _measures(model: Model, course: Course, ordinary: Flags, truth: Array) -> dict[str, float]:
    taken, error = ~np.isnan(course.e), course.mean - nearest(model, truth, course.mean)
    squares = {LIKELIHOOD: course.log_density[taken], NIS: course.e[taken & ordinary] ** 2}
    squares |= {f"RMSE of predicted {name}": course.r[ordinary[:, i], i] ** 2 for i, name in enumerate(model.outputs)}
    for name, e, std in zip(model.states, error.T, course.std.T, strict=True):
        squares |= {f"RMSE of state {name}": e**2, f"NEES of {name}": (e[std > 0] / std[std > 0]) ** 2}
    means = {name: float(np.nanmean(each)) for name, each in squares.items() if not np.isnan(each).all()}
    return {name: mean**0.5 if name.startswith("RMSE") else mean for name, mean in means.items()}
