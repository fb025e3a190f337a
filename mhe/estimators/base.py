"""The interface that all estimators share. It checks each call's arguments, and lets one call in at a time."""

import copy
import datetime
import math
import numbers
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mhe.arrays import Array
from mhe.errors import DataError, ModelError
from mhe.estimators.building import Build, Builder, Parts
from mhe.estimators.bulk import in_bulk
from mhe.estimators.compiled import CompiledStepper
from mhe.estimators.memory import Memory
from mhe.estimators.stepping import Record
from mhe.export.folder import write
from mhe.export.names import require_prefix
from mhe.files import PathName
from mhe.filtering.gate import Gate
from mhe.history.checkpoint import Format
from mhe.history.journal import Journal
from mhe.history.state import OK, State
from mhe.history.timeline import Jump
from mhe.log import Log, reading_covariance, sample, table
from mhe.logs.reading import as_log
from mhe.model import values
from mhe.model.model import Model, Values, require_model
from mhe.results import Estimate, Trajectory
from mhe.runtime.compiler import Target

Time = float | datetime.date | np.datetime64

# Names that users of other libraries assign to, and what does that here.
_INSTEAD = {
    name: remedy
    for names, remedy in {
        "x P x0 P0 state std": "Call reset(x0, P0) to start from a new prior, or jump(change, P) to add to the state.",
        "model parameters Q Qc R bounds lower upper dt": "Call switch(estimator.model.replace(...)).",
        "t u y": "Pass it to update or predict.",
        "horizon arrival_cost solver loss gate history jit constrain": "Build a new estimator, and call its reset.",
    }.items()
    for name in names.split()
}


class Row(NamedTuple):
    """A row of a log as an estimator took it: its estimate, the state after it, and the intervals that led to it."""

    estimate: Estimate
    state: State
    steps: Record


class Estimator:
    """The interface that ``MHE``, ``EKF`` and ``UKF`` share. It estimates a model's state as measurements arrive.

    The prior ``x0``, ``P0`` describes the state at the first sample, before its measurement. A call that raises an
    exception leaves the estimator unchanged. Calls from several threads are safe, and run one at a time.
    """

    def __init__(self, model: Model, build: Build, jit: bool, gate: float | Gate | None, history: int) -> None:
        history, gate = values.count("history", history), gate if isinstance(gate, Gate | None) else Gate(gate)
        builder = Builder(build, jit, gate)
        blank = (parts := builder.parts(model)).stepper.blank
        self._memory, self._lock = Memory(builder, history, parts, blank, Journal(blank)), threading.RLock()

    @property
    def model(self) -> Model:
        """The model estimated."""
        return self._memory.parts.model

    def update(self, y: Values, u: Values | None = None, t: Time | None = None, R: Values | None = None) -> Estimate:
        """Correct the state with a measurement, and return the filtered estimate ``x(k|k)``.

        Args:
            y: A value per output, or a dict by name. NaN, or a name left out, is a missing reading.
            u: The input that is applied from this sample on, and that the model's ``output`` is evaluated with. By
                default it is the last one given. A late reading uses it only in ``output``, and changes no past input.
            t: The time of the reading, by default the estimator's present time. If it is later, the estimator first
                predicts up to it. If it is earlier, this is a late reading: the steps since then are repeated with it,
                and the estimate returned is still for the present time. A date is converted to seconds since 1970,
                so the model's time must then be in seconds.
            R: The noise covariance of this reading, in place of the model's.
        """
        with self._lock:
            model = self._memory.parts.model
            y = sample("y", y, model.outputs, gaps=True)
            u = None if u is None else sample("u", u, model.inputs)
            R = None if R is None else values.sensor_covariance(R, model.v_names, DataError)
            return self._memory.read(y, u, None if t is None else self._memory.time(t), R)

    def predict(self, u: Values | None = None, dt: float | None = None, Q: Values | None = None) -> Estimate:
        """Advance to the next sample, and return the prediction ``x(k+1|k)``.

        Args:
            u: The input, which is held constant over the interval. By default it is the last one given.
            dt: The length of the interval, by default the model's ``dt``. A ``step`` model needs a multiple of that.
            Q: A process noise covariance to use for this interval in place of the model's. Like the model's, it is
                the covariance over the model's ``dt``, and is scaled to the length of the interval.
        """
        with self._lock:
            memory, root = self._memory, None
            model, state = memory.parts.model, memory.state
            u = state.u if u is None else sample("u", u, model.inputs)
            dt = model.dt if dt is None else values.number("dt", dt, above=0, error=DataError)
            if Q is not None:
                Q = values.covariance("Q", Q, model.w_names, model.drifts, DataError)
                root = values.lower_entries(values.lower_root(Q))
            now = 0.0 if math.isnan(state.t) else state.t
            return memory.take(memory.parts.clock.moves(now, dt, now + dt, u, root))

    def run(
        self, y: Log | ArrayLike | Mapping[str, ArrayLike], u: Any = None, t: ArrayLike | None = None, R: Any = None
    ) -> Trajectory:
        """Estimate a whole log from the prior on, and return ``x(k|k)`` for each row.

        The estimator is left at the last row, so ``update`` or ``forecast`` can continue from there.

        Args:
            y: A ``Log``; a DataFrame, whose columns are found as ``read_log`` finds them; or an array of measurements
                ``(samples, outputs)``, with NaN for a missing reading.
            u: The inputs ``(samples, inputs)``, or one row for all samples. Row k acts from ``t[k]`` to ``t[k+1]``.
            t: The times ``(samples,)``. By default they start at 0 and lie ``dt`` apart. Dates are converted to
                seconds since the first one.
            R: The measurement noise of each row, in place of the model's. Give variances ``(samples, outputs)`` or a
                dict of them by name, which keep the model's correlation coefficients; matrices
                ``(samples, outputs, outputs)``; or one row or matrix for all samples. NaN, or a name left out, stands
                for the model's value.
        """
        with self._undone(always=False):
            log = as_log(self.model, y, u, t, R)
            if isinstance(self._memory.parts.stepper, CompiledStepper) and not self._overrides("update", "iterate"):
                return Trajectory._from_batches(in_bulk(self._memory, log, self._start(log)), log)
            return Trajectory.from_estimates(self.iterate(log), log)

    def iterate(self, log: Log) -> Iterator[Estimate]:
        """Like ``run``, but yield each row's estimate as soon as it is known."""
        overridden = self._overrides("update")
        for y, u, t, R in self._begin(log):
            if R is None:
                yield self.update(y, u, t)
            elif overridden:
                yield self.update(y, u, t, R)
            else:
                # The log's R is checked already, and checking it again would take longer than a filter's step.
                with self._lock:
                    estimate = self._memory.read(y, u, t, R)
                yield estimate

    def forecast(self, steps: int, u: Any = None, dt: ArrayLike | None = None) -> Trajectory:
        """Return ``x(k+1|k)`` to ``x(k+steps|k)`` with their covariances, and leave the estimator as it is.

        Args:
            steps: The number of intervals to predict.
            u: The inputs ``(steps, inputs)``, or one row for all. Row i is applied over the interval that ends at
                row i of the result. By default the last input is held.
            dt: The lengths of the intervals ``(steps,)``, or one for all. By default it is the model's ``dt``.
        """
        with self._undone(always=True):
            model, steps = self.model, values.count("steps", steps, 1, error=DataError)
            u = self._memory.state.u if u is None else u
            inputs = None if u is None else table("u", u, model.inputs, steps)
            lengths = table("dt", model.dt if dt is None else dt, ("dt",), steps)[:, 0].tolist()
            rows = [self.predict(None if inputs is None else inputs[i], lengths[i]) for i in range(steps)]
        # A log's row holds the input that follows its sample.
        following = None if inputs is None else np.vstack((inputs[1:], inputs[-1:]))
        unread = np.full((steps, len(model.outputs)), np.nan)
        return Trajectory.from_estimates(rows, Log(np.array([row.t for row in rows]), following, unread))

    def reset(self, x0: Values | None = None, P0: Values | None = None) -> None:
        """Forget all measurements, inputs and the time, and start again from a prior.

        If the next call is ``run``, it starts from this prior too. Later runs start from the model's.

        Args:
            x0: The mean of the state at the next sample, before its measurement. By default the model's.
            P0: The covariance of that prior. By default the model's.
        """
        with self._lock:
            model, stepper = self.model, self._memory.parts.stepper
            if x0 is None and P0 is None:
                self._memory.begin(stepper.blank)
                return
            own = len(model.states) - len(model.unknowns)
            means, variances = (
                dict(zip(model.unknowns, it[own:], strict=True)) for it in (model.x0, model.P0.diagonal())
            )
            x0 = values.vector("x0", model.x0 if x0 is None else x0, model.states, means, DataError)
            values.normalize("x0", x0, model.equations.quaternions, model.states, DataError)
            P0 = model.P0 if P0 is None else values.covariance("P0", P0, model.states, variances, DataError)
            self._memory.begin(stepper.start(x0, values.lower_root(P0)))

    def jump(self, change: Values, P: Values | None = None) -> Estimate:
        """Add an instant change to the state, such as a dose or a refill, and return the estimate just after it.

        Args:
            change: A value per state, or a dict in which the states left out do not change.
            P: The covariance of the change, which by default is exact. A single number is the variance of each state
                that ``change`` gives a value for.
        """
        with self._lock:
            model, state = self.model, self._memory.state
            return self._memory.take([Jump(state.t, state.u, *_jump(model, change, 0 if P is None else P))])

    def switch(self, model: Model) -> None:
        """Continue from the present estimate with another model, which has the same states, inputs and outputs.

        MHE starts a new window, with the present estimate as its prior. A switch is fast if only the values of the
        parameters, noises, bounds, delays or sensor ranges differ. If the form of the equations differs too, as when a
        state gains a bound, the estimator is built again, and under ``jit`` compiled again.
        """
        require_model(model)
        with self._lock:
            for what in ("states", "inputs", "outputs"):
                if (new := getattr(model, what)) != (old := getattr(self.model, what)):
                    raise ModelError(
                        f"The new model's {what} are {values.listed(new)}, but switch needs the same as before: "
                        f"{values.listed(old)}. For others, build a new estimator."
                    )
            if model is not self.model:
                self._memory.switch(self._memory.builder.parts(model))

    def save(self, path: PathName) -> None:
        """Write a checkpoint for ``restore``. A file at ``path`` is replaced only once the new one is complete."""
        with self._lock:
            self._format().write(path, self._memory.state, self._memory.journal)

    def restore(self, path: PathName) -> None:
        """Continue from a checkpoint. The estimator that saved it must have had the same model and settings.

        Raises:
            DataError: If the file is damaged, or is from another model or method. Nothing is changed then.
        """
        with self._lock:
            self._memory.state, self._memory.journal = self._format().read(path)

    def export(self, folder: PathName, name: str = "estimator") -> None:
        """Write the whole estimator as C99 that needs only libm, with a CMake file and an example program.

        The C code starts from the model's prior or, directly after a ``reset``, from the prior given there. An exported
        MHE always uses the ``riccati`` solver, whichever one it uses in Python.

        Args:
            folder: Where to write. It is created if needed. Only the files of an earlier export are replaced.
            name: The name of the C type and of its files, and the prefix of its functions.

        Raises:
            ModelError: If some part cannot be exported. The message names it, and no file is written.
        """
        require_prefix(name)
        with self._lock:
            memory, parts = self._memory, self._memory.parts
            blueprint = memory.builder.blueprint(parts.model, Target.EXPORT)
            prior = memory.state if memory.untouched else parts.stepper.blank
            write(folder, name, blueprint, parts.stepper.method.filter, prior, parts.reporter.estimate(prior, OK, None))

    def _overrides(self, *methods: str) -> bool:
        """Whether a subclass has its own version of any of these. It may count on that being called for each row."""
        return any(getattr(getattr(self, it), "__func__", None) is not getattr(Estimator, it) for it in methods)

    def _format(self) -> Format:
        stepper = self._memory.parts.stepper
        return Format(stepper.model, *stepper.method.stored(), stepper.blank)

    def _begin(self, log: Log) -> Iterator[tuple[Array, Array | None, float, Array | None]]:
        """Go back to the prior, and give each row's reading, input, time and ``R``."""
        with self._lock:
            model, log = self.model, as_log(self.model, log)
            times = self._start(log)
        R = [None] * len(log) if log.R is None else (reading_covariance(model, log, k) for k in range(len(log)))
        return zip(log.y, [None] * len(log) if log.u is None else log.u, times.tolist(), R, strict=True)

    def _start(self, log: Log) -> Array:
        """Go back to the prior, and give the times of a log that ``as_log`` has checked."""
        if not self._memory.untouched:
            self.reset()
        times = self.model.dt * np.arange(len(log)) if log.t is None else log.t
        self._memory.parts.clock.doubt(times)
        return times

    @contextmanager
    def _undone(self, always: bool) -> Iterator[None]:
        """Several calls as one, which are taken back if they raise, or else ``always``."""
        with self._lock:
            memory, kept = self._memory, False
            before = memory.parts, memory.state, memory.journal
            try:
                yield
                kept = not always
            finally:
                if not kept:
                    memory.parts, memory.state, memory.journal = before

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _INSTEAD:
            raise AttributeError(f"Assigning to {name} would not reach the estimator. {_INSTEAD[name]}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            memory = self._memory
            plain = copy.copy(memory.builder), memory.history, self.model, memory.state, memory.journal
        return vars(self) | {"_memory": plain, "_lock": None}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        builder, history, model, *rest = saved["_memory"]
        memory = Memory(builder, history, builder.parts(model), *rest)
        vars(self).update(saved, _memory=memory, _lock=threading.RLock())


def _jump(model: Model, change: Any, P: Any) -> tuple[Array, Array]:
    """The checked change, and a root of its covariance."""
    names, unknowns = model.states, dict.fromkeys(model.unknowns, 0.0)
    if isinstance(change, Mapping) and isinstance(P, numbers.Real):
        P = dict.fromkeys(change, P)
    if isinstance(change, numbers.Real) and len(names) - len(unknowns) > 1:
        raise DataError(f"change needs a value for each of: {values.listed(names)}; or a dict by name.")
    change, P = ({**dict.fromkeys(names, 0.0), **it} if isinstance(it, Mapping) else it for it in (change, P))
    change = values.vector("change", change, names, unknowns, DataError)
    return change, values.lower_root(values.covariance("P", P, names, unknowns, DataError))


def recorded(estimator: Estimator, log: Log) -> Iterator[Row]:
    """Run over a log, for those who need the intervals as they were crossed: with gaps, halvings and levels."""
    for y, u, t, R in estimator._begin(log):
        steps: Record = []
        estimate = estimator._memory.read(y, u, t, R, steps)
        yield Row(estimate, estimator._memory.state, steps)


def parts(estimator: Estimator) -> Parts:
    """What an estimator's states are made and read by."""
    return estimator._memory.parts


def hand_over(estimator: Estimator, successor: Estimator) -> None:
    """Go on from the present estimate by the successor's method and model, until the next ``switch``."""
    estimator._memory.switch(parts(successor))
