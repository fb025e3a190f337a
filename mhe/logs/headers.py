"""Finding a model's signals among a table's headers."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mhe.errors import DataError
from mhe.logs.cells import plain
from mhe.logs.options import SECONDS, Options, column_flag
from mhe.model.model import Model
from mhe.model.values import no_such

_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|(?:/|,| in )\s*(\S+))$")
_TIME_UNITS = {unit: unit for unit in SECONDS} | {
    spelling: unit
    for unit, spellings in {
        "ms": "msec millis milliseconds",
        "s": "sec secs second seconds",
        "min": "mins minute minutes",
        "h": "hr hrs hour hours",
        "d": "day days",
    }.items()
    for spelling in spellings.split()
}
# In the order of preference. A lone T comes last, as it is more often a temperature.
_TIME_NAMES = ("time", "timestamp", "datetime", "elapsedtime", "elapsed", "zeit", "temps", "date", "datum", "t")


def _exact(header: str) -> str:
    """Less the marks of a comment line, and of a spreadsheet's text."""
    return header.strip().lstrip("#'").strip()


def _without_unit(header: str) -> str:
    return _UNIT.sub("", _exact(header))


def _loose(header: str) -> str:
    return re.sub(r"[\s_-]", "", plain(_without_unit(header)))


_LIKENESS: tuple[Callable[[str], str], ...] = (_exact, _without_unit, lambda header: plain(_exact(header)), _loose)


def time_unit(header: str) -> str | None:
    """The unit of a header such as ``Time (min)`` or ``t_s``."""
    words = re.findall(r"[a-z]+", plain(header))
    return _TIME_UNITS.get(words[-1]) if words else None


def _time_name(header: str) -> str:
    if plain(header).replace(" ", "") == "date/time":
        return "datetime"
    return _loose(re.sub(r"[\s_]+[A-Za-z]+$", "", header) if time_unit(header) else header)


class Places(NamedTuple):
    """Column numbers from 0. ``time`` has none, one, or a date's and a clock's."""

    signals: dict[str, int]
    time: tuple[int, ...]


class Wanted:
    """The columns that a model needs, and those that it can use."""

    def __init__(self, model: Model, options: Options) -> None:
        self.needed = tuple(dict.fromkeys(model.inputs + model.outputs))
        self.truth = tuple(f"{name}_true" for name in model.states)
        for name in options.columns:
            if name not in ("t", *self.needed, *self.truth):
                raise DataError(f"A column is given for {no_such(name, ('t', *self.needed))}")
        self.given = options.columns
        self.headers = {name: self.given.get(name, name) for name in self.needed + self.truth}
        self._keys = {_loose(header) for header in (*self.headers.values(), *self.given.values(), *_TIME_NAMES)}

    def named_in(self, row: Sequence[str]) -> int:
        """How many of the names a row holds. Numbers are no names."""
        keys = {key for cell in row if len(cell) < 200 for key in (_loose(cell), _time_name(cell))}
        return sum(not key.isdigit() for key in keys & self._keys if key)

    def locate(self, source: str, headers: Sequence[str]) -> Places:
        """The closest likeness wins, so that T and t stay apart where a table has both."""
        wanted = self.headers | {"t": self.given.get("t", "t")}
        found: dict[str, int] = {}
        for depth, likeness in enumerate(_LIKENESS):
            taken, keys = set(found.values()), [likeness(header) for header in headers]
            for name, header in wanted.items():
                # A header with a unit asks for that unit.
                vague = depth % 2 and _without_unit(header) != _exact(header)
                if name in found or vague or (name == "t" and name not in self.given and depth > 1):
                    continue
                hits = [i for i, key in enumerate(keys) if key == likeness(header) and i not in taken]
                if hits:
                    found[name] = _only(source, name, hits, headers)
                elif header.isdecimal() and name in self.given and 1 <= int(header) <= len(headers):
                    found[name] = int(header) - 1
            self._refuse_shared(source, found, headers)
        time = (found.pop("t"),) if "t" in found else self._time(source, headers, set(found.values()))
        if len(time) == 1 and "t" not in self.given and _time_name(headers[time[0]]) in ("time", "zeit", "t"):
            time = (*[i for i, header in enumerate(headers) if _loose(header) in ("date", "datum")][:1], *time)
        return Places(found, time)

    def _refuse_shared(self, source: str, found: dict[str, int], headers: Sequence[str]) -> None:
        owners: dict[int, str] = {}
        for name, i in found.items():
            if (first := owners.setdefault(i, name)) != name and not {first, name} & set(self.given):
                raise DataError(
                    f"{source}, column {i + 1}: {headers[i]!r} could be {first} or {name}. "
                    f"Pass {column_flag(name, str(i + 1))}, and the same for the other."
                )

    def _time(self, source: str, headers: Sequence[str], taken: set[int]) -> tuple[int, ...]:
        given = self.given.get("t")
        if given is None:
            keys = [_time_name(header) for header in headers]
            for name in _TIME_NAMES:
                if hits := [i for i, key in enumerate(keys) if key == name and i not in taken]:
                    return (_only(source, "t", hits, headers),)
        if given is None or given.casefold() == "none":
            return ()
        known = [plain(header) for header in headers]
        parts = [int(it) - 1 if it.isdecimal() else known.index(it) if it in known else -1 for it in _parts(given)]
        if len(parts) != 2 or not all(0 <= i < len(headers) for i in parts):
            raise DataError(f"{source} needs the time column {no_such(given, headers[:60])}")
        return tuple(parts)


def _parts(given: str) -> list[str]:
    return [plain(part) for part in given.split("+")]


def _only(source: str, name: str, hits: list[int], headers: Sequence[str]) -> int:
    if len(hits) > 1:
        raise DataError(
            f"{source}: column {hits[0] + 1} ({headers[hits[0]]!r}) and column {hits[1] + 1} ({headers[hits[1]]!r}) "
            f"could both be {name}. Choose by number, as in {column_flag(name, str(hits[0] + 1))}."
        )
    return hits[0]
