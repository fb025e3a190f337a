"""Whether the innovations are what the estimator's own covariances promise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from mhe.accuracy import autocorrelation
from mhe.arrays import Array, Flags
from mhe.diagnosis.finding import Finding
from mhe.filtering.saturation import sides
from mhe.model.values import listed
from mhe.results import Trajectory

# A problem must be beyond chance at this level, and also large enough to matter: a long log shows up any flaw.
CHANCE = 1e-3
_VARIANCE_FACTOR, _BIAS, _CORRELATION = 1.5, 0.2, 0.2
# So many standard deviations make an outlier, and so many outliers in a row a lasting fault.
_OUTLIER, _LASTING = 5, 10
_LEAST_READINGS = 10
LAGS = 10


def settled(trajectory: Trajectory) -> slice:
    """The samples that are judged. In the first few, a nonlinear estimator is still leaving its prior."""
    return slice(min(len(trajectory) // 10, 100), None)


def normalised(trajectory: Trajectory) -> Array:
    """Each innovation in its own standard deviations; NaN where no reading was used, or one was saturated."""
    unfit = trajectory.rejected | (sides(trajectory.model, trajectory.log.y) != 0)
    return np.where(unfit, np.nan, trajectory.innovation / trajectory.innovation_std)


def band(dof: Any, chance: float) -> tuple[Any, Any]:
    """The limits of a chi-square variable over its degrees of freedom."""
    return stats.chi2.ppf(chance / 2, dof) / dof, stats.chi2.isf(chance / 2, dof) / dof


def channels(trajectory: Trajectory) -> dict[str, Array]:
    """The settled, normalised innovations of each output that has any."""
    columns = zip(trajectory.model.outputs, normalised(trajectory)[settled(trajectory)].T, strict=True)
    return {name: z[~np.isnan(z)] for name, z in columns if not np.isnan(z).all()}


def innovations(trajectory: Trajectory) -> Iterator[Finding]:
    series = channels(trajectory)
    if scarce := tuple(name for name in trajectory.model.outputs if len(series.get(name, ())) < _LEAST_READINGS):
        text = f"There are too few readings of {listed(scarce)} to show any but a gross error in the noise."
        yield Finding("note", "NIS", text, "Use a longer log.", scarce)
    if not series:
        return
    chance, outliers = CHANCE / len(series), {name: outlying(z) for name, z in series.items()}
    usual = {name: z[~outliers[name]] for name, z in series.items()}
    findings = [_size(trajectory, usual, chance, clean=not any(each.any() for each in outliers.values()))]
    if long := {name: z for name, z in usual.items() if len(z) >= _LEAST_READINGS}:
        findings += [_whiteness(long, chance), _bias(long, chance)]
    yield from _beside_outliers(trajectory, findings, {name: far for name, far in outliers.items() if far.any()})


def outlying(z: Array) -> Flags:
    """Those that are far out, both by the estimator's measure and by the spread of the others."""
    return np.abs(z) > _OUTLIER * max(1, float(np.median(np.abs(z)) / stats.norm.ppf(0.75)))


def _beside_outliers(trajectory: Trajectory, findings: list[Finding], outliers: dict[str, Flags]) -> Iterator[Finding]:
    """An outlier drags the estimate, and so spoils the innovations after it too. Then it is the thing to mend."""
    blamed: set[str] = set()
    rows = settled(trajectory)
    for name, far in outliers.items():
        runs = np.flatnonzero(np.convolve(far, np.ones(_LASTING), "valid") >= _LASTING)
        if runs.size:
            read = ~np.isnan(normalised(trajectory)[rows, trajectory.model.outputs.index(name)])
            start = trajectory.t[rows][read][runs[0]]
            text = f"From t = {start:g}, the readings of {name} stay far from their predictions."
            remedy = "A sensor failed there, or the plant changed in a way that the model lacks."
            yield Finding("problem", "outliers", text, remedy, (name,))
            blamed.add(name)
    if spiky := {name: int(far.sum()) for name, far in outliers.items() if name not in blamed}:
        spoiled = {name for it in findings if it.level == "problem" for name in it.names} & set(spiky)
        text = f"Some innovations lie far beyond all others: {listed(f'{n} of {name}' for name, n in spiky.items())}."
        remedy = "If a sensor spikes, pass --gate 5, or give MHE --loss huber (in Python, gate= and loss=)."
        if trajectory.rejected.any():
            remedy = "These passed the gate. Raise its patience if spikes come in runs, or give MHE --loss huber."
        yield Finding("problem" if spoiled else "note", "outliers", text, remedy, tuple(spiky))
        blamed |= spoiled
    for finding in findings:
        if finding.names and blamed.issuperset(finding.names):
            yield finding._replace(level="note", remedy=f"The outliers may be the cause. If not: {finding.remedy}")
        else:
            yield finding


def beyond(ratio: float, dof: float, chance: float) -> bool:
    """Whether a variance over the one expected is beyond chance, and far enough from 1 to matter."""
    low, high = band(dof, chance)
    return not min(low, 1 / _VARIANCE_FACTOR) <= ratio <= max(high, _VARIANCE_FACTOR)


def _size(trajectory: Trajectory, series: dict[str, Array], chance: float, clean: bool) -> Finding:
    rows = settled(trajectory)
    dof = int(np.sum(~np.isnan(normalised(trajectory)[rows])))
    mean, (low, high) = float(np.nansum(trajectory.nis[rows])) / dof, band(dof, CHANCE)
    text = f"The mean NIS per reading is {mean:.3g}, where chance allows {low:.2f} to {high:.2f}."
    ratios = {name: float(np.mean(z**2)) for name, z in series.items()}
    off = {name: ratio for name, ratio in ratios.items() if beyond(ratio, len(series[name]), chance)}
    if not off and clean and beyond(mean, dof, CHANCE):
        remedy = "Each output alone is consistent, so fit the correlations too: mhe tune --Q full --R full."
        return Finding("problem", "NIS", text, remedy)
    if not off:
        opening = "The" if clean else "Outliers aside, the"
        return Finding("ok", "NIS", f"{text} {opening} innovations are about as large as expected.")
    worst = max(off, key=lambda name: max(off[name], 1 / max(off[name], 1e-300)))
    factors = listed(f"{ratio:.3g} for {name}" for name, ratio in off.items())
    text += f" The ratio of the innovations' variance to its prediction is {factors}."
    # An estimator that chases its sensor's noise overshoots, and the next innovation has the other sign.
    lagging = autocorrelation(series[worst], 1)[0] > _CORRELATION
    narrow = "The confidence intervals are too narrow."
    if off[worst] < 1:
        cause = f"R is too large for {worst}, or Q is. The confidence intervals are wider than necessary."
    elif lagging:
        cause = f"Q is too small, or the model is wrong, for {worst}; R may be too small too. {narrow}"
    else:
        cause = f"R is too small for {worst}, by a factor of {off[worst]:.3g} or more. {narrow}"
    return Finding("problem", "NIS", text, f"{cause} Fit Q and R with mhe tune (in Python, fit_noise).", tuple(off))


def _whiteness(series: dict[str, Array], chance: float) -> Finding:
    """By the test of Ljung and Box."""
    peaks = {}
    for name, z in series.items():
        lags = np.arange(1, min(LAGS, len(z) // 4) + 1)
        rho = autocorrelation(z - z.mean(), len(lags))
        statistic, k = len(z) * (len(z) + 2) * np.sum(rho**2 / (len(z) - lags)), np.argmax(np.abs(rho))
        # On short logs this statistic has a heavier tail than the chi-square.
        if stats.chi2.sf(statistic, len(lags)) < chance / 10 and abs(rho[k]) > _CORRELATION:
            peaks[name] = rho[k], lags[k]
    if not peaks:
        return Finding("ok", "whiteness", "The innovations show no notable correlation in time.")
    found = listed(f"{rho:+.2f} at lag {lag} for {name}" for name, (rho, lag) in peaks.items())
    rho, lag = max(peaks.values(), key=lambda peak: abs(peak[0]))
    remedy = (
        "The estimate trails the plant. Raise Q or lower R; or look for missing dynamics, a delay or a filtered sensor."
    )
    if rho < 0 and lag == 1:
        remedy = "The estimate chases the sensor's noise. Raise R, or lower Q."
    return Finding("problem", "whiteness", f"The innovations are correlated in time: {found}.", remedy, tuple(peaks))


def _bias(series: dict[str, Array], chance: float) -> Finding:
    """By a t-test on the innovations' own spread, widened for their correlation, so that a wrong R is no bias."""
    biased = {}
    for name, z in series.items():
        rho = np.clip(autocorrelation(z - z.mean(), 1)[0], 0, 0.99)
        error = z.std(ddof=1) * np.sqrt((1 + rho) / (1 - rho) / len(z))
        if abs(z.mean()) > max(stats.t.isf(chance / 2, len(z) - 1) * error, _BIAS):
            biased[name] = z.mean()
    if not biased:
        return Finding("ok", "bias", "The innovations average about zero.")
    offsets = (f"{abs(m):.2g} standard deviations {'above' if m > 0 else 'below'} for {n}" for n, m in biased.items())
    text = f"On average the readings lie off their predictions: {listed(offsets)}."
    remedy = "Check the sensor's zero and the parameters. Estimate a doubtful parameter or an offset (with_unknowns)."
    return Finding("problem", "bias", text, remedy, tuple(biased))
