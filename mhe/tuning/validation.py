"""Trying a fit on data that it did not use."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mhe.accuracy import nearest
from mhe.arrays import Array
from mhe.errors import SolverError
from mhe.model.model import Model
from mhe.tuning.experiment import BREAKDOWN, Course
from mhe.tuning.likelihood import Likelihood
from mhe.tuning.scoring import climb
from mhe.tuning.search import Found, Search

if TYPE_CHECKING:
    import pandas as pd

# The share of each log that is fitted to. From so many experiments on, the last third is held out whole instead.
_FITTED, _SEVERAL = 0.7, 3
# Beyond chance, a loss must also be this large to count: in log-likelihood per term, and as a factor on an RMSE.
_LOSS, _FACTOR = 0.1, 1.2
LIKELIHOOD = "log-likelihood per reading"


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
    truth = np.vstack([each.truth[cut:] for each, cut in zip(experiments, cuts, strict=True)])
    ordinary = np.vstack([each.ordinary[cut:] for each, cut in zip(experiments, cuts, strict=True)])

    def measured(theta: Array, plans: list | None) -> dict[str, float]:
        try:
            parts = zip(experiments, plans or (), cuts, strict=False)
            courses = [[field[cut:] for field in each.course(theta, plan)] for each, plan, cut in parts]
        except BREAKDOWN:
            return {}
        course = Course(*map(np.vstack, zip(*courses, strict=True))) if courses else None
        return {} if course is None else _measures(likelihood.model, course, ordinary, truth)

    before, after = measured(search.given, found.plans), measured(best.theta, [each.plan for each in experiments])
    table = pd.DataFrame({"before": before, "after": after}, list(before | after), dtype=float)
    if not before or not after:
        return Validation(table, rows, ["the filter breaks down"] * (not after))
    losses, count, size = [], len(likelihood) - len(early), len(theta)
    if not likelihood.against_truth:
        # The right model beats one that is fitted by about half the number of values, in the data's own spread.
        chance = (5 + size) * max(1, before["NIS per reading"]) / count
        if before[LIKELIHOOD] - after[LIKELIHOOD] > max(_LOSS, chance):
            losses.append(_change(LIKELIHOOD, before, after))
    # Parameters that the readings cannot tell from the given ones move the estimates only by chance.
    if search.limits.variances.any() or likelihood.cost(search.given) - found.best.cost > 5 + size:
        for name, known in zip(likelihood.model.states, np.count_nonzero(~np.isnan(truth), axis=0), strict=True):
            if known and after[key := f"RMSE of state {name}"] > (_FACTOR + 2 / math.sqrt(known)) * before[key]:
                losses.append(_change(key, before, after))
            if (key := f"NEES of {name}") in before and after.get(key, 0) > 1.5 * max(before[key], 2) + 10 / known:
                losses += [_change(key, before, after)] * bool(search.limits.variances.any())
    return Validation(table, rows, losses)


def _cuts(likelihood: Likelihood) -> tuple[list[int], str]:
    """For each experiment, the number of its rows that are fitted to; and the others in words."""
    counted, count = likelihood.counted, len(likelihood.experiments)
    if count >= _SEVERAL:
        last = count // 3
        rows = [len(each) * (i < count - last) for i, each in enumerate(counted)]
        return rows, "the last experiment" if last == 1 else f"the last {last} experiments"
    totals = [each.sum(axis=1).cumsum() for each in counted]
    rows = [int(np.searchsorted(total, _FITTED * total[-1])) + 1 for total in totals]
    return rows, f"the last {1 - _FITTED:.0%} of {'the' if count == 1 else 'each'} log"


def _measures(model: Model, course: Course, ordinary: Array, truth: Array) -> dict[str, float]:
    taken, error = ~np.isnan(course.e), course.mean - nearest(model, truth, course.mean)
    density = -(course.e**2 + math.log(2 * math.pi)) / 2 - course.log_std
    squares = {LIKELIHOOD: density[taken], "NIS per reading": course.e[taken & ordinary] ** 2}
    squares |= {f"RMSE of predicted {name}": course.r[ordinary[:, i], i] ** 2 for i, name in enumerate(model.outputs)}
    for name, e, std in zip(model.states, error.T, course.std.T, strict=True):
        squares |= {f"RMSE of state {name}": e**2, f"NEES of {name}": (e[std > 0] / std[std > 0]) ** 2}
    means = {name: float(np.nanmean(each)) for name, each in squares.items() if not np.isnan(each).all()}
    return {name: mean**0.5 if name.startswith("RMSE") else mean for name, mean in means.items()}


def _change(name: str, before: dict[str, float], after: dict[str, float]) -> str:
    return f"the {name} went from {before[name]:.3g} to {after[name]:.3g}"
