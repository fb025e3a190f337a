"""Finding a model's signals among a table's headers."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mhe.errors import DataError
from mhe.logs.cells import plain
from mhe.logs.options import SECONDS, Options, column_flag
from mhe.model.model import Model
from mhe.model.values import no_such

_UNIT = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|(?:/|, | in )\s*([^\s,;|]+))$")
_TIME_UNITS = {unit: unit for unit in SECONDS} | {
    spelling: unit
    for unit, spellings in {
        "us": "\N{GREEK SMALL LETTER MU}s usec micros microseconds",
        "ms": "msec millis milliseconds",
        "s": "sec secs second seconds",
        "min": "mins minute minutes",
        "h": "hr hrs hour hours",
        "d": "day days",
    }.items()
    for spelling in spellings.split()
}
# In the order of preference. A lone T comes last, as it is more often a temperature.
_TIME_NAMES = (
    *("time", "timestamp", "datetime", "elapsedtime", "elapsed", "zeit", "temps", "xvalue"),
    *("date", "datum", "seconds", "minutes", "hours", "year", "t"),
)
_LETTER = re.compile(r"[^\W\d]")
_IN_FILE = re.compile(r"(.+\.\w+):(.+)")


def _exact(header: str) -> str:
    """Less the marks of a comment line, and of a spreadsheet's text."""
    return header.strip().lstrip("#%'").strip()


def _without_unit(header: str) -> str:
    return _UNIT.sub("", _exact(header))


def _loose(header: str) -> str:
    return re.sub(r"[\s_-]", "", plain(_without_unit(header)))


_LIKENESS: tuple[Callable[[str], str], ...] = (_exact, lambda header: plain(_exact(header)), _without_unit, _loose)


def time_unit(header: str) -> str | None:
    """The unit of a header such as ``Time (min)`` or ``t_s``."""
    words = re.findall(r"[^\W\d_]+", plain(header))
    return _TIME_UNITS.get(words[-1]) if words else None


def _time_name(header: str, first: bool = True) -> str:
    """What a header would be called as the time. A capital T is that only in the first column, and with no unit."""
    if plain(header).replace(" ", "") == "date/time":
        return "datetime"
    name = _loose(re.sub(r"[\s_]+[A-Za-z]+$", "", header) if time_unit(header) else header)
    if name == "t" and _exact(header) != "t":
        unit = time_unit(header) or "hhmmss" in plain(header)
        timed = unit and (_exact(header).startswith("t") or _without_unit(header) == "T")
        return name if timed or (first and _exact(header) == "T") else ""
    return name


class Places(NamedTuple):
    """Column numbers from 0. ``time`` has none, one, or a date's and a clock's."""

    signals: dict[str, int]
    time: tuple[int, ...]
    chosen: bool = False  # by the user


class Wanted:
    """The columns that a model needs, and those that it can use."""

    def __init__(self, model: Model, options: Options) -> None:
        self.needed = tuple(dict.fromkeys(model.inputs + model.outputs))
        self.truth = tuple(f"{name}_true" for name in model.states)
        spreads = {f"{name}_std": i for i, name in enumerate(model.v_names) if f"{name}_std" not in self.needed}
        for name in options.columns:
            if name not in ("t", *self.needed, *self.truth, *spreads):
                noises = " With output_noises, a standard deviation is that of a noise, not of an output."
                hint = noises * bool(model.output_noises and str(name).endswith("_std"))
                raise DataError(f"A column is given for {no_such(name, ('t', *self.needed, *spreads))}{hint}")
        self.given = options.columns
        # Standard deviations, with their places in R. They must be asked for, as a file of estimates has such headers.
        self.spreads = {name: i for name, i in spreads.items() if name in self.given}
        self.headers = {name: self.given.get(name, name) for name in (*self.needed, *self.truth, *self.spreads)}
        self._keys = {_loose(_IN_FILE.sub(r"\2", header)) for header in (*self.headers.values(), *self.given.values())}

    def named_in(self, row: Sequence[str]) -> int:
        """Two for each name that a row holds, and one for a word for the time. Numbers are no names."""
        cells = [cell for cell in row if len(cell) < 200 and _LETTER.search(cell)]
        names = sum(not key.isdigit() for key in set(map(_loose, cells)) & self._keys if key)
        return 2 * names + any(_time_name(cell) in _TIME_NAMES for cell in cells)

    def locate(self, source: str, headers: Sequence[str]) -> Places:
        """The closest likeness wins, and the time is claimed first, so that T and t stay apart."""
        asked = self.headers | {"t": self.given["t"]} if "t" in self.given else self.headers
        wanted = {name: own for name, header in asked.items() if (own := _in_file(header, source, headers))}
        clocks = {i for i, it in enumerate(headers) if _exact(it)[:1] == "t" and _time_name(it) == "t"}
        found: dict[str, int] = {}
        for depth, likeness in enumerate(_LIKENESS):
            taken, keys = set(found.values()), [likeness(header) for header in headers]
            for name, header in wanted.items():
                # A header with a unit asks for that unit.
                if name in found or (depth > 1 and _without_unit(header) != _exact(header)):
                    continue
                barred = taken | clocks if depth and name not in self.given else taken
                if hits := [i for i, key in enumerate(keys) if key == likeness(header) and i not in barred]:
                    found[name] = _only(source, name, hits, headers)
                elif header.isdecimal() and name in self.given and 1 <= int(header) <= len(headers):
                    found[name] = int(header) - 1
            self._refuse_shared(source, found, headers)
        if "t" in found:
            return Places({name: i for name, i in found.items() if name != "t"}, (found["t"],), True)
        pair = _pair(wanted.get("t", ""), headers)
        if pair or wanted.get("t", "").casefold() == "none":
            return Places(found, pair, True)
        keys = [_time_name(header, first=i == 0) for i, header in enumerate(headers)]
        for name in _TIME_NAMES:
            if hits := [i for i, key in enumerate(keys) if key == name and i not in found.values()]:
                return Places(found, (_only(source, "t", hits, headers),))
        return Places(found, ())

    def _refuse_shared(self, source: str, found: dict[str, int], headers: Sequence[str]) -> None:
        owners: dict[int, str] = {}
        for name, i in found.items():
            if (first := owners.setdefault(i, name)) != name and not {first, name} & set(self.given):
                raise DataError(
                    f"{source}, column {i + 1}: {headers[i]!r} could be {first} or {name}. "
                    f"Pass {column_flag(name, str(i + 1))}, and the same for the other."
                )


def _in_file(header: str, source: str, headers: Sequence[str]) -> str:
    """The header to look for in this source; none if it is written as one of another file."""
    match = _IN_FILE.fullmatch(header)
    if match is None or header in headers:
        return header
    return match[2] if re.search(rf"(^|[/\\]){re.escape(match[1])}(, sheet|$)", source) else ""


def _pair(given: str, headers: Sequence[str]) -> tuple[int, ...]:
    """The two columns of ``Day+Clock``, or none."""
    known, words = [plain(header) for header in headers], [plain(part) for part in given.split("+")]
    parts = [int(it) - 1 if it.isdecimal() else known.index(it) if it in known else -1 for it in words]
    return tuple(parts) if len(parts) == 2 and all(0 <= i < len(headers) for i in parts) else ()


def _only(source: str, name: str, hits: list[int], headers: Sequence[str]) -> int:
    if len(hits) > 1:
        raise DataError(
            f"{source}: column {hits[0] + 1} ({headers[hits[0]]!r}) and column {hits[1] + 1} ({headers[hits[1]]!r}) "
            f"could both be {name}. Choose by number, as in {column_flag(name, str(hits[0] + 1))}."
        )
    return hits[0]
