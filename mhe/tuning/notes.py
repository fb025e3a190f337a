"""What a fit has to say about its result: doubts, which are also warnings, and milder remarks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mhe.accuracy import read_alone
from mhe.arrays import Array
from mhe.model.values import listed
from mhe.tuning.experiment import Course
from mhe.tuning.likelihood import Likelihood
from mhe.tuning.scoring import invert
from mhe.tuning.search import INFLATED, Found, Search
from mhe.tuning.validation import Validation

# Innovations are correlated if their mean over so many in a row varies this much more than that of white noise.
_BLOCKS, _CORRELATED = (2, 10, 100), 1.5
# A likelihood that jumps by more than this hides two standard errors.
_JITTERY = 2


class Note(NamedTuple):
    text: str
    doubt: bool = False


def notes(
    likelihood: Likelihood, search: Search, found: Found, courses: list[Course], validation: Validation | None
) -> list[Note]:
    """The doubts first."""
    every = [*_on_validation(likelihood, validation), *_on_values(search, found), *_on_data(likelihood)]
    e = np.vstack(
        [np.where(each.ordinary, it.e, np.nan) for each, it in zip(likelihood.experiments, courses, strict=True)]
    )
    if not search.limits.variances.any():
        every += [*_on_misfit(likelihood, courses, e), *_on_slack(likelihood, e)]
    elif not likelihood.against_truth:
        every += _on_hidden_states(likelihood, e, found.best.jitter > _JITTERY)
    return sorted(every, key=lambda note: not note.doubt)


def _on_validation(likelihood: Likelihood, validation: Validation | None) -> Iterator[Note]:
    if validation is None:
        yield Note("There are too few data to try the fit on a part that it did not use.")
    elif validation.losses:
        known = not likelihood.against_truth and any("state" in loss or "NEES" in loss for loss in validation.losses)
        remedy = "Keep the model as it was, or fit fewer values" + (
            ", or fit the noises with against='truth' (--against truth)." if known else "."
        )
        if likelihood.model.parameters:
            remedy += " If both the parameters and the noises may be wrong, fit the parameters first, with a small Q."
        yield Note(f"The fit made things worse: on {validation.rows}, {listed(validation.losses)}. {remedy}", True)


def _on_values(search: Search, found: Found) -> Iterator[Note]:
    (theta, _, information, converged, jitter), labels, limits = found.best, np.array(search.labels), search.limits
    covariance, inflation = invert(information)
    std, idle = np.sqrt(covariance.diagonal()), information.diagonal() == 0
    vague = (std > np.abs(theta) / 2) | np.isinf(inflation)
    partners = np.abs(covariance / std / std[:, None]) - 2 * np.eye(len(theta))
    tangled = vague & (inflation > INFLATED) & ~idle & ~found.collapsed.any()
    tangled[partners[tangled].argmax(axis=1)] = True
    held, smoothed = found.kept | found.lifted, found.lifted & search.sensors
    sentences = [
        (idle & (limits.lower < limits.upper), "The data say nothing about {}; the first guess was kept.", True),
        (tangled, "The data cannot tell {} apart. Fix some of them, or use a longer or richer log.", True),
        (
            found.collapsed,
            "The fit finds no noise for {}, so the first guess was kept. A sensor may be stuck, the log may be "
            "simulated without noise, or the guess may be over 1e12 times too large.",
            True,
        ),
        (
            smoothed,
            "{} would fall to zero, and was set to its standard error. That happens when a sensor is smoothed, "
            "averaged or interpolated, or is far quieter than the process. If it is smoothed, log the raw signal, or "
            "model the smoothing as a state, or keep R at the sensor's known accuracy with R='fixed' (--R fixed).",
            False,
        ),
        (found.lifted & ~smoothed, "Set to one standard error, as the fit would give zero: {}.", False),
        (found.kept & ~found.collapsed & ~idle, "Not determined by the data, and kept as given: {}.", False),
        (
            ((theta == limits.lower) | (theta == limits.upper)) & ~limits.variances,
            "At a bound: {}. The standard errors ignore it.",
            False,
        ),
        (vague & limits.variances & ~tangled & ~idle & ~held, "Within two standard errors of zero: {}.", False),
    ]
    if not converged:
        yield Note("The fit stopped short of the maximum. Start closer, or fit fewer values.", True)
    if jitter > _JITTERY:
        yield Note(
            f"The model's kinks make the likelihood jump by about {jitter:.0f}, so the standard errors are too small."
        )
    yield from (Note(text.format(listed(labels[which])), doubt) for which, text, doubt in sentences if which.any())


def _on_data(likelihood: Likelihood) -> Iterator[Note]:
    experiments = likelihood.experiments
    if missed := sum(each.plan.missed for each in experiments):
        yield Note(f"The integration missed its tolerance on {missed} intervals; the ode may jump or chatter.", True)
    counts = zip(likelihood.model.outputs, np.vstack([it.outliers for it in experiments]).sum(axis=0), strict=True)
    if spiky := [f"{count} of {name}" for name, count in counts if count]:
        remedy = "To have an estimator resist them too, give it gate=5 (--gate 5), or give MHE loss='huber'."
        yield Note(f"Readings left out as outliers: {listed(spiky)}. {remedy}")
    counts = zip(likelihood.model.states, np.vstack(likelihood.slips).sum(axis=0), strict=True)
    if mistyped := [f"{count} of {name}" for name, count in counts if count]:
        yield Note(f"True values left out, as they lie far from all around them: {listed(mistyped)}.")
    if any(each.plan.lead for each in experiments) and not likelihood.against_truth:
        yield Note("The prior misleads the EKF, so the fit began with MHE. Estimate with MHE, or correct x0 and P0.")


def _on_misfit(likelihood: Likelihood, courses: list[Course], e: Array) -> Iterator[Note]:
    taken = ~np.isnan(e)
    if not taken.any() or (ratio := np.mean(e[taken] ** 2)) <= 2 + 10 / taken.sum():
        return
    text = f"The innovations are {ratio**0.5:.2g} times as large as the model's noises allow"
    y, r = np.vstack([each.log.y for each in likelihood.experiments]), np.vstack([each.r for each in courses])
    lost = [
        name
        for i, (name, rows) in enumerate(zip(likelihood.model.outputs, taken.T, strict=True))
        if rows.any() and np.mean(e[rows, i] ** 2) > 25 and np.mean(r[rows, i] ** 2) > np.var(y[rows, i]) / 4
    ]
    if lost:
        yield Note(
            f"{text}, and the model hardly follows {listed(lost)}. The fit may have found a wrong minimum: try other "
            "first values or bounds. Else look for a stretch of bad readings, or for what the model lacks.",
            True,
        )
    else:
        yield Note(
            f"{text}, so the standard errors are too small. Fit the noises with fit_noise (mhe tune), and then the "
            "parameters again."
        )


def _on_slack(likelihood: Likelihood, e: Array) -> Iterator[Note]:
    """Under too much process noise, the likelihood favours parameters that hide it from the outputs."""
    model, columns = likelihood.model, (column[~np.isnan(column)] for column in e.T)
    small = [name for name, z in zip(model.outputs, columns, strict=True) if len(z) >= 50 and np.mean(z**2) < 0.5]
    if small and any(Q is not None and Q.any() for Q in (model.Q, model.Qc)):
        yield Note(
            f"The innovations of {listed(small)} are much smaller than the model's noises predict. Too large a Q "
            "biases the parameters: fit them again with a much smaller Q, and then fit the noises (mhe tune)."
        )


def _on_hidden_states(likelihood: Likelihood, e: Array, rough: bool) -> Iterator[Note]:
    known = np.any([~np.isnan(each.truth).all(axis=0) for each in likelihood.experiments], axis=0)
    model, read = likelihood.model, np.asarray(~np.isnan(e).all(axis=0))
    hidden = [name for name, seen in zip(model.states, read_alone(model, read) | known, strict=True) if not seen]
    if hidden:
        doubt = any(_correlated(column[~np.isnan(column)]) for column in e.T)
        yield Note(
            "The innovations are still correlated, so the model has an error that white noise cannot describe. "
            * doubt
            + f"The estimates of {listed(hidden)} may be worse than before: no sensor reads them alone, so their "
            "errors need not show in the innovations. With true values, fit with against='truth' (--against truth).",
            (doubt or rough) and not known.any(),
        )


def _correlated(z: Array) -> bool:
    for size in (size for size in _BLOCKS if len(z) >= 20 * size):
        means = z[: len(z) // size * size].reshape(-1, size).mean(axis=1)
        if size * np.mean(means**2) > (_CORRELATED + 6 / len(means) ** 0.5) * np.mean(z**2):
            return True
    return False
