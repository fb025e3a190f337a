"""Workbooks, which openpyxl writes. What it cannot write is edited into its files."""

import datetime
import io
import re
import tracemalloc
import zipfile

import openpyxl
import pytest
from logfiles import HEADER, T, U, Y, assert_clean, workbook
from openpyxl.utils.datetime import MAC_EPOCH

import mhe
from mhe.logs.xlsx import Workbook

SHEET = "xl/worksheets/sheet1.xml"
DATES = [datetime.datetime(2024, 1, 31, 23, 59, 52) + datetime.timedelta(seconds=t) for t in T]


def book(*times, formats=(), header=HEADER, **settings):
    rows = zip(*(times or [T]), U, [None if y != y else y for y in Y], strict=True)
    return workbook([header.split(","), *rows], formats, **settings)


def edited(content, *changes, packing=zipfile.ZIP_DEFLATED):
    """Each change is a pattern and its replacement, and must apply to some part."""
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        parts = {name: old.read(name).decode() for name in old.namelist()}
    for pattern, replacement in changes:
        assert any(re.search(pattern, text) for text in parts.values())
        parts = {name: re.sub(pattern, replacement, text) for name, text in parts.items()}
    with zipfile.ZipFile(file := io.BytesIO(), "w", packing) as new:
        for name, text in parts.items():
            new.writestr(name, text)
    return file.getvalue()


def days(first, step=1):
    return [(first + step * t) / 86_400 for t in T]


STRICT = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/(main|rel)", r"purl.oclc.org/ooxml/\1/\2"


def strict(*times, code):
    cells = ((rf't="n"><v>{1000 + k}</v>', f't="d"><v>{it}</v>') for k, it in enumerate(times))
    return edited(book(range(1000, 1004), formats=[code]), STRICT, *cells)


FORMS = {
    "strict": lambda: edited(book(), STRICT),
    "strict clock": lambda: strict(
        "23:59:51.99999999999725", "23:59:56", "1899-12-31T00:00:00", "1900-01-01T00:00:04", code="h:mm:ss"
    ),
    "strict durations": lambda: strict("-PT8S", "-PT0H0M4.000S", "PT0S", "PT4S", code="[h]:mm:ss"),
    "no places": lambda: edited(book(), (r' r="[A-C]?\d"', "")),
    "a wrong size": lambda: edited(book(), (r'ref="A1:C5"', 'ref="A1"')),
    "extensions": lambda: edited(book(), ("</worksheet>", '<extLst><ext uri="{1}"/></extLst></worksheet>')),
    "no default style": lambda: edited(book(), ("<cellStyles.*</cellStyles>", "")),
    "runs of text": lambda: edited(book(), ("<t>level</t>", "<r><t>le</t></r><r><t>vel</t></r><rPh><t>x</t></rPh>")),
    "a return in a name": lambda: edited(book(), ("<t>level</t>", "<t>level_x000D_\n(m)</t>")),
    "units in a format": lambda: book(formats=['0.0 "s"', r"[Red]0.0\ \m", "0.00E+00"]),
    **{
        f"{code} past midnight": lambda code=code: book(days(86_392), formats=[code])
        for code in ("h:mm:ss", "hh:mm:ss AM/PM", "[h]:mm:ss", "mm:ss.0", "yyyy-mm-dd hh:mm:ss")
    },
    **{f"{code} below zero": lambda code=code: book(days(-8), formats=[code]) for code in ("h:mm:ss", "[h]:mm:ss")},
    "a clock that starts again": lambda: book([it.time() for it in DATES]),
    "a clock of 1904": lambda: book(days(86_392), formats=["h:mm:ss"], epoch=MAC_EPOCH),
    "a duration over day 60": lambda: book(days(60 * 86_400 - 8), formats=["h:mm:ss"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    assert_clean(log := read(FORMS[form]()))
    assert log.dates is None


DATED = {
    "1900": lambda: book(DATES),
    "1904": lambda: book(DATES, epoch=MAC_EPOCH),
    "strict": lambda: edited(book(DATES, iso_dates=True), STRICT),
    "shown as a clock": lambda: book(DATES, formats=["h:mm:ss"]),
    **{
        name: lambda dates=dates: book(dates, days(86_392), formats=["d.m.yy", "h:mm:ss"], header=f"date,{HEADER}")
        for name, dates in [("both count on", [it.date() for it in DATES]), ("the date stands", [DATES[0].date()] * 4)]
    },
}


@pytest.mark.parametrize("form", DATED)
def test_dates(read, form):
    assert_clean(log := read(DATED[form](), columns={"t": "date+t"} if " " in form and "clock" not in form else None))
    assert list(log.dates) == DATES


@pytest.mark.parametrize("first", [0, -2 * 86_400])
def test_durations_a_day_apart_with_the_newest_first(read, first):
    rows = [HEADER.split(","), *([t, 1, k] for k, t in enumerate(days(first, 21_600)[::-1]))]
    log = read(workbook(rows, ["[h]:mm:ss"]), time_unit="d")
    assert (log.t.tolist(), log.y[:, 0].tolist()) == ([0, 1, 2, 3], [3, 2, 1, 0])


@pytest.mark.parametrize(("place", "value", "rows"), [("A1048576", None, 5), ("XFD1048576", "a note", 6)])
def test_a_cell_far_off_costs_no_rows(read, place, value, rows):
    spread = openpyxl.load_workbook(io.BytesIO(book()))
    spread.active[place], spread.active[place].number_format = value, "0.00"
    spread.save(file := io.BytesIO())
    assert len(list(Workbook("log", file.getvalue()).rows(SHEET))) == rows
    assert_clean(read(file.getvalue()))


@pytest.mark.parametrize("levels", [[5, None, None, None, 6, None], [None, 5, 6, 7]])
def test_gaps_in_the_last_column_of_a_sheet_with_no_header(read, levels):
    log = read(workbook([[4 * k, 1, it] for k, it in enumerate(levels)]), columns={"t": 1, "pump": 2, "level": 3})
    assert log.t.tolist() == [4 * k for k in range(len(levels))]
    assert [None if it != it else it for it in log.y[:, 0]] == levels


def test_a_formula_counts_as_its_saved_value(read):
    content = workbook([HEADER.split(","), [0, 1, "=1+1"], [4, 1, 3]])
    with pytest.raises(mhe.DataError, match=r"row 2, column 3.*a formula with no saved value"):
        read(content)
    assert read(edited(content, ("</f><v ?(/|></v)>", "</f><v>2</v>"))).y.tolist() == [[2], [3]]


def test_an_empty_row_may_be_a_sample(read):
    log = read(workbook([["pump", "level"], [1, 5], [], [2, 6]]), missing="", hold=True)
    assert log.u[:, 0].tolist() == [1, 1, 2]


@pytest.mark.parametrize("part", ["xl/styles.xml", "xl/workbook.xml", SHEET])
def test_a_part_that_understates_its_size_is_not_unpacked(read, part):
    with zipfile.ZipFile(io.BytesIO(book())) as old, zipfile.ZipFile(file := io.BytesIO(), "w", 8, True, 1) as new:
        for name in old.namelist():
            new.writestr(name, b" " * 20_000_000 * (name == part) + old.read(name))
        new.getinfo(part).file_size = 1000
    read(book())  # What is imported on first use does not count.
    tracemalloc.start()
    try:
        with pytest.raises(mhe.DataError, match=f"not a whole xlsx.*{part}"):
            read(file.getvalue())
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("changes", "packing", "message"),
    [
        ([], zipfile.ZIP_BZIP2, "packed by a method"),
        ([("</sheetData>", "")], 0, "mismatched tag"),
        ([('<row r="4"', '<row r="2"')], 0, "row 2 follows row 3"),
        ([("<sheet [^>]*>", "")], 0, "no worksheet"),
        ([('r="C2"', 'r="ZZZZ2"')], 0, "column 'ZZZZ'"),
    ],
)
def test_damage(read, changes, packing, message):
    with pytest.raises(mhe.DataError, match=f"not a whole xlsx.*{message}"):
        read(edited(book(), *changes, packing=packing))


def test_rows_of_formulas_that_were_never_computed_do_not_vanish(read):
    values, formulas = [[0, 1, 2], [4, 1, 3]], [["=0+0", "=1+1", "=2+2"]]
    for rows in formulas * 3 + values, values + formulas * 3:
        with pytest.raises(mhe.DataError, match="a formula with no saved value"):
            read(workbook([HEADER.split(","), *rows]))
    with pytest.warns(UserWarning, match="a remark or a total"):
        assert len(read(workbook([HEADER.split(","), *values, *formulas]))) == 2
