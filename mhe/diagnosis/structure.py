"""What the model itself allows: which states the sensors can see, and whether linearising it is fair."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from mhe.accuracy import depends
from mhe.algebra.kalman import Linearized
from mhe.algebra.system import Interval, Reading, System
from mhe.arrays import Array, Flags
from mhe.diagnosis.finding import SMOOTHED, Finding
from mhe.errors import NotFiniteError, SolverError
from mhe.filtering.kernels import Prediction
from mhe.filtering.prediction import FlowFilter
from mhe.history.timeline import Clock
from mhe.integration.delays import Line
from mhe.log import Log
from mhe.model.model import Model
from mhe.model.values import listed, lower_root
from mhe.runtime.compiler import Compiler
from mhe.runtime.kernel import Kernel

# A direction is unseen if it shows this much less than the clearest one, with each state in its own best unit.
_UNSEEN = 1e-8
# Sensitivities that have grown this much would drown the others in rounding errors.
_MOST_GROWTH = 1e5
_DRAWS = 200


class Start(NamedTuple):
    """A state and its covariance at a row of the log."""

    row: int
    x: Array
    P: Array


class Structure:
    """The model under a log's times, inputs and gaps. ``log`` must have ``t`` and ``u``; ``z`` is a DAE's branch."""

    def __init__(self, model: Model, log: Log, z: Array | None = None) -> None:
        assert log.t is not None
        assert log.u is not None
        self._model, self._t, self._y = model, log.t, log.y
        self._u = Line(model.delays, model.dt, equations := model.following).along(log.t, log.u)
        if z is not None and equations.guesses:
            self._u[:, equations.inputs : equations.weight] = z
        system = System(model, compiler := Compiler(False))
        self._filter, self._clock, self._step = FlowFilter(system, Linearized(), compiler), Clock(model), _step(system)
        x, reading = ca.SX.sym("x", system.n), system.reading.symbol("reading")
        residual, H, root = system.linear_output(x, Reading(**system.reading.unpack(reading)))
        self._output = Kernel("output", [x, reading], [-residual, H, ca.sum2(root**2)])
        g = ca.vertcat(0, equations.equalities(x, u := ca.SX.sym("u", system.nu)))
        self._equalities = Kernel("equalities", [x, u], [ca.vec(ca.jacobian(g, x).T)])

    def observability(self, starts: Sequence[Start], length: int) -> Iterator[Finding]:
        """A state counts as seen if the ``length`` samples after any one start determine it."""
        # A constant that is known exactly needs no sensor.
        free = np.any([start.P.diagonal() > 0 for start in starts], axis=0) | self._disturbed()
        states = np.array(self._model.states)
        verdicts = [
            _unseen(root[:, free]) for start in starts if (root := self._information(start, length)) is not None
        ]
        if not verdicts:
            text = "The model is undefined where it was tried, so nothing can be said of its sensors."
            yield Finding("problem", "observability", text, "Check x0, the bounds and the inputs.")
            return
        hidden, tangled = np.zeros((2, len(states)), dtype=bool)
        hidden[free], tangled[free] = np.all(verdicts, axis=0)
        lasting = self._lasting(tangled)
        if names := tuple(states[lasting & hidden].tolist()):
            text = f"The sensors cannot see {listed(names)}: no reading depends on it, so it is unobservable."
            remedy = (
                "Its estimate rests on the model alone, and loses its first error only if it is stable. "
                "Measure it or something that it acts on; vary the inputs; or take it out of the estimate."
            )
            yield Finding("problem", "observability", text, remedy, names)
        if names := tuple(states[lasting & ~hidden].tolist()):
            text = f"The sensors cannot tell {listed(names)} apart: a mix of them is unobservable."
            remedy = "Add a sensor, vary the inputs, or fix one of them at a known value."
            yield Finding("problem", "observability", text, remedy, names)
        if not lasting.any():
            but = f" but {listed(states[tangled])}, which the model gives from earlier samples" if tangled.any() else ""
            yield Finding("ok", "observability", f"The sensors can see every state{but}.")

    def _lasting(self, unseen: Flags) -> Flags:
        """Those whose doubt outlasts a few steps. A delay's does not: each step overwrites it with what is known."""
        equations = self._model.equations
        if not equations.continuous:
            feeds = depends(equations.dynamics)
            for _ in range(len(unseen)):
                unseen = unseen & feeds[:, unseen].any(axis=1)
        return unseen

    def _disturbed(self) -> Flags:
        """The states that have dynamics, or noise of their own."""
        model = self._model
        x, u, w = model.equations.dynamics.sx_in()
        change = model.equations.dynamics(x, u, w) - (0 if model.equations.continuous else x)
        noise = ca.diag(model.equations.noise(x, u))
        added = model.equations.split_noise(noise)[1]
        return np.array([not (change[i].is_zero() and added[i].is_zero()) for i in range(x.numel())])

    def _information(self, start: Start, length: int) -> Array | None:
        """A root of the observability Gramian, along the noiseless path from ``start``.

        Along the estimates, which jump at each reading, even an unobservable model would seem observable.
        """
        x, scale, rows = start.x, np.sqrt(np.where(self._model.P0.diagonal() > 0, self._model.P0.diagonal(), 1)), []
        sensitivity = np.diag(scale)
        try:
            for k in range(start.row, min(start.row + length, len(self._t))):
                for prediction in self._intervals(x, k) if k > start.row else ():
                    x, A, _ = self._step(x, _with_level(prediction))
                    sensitivity = np.reshape(A, (len(x), len(x))).T @ sensitivity
                _, H, noise = self._output(x, self._filter.reading(self._y[k], self._u[k]))
                rows.append(np.reshape(H, (len(x), -1)).T / np.sqrt(noise + (noise == 0))[:, None] @ sensitivity)
                G = self._equalities(x, self._u[k])[0].reshape(-1, len(x))
                rows[-1] = np.vstack(
                    (rows[-1], G / (np.linalg.norm(G * scale, axis=1)[:, None] + 1e-300) @ sensitivity)
                )
                if len(rows) > len(x) and np.abs(np.linalg.eigvals(sensitivity / scale)).max() > _MOST_GROWTH:
                    break
        except (SolverError, NotFiniteError):
            pass  # Left to itself, a model may run away. What it showed until then still counts.
        return np.linalg.qr(np.vstack([*rows, np.zeros((len(x), len(x)))])).R if rows else None

    def _intervals(self, x: Array, k: int) -> Iterator[Prediction]:
        """Those that lead into row ``k``, each with the integrator that suits it."""
        belief, start, end = self._filter.prior.copy(), float(self._t[k - 1]), float(self._t[k])
        belief[self._filter.layout["mean"]] = x
        for move in () if self._clock.same(start, end, 0) else self._clock.moves(start, end - start, end, None, None):
            prediction = self._filter.predict(belief, 0, self._u[k - 1], move.dt, None)
            if prediction is None:
                raise NotFiniteError
            yield prediction

    def linearity(self, starts: Sequence[Start]) -> Iterator[Finding]:
        """Push draws from each covariance through the model, and see how much of their spread its slopes miss."""
        shares = [share for start in starts if (share := self._lost(start)) is not None]
        if not shares:
            return
        labels = itertools.chain(self._model.outputs, self._model.states)
        lost = {name: share for name, share in zip(labels, np.median(shares, axis=0), strict=True) if share > 0.5}
        if lost:
            text = f"Linearisation loses most of the variance of {listed(f'{n} ({s:.0%})' for n, s in lost.items())}."
            remedy = f"The covariance may be too small. Narrow P0, use {SMOOTHED}, or compare with the UKF."
            yield Finding("note", "linearity", text, remedy, tuple(lost))

    def _lost(self, start: Start) -> Array | None:
        x, k = start.x, min(start.row, len(self._t) - 2)
        steps = np.random.default_rng(0).standard_normal((_DRAWS, len(x))) @ lower_root(start.P).T
        steps = np.clip(x + steps, self._model.lower, self._model.upper) - x
        try:
            reading = self._filter.reading(
                np.nan_to_num(self._model.following.output(x, self._u[k], 0).full().ravel()), self._u[k]
            )
            maps = [(self._output, reading), *((self._step, _with_level(it)) for it in self._intervals(x, k + 1))]
            shares = []
            for kernel, data in maps[:2]:
                centre, slope, noise = kernel(x, data)
                linear = steps @ np.reshape(slope, (len(x), -1))
                missed = np.var([kernel(x + step, data)[0] - centre for step in steps] - linear, axis=0)
                shares.append(missed / np.maximum(missed + linear.var(axis=0) + noise, 1e-24 * centre**2 + 1e-300))
        except (SolverError, NotFiniteError):
            return None
        return np.concatenate(shares) if len(shares) == 2 else None


def _step(system: System) -> Kernel:
    """A state, and an interval with its level, to the next state, its slope, and the variances of the noise."""
    x, packed = system.kind.sym("x", system.n), system.kind.sym("interval", system.interval.size + 1)
    interval = Interval(**system.interval.unpack(packed[:-1]))
    ahead, A, G = system.at(packed[-1]).linear_step(x, interval, ca.DM.zeros(system.nw))
    return Kernel("step", [x, packed], [ahead, A, ca.sum2((G @ interval.root) ** 2)])


def _with_level(prediction: Prediction) -> Array:
    return np.append(prediction.interval, prediction.choice.level)


def _unseen(root: Array) -> tuple[Array, Array]:
    """The states that no reading depends on; and those that have a part in any unseen direction."""
    sizes = np.linalg.norm(root, axis=0)
    hidden = sizes <= 1e-14 * sizes.max(initial=0)
    _, strengths, directions = np.linalg.svd(root / np.where(hidden, np.inf, sizes))
    return hidden, hidden | (np.linalg.norm(directions[strengths < _UNSEEN], axis=0) > 1e-3)
