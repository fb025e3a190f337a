"""The interface that all estimators share, and the way from a call to its ``Estimate``."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.estimators.method import Method
from mhe.estimators.reporting import Reporter
from mhe.estimators.stepping import Innovation, Record, Stepper
from mhe.files import PathName
from mhe.filtering.gate import Gate
from mhe.history.checkpoint import Format
from mhe.history.journal import Journal, place
from mhe.history.state import OK, Outcome, State
from mhe.history.timeline import Clock, Event, Read
from mhe.log import Log, reading_covariance, sample, table
from mhe.logs.reading import as_log
from mhe.model import values
from mhe.model.model import Model, Values
from mhe.results import Estimate, Trajectory
from mhe.runtime.compiler import Compiler

logger = logging.getLogger("mhe")


class Row(NamedTuple):
    """A row of a log as an estimator took it: its estimate, the state after it, and the steps since the row before."""

    estimate: Estimate
    state: State
    steps: Record


class Estimator:
    """Estimates a model's state from readings as they come. ``MHE``, ``EKF`` and ``UKF`` are its kinds.

    The prior holds at the first sample, before its measurement. A call that raises changes nothing.
    """

    def __init__(self, build: Callable[[Compiler], Method], jit: bool, gate: float | Gate | None, history: int) -> None:
        self._history, gate = values.count("history", history), gate if isinstance(gate, Gate | None) else Gate(gate)
        self._recipe, compiler = (build, jit, gate, history), Compiler(bool(jit))
        self._stepper = Stepper(build(compiler), gate, compiler)
        self._model, self._reporter = self._stepper.method.filter.model, Reporter(self._stepper, compiler)
        self._clock, self._state, self._journal = Clock(self._model), self._stepper.blank, Journal(self._stepper.blank)

    @property
    def model(self) -> Model:
        """The model estimated."""
        return self._model

    def update(self, y: Values, u: Values | None = None, t: float | None = None, R: Values | None = None) -> Estimate:
        """Take in a measurement, and return ``x(k|k)``.

        Args:
            y: A value per output, or a dict by name. NaN, or a name left out, is a missing reading.
            u: The input from this sample on, which ``output`` sees. By default the last one given. With
                a late reading only ``output`` sees it: past inputs are not changed.
            t: The time of the reading. A later time than the estimator's predicts up to it first. An earlier
                one is a late reading: the past is redone with it, and the estimate is for the estimator's time.
            R: The noise covariance of this reading, in place of the model's.
        """
        model, state = self._model, self._state
        y = sample("y", y, model.outputs, gaps=True)
        u = None if u is None else sample("u", u, model.inputs)
        R = None if R is None else values.sensor_covariance(R, model.v_names, DataError)
        t = None if t is None else values.number("t", t, error=DataError)
        if t is not None and t < state.t and not self._clock.same(t, state.t):
            return self._late(Read(t, u, y, R))
        return self._take(self._lead_up(state, y, state.u if u is None else u, t, R))

    def predict(self, u: Values | None = None, dt: float | None = None, Q: Values | None = None) -> Estimate:
        """Move to the next sample, and return ``x(k+1|k)``.

        Args:
            u: The input held over the interval. By default the last one given.
            dt: The interval's length. By default the model's.
            Q: A process noise covariance in place of the model's; like it, per the model's ``dt``.
        """
        model, state = self._model, self._state
        u = state.u if u is None else sample("u", u, model.inputs)
        dt = model.dt if dt is None else values.number("dt", dt, above=0, error=DataError)
        root = None
        if Q is not None:
            Q = values.covariance("Q", Q, model.w_names, model.drifts, DataError)
            root = values.lower_entries(values.lower_root(Q))
        now = 0.0 if math.isnan(state.t) else state.t
        return self._take(self._clock.moves(now, dt, now + dt, u, root))

    def run(
        self, y: Log | ArrayLike | Mapping[str, ArrayLike], u: Any = None, t: ArrayLike | None = None, R: Any = None
    ) -> Trajectory:
        """Start from the prior, and return ``x(k|k)`` for each row. The estimator is left at the last.

        Args:
            y: A ``Log``; a DataFrame, whose columns are found as by ``read_log``; or ``(samples, outputs)``.
            u: The inputs ``(samples, inputs)``, or one row for all. Row k holds from ``t[k]`` to ``t[k+1]``.
            t: The times ``(samples,)``. By default they lie the model's ``dt`` apart, from 0.
            R: Each reading's noise, in place of the model's: variances ``(samples, outputs)`` or a dict of them by
                name, which keep the model's correlation coefficients; matrices ``(samples, outputs, outputs)``; or one
                of these for all rows. NaN, or a name left out, stands for the model's value.
        """
        log, before = as_log(self._model, y, u, t, R), (self._state, self._journal)
        try:
            return Trajectory.from_estimates(self.iterate(log), log)
        except BaseException:
            self._state, self._journal = before
            raise

    def iterate(self, log: Log) -> Iterator[Estimate]:
        """Like ``run``, but yield each row's estimate as soon as it is known."""
        for y, u, t, R in self._begin(log):
            # The log's R is checked already, and checking it again would take longer than a filter's step.
            yield self.update(y, u, t) if R is None else self._take(self._lead_up(self._state, y, u, t, R))

    def forecast(self, steps: int, u: Any = None, dt: ArrayLike | None = None) -> Trajectory:
        """Return ``x(k+1|k)`` to ``x(k+steps|k)`` with their covariances, and leave the estimator as it is.

        Args:
            steps: The number of intervals.
            u: The inputs ``(steps, inputs)``, or one row for all. Row i leads to row i of the result. By default
                the last input is held.
            dt: The intervals' lengths ``(steps,)``, or one for all. By default the model's.
        """
        model, steps = self._model, values.count("steps", steps, 1, error=DataError)
        u = self._state.u if u is None else u
        inputs = None if u is None else table("u", u, model.inputs, steps)
        lengths = table("dt", model.dt if dt is None else dt, ("dt",), steps)[:, 0].tolist()
        before = self._state, self._journal
        try:
            rows = [self.predict(None if inputs is None else inputs[i], lengths[i]) for i in range(steps)]
        finally:
            self._state, self._journal = before
        # A log's row holds the input that follows its sample.
        following = None if inputs is None else np.vstack((inputs[1:], inputs[-1:]))
        unread = np.full((steps, len(model.outputs)), np.nan)
        return Trajectory.from_estimates(rows, Log(np.array([row.t for row in rows]), following, unread))

    def reset(self) -> None:
        """Forget all data, the clock and the last input, and go back to the prior."""
        self._state, self._journal = self._stepper.blank, Journal(self._stepper.blank)

    def save(self, path: PathName) -> None:
        """Write a checkpoint of plain arrays. The file at ``path`` is replaced only once the new one is whole."""
        self._format().write(path, self._state, self._journal)

    def restore(self, path: PathName) -> None:
        """Continue from a checkpoint that an estimator built the same way has saved.

        Raises:
            DataError: If the file is damaged, or is from another model or method. Nothing is changed then.
        """
        self._state, self._journal = self._format().read(path)

    def _format(self) -> Format:
        return Format(self._model, *self._stepper.method.stored(), self._stepper.blank)

    def _begin(self, log: Log) -> Iterator[tuple[Array, Array | None, float, Array | None]]:
        """Go back to the prior, and give each row's reading, input, time and ``R``."""
        log = as_log(self._model, log)
        self.reset()
        times = self._model.dt * np.arange(len(log)) if log.t is None else log.t
        self._clock.doubt(times)
        R = (reading_covariance(self._model, log, k) for k in range(len(log)))
        return zip(log.y, [None] * len(log) if log.u is None else log.u, times.tolist(), R, strict=True)

    def _lead_up(self, state: State, y: Array, u: Array | None, t: float | None, R: Array | None) -> list[Event]:
        """A reading, after the moves that bring the estimator to its time."""
        now = state.t
        if math.isnan(now):
            return [Read(t or 0.0, u, y, R)]
        if t is None or self._clock.same(t, now):
            return [Read(now if t is None or state.read else t, u, y, R)]
        return [*self._clock.moves(now, t - now, t, state.u, None), Read(t, u, y, R)]

    def _take(self, events: Iterable[Event], record: Record | None = None) -> Estimate:
        state, journal, outcome = self._state, self._journal, OK
        for event in events:
            state, step, innovation = self._stepper.apply(state, event, record)
            journal, outcome = journal.after(event, state, self._history), outcome.then(step)
        return self._commit(state, journal, outcome, innovation)

    def _late(self, late: Read) -> Estimate:
        """Go back to before a late reading, and do all again from there. The innovation is that of its row."""
        sees_input = self._stepper.needs_input[Read] is not None
        count, events, late = place(self._journal.whole().events, late, self._clock, self._history, sees_input)
        journal, unchanged = self._journal.rewound(count)
        state = journal.start
        for event in (*unchanged, *events):
            state, outcome, innovation = self._stepper.apply(state, event)
            journal = journal.after(event, state, self._history)
            if event is late:
                own, reported = outcome, innovation
        return self._commit(state, journal, own.then(outcome), reported, predicted=innovation is None)

    def _commit(
        self, state: State, journal: Journal, outcome: Outcome, innovation: Innovation | None, predicted: bool = False
    ) -> Estimate:
        shown = state
        if predicted or innovation is None:
            # Limits shape the prediction that is shown, but not the one that the next reading corrects.
            shown, step = self._stepper.restrain(state)
            outcome = outcome.then(step)
        estimate = self._reporter.estimate(shown, outcome, innovation)
        if estimate.message:
            level = logging.WARNING if estimate.status == "fallback" else logging.INFO
            logger.log(level, "t = %g, %s: %s", estimate.t, estimate.status, estimate.message)
        self._state, self._journal = state, journal
        return estimate

    def __getstate__(self) -> dict[str, Any]:
        parts = ("_stepper", "_model", "_reporter", "_clock")
        return {name: value for name, value in vars(self).items() if name not in parts}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        Estimator.__init__(self, *saved["_recipe"])
        vars(self).update(saved)


def recorded(estimator: Estimator, log: Log) -> Iterator[Row]:
    """Run over a log, for those who need the steps as they were taken: with gaps, halvings and the gate's choices."""
    for y, u, t, R in estimator._begin(log):
        steps: Record = []
        estimate = estimator._take(estimator._lead_up(estimator._state, y, u, t, R), steps)
        yield Row(estimate, estimator._state, steps)


def parts(estimator: Estimator) -> tuple[Method, Reporter]:
    """What an estimator's states are made and read by."""
    return estimator._stepper.method, estimator._reporter
