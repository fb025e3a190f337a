"""Taking in a reading at the end of its range, as the ordinary reading that would teach as much."""

import math

import casadi as ca
import numpy as np

from mhe.algebra.censoring import censored
from mhe.algebra.system import Reading
from mhe.arrays import Array
from mhe.filtering.kernels import Filter
from mhe.linalg.matrices import product
from mhe.linalg.roots import spread
from mhe.model.model import Model
from mhe.runtime.compiler import Compiler
from mhe.runtime.exports import Exports
from mhe.runtime.kernel import Kernel


def sides(model: Model, y: Array) -> Array:
    """Shaped like the readings: -1 or 1 where one is at or past the lower or upper end of its range, and else 0."""
    return 1.0 * (y >= model._ranges[1]) - (y <= model._ranges[0])


class Saturation:
    """The update for readings that may be saturated. One instance serves all models of the same form."""

    def __init__(self, kernels: Filter, compiler: Compiler) -> None:
        system, kind, self._report = kernels.system, kernels.system.kind, kernels.report
        self._channels = system.saturating
        sizes = kernels.layout.size, system.reading.size, kernels.report.size, len(self._channels)
        packed, reading, report, on = symbols = [kind.sym("x", size) for size in sizes]
        belief, seen = kernels.layout.read(packed), kernels.report.unpack(report)
        _, H, Sv = system.linear_output(belief.mean, Reading(**system.reading.unpack(reading)))
        # The filter's own rule gives each channel's mean and variance. The Jacobian only adds the correlations.
        Sy = ca.horzcat(Sv, product(H, belief.root))
        found = censored(
            seen["value"], ca.diag(seen["std"] / spread(Sy)) @ Sy, ca.DM(0, Sy.shape[1]), self._channels, on
        )
        self._censored = Kernel("censored", symbols, list(found[1:]), compiler)

    def correct(self, kernels: Filter, belief: Array, y: Array, u: Array, R: Array | None) -> list[Array] | None:
        """The reading that stands in, the belief after it, the report, and the ``ends``. None if no channel is at one.

        For the channels that may saturate, ``ends`` holds the side of each, then the end, then the noise's variance.
        A saturated channel's innovation is how far its prediction falls short of the end, and adds no NIS.
        """
        if not (on := sides(kernels.model, y)).any():
            return None
        y, R, channels = np.clip(y, *kernels.model._ranges), kernels.model.R if R is None else R, self._channels
        report = kernels.correct(belief, reading := kernels.reading(y, u, R))[1]
        e, log_std, offset, variance = self._censored(belief, reading, report, on[channels])
        value, R = report[self._report["value"]], R.copy()
        value[on * value < 0], report[self._report["nis"]] = 0, np.square(e[on == 0]).sum()
        constant = np.count_nonzero(~np.isnan(y)) * math.log(2 * math.pi)
        report[self._report["log_likelihood"]] = -(e @ e + constant) / 2 - log_std.sum()
        ends = np.concatenate((on[channels], np.nan_to_num(y[channels]), R[channels, channels]))
        y[channels] += offset
        R[channels, channels] += variance
        reading = kernels.reading(y, u, R)
        return [reading, kernels.correct(belief, reading)[0], report, ends]


def saturation_exports(saturation: Saturation | None) -> Exports:
    channels = tuple(saturation._channels) if saturation else ()
    return {"SATURATING": len(channels), "CHANNELS": channels, "censor": saturation._censored if saturation else None}
