"""An estimator's memory as a file of plain arrays. ``docs/checkpoints.md`` describes the format."""

import copy
import io
import itertools
import json
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mhe.arrays import Array
from mhe.errors import DataError
from mhe.files import PathName, drafts, replacing
from mhe.history.journal import Journal
from mhe.history.state import State
from mhe.history.timeline import Event, Jump, Move, Read
from mhe.integration.flow import LADDER
from mhe.integration.schemes import RK4, Radau
from mhe.model.model import Model
from mhe.runtime.layout import Layout

Remembered = tuple[State, Journal]

VERSION = 4
_FORMAT = "mhe checkpoint"
_SINCE_4 = ("delays", "saturation", "quaternions")
# The levels that are at least as accurate as those of versions 1 and 2.
_LEVELS = np.array([LADDER.index(it) for it in (*map(RK4, (1, 2, 4, 8, 16, 32)), *map(Radau, (4, 16, 64)))])


@dataclass(frozen=True)
class Format:
    """The checkpoints of one estimator.

    ``method`` has the settings that give its state a meaning. ``layouts`` names the columns of each packed
    array, so that the file does not depend on their order. ``blank`` is a state with the right shapes.
    """

    model: Model
    method: Mapping[str, Any]
    layouts: Mapping[str, Layout]
    blank: State

    def arrays(self, state: State, journal: Journal) -> dict[str, Array]:
        start, events = journal.since_switch()
        arrays = self._constants | _event_arrays(self.model, events)
        for prefix, each in (("now", state), ("start", start)):
            arrays |= {f"{prefix}/{name}": array for name, array in self._fields(each)}
        return arrays

    def write(self, path: PathName, state: State, journal: Journal, others: dict[str, Array] | None = None) -> None:
        """``others`` are further members of the file, which ``read`` passes over."""
        arrays = (others or {}) | self.arrays(state, journal)
        np.savez(content := io.BytesIO(), allow_pickle=False, **arrays)  # It seeks, which a stream may not follow.
        with replacing(path) as file:
            file.write(content.getbuffer())

    def read(self, path: PathName, within: str = "") -> Remembered:
        """``within`` begins the names of the members to read."""
        arrays = {name.removeprefix(within): it for name, it in members(path).items() if name.startswith(within)}
        try:
            self._require_match(path, header := json.loads(str(arrays["header"])), arrays)
            if header["version"] < 3:
                arrays |= self._migrated(arrays)
            if header["version"] < 4:
                arrays |= self._without_jumps_or_delays()
            return self._state(arrays, "now"), Journal(self._state(arrays, "start"), _events(self.model, arrays))
        except DataError:
            raise
        except (ValueError, LookupError, TypeError, RuntimeError) as error:
            raise _damaged(path, error) from None

    @cached_property
    def _constants(self) -> dict[str, Array]:
        header = {"format": _FORMAT, "version": VERSION, **self._identity()}
        numbers = _fingerprint(self.model, *_probes(self.model))
        return {"header": np.array(json.dumps(header))} | {f"model/{name}": it for name, it in numbers.items()}

    def _identity(self) -> dict[str, Any]:
        names = ("states", "inputs", "outputs", "algebraic_states", "noises", "output_noises", "angles")
        kind: dict[str, Any] = {"continuous": self.model.equations.continuous, "Qc": self.model.equations.white}
        # The file holds levels of the default integrator.
        kind["integrator"] = repr(self.model.integrator)
        kind |= {name: _listed(getattr(self.model, name)) for name in _SINCE_4}
        return {"model": {name: list(getattr(self.model, name)) for name in names} | kind, "method": dict(self.method)}

    def _require_match(self, path: PathName, header: dict[str, Any], arrays: Mapping[str, Array]) -> None:
        if header["format"] != _FORMAT:
            raise ValueError(header["format"])
        if (version := header["version"]) not in range(1, VERSION + 1):
            raise DataError(f"{path} has format version {version}; this mhe reads up to {VERSION}. Upgrade mhe.")
        remedy = "Restore it on an estimator built the same way."
        if version < 4:
            header["model"] |= {name: [] for name in _SINCE_4}
            arrays = {**arrays, "model/equalities": np.zeros((len(arrays["model/x"]), 0))}
        # Only what the file records is compared, so that a setting added later does not shut out older files.
        for part, here in json.loads(json.dumps(self._identity())).items():
            for name, saved in header[part].items():
                if here.get(name) != saved:
                    difference = f"{name} is {saved!r} there and {here.get(name)!r} here"
                    raise DataError(f"{path} is from another {part}: {difference}. {remedy}")
        for name, value in _fingerprint(self.model, arrays["model/x"], arrays["model/u"]).items():
            saved = arrays[f"model/{name}"]
            if saved.shape != value.shape or not np.allclose(saved, value, rtol=1e-9, atol=0, equal_nan=True):
                raise DataError(f"{path} is from another model: it differs in {name}. {remedy}")

    def _migrated(self, arrays: Mapping[str, Array]) -> dict[str, Array]:
        """What versions 1 and 2 lack starts afresh. Levels are renumbered, and a DAE's inputs get its guesses."""
        lacking = ["doubt", "missed", "mark", *["arrival/memory"] * (self.method.get("arrival_cost") == "smoothed")]
        guesses, changes = self.model.following.guesses, {}
        for prefix, (name, fresh) in itertools.product(("now", "start"), self._fields(self.blank)):
            saved = arrays.get(key := f"{prefix}/{name}", np.zeros(0))
            if name in lacking and not saved.size:
                changes[key] = fresh
            elif name in ("level", "data/level"):
                changes[key] = _LEVELS[saved.astype(int)]
            elif name in ("data/reading/u", "data/interval/u"):
                changes[key] = np.hstack((saved, np.tile(guesses, (len(saved), 1))))
        return changes

    def _without_jumps_or_delays(self) -> dict[str, Array]:
        """What version 4 has added."""
        fields = [it for it in self._fields(self.blank) if it[0] in ("past", "data/ends", "data/jump", "data/J")]
        return _jump_arrays(self.model, ()) | {f"{at}/{name}": it for at in ("now", "start") for name, it in fields}

    def _fields(self, state: State) -> Iterator[tuple[str, Array]]:
        """Each array of the file. Those of packed arrays are views, so they can be filled as well as read."""
        yield from (
            (name, np.asarray(getattr(state, name), float))
            for name in ("t", "read", "level", "missed", "streaks", "mark", "past")
        )
        yield "u", np.full(len(self.model.inputs), np.nan if state.u is None else state.u)
        yield from self._columns("belief", state.belief)
        if state.window:
            for name in ("arrival", "data", "iterate", "memory"):
                yield from self._columns(name, getattr(state.window, name))
            yield "doubt", state.window.schedule

    def _columns(self, name: str, array: Array) -> Iterator[tuple[str, Array]]:
        if name not in self.layouts:
            # The model's numbers, which end each u, are not stored: the model that restores the file has them.
            yield name, array[..., : self.model.following.dynamics.numel_in(1)] if name.endswith("/u") else array
            return
        for field, place in self.layouts[name].items():
            yield from self._columns(f"{name}/{field}", array[..., place])

    def _state(self, arrays: Mapping[str, Array], prefix: str) -> State:
        state = copy.deepcopy(self.blank)
        state.past = np.zeros((len(arrays[f"{prefix}/past"]), state.past.shape[1]))
        fields = dict(self._fields(state))
        for name, field in fields.items():
            saved = arrays[f"{prefix}/{name}"]
            if name == "memory" and saved.shape != field.shape:
                continue  # It is only a warm start, and another solver's.
            if saved.shape != field.shape or not (name in ("t", "u") or np.isfinite(saved).all()):
                raise ValueError(f"{prefix}/{name}")
            field[...] = saved
        t, read, level, missed = (fields[name].item() for name in ("t", "read", "level", "missed"))
        return replace(state, t=t, u=_or_none(fields["u"]), read=bool(read), level=int(level), missed=bool(missed))


def members(path: PathName) -> dict[str, Array]:
    """All arrays of the file. Each is read to its end before NumPy sees it, as only then is its checksum compared."""
    content = Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            found = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
        # No checksum covers the directory, where damage can hide members. The record after it has their number.
        if len(found) != int.from_bytes(content[content.rindex(b"PK\5\6") + 10 :][:2], "little"):
            raise ValueError("members are missing")
        return {name: np.lib.format.read_array(member, allow_pickle=False) for name, member in found.items()}
    except Exception as error:  # Each decompressor has errors of its own, and NumPy's parser of headers has more.
        raise _damaged(path, error) from None


def _damaged(path: PathName, error: Exception) -> DataError:
    hint = "".join(f" A save was cut short, and its draft {it} may be whole: try that." for it in drafts(path)[:1])
    return DataError(f"{path} is truncated or damaged, or is not a checkpoint ({error!r:.100}).{hint}")


def settings(option: object) -> dict[str, Any]:
    """The plain fields of a dataclass, such as an arrival cost's or a loss's."""
    fields = vars(option) if is_dataclass(option) else {}
    return {name: value for name, value in fields.items() if isinstance(value, bool | int | float | str | None)}


def _listed(value: Any) -> list[str]:
    return [repr(entry) for entry in (value.items() if isinstance(value, Mapping) else value)]


def _probes(model: Model) -> tuple[Array, Array]:
    """A few uneven points around the prior, at which two models that differ are all but sure to show it."""
    rng, spread = np.random.default_rng(0), np.sqrt(model.P0.diagonal()) + 0.1 * np.abs(model.x0)
    x = model.x0 + np.where(spread > 0, spread, 1) * rng.uniform(-1, 1, (8, len(model.states)))
    return np.clip(x, model.lower, model.upper), rng.uniform(0.1, 1, (8, len(model.inputs)))


def _fingerprint(model: Model, x: Array, u: Array) -> dict[str, Array]:
    numbers = {"x": x, "u": u, "dt": np.array(model.dt), "x0": model.x0, "P0": model.P0, "R": model.R}
    numbers["bounds"] = np.array([model.lower, model.upper])
    for name in ("dynamics", "output", "noise", "constraints", "soft_constraints", "equalities"):
        function = getattr(model.equations, name)
        noise = [0.1] * (function.n_in() - 2)
        values = [function(*point, *noise).full().ravel() for point in zip(x, u, strict=True)]
        numbers["Q" if name == "noise" else name] = np.array(values)
    return numbers


def _event_shapes(model: Model) -> dict[str, tuple[int, ...]]:
    nw, nv = len(model.w_names), len(model.v_names)
    vectors = {"u": len(model.inputs), "y": len(model.outputs), "root": nw * (nw + 1) // 2}
    return {"t": (), "dt": (), "R": (nv, nv)} | {name: (size,) for name, size in vectors.items()}


def _event_arrays(model: Model, events: tuple[Event, ...]) -> dict[str, Array]:
    arrays = _jump_arrays(model, events)
    for name, shape in _event_shapes(model).items():
        arrays[f"events/{name}"] = column = np.full((len(events), *shape), np.nan)
        for k, event in enumerate(events):
            if (value := getattr(event, name, None)) is not None:
                column[k] = value
    return arrays


def _jump_arrays(model: Model, events: tuple[Event, ...]) -> dict[str, Array]:
    jumps, n = {k: it for k, it in enumerate(events) if isinstance(it, Jump)}, len(model.states)
    return {
        "jumps/row": np.array(list(jumps), float),
        "jumps/change": np.reshape([it.change for it in jumps.values()], (-1, n)),
        "jumps/root": np.reshape([it.spread for it in jumps.values()], (-1, n, n)),
    }


def _events(model: Model, arrays: Mapping[str, Array]) -> tuple[Event, ...]:
    count = len(arrays["events/t"])
    columns = {
        name: arrays[f"events/{name}"].astype(float).reshape(count, *shape)
        for name, shape in _event_shapes(model).items()
    }
    rows = zip(*(columns[name] for name in ("t", "u", "dt", "root", "y", "R")), strict=True)
    events: list[Event] = [
        Read(float(t), _or_none(u), y, _or_none(R))
        if np.isnan(dt)
        else Move(float(t), _or_none(u), float(dt), _or_none(root))
        for t, u, dt, root, y, R in rows
    ]
    n = len(model.states)
    for k, change, root in zip(*(arrays[f"jumps/{name}"] for name in ("row", "change", "root")), strict=True):
        t, u = (columns[name][int(k)] for name in ("t", "u"))
        events[int(k)] = Jump(float(t), _or_none(u), change.reshape(n), root.reshape(n, n))
    return tuple(events)


def _or_none(array: Array) -> Array | None:
    return None if np.isnan(array).any() else array
