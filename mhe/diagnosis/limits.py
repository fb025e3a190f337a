"""What the estimates did at their bounds, how the solves went, and what the log taught about the unknowns."""

from collections.abc import Iterator

import numpy as np

from mhe.arrays import Flags
from mhe.diagnosis.finding import SMOOTHED, Finding
from mhe.filtering.saturation import sides
from mhe.model.values import listed
from mhe.results import Trajectory

# An interior-point solver stops just short of a bound. This is in standard deviations.
_TOUCHING = 1e-3
_OFTEN = 0.05


def time_on_bounds(trajectory: Trajectory) -> dict[tuple[str, str], float]:
    """By state and side, the share of samples on or beyond each finite bound."""
    return {bound: float(reached.mean()) for bound, reached in on_bounds(trajectory).items()}


def on_bounds(trajectory: Trajectory) -> dict[tuple[str, str], Flags]:
    """By state and side, the samples on or beyond each finite bound."""
    model, slack = trajectory.model, _TOUCHING * trajectory.std
    ends = {"lower": (model.lower, trajectory.x - slack <= model.lower)}
    ends["upper"] = model.upper, trajectory.x + slack >= model.upper
    return {
        (name, side): reached[:, i]
        for i, name in enumerate(model.states)
        for side, (bounds, reached) in ends.items()
        if np.isfinite(bounds[i])
    }


def bounds(trajectory: Trajectory) -> Iterator[Finding]:
    model, shares = trajectory.model, time_on_bounds(trajectory)
    outside = ((trajectory.x < model.lower) | (trajectory.x > model.upper)).mean(axis=0)
    if beyond := {name: share for name, share in zip(model.states, outside, strict=True) if share}:
        text = f"Estimates lie outside their bounds: {listed(f'{n} in {_percent(s)}' for n, s in beyond.items())}."
        remedy = f"Give the filter --constrain (in Python, constrain=True), or use {SMOOTHED}."
        yield Finding("problem", "bounds", text, remedy, tuple(beyond))
    elif shares:
        touched = listed(f"{name} {side} {_percent(share)}" for (name, side), share in shares.items() if share)
        text = f"Time on a bound: {touched}." if any(shares.values()) else "No estimate touches a bound."
        often = tuple(dict.fromkeys(name for (name, _), share in shares.items() if share > _OFTEN))
        stuck = tuple(name for (name, _), share in shares.items() if share > 0.5 and name in model.unknowns)
        if stuck:
            remedy = f"The data push {listed(stuck)} past what you allow. Widen that bound, or correct the model."
            yield Finding("problem", "bounds", text, remedy, stuck)
        elif often:
            remedy = "That is right if the plant really runs there. If not, the bound hides an error in the model."
            yield Finding("note", "bounds", text, remedy, often)
        else:
            yield Finding("ok", "bounds", text)


def saturated(trajectory: Trajectory) -> Iterator[Finding]:
    model, y = trajectory.model, trajectory.log.y
    counts = zip(model.outputs, np.count_nonzero(sides(model, y), axis=0), (~np.isnan(y)).sum(axis=0), strict=True)
    for name, ends, read in counts:
        if ends:
            text = f"{ends} of the {read} readings of {name} are at an end of its range."
            remedy = "They say only that the signal was at least that far, and the checks of the innovations skip them."
            yield Finding("note", "saturation", text, remedy, (name,))


def solves(trajectory: Trajectory) -> Iterator[Finding]:
    remedies = {
        "fallback": "Check the constraints and the model at that time.",
        "unconverged": "Allow more iterations or time. If the ode is discontinuous, smooth it (tanh in place of sign).",
    }
    for status, remedy in remedies.items():
        if (steps := np.flatnonzero(trajectory.status == status)).size:
            first = f"at t = {trajectory.t[steps[0]]:g}: {trajectory.message[steps[0]]}"
            text = f"{len(steps)} of {len(trajectory)} steps have the status {status}. The first was {first}"
            yield Finding("problem" if status == "fallback" else "note", "solver", text, remedy)
    if trajectory.rejected.any():
        counts = trajectory.rejected.sum(axis=0), np.sum(~np.isnan(trajectory.innovation), axis=0)
        hit = {name: (n, of) for name, n, of in zip(trajectory.model.outputs, *counts, strict=True) if n}
        text = f"The gate rejected {listed(f'{n} of the {of} readings of {name}' for name, (n, of) in hit.items())}."
        remedy = (
            "If the sensors do not fail that often, Q, R or P0 is too small, and the gate turns away the readings "
            "that would correct the estimate. MHE with --loss huber never ignores a reading."
        )
        # Judged by each sensor's own share, as a few lab values are lost among many other readings.
        often = any(n > 1 and 5 * n >= of for n, of in hit.values())
        yield Finding("problem" if often else "note", "outliers", text, remedy, tuple(hit))


def learning(trajectory: Trajectory) -> Iterator[Finding]:
    model = trajectory.model
    before, after = (dict(zip(model.states, P.diagonal(), strict=True)) for P in (model.P0, trajectory.P[-1]))
    drift = dict(zip(model.states[::-1], _drifts(trajectory)[::-1], strict=False))
    if vague := tuple(name for name in model.unknowns if after[name] > 0.8 * (before[name] + drift[name]) > 0):
        text = f"The log hardly narrows down {listed(vague)}: the estimate rests on your first guess."
        yield Finding("note", "unknowns", text, "Use a log whose inputs vary more, or stop estimating it.", vague)


def _drifts(trajectory: Trajectory) -> np.ndarray:
    """The variance that the noise adds over the whole log. The unknowns' entries are the last."""
    model = trajectory.model
    rate = model.equations.noise(model.x0, 0).full().diagonal() / (1 if model.equations.white else model.dt)
    return rate * (trajectory.t[-1] - trajectory.t[0])


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"
