"""The cells of an xlsx workbook, in either dialect of Open XML.

openpyxl warns of the parts that it ignores, which only a process-wide filter can silence, and calamine lays a sheet out
in full up to its farthest cell. Both turn a count of days into a date before its format can say that it is a clock.
"""

import datetime
import io
import math
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from mhe.errors import DataError
from mhe.logs.cells import UNCOMPUTED
from mhe.logs.options import MOST_BYTES, MOST_COLUMNS, too_large

# Under a format of dates or times, a count of days is a date from this many on. A smaller one is a clock or a duration.
_DATE, _DATE_AND_TIME, _TIME, _DURATION = 1, 61, 10_000, math.inf
# The formats that have a number and no code. Those from 27 to 36 and from 50 on are East Asian.
_BUILT_IN = (
    dict.fromkeys([16, *range(18, 22), *range(27, 37), 45, 47, *range(50, 59)], _TIME)
    | dict.fromkeys([14, 15, 17], _DATE)
    | {22: _DATE_AND_TIME, 46: _DURATION}
)
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]")
_PERIOD = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_DAY = 86_400_000  # Milliseconds are the finest that a spreadsheet shows; what lies below them is rounding.


class Workbook:
    """``sheets`` has each worksheet's place in the archive, by its title."""

    def __init__(self, name: str, data: bytes) -> None:
        self._name = name
        with self._reading():
            self._zip = _archive(name, data)
            names = self._zip.namelist()
            main = dict(self._links("").values())["officeDocument"] if "_rels/.rels" in names else "xl/workbook.xml"
            links = self._links(main)
            usual = [("sharedStrings", "xl/sharedStrings.xml"), ("styles", "xl/styles.xml")]
            parts = {kind: it for kind, it in (*usual, *links.values()) if it in names}
            self.sheets: dict[str, str] = {}
            for sheet in self._elements(main, "sheet"):
                kind, part = links.get(next((it for key, it in sheet.items() if key.endswith("}id")), ""), ("", ""))
                if kind == "worksheet" and part in names:
                    self.sheets[sheet.attrib["name"]] = part
            if not self.sheets:
                raise ValueError("it has no worksheet")
            mac = any(it.get("date1904") in ("1", "true") for it in self._elements(main, "workbookPr"))
            self._epoch = datetime.datetime(1904, 1, 1) if mac else datetime.datetime(1899, 12, 30)
            self._strings = [_text(it) for it in self._elements(parts.get("sharedStrings"), "si")]
            self._styles = self._time_styles(parts.get("styles"))

    def rows(self, part: str) -> Iterator[tuple[int, list[Any]]]:
        """The rows that hold a value, up to their last one, with their numbers. Dates and times come as text."""
        n = 0
        with self._reading():
            for row in self._elements(part, "row"):
                above, n = n, int(float(row.get("r", n + 1)))
                if n <= above:
                    raise ValueError(f"row {n} follows row {above}")
                cells: list[Any] = []
                space, i = row.tag.removesuffix("row"), -1
                for cell in row.findall(f"{space}c"):
                    i = _column(place.rstrip("0123456789")) if (place := cell.get("r")) else i + 1
                    if (value := self._value(cell, space)) != "":
                        cells += [""] * (i + 1 - len(cells))
                        cells[i] = value
                if cells:
                    yield n, cells

    def _value(self, cell: Element, space: str) -> Any:
        kind, text, dates_from = cell.get("t", "n"), cell.findtext(f"{space}v"), self._styles.get(cell.get("s", "0"))
        if kind == "inlineStr":
            return "".join(map(_text, cell.findall(f"{space}is")))
        if not text:
            # A program may write a formula and never compute it, which must not pass for a missing reading.
            return UNCOMPUTED if kind == "n" and cell.find(f"{space}f") is not None else ""
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text in ("1", "true")
        if kind == "d":
            return self._iso(text, dates_from)
        if kind != "n":
            return text
        number = int(text) if text.lstrip("-").isdigit() else float(text)
        # No date lies so far off, so such a number merely has the wrong format.
        return self._time(number, dates_from) if dates_from and abs(number) < 2e6 else number

    def _time(self, days: float, dates_from: float) -> str:
        count = round(days * _DAY)
        if days >= dates_from:
            # Excel counts a 29 February 1900, which never was.
            return str(self._epoch + datetime.timedelta(days < 60 and self._epoch.year < 1900, milliseconds=count))
        whole, rest = divmod(abs(count), _DAY) if count > 0 else (0, abs(count))
        seconds, fraction = divmod(rest, 1000)
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" + f".{fraction:03}" * bool(fraction)
        return f"{whole} day{'s' * (whole > 1)} {clock}" if whole else "-" * (count < 0) + clock

    def _iso(self, text: str, dates_from: float | None) -> str:
        """Strict Open XML writes dates, times and durations in ISO 8601."""
        if period := _PERIOD.fullmatch(text):
            d, h, m, s = map(float, period.groups("0")[1:])
            return self._time((d + h / 24 + m / 1440 + s / 86_400) * (-1 if period[1] else 1), _DURATION)
        dated = text[4:5] == "-"
        moment = datetime.datetime.fromisoformat(text if dated else f"1900-01-01T{text.removeprefix('T')}")
        days = (moment.replace(tzinfo=None) - self._epoch) / datetime.timedelta(1)
        # Programs differ in the date that they give to a clock's first day, so only its time of day is sure.
        if not dated or (dates_from == _TIME and days < _TIME):
            return self._time(days % 1, _DURATION)
        return str(self._epoch + datetime.timedelta(milliseconds=round(days * _DAY)))

    def _time_styles(self, part: str | None) -> dict[str, float | None]:
        """By the number of each style of cells, the count from which it shows dates; None if it shows numbers."""
        formats: dict[int, float | None] = dict(_BUILT_IN)
        for codes in self._elements(part, "numFmts"):
            formats |= {int(it.attrib["numFmtId"]): _dates_from(it.get("formatCode", "")) for it in codes}
        styles = [int(it.get("numFmtId", 0)) for each in self._elements(part, "cellXfs") for it in each]
        return {str(i): formats.get(style) for i, style in enumerate(styles)}

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the place of each part that this one refers to."""
        folder, file = posixpath.split(part)
        return {
            it.attrib["Id"]: (
                posixpath.basename(it.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, it.attrib["Target"])).lstrip("/"),
            )
            for it in self._elements(posixpath.join(folder, "_rels", f"{file}.rels"), "Relationship")
        }

    def _elements(self, part: str | None, tag: str) -> Iterator[Element]:
        """Those of this name in any namespace, as that is where the dialects differ."""
        if part is not None:
            with self._zip.open(part) as file:
                for _, element in iterparse(file):
                    if element.tag.rpartition("}")[2] == tag:
                        yield element
                        element.clear()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            raise
        except Exception as error:  # Damage shows as whichever error the archive, the XML or a number raises.
            raise DataError(
                f"{self._name} is a zip archive, but not a whole xlsx workbook ({error}). Save it again as xlsx or CSV."
            ) from None


def _archive(name: str, data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    # A part is unpacked a block at a time, and ends at its stated size. So a false size does no harm.
    if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
        raise too_large(name, "bytes when unpacked", MOST_BYTES)
    if any(part.compress_type > zipfile.ZIP_DEFLATED for part in archive.infolist()):
        raise ValueError("it is packed by a method that no spreadsheet uses")
    return archive


def _text(element: Element) -> str:
    """A string's runs of text, less the guides to their sound. Control characters are spelled as ``_x000D_``."""
    text = "".join(it.text or "" for path in ("{*}t", "{*}r/{*}t") for it in element.iterfind(path))
    return re.sub(r"_x([0-9A-Fa-f]{4})_", lambda match: chr(int(match[1], 16)), text)


@cache
def _column(letters: str) -> int:
    """From 0 for A."""
    i = sum((int(letter, 36) - 9) * 26**k for k, letter in enumerate(reversed(letters[:4]))) - 1
    if not 0 <= i < MOST_COLUMNS:
        raise ValueError(f"it has a column {letters[:9]!r}")
    return i


def _dates_from(code: str) -> float | None:
    shown = re.sub(r'"[^"]*"|[\\_*].', "", code).partition(";")[0].lower()
    if _ELAPSED.search(shown):
        return _DURATION
    letters = set(re.sub(r"\[.*?\]", "", shown)) & set("ymdhs")
    return None if not letters else _TIME if "y" not in letters else _DATE_AND_TIME if "h" in letters else _DATE
