"""A whole log through a compiled estimator, with no Python for each row."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mhe.arrays import Array
from mhe.estimators.compiled import CompiledStepper
from mhe.estimators.memory import Memory, announce
from mhe.export.blueprint import NOTES
from mhe.history.journal import Journal
from mhe.history.timeline import Event, Read, between
from mhe.log import Log, completed, noises_read, reading_covariance
from mhe.results import Batch, batch_of

# C keeps Ctrl-C waiting, so it gets only so many rows at a time.
_ROWS = 512


def in_bulk(memory: Memory, log: Log, times: Array) -> Iterator[Batch]:
    """Take in a checked log from the prior. Only the rows that a late reading could reach go into the journal."""
    stepper, clock = memory.parts.stepper, memory.parts.clock
    assert isinstance(stepper, CompiledStepper)
    lengths = None if stepper.is_traced() else clock.intervals(times)
    journaled = max(len(log) - memory.history - 2, 0)
    k = 0
    while k < len(log):
        stop, done = min(k + _ROWS, journaled if k < journaled else len(log)), 0
        if lengths is not None and (image := stepper.native.image(memory.state)) is not None:
            rows = np.empty((stop - k, stepper.library.results.size))
            tables = (times, lengths, log.u, log.y)
            given = [None if it is None else np.ascontiguousarray(it[k:stop], float).tobytes() for it in tables]
            R = None if log.R is None else _covariances(memory, log, slice(k, stop)).tobytes()
            done = stepper.library.code.run_rows(stepper.native.address, image, stop - k, *given, R, rows.ctypes.data)
        if done:
            last = k + done - 1
            state = stepper.native.reached(times.item(last), _input(log, last), stepper.native.has_read())
            events = tuple(_events(memory, log, times, range(k, last + 1))) if k >= journaled else ()
            memory.journal = memory.journal.closed(events, state, memory.history) if events else Journal(state)
            memory.state, k = state, k + done
            yield _batch(stepper, rows[:done])
        if k < stop:
            own = reading_covariance(stepper.model, log, k)
            yield batch_of([memory.read(log.y[k].copy(), _input(log, k), times.item(k), own)])
            k += 1


def _input(log: Log, k: int) -> Array | None:
    return None if log.u is None else log.u[k].copy()


def _covariances(memory: Memory, log: Log, rows: slice) -> Array:
    assert log.R is not None
    model = memory.parts.model
    R = completed(model.R, log.R[rows], noises_read(model, log.y[rows]))
    return (R + R.swapaxes(1, 2)) / 2


def _events(memory: Memory, log: Log, times: Array, rows: range) -> Iterator[Event]:
    for k in rows:
        t = times.item(k)
        if k and (before := times.item(k - 1)) != t:
            yield from memory.parts.clock.moves(before, between(before, t), t, _input(log, k - 1), None)
        yield Read(t, _input(log, k), log.y[k].copy(), reading_covariance(memory.parts.model, log, k))


def _batch(stepper: CompiledStepper, rows: Array) -> Batch:
    model, places = stepper.model, stepper.library.results
    n, m, count = len(model.states), len(model.outputs), len(rows)
    own = {name: rows[:, place] for name, place in places.items()}
    notes, innovation = own["notes"][:, 0].astype(int), own["innovation"]
    kinds, first, kind = np.unique(notes, return_index=True, return_inverse=True)
    outcomes = [stepper.outcome(*it) for it in zip(kinds.tolist(), rows[first], strict=True)]
    status, message, solver = (np.array([it[i] for it in outcomes], object)[kind] for i in range(3))
    for k in np.flatnonzero(notes & ~NOTES["SOLVED"]).tolist():
        message[k] = stepper.outcome(notes.item(k), rows[k]).message
        announce(own["t"].item(k), status[k], message[k])
    stages, windows = stepper.library.stages, list[Any]()
    if stages:
        windows += list(own["window"][:, : stages * n].reshape(count, stages, n).copy())
        for k in np.flatnonzero(own["samples"] < stages).tolist():
            windows[k] = windows[k][: int(own["samples"].item(k))]
    arrays = {
        "x": own["x"],
        "P": own["P"].reshape(count, n, n),
        "t": own["t"][:, 0],
        "z": own["z"][:, : len(model.algebraic_states)],
        "innovation": innovation[:, :m],
        "innovation_std": innovation[:, m : 2 * m],
        "nis": innovation[:, -2],
        "log_likelihood": innovation[:, -1],
        "rejected": own["rejected"] != 0,
        "status": status.astype(str),
        "solver": solver.astype(str),
        "iterations": own["iterations"][:, 0].astype(int),
        "cost": own["cost"][:, 0],
        "_readings": own["readings"][:, 0],
    }
    return {name: it.copy() for name, it in arrays.items()} | {
        "message": list(message),
        "window": windows,
        "model": model,
    }
