"""Finding a model's signals among a table's headers."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from mhe.errors import DataError
from mhe.logs.cells import plain
from mhe.logs.formulas import Formula, operands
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


def is_time_name(header: str) -> bool:
    return _time_name(header, first=False) in _TIME_NAMES


class Places(NamedTuple):
    """Column numbers from 0. ``time`` has none, one, or a date's and a clock's; and so has the ``other`` clock.

    A name in ``formulas`` has the first column of its formula as its place.
    """

    signals: dict[str, int]
    time: tuple[int, ...]
    chosen: bool = False  # by the user
    formulas: Mapping[str, Formula] = MappingProxyType({})
    other: tuple[int, ...] = ()

    @property
    def used(self) -> list[int]:
        return sorted(
            {*self.signals.values(), *self.time, *(i for it in self.formulas.values() for i in it.columns.values())}
        )


class Wanted:
    """The columns that a model needs, and those that it can use. ``several`` is whether more than one file is read."""

    def __init__(self, model: Model, options: Options, several: bool = False) -> None:
        signals = tuple(dict.fromkeys(model.inputs + model.outputs))
        #: The outputs that the log is said to have no column for.
        self.absent = _absent_outputs(model, options)
        self.needed = tuple(name for name in signals if name not in self.absent)
        self.truth = tuple(f"{name}_true" for name in model.states)
        spreads = {f"{name}_std": i for i, name in enumerate(model.v_names) if f"{name}_std" not in signals}
        _refuse_unknown_names(model, options, ("t", *signals, *self.truth, *spreads))
        self.inputs = model.inputs
        self.given = options.columns
        self.several = several
        # Standard deviations, with their places in R. They must be asked for, as a file of estimates has such headers.
        self.spreads = {name: i for name, i in spreads.items() if name in self.given}
        self._headers = {name: [name] for name in (*self.needed, *self.truth)} | dict(self.given)
        texts = [_IN_FILE.sub(r"\2", header) for each in self._headers.values() for header in each]
        self.words = [*texts, *(header for text in texts for header in operands(text))]
        self._keys = set(map(_loose, self.words))

    def asks_for(self, header: str) -> bool:
        return _loose(header) in self._keys

    def within(self, source: str, header: str) -> str:
        """How an option names a header, or a number, in this file alone."""
        name = re.split(r"[/\\]", re.sub(r"(\.\w+), .*", r"\1", source))[-1]
        return f"{name}:{header}" if self.several and _IN_FILE.fullmatch(f"{name}:{header}") else header

    def numbers(self, source: str, columns: Sequence[int]) -> bool:
        """Whether the user gave each of these columns by its number."""
        texts = (_in_file(header, source, ()) for each in self.given.values() for header in each)
        return {str(i + 1) for i in columns} <= {part for text in texts for part in (*text.split("+"), *operands(text))}

    def named_in(self, row: Sequence[str]) -> int:
        """Two for each name that a row holds, and one for a word for the time. Numbers are no names."""
        cells = [cell for cell in row if len(cell) < 200 and _LETTER.search(cell)]
        names = sum(not key.isdigit() for key in set(map(_loose, cells)) & self._keys if key)
        return 2 * names + any(_time_name(cell) in _TIME_NAMES for cell in cells)

    def locate(self, source: str, headers: Sequence[str]) -> Places:
        """The closest likeness wins, and the time is claimed first, so that T and t stay apart."""
        wanted = {name: own for name, each in self._headers.items() if (own := _offered(each, source, headers))}
        pair = () if _like(wanted.get("t", "+"), headers) else _pair(wanted.get("t", ""), headers)
        formulas = self._formulas(source, wanted, headers, paired=bool(pair))
        found = self._find(source, {name: it for name, it in wanted.items() if name not in formulas}, headers)
        found |= {name: next(iter(formula.columns.values())) for name, formula in formulas.items()}
        if "t" in found:
            return Places({name: i for name, i in found.items() if name != "t"}, (found["t"],), True, formulas)
        if pair or wanted.get("t", "").casefold() == "none":
            return Places(found, pair, True, formulas)
        times = named_times(headers, found.values())
        return Places(found, (self._only(source, "t", times[0], headers),) if times else (), False, formulas)

    def _formulas(
        self, source: str, wanted: dict[str, str], headers: Sequence[str], paired: bool
    ) -> dict[str, Formula]:
        """Only the user writes formulas. If the time is ``paired``, as in ``Day+Clock``, that is no sum."""
        names = [name for name in wanted if name in self.given and not (paired and name == "t")]
        return {name: formula for name in names if (formula := _formula(source, wanted[name], headers))}

    def _find(self, source: str, wanted: dict[str, str], headers: Sequence[str]) -> dict[str, int]:
        clocks = _columns_named_t(headers)
        found: dict[str, int] = {}
        for depth, likeness in enumerate(_LIKENESS):
            taken = set(found.values())
            keys = [likeness(header) for header in headers]
            for name, header in wanted.items():
                # A header with a unit asks for that unit.
                if name in found or (depth > 1 and _without_unit(header) != _exact(header)):
                    continue
                barred = taken | clocks if depth and name not in self.given else taken
                if hits := [i for i, key in enumerate(keys) if key == likeness(header) and i not in barred]:
                    found[name] = self._only(source, name, hits, headers)
                elif name in self.given and _is_column_number(header, headers):
                    found[name] = int(header) - 1
            self._refuse_shared(source, found, headers)
        return found

    def _refuse_shared(self, source: str, found: dict[str, int], headers: Sequence[str]) -> None:
        owners: dict[int, str] = {}
        for name, i in found.items():
            if (first := owners.setdefault(i, name)) != name and not {first, name} & set(self.given):
                raise DataError(
                    f"{source}, column {i + 1}: {headers[i]!r} could be {first} or {name}. Pass "
                    f"{column_flag(name, self.within(source, str(i + 1)))}, and the same for the other."
                )

    def _only(self, source: str, name: str, hits: list[int], headers: Sequence[str]) -> int:
        if len(hits) > 1:
            choice = column_flag(name, self.within(source, str(hits[0] + 1)))
            raise DataError(
                f"{source}: column {hits[0] + 1} ({headers[hits[0]]!r}) and column {hits[1] + 1} "
                f"({headers[hits[1]]!r}) could both be {name}. Choose by number, as in {choice}."
            )
        return hits[0]


def _absent_outputs(model: Model, options: Options) -> set[str]:
    """Those whose column is given as ``none``, unless that is all of them: a log needs at least one."""
    absent = {it for it in model.outputs if [*map(plain, options.columns.get(it, ()))] == ["none"]}
    absent -= set(model.inputs)
    return absent if absent < set(model.outputs) else set()


def _refuse_unknown_names(model: Model, options: Options, known: Sequence[str]) -> None:
    for name in options.columns:
        if name not in known:
            noises = " With output_noises, a standard deviation is that of a noise, not of an output."
            hint = noises * bool(model.output_noises and str(name).endswith("_std"))
            raise DataError(f"A column is given for {no_such(name, known)}{hint}")


def named_times(headers: Sequence[str], taken: Collection[int]) -> list[list[int]]:
    """The columns that bear each name for the time, from the likeliest name on."""
    keys = [_time_name(header, first=i == 0) for i, header in enumerate(headers)]
    hits = ([i for i, key in enumerate(keys) if key == name and i not in taken] for name in _TIME_NAMES)
    return list(filter(None, hits))


def _columns_named_t(headers: Sequence[str]) -> set[int]:
    return {i for i, it in enumerate(headers) if _exact(it)[:1] == "t" and _time_name(it) == "t"}


def _is_column_number(header: str, headers: Sequence[str]) -> bool:
    return header.isdecimal() and 1 <= int(header) <= len(headers)


def _like(header: str, headers: Sequence[str], depth: int = len(_LIKENESS)) -> list[int]:
    """The columns that are most like a header or a number, going no further than the likeness at ``depth``."""
    for likeness in _LIKENESS[: depth if _without_unit(header) == _exact(header) else 2]:
        if hits := [i for i, it in enumerate(headers) if likeness(it) == likeness(header)]:
            return hits
    return [int(header) - 1] if _is_column_number(header, headers) else []


def _formula(source: str, text: str, headers: Sequence[str]) -> Formula | None:
    """The text as a formula of these headers, unless it is itself one of them."""
    hits = {header: _like(header, headers) for header in operands(text)}
    if not hits or not all(hits.values()) or _like(text, headers, 2):
        return None
    for header, each in hits.items():
        if len(each) > 1:
            raise DataError(
                f"{source}: {header} in {text!r} could be column {each[0] + 1} or {each[1] + 1}. "
                f"Write its number in quotes, as in '{each[0] + 1}'."
            )
    return Formula(text, {header: each[0] for header, each in hits.items()})


def _offered(given: Sequence[str], source: str, headers: Sequence[str]) -> str:
    """Of the headers given for one name, the one that this source has."""
    own = [text for header in given if (text := _in_file(header, source, headers))]
    had = (
        it for it in own if len(own) == 1 or _like(it, headers) or _pair(it, headers) or _formula(source, it, headers)
    )
    first, second = next(had, ""), next(had, None)
    if second is not None:
        raise DataError(f"{source} has both {first!r} and {second!r}, which are given for one name. Leave one out.")
    return first


def _in_file(header: str, source: str, headers: Sequence[str]) -> str:
    """The header to look for in this source; none if it is written as one of another file."""
    match = _IN_FILE.fullmatch(header)
    if match is None or header in headers:
        return header
    return match[2] if re.search(rf"(^|[/\\]){re.escape(match[1])}(, |$)", source) else ""


def _pair(given: str, headers: Sequence[str]) -> tuple[int, ...]:
    """The two columns of ``Day+Clock``, or none."""
    known, words = [plain(header) for header in headers], [plain(part) for part in given.split("+")]
    parts = [int(it) - 1 if it.isdecimal() else known.index(it) if it in known else -1 for it in words]
    return tuple(parts) if len(parts) == 2 and all(0 <= i < len(headers) for i in parts) else ()
