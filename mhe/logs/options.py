"""What settles how a log is read where its file leaves a doubt, and the limits on a file."""

import shlex
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mhe.errors import DataError
from mhe.model.values import no_such

MOST_BYTES = 1 << 30
MOST_LINE = 1 << 20
MOST_ROWS = 20_000_000
MOST_COLUMNS = 20_000
# The layout is judged from this many rows.
HEAD = 300

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Options:
    """The arguments of ``read_log``, checked. A name has several headers where the files call it differently."""

    columns: Mapping[str, Sequence[str]]
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    dates: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    sheet: str | None = None
    hold: bool = False
    sort: bool = False
    start: Any = None
    end: Any = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", (".", ",")), ("dates", (*DATE_ORDERS, "serial")), ("time_unit", SECONDS)):
            if (value := getattr(self, name)) not in (None, *choices):
                raise DataError(f"{name} is {no_such(value, [repr(choice) for choice in choices])}")
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(f"separator must be one character, 'tab' or 'space'; got {self.separator!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, UnicodeError):
            raise DataError(f"encoding {self.encoding!r} is unknown. Name one such as cp1252 or utf-16.") from None
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise DataError(f"timezone {self.timezone!r} is unknown. Name one such as Europe/Berlin.") from None


def flag(name: str, value: Any = True) -> str:
    """An option as the command line and Python spell it."""
    given = "" if value is True else f" {shlex.quote(value)}"
    return f"--{name.replace('_', '-')}{given} (in Python, {name}={value!r})"


def column_flag(name: str, header: str) -> str:
    return column_flags({name: header})


def column_flags(columns: Mapping[str, str]) -> str:
    flags = " ".join(f"--column {shlex.quote(f'{name}={header}')}" for name, header in columns.items())
    return f"{flags} (in Python, columns={dict(columns)!r})"


def too_large(name: str, what: str, limit: int) -> DataError:
    return DataError(f"{name} has more than {limit:,} {what}, which is the limit. Is it a log? If so, split it.")
