"""Whether the estimates are stuck in the wrong place: where a sensor has no slope, or in a poor minimum."""

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy import ndimage, stats

from mhe.arrays import Array, Flags
from mhe.diagnosis.consistency import normalised, outlying, settled
from mhe.diagnosis.finding import SMOOTHED, Finding
from mhe.diagnosis.limits import on_bounds
from mhe.errors import NotFiniteError
from mhe.integration.delays import Line
from mhe.log import inputs_of
from mhe.model.values import listed
from mhe.results import Trajectory
from mhe.runtime.kernel import Buffered

# So many readings in a row, each so many standard deviations off, contradict an estimate. So many are looked into.
_IN_A_ROW, _OFF, _MOST = 3, 3, 300
# A slope is none if it is this share of the sensor's steepest.
_FLAT = 0.03
# A window fits far worse than chance allows beyond this chance, and this many times its expected cost.
_CHANCE, _FAR = 1e-6, 3


def stranded(trajectory: Trajectory) -> Iterator[Finding]:
    """An estimate cannot follow readings where the output does not change with it, however far off they are."""
    model, z = trajectory.model, trajectory.innovation / trajectory.innovation_std
    x, u, v = model.equations.output.sx_in()
    H = ca.jacobian(model.equations.output(x, u, ca.SX.zeros(v.shape)), x)
    slopes = Buffered(ca.Function("slopes", [x, u], [ca.densify(H.T)]))
    given = inputs_of(model, trajectory.log.u, len(trajectory))
    inputs = Line(model.delays, model.dt, model.following).along(trajectory.t, given)[:, : len(model.inputs)]
    for i, output in enumerate(model.outputs):
        read = np.flatnonzero(~np.isnan(z[:, i]))
        ends = np.flatnonzero(_ends_a_run(np.abs(z[read, i]) > _OFF))
        for end in ends[:: len(ends) // _MOST + 1]:
            rows = read[end + 1 - _IN_A_ROW : end + 1]
            if all(_flat(trajectory, slopes, i, k, inputs[k]) for k in rows):
                k, seen = rows[0], [j for j in range(x.numel()) if H.has_nz(i, j)]
                names = tuple(model.states[j] for j in seen)
                where = listed(f"{model.states[j]} = {trajectory.x[k, j]:.4g}" for j in seen)
                text = (
                    f"From t = {trajectory.t[k]:g} the estimate is stranded at {where}, where {output} has no slope. "
                    "The readings contradict it, but cannot move it."
                )
                remedy = (
                    "If the sensor saturates there, take the clip (fmin, fmax or a table's end) out of output, and "
                    f"give the model saturation={{{output!r}: (lower, upper)}}. Or use MHE, whose restarts look beyond "
                    "the flat part, with a P0 and a Q that reach that far; or bound the state to the sensor's range."
                )
                yield Finding("problem", "stranded", text, remedy, names)
                break


def _ends_a_run(flags: Flags) -> Flags:
    return np.convolve(np.append(flags, 0), np.ones(_IN_A_ROW))[: len(flags)] >= _IN_A_ROW


def _flat(trajectory: Trajectory, slopes: Buffered, output: int, k: int, u: Array) -> bool:
    """Whether no likely move explains the reading at this slope, which is also far less than the sensor's others."""
    model, x = trajectory.model, trajectory.x[k]
    reach = np.abs(x - model.x0) + trajectory.std[k] + np.sqrt(model.P0.diagonal())

    def effect(at: Array) -> float:
        slopes.load(at, u)
        try:
            slopes.evaluate()
        except NotFiniteError:
            return np.nan
        return float(np.abs(slopes.outputs[0].reshape(-1, len(x))[output]) @ reach)

    if not (here := effect(x)) < abs(trajectory.innovation[k, output]):
        return False
    # The state may be far into the flat part. If there is no slope anywhere, the input has taken it away.
    for distance in (3, 30, 1000):
        others = x + distance * reach * np.random.default_rng(0).uniform(-1, 1, (40, len(x)))
        steepest = np.nanmax([here, *map(effect, np.clip(others, model.lower, model.upper))])
        if steepest > 0:
            return here <= _FLAT * steepest
    return False


def fit(trajectory: Trajectory) -> Iterator[Finding]:
    """With the right model and minimum, twice a window's cost is chi-square, with a degree for each reading."""
    if trajectory.window is None:
        return
    squares = 2 * np.nan_to_num(trajectory.cost)
    readings = trajectory._readings
    judged = (readings > 0) & ~_near_a_spike(trajectory, [len(window) for window in trajectory.window])
    if not judged.any():
        return
    bad = judged & (squares > np.maximum(stats.chi2.isf(_CHANCE, np.maximum(readings, 1)), _FAR * readings))
    if not bad.any():
        yield Finding("ok", "fit", "No window fits far worse than chance allows.")
        return
    worst, rows = int(np.argmax(np.where(bad, squares / np.maximum(readings, 1), 0))), settled(trajectory)
    text = (
        f"{bad.sum()} of {judged.sum()} windows fit far worse than chance allows. The worst, at "
        f"t = {trajectory.t[worst]:g}, costs {squares[worst] / readings[worst]:.3g} times what is expected."
    )
    held = tuple(dict.fromkeys(name for (name, _), on in on_bounds(trajectory).items() if on[bad].mean() > 0.5))
    if held:
        text += f" In most of them, {listed(held)} is on a bound."
    if bad[rows].sum() > 0.05 * judged[rows].sum():
        remedy = (
            f"The estimate may be in a wrong minimum: use {SMOOTHED} and a longer horizon, with restarts on and no "
            "limit on the solve. If that does not help, look for outliers, or an error in x0, the noises or the model."
        )
        yield Finding("problem", "fit", text, remedy, held)
    elif bad[rows].any():
        yield Finding("note", "fit", text, "Look for an event at that time which the model lacks.", held)
    else:
        yield Finding("note", "fit", text, "They are the first ones, so x0 is further off than P0 says.", held)


def _near_a_spike(trajectory: Trajectory, lengths: list[int]) -> Flags:
    """The windows that hold one to three outliers in a row. Their cost says nothing of the minimum."""
    spikes = np.zeros(len(trajectory), bool)
    for z in normalised(trajectory).T:
        if (read := np.flatnonzero(~np.isnan(z))).size:
            far = outlying(z[read])
            spikes[read] |= far & ~ndimage.binary_opening(far, np.ones(4))
    rows = np.arange(len(spikes))
    return rows - np.maximum.accumulate(np.where(spikes, rows, -np.inf)) < lengths
