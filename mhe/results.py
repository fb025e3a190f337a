"""What estimators return. Results own their arrays."""

import collections
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from mhe.accuracy import nearest
from mhe.arrays import Array, Flags
from mhe.errors import DataError
from mhe.log import Log, whole_truth
from mhe.model.model import Model
from mhe.model.values import count, no_such, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Status = Literal["ok", "unconverged", "fallback"]
#: The last column of a table of estimates, if their log has dates.
DATE = "date"
# An estimate as an object takes ten times the memory of its numbers, so no more than these are kept at once.
_BATCH = 256
_OF_THE_SOLVE = ("iterations", "cost", "_readings")
_STACKED = ("x", "P", "t", "z", "innovation", "innovation_std", "nis", "rejected", "status", "solver", *_OF_THE_SOLVE)
#: The fields of some estimates in a row: arrays, but for lists of messages and windows, and one model.
Batch = dict[str, Any]


def batch_of(estimates: Sequence["Estimate"]) -> Batch:
    batch: Batch = {name: np.array([getattr(it, name) for it in estimates]) for name in (*_STACKED, "log_likelihood")}
    windows = [it.window for it in estimates if it.window is not None]
    return batch | {"message": [it.message for it in estimates], "window": windows, "model": estimates[0].model}


def headers(model: Model) -> list[str]:
    """The columns of a table of estimates."""
    return ["t", *model.states, *model.algebraic_states, *(f"{name}_std" for name in model.states), "status"]


class _Named:
    """Access by name, alike for one estimate and for a row of them per sample."""

    __slots__ = ()
    x: Array
    P: Array
    z: Array
    model: Model

    @property
    def std(self) -> Array:
        """The standard deviations of ``x``, in its shape."""
        return np.sqrt(np.diagonal(self.P, axis1=-2, axis2=-1))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval for each state within its bounds, as ``(lower, upper)``, each shaped like ``x``.

        It is the Gaussian interval around ``x``, cut off at the bounds. The true state cannot lie in the part that is
        cut off, so the coverage is that of the whole interval, even when the state is on a bound. If a filter left
        ``x`` outside the bounds, it is clipped to them first. The limits of an angle are not wrapped.

        Args:
            level: The probability, for each state taken alone, that the interval contains its true value.
        """
        if not 0 < number("level", level, error=DataError) < 1:
            raise DataError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        lower, upper = self.model.lower, self.model.upper
        centre, reach = np.clip(self.x, lower, upper), -NormalDist().inv_cdf((1 - level) / 2) * self.std
        return np.maximum(centre - reach, lower), np.minimum(centre + reach, upper)

    def _column(self, name: str) -> Array:
        for names, array in ((self.model.states, self.x), (self.model.algebraic_states, self.z)):
            if name in names:
                return array[..., names.index(name)]
        raise KeyError(f"The estimate was asked for {no_such(name, self.model.states + self.model.algebraic_states)}")


@dataclass(slots=True, eq=False, repr=False)
class Estimate(_Named):
    """The state at one time. ``estimate["h"]`` gives an entry by name.

    Attributes:
        x: The state, ``(states,)``.
        P: Its covariance, ``(states, states)``. Active bounds and inequalities do not shrink it; see ``interval``.
        t: The time of the estimate.
        z: The algebraic states of a DAE.
        innovation: The measurement minus its prediction, ``(outputs,)``; NaN where there was no reading.
        innovation_std: The predicted standard deviation of each innovation; NaN where there was no reading.
        nis: The normalised innovation squared (NIS), ``r' inv(S) r``, of the outputs used; NaN if there were none.
        log_likelihood: The log density of the readings used, given all earlier ones; 0 if there were none.
        rejected: For each output, whether the gate rejected its reading as an outlier.
        status: ``"ok"``; ``"unconverged"``, if the solve stopped short or the integration missed its tolerance; or
            ``"fallback"``, if the method failed and a simpler one was used instead.
        message: The reason for that status, or a note on the step. Usually empty.
        window: For MHE, the window's smoothed states ``(samples, states)``, oldest first. The last row is ``x``.
        solver: For MHE, the solver that found the estimate; empty if none was needed or none succeeded.
        model: The model estimated.
        iterations: For MHE, the iterations that this estimate took: those of both solvers, restarts included. It is 0
            if no window was solved. The logger ``mhe`` shows each of them at the level DEBUG.
        cost: For MHE, the cost of the window at the solution, as in the formula of ``MHE``; NaN if there is none. If
            ``riccati`` was cut short, it is the cost before its last step.
    """

    x: Array
    P: Array
    t: float
    z: Array
    innovation: Array
    innovation_std: Array
    nis: float
    log_likelihood: float
    rejected: Flags
    status: Status
    message: str
    window: Array | None
    solver: str
    model: Model
    iterations: int = 0
    cost: float = math.nan
    _readings: float = 0.0  # For the checks: how many the window holds.

    def __getitem__(self, name: str) -> float:
        return float(self._column(name))

    def __repr__(self) -> str:
        entries = zip(self.model.states, self.x, self.std, strict=True)
        states = ", ".join(f"{name}={x:.6g}±{std:.2g}" for name, x, std in entries)
        return f"Estimate(t={self.t:g}, {states}, status={self.status!r})"


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(_Named):
    """The estimates for a whole log. ``trajectory["h"]`` gives one state's values by name.

    It has the fields of ``Estimate`` with a row per sample, so ``x`` is ``(samples, states)`` and ``P`` is
    ``(samples, states, states)``. ``log_likelihood`` is the sum over all samples, and ``log`` holds the data.
    """

    x: Array
    P: Array
    t: Array
    z: Array
    innovation: Array
    innovation_std: Array
    nis: Array
    log_likelihood: float
    rejected: Flags
    status: NDArray[np.str_]
    message: tuple[str, ...]
    window: tuple[Array, ...] | None
    solver: NDArray[np.str_]
    model: Model
    log: Log = field(kw_only=True)
    iterations: NDArray[np.int_] = field(kw_only=True)
    cost: Array = field(kw_only=True)
    _readings: Array = field(kw_only=True)

    @classmethod
    def from_estimates(cls, estimates: Iterable[Estimate], log: Log) -> Self:
        """Gather one estimate for each row of the log."""
        coming = iter(estimates)
        return cls._from_batches(map(batch_of, iter(lambda: list(itertools.islice(coming, _BATCH)), [])), log)

    @classmethod
    def _from_batches(cls, batches: Iterable[Batch], log: Log) -> Self:
        parts = collections.defaultdict(list)
        for batch in batches:
            for name, rows in batch.items():
                parts[name].append(rows)
        if not parts:
            raise DataError("There are no estimates to gather.")
        return cls(
            **{name: np.concatenate(parts.pop(name)) for name in _STACKED},
            log_likelihood=sum(np.concatenate(parts["log_likelihood"]).tolist()),
            message=tuple(itertools.chain.from_iterable(parts["message"])),
            window=tuple(itertools.chain.from_iterable(parts["window"])) or None,
            model=parts["model"][0],
            log=log,
        )

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, name: str) -> Array:
        return self._column(name)

    def to_frame(self) -> "pd.DataFrame":
        """A table of ``t``, each state (algebraic ones last), each ``<state>_std``, ``status``, and any ``date``."""
        import pandas as pd

        names = headers(self.model)[:-1]
        frame = pd.DataFrame(np.column_stack([self.t, self.x, self.z, self.std]), columns=names)
        frame.insert(len(names), "status", self.status, allow_duplicates=True)
        if self.log.dates is not None:
            frame.insert(len(names) + 1, DATE, self.log.dates, allow_duplicates=True)
        return frame

    def score(self, skip: int = 0, level: float = 0.95) -> "pd.DataFrame":
        """A table of the errors against the log's true states, with a row for each state that has any true value.

        ``rmse`` is the root mean squared error. ``nees`` is the mean normalised estimation error squared (NEES): the
        squared error divided by the variance. It is near 1 for a consistent estimator, and NaN for a state with zero
        variance. ``coverage`` is the share of the true values inside ``interval(level)``, and ``known`` is their
        number. Angles and quaternions are compared by the shortest rotation.

        Args:
            skip: The number of samples to leave out at the start.
            level: The confidence level of the interval for ``coverage``.
        """
        import pandas as pd

        truth = nearest(self.model, whole_truth(self.model, self.log), self.x)
        if np.isnan(truth).all():
            column = f"{self.model.states[0]}_true"
            raise DataError(f"The log has no true states to score against. Give it x, or a column such as {column}.")
        truth[: count("skip", skip, error=DataError)] = np.nan
        if np.isnan(truth).all():
            raise DataError(f"skip = {skip} leaves none of the samples whose truth is known.")
        (lower, upper), std, rows = self.interval(level), self.std, {}
        for i in np.flatnonzero(~np.isnan(truth).all(axis=0)).tolist():
            at = np.flatnonzero(~np.isnan(truth[:, i])), i
            error, free, rounding = self.x[at] - truth[at], std[at] > 0, 1e-14 * np.abs(truth[at])
            rows[self.model.states[i]] = {
                "rmse": np.sqrt(np.mean(error**2)),
                "nees": np.mean((error[free] / std[at][free]) ** 2) if free.any() else np.nan,
                "coverage": np.mean((lower[at] <= truth[at] + rounding) & (truth[at] - rounding <= upper[at])),
                "known": len(error),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Draw each state with its 95% ``interval``, beside the truth, the measurements and the bounds.

        ``names`` picks the states, outputs and inputs to draw, each in a panel of its own.
        """
        from mhe.plotting import Curves, plot_trajectory

        curves = Curves(self.t, self.x, self.z, *self.interval(), self.status != "ok")
        return plot_trajectory(self.model, self.log, curves, names)

    def __repr__(self) -> str:
        flagged = np.count_nonzero(self.status != "ok")
        return f"Trajectory({len(self)} samples of {list(self.model.states)}, {flagged} not ok)"
