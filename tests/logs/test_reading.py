"""Each way of saving a log gives the clean file's numbers."""

import datetime
import gzip

import numpy as np
import openpyxl
import pytest
from logfiles import (
    BODY,
    CLEAN,
    GERMAN,
    HEADER,
    MODEL,
    ORDINARY,
    ROWS,
    T,
    U,
    around_midnight,
    assert_clean,
    lines,
    timed,
)
from numpy.testing import assert_array_equal

import mhe


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_files(read, form):
    assert_clean(read(ORDINARY[form]))


SERIAL = timed(*(45000 + t / 86400 for t in T))
# The file, what the error says, and the options that settle it.
AMBIGUOUS = [
    (
        lines("t,Pumpe,level", BODY),
        "needs the column 'pump'.*Did you mean 'Pumpe'.*--column",
        {"columns": {"pump": "pumpe"}},
    ),
    (
        lines("t,pump,level,level", *(f"{row},7" for row in ROWS)),
        "column 3.*column 4.*level=3",
        {"columns": {"level": 3}},
    ),
    (CLEAN.replace("0.2,", "0.2,Bad"), r"row 4, column 3 \(level\) holds 'Bad'.*--missing Bad", {"missing": "bad"}),
    (CLEAN.replace("0.2,", "0.2,inf"), "row 4, column 3.*--missing inf", {"missing": "inf"}),
    (lines(HEADER, ROWS[1], ROWS[0], *ROWS[2:]), "row 3, column 1.*--sort", {"sort": True}),
    (
        timed(*around_midnight("%d/%m/%Y %X")).replace("31/01", "02/03").replace("01/02", "03/03"),
        "row 4.*--dates dmy",
        {"dates": "dmy"},
    ),
    (lines(HEADER, "µs,,", *timed(*(10**6 * t for t in T)).splitlines()[1:]), "--time-unit s", {"time_unit": "s"}),
    (SERIAL, "row 2, column 1.*--dates serial", {"dates": "serial"}),
    (timed(*(1000 * t for t in T), header="t (ms)"), "4000 ms apart.*--time-unit s", {"time_unit": "s"}),
    (timed(*(f"10:{t:02}:00" for t in T)), "240 s apart.*--time-unit min", {"time_unit": "min"}),
    (
        timed(*(f"2024-10-27 02:{clock}" for clock in ("59:52", "59:56", "00:00", "00:04"))),
        "row 4, column 1.*--timezone",
        {},
    ),
    (lines(*(f"9,{row}" for row in ROWS)), "no header.*--column", {"columns": {"t": 2, "pump": 3, "level": 4}}),
]


@pytest.mark.parametrize(("content", "message", "options"), AMBIGUOUS)
def test_a_doubt_names_its_place_and_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(mhe.DataError, match=rf"log\.csv.*{message}"):
        read(content)
    if options:
        assert_clean(read(content, **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        (HEADER, "no rows"),
        (bytes(range(256)) * 9, "not text"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or a password"),
        (b"PK\x03\x04 and no more", "not a whole xlsx"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged gzip"),
        (CLEAN.encode("utf-16")[:-1], "is not utf-16"),
        (CLEAN.replace("5.25", "5,25"), "row 2 has 4 cells"),
        (CLEAN.replace(".", ","), "row 2 has 5 cells"),
        (CLEAN.replace(",", " "), "row 4 has 2 cells"),
        (lines(f"{HEADER},note", f'{ROWS[0]},"open', *(f"{row},x" for row in ROWS[1:])), "row 2: a quote"),
        (CLEAN.replace("5.25", "about 5.25"), "row 2, column 3"),
        (CLEAN.replace("-4.125", "(4.125)"), "row 5, column 3"),
        (CLEAN.replace("-4.125", "4.125-"), "row 5, column 3"),
        (GERMAN.replace("5,25", "5.25"), "column 3.*Use one mark"),
        (CLEAN.replace("\n8,", "\n,"), "row 4, column 1.*no time"),
        (timed("2024-02-28", "2024-02-29", "2024-02-30", "2024-03-01"), "row 4, column 1.*no date"),
        (timed("10:00:00", "10:00:04", "10:61:08", "10:00:12"), "row 4, column 1.*no time of day"),
        (timed(*around_midnight("%Y-%m-%d %H:%M:%S")[:3], "now"), "row 5, column 1"),
        (timed(*around_midnight("%Y-%m-%dT%H:%M:%SZ")[:3], "2024-02-01T00:00:04"), "row 5, column 1.*only some"),
        (lines(HEADER, "0,1,", "4,1,"), "no reading of level"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(mhe.DataError, match=rf"log\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BODY, "taken as t, pump, level"),
        (CLEAN + "Total,1.425,1206.625\n", "row 6 was left out.*Total"),
        (lines(f"{HEADER},note", *(f"{row}," for row in ROWS), "24,1.425,1206.625,Sum"), "row 6"),
        (CLEAN + "End of data\n", "row 6"),
        (lines(HEADER, *ROWS[:2], "Pump restarted", *ROWS[2:]), "row 4 was left out"),
        (
            lines(
                "from,to,pump,level",
                *(f"{t},{t},{row.partition(',')[2]}" for t, row in zip(around_midnight("%F %X"), ROWS, strict=True)),
            ),
            "several columns",
        ),
        (CLEAN.replace("0.2,", "0.2"), "row 4 has only 2 of 3"),
    ],
)
def test_what_is_assumed_is_said(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_clean(read(content))


def test_a_sentinel(read):
    for content in (CLEAN.replace("0.2,", "0.2,-999.0"), GERMAN.replace("0,2;", "0,2;-999,00")):
        assert_clean(read(content, missing=-999))
        with pytest.warns(UserWarning, match="row 4, column 3.*--missing -999"):
            assert read(content).y[2, 0] == -999


@pytest.mark.parametrize(
    ("row", "mark", "value"), [("4;1;1.120", ",", 1120), ('4,1,"1,120"', ".", 1120), ("4\t1\t1,120", ",", 1.12)]
)
def test_thousands_or_decimals(read, row, mark, value):
    content = lines(HEADER, "0,1,963").replace(",", row[1]) + row
    with pytest.raises(mhe.DataError, match=r"row 3, column 3.*decimals or thousands.*--decimal"):
        read(content)
    assert_array_equal(read(content, decimal=mark).y[:, 0], [963, value])


def test_a_column_that_is_not_used_does_not_turn_decimals_into_thousands(read):
    content = lines("t\tpump\tlevel\talarms", "0\t1\t1.125\t1,2", "4\t1\t2.250\t3")
    with pytest.warns(UserWarning, match="read as decimals"):
        assert_array_equal(read(content).y[:, 0], [1.125, 2.25])
    assert_array_equal(read(content.replace("0\t1", "0\t0.5")).y[:, 0], [1.125, 2.25])
    assert_array_equal(read(lines("t;pump;level;version", "0;0,5;1,125;1.2")).y, [[1.125]])


def test_a_gap_in_an_input(read):
    content = CLEAN.replace("0.2,", ",")
    with pytest.raises(mhe.DataError, match=r"row 4, column 2 \(pump\).*--hold"):
        read(content)
    assert_array_equal(read(content, hold=True).u[:, 0], [0.1, 0.125, 0.125, 1])


def test_an_empty_line_in_a_single_column(read):
    model = mhe.Model.linear(1, outputs=["y"], x0=0, P0=1, Q=1, R=1)
    with pytest.warns(UserWarning, match="row 3: empty rows"):
        assert_array_equal(read("y\n1,5\n\n2,5\n", model=model).y[:, 0], [1.5, 2.5])
    assert_array_equal(read("y\n1\n\n2\nNA\n", model=model, missing="").y[:, 0], [1, np.nan, 2, np.nan])
    assert_array_equal(read("y\n\n1\n\n", model=model, missing="").y[:, 0], [np.nan, 1])
    assert_array_equal(read("pump,level\n\n1,2\n", missing="").y[:, 0], [2])


def test_a_single_column_with_few_decimal_commas(read):
    model = mhe.Model.linear(1, outputs=["y"], x0=0, P0=1, Q=1, R=1)
    assert_array_equal(read("y\n1\n2,5\nNA\nNA\n", model=model).y[:, 0], [1, 2.5, np.nan, np.nan])


@pytest.mark.parametrize("row", ['0,1,"1,234E+02"', "0\t1\t1,234E+02", "0;1;1.234E+02"])
def test_an_exponent_shows_the_decimal_mark(read, row):
    assert read(lines(HEADER.replace(",", row[1]), row)).y.tolist() == [[123.4]]


def test_a_line_of_counts_is_no_header(read):
    assert_clean(read(lines("4,3", BODY), columns={"t": 1, "pump": 2, "level": 3}))


def test_t_and_T_stay_apart(read):
    model = mhe.Model.linear(1, states=["c"], outputs=["T"], x0=0, P0=1, Q=1, R=1)
    for header in ("T,t,c_true", "T (K),Time,C_TRUE", "T (K),t (s),c_true"):
        log = read(lines(header, "300,1,7", "290,2,8"), model=model)
        assert_array_equal(np.column_stack([log.y, log.t, log.x]), [[300, 1, 7], [290, 2, 8]])
    with pytest.raises(mhe.DataError, match="needs the column 'T'"):
        read("t,other\n1,2\n", model=model)


@pytest.mark.parametrize(
    ("page", "name"), [("cp1251", "Уровень"), ("cp1250", "Výška"), ("cp932", "水位"), ("cp1252", "Höhe")]
)
def test_the_code_page_that_spells_the_names_wins(read, page, name):
    assert_clean(read(CLEAN.replace("level", name).encode(page), columns={"level": name}))


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes on the level test"])
    sheet = book.create_sheet("Data")
    stamps = [datetime.datetime.fromisoformat(it) for it in around_midnight("%F %T")]
    cells = zip(stamps, U, ["5,25", 1205.5, None, -4.125], [None, "checked", None, None], strict=True)
    for row in (["Tank 2"], [], ["Time", "Pump", "Level (m)"], *cells):
        sheet.append(row)
    book.save(path)
    assert_clean(mhe.read_log(path, MODEL))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(mhe.DataError, match="--sheet Data"):
        mhe.read_log(path, MODEL)
    assert_clean(mhe.read_log(path, MODEL, sheet="Data Copy"))


@pytest.mark.parametrize(
    "options", [{"encoding": "rot13"}, {"decimal": ";"}, {"separator": ",,"}, {"timezone": "Mars"}]
)
def test_wrong_options(read, options):
    with pytest.raises(mhe.DataError, match=next(iter(options))):
        read(CLEAN, **options)


def test_first_rows_without_a_reading_are_kept(read):
    for first in ("1,-,", "1,ERR,", "1,NaN,warming up"):
        assert_array_equal(
            read(lines("pump,level,note", first, first, "0,3,"), missing="ERR").y[:, 0], [np.nan, np.nan, 3]
        )


def test_rows_with_a_separator_too_many(read):
    model = mhe.Model.linear(1, outputs=["gas"], x0=0, P0=1, Q=1, R=1)
    content = lines("stamp;gas;baro", "21.03.2023 08:00:00;1;;0.99", "21.03.2023 08:00:01;2;;0.98")
    for each in content, content.replace(";", ","), content.replace(";;", ";", 1):
        with pytest.warns(UserWarning, match="4 cells under 3 columns"):
            log = read(each, model=model)
        assert_array_equal(np.column_stack([log.t, log.y]), [[0, 1], [1, 2]])
    assert read(content, model=model, columns={"t": 1, "gas": 4}).y.tolist() == [[0.99], [0.98]]
