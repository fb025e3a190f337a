"""Each way of saving a log gives the clean file's numbers."""

import codecs
import datetime
import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe

MODEL = mhe.Model.linear(-0.1, 1, continuous=True, inputs=["pump"], outputs=["level"], dt=4, x0=0, P0=1, Q=1, R=1)
CLEAN = "t,pump,level\n0,0.1,5.25\n4,0.125,1205.5\n8,0.2,\n12,1,-4.125\n"
T, U, Y = [0, 4, 8, 12], [0.1, 0.125, 0.2, 1], [5.25, 1205.5, np.nan, -4.125]
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*each):
    return "\n".join(each) + "\n"


def timed(*stamps, header="time"):
    return lines(f"{header},pump,level", *(f"{t},{row.partition(',')[2]}" for t, row in zip(stamps, ROWS, strict=True)))


def around_midnight(form):
    start = datetime.datetime(2024, 1, 31, 23, 59, 52)
    return [format(start + datetime.timedelta(seconds=t), form) for t in T]


@pytest.fixture
def read(tmp_path):
    def read(*contents, model=MODEL, **options):
        paths = [tmp_path / name for name, _ in zip(["log.csv", "lab.csv"], contents, strict=False)]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mhe.read_log(paths, model, **options)

    return read


def assert_clean(log, t=T):
    assert_allclose(log.t, t, rtol=1e-12) if t else assert_array_equal(log.t, None)
    assert_array_equal(log.u[:, 0], U)
    assert_array_equal(log.y[:, 0], Y)


ORDINARY = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "big-endian mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    **{page: lines(f"t,pump,level ({unit})", BODY).encode(page) for page, unit in [("cp1252", "µm"), ("gbk", "毫米")]},
    "stray byte": lines("t,pump (m³),level (\0)", BODY).encode().replace(b"\0", b"\xb5m"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    **{
        f"line ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", " \n", ",,\n")
    },
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    "no last line end": CLEAN.rstrip(),
    "padding": CLEAN + "\0\0\0\x1a",
    "spaces": re.sub("(?m)^", "  ", CLEAN.replace(",\n", ",NaN\n").replace(",", "   ")),
    "spaces and units": lines("t [s] pump [l/s] level [m]", BODY.replace(",\n", ",NA\n").replace(",", " ")),
    "savetxt": "# " + CLEAN.replace(",\n", ",nan\n").replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";\n", ";-\n").replace(";", " "),
    "quoted decimal commas": re.sub(r"([^;\n]+)", r'"\1"', GERMAN).replace(";", ","),
    "thousands commas": CLEAN.replace("1205.5", '"1,205.5"'),
    **{f"thousands {mark!r}": GERMAN.replace("1205", f"1{mark}205") for mark in (".", "\xa0", "\u202f", "'")},
    "odd digits": CLEAN.replace("-4", "\u22124").replace("5.25", "\uff15.25").replace("0.125", "1.25E-1"),
    "switch": CLEAN.replace("12,1", "12,TRUE"),
    **{
        f"absent {word}": CLEAN.replace("0.2,", f"0.2,{word}")
        for word in ("NaN", "n/a", "#N/A", "NULL", "-", " ", "#NUM!")
    },
    "title": lines("Level test, tank 2", "", CLEAN),
    "details": lines("Time,12:30:05", "Channel,level", "Rate,0.25,Hz", CLEAN),
    "sep line": "sep=;\n" + GERMAN,
    "units": lines(HEADER, "s,1,m", BODY),
    "dashes for units": lines(HEADER, ",-,-", BODY),
    "tabs and spaces": timed(*around_midnight("%Y-%m-%d %X")).replace(",", "\t"),
    "rows filled down": lines(f"n,{HEADER}", *(f"7,{row}" for row in ROWS), "8,,,", "9,,,"),
    "time in the row of groups": lines("Time,Tank 1,", ",pump,level", BODY),
    "LabVIEW": lines("X_Dimension,Time,Time", "X_Value,pump,level", BODY),
    "names in the details": lines("Channels,pump,level", "Unit,l/s,m", "Range,10,10", "Since,noon,noon", CLEAN).replace(
        "t,pump,level", "Seconds,pump,level"
    ),
    "a temperature T": lines("Seconds,pump,level,T (°C),T", *(f"{row},{9 - k},{9 - k}" for k, row in enumerate(ROWS))),
    "a set point": lines("t,pump,Level,level (SP)", *(f"{row},9" for row in ROWS)),
    "labels like comments": lines(f"id,{HEADER}", *(f"#{k},{row}" for k, row in enumerate(ROWS))),
    "a mode called max": lines(f"{HEADER},mode", *(f"{row},max" for row in ROWS)),
    "Fortran": "% " + CLEAN.replace(",\n", ",NaN\n").replace(",", " ").replace("5.25", "0.525D+01"),
    "a clock under any name": timed(*around_midnight("%d.%m.%Y,%X"), header="Datum,Uhrzeit").replace("00:00:00", ""),
    "two words in each name": timed(*around_midnight("%F,%X"), header="Local Date,Local Time"),
    "newest first across midnight": lines("time,pump,level", *timed(*around_midnight("%X")).splitlines()[:0:-1]),
    **{form: timed(*around_midnight(form)) for form in ("%Y%m%d%H%M%S", "%F %X CET", "%F %X:000", "%a %d %b %Y %X")},
    "groups": lines(",inputs,outputs", CLEAN),
    "names": lines("Time (sec), PUMP [l/s] ,Level / m", BODY),
    "time with a unit": lines("time_s,pump,level", BODY),
    "empty rows": lines(HEADER, "", *ROWS[:2], ",,", "  ", *ROWS[2:], ",,"),
    "comments": lines("# start", HEADER, *ROWS[:2], "# restart,at,noon", *ROWS[2:]),
    "joined exports": lines(HEADER, *ROWS[:2], HEADER, *ROWS[2:]),
    "fence": lines("```csv", CLEAN, "```"),
    "newest first": lines(HEADER, *ROWS[::-1]),
    "other columns": lines("note,level (raw),t,pump,level", *(f'"a,\nb",7,{row}' for row in ROWS)),
    "an index": lines(f",{HEADER}", *(f"{k},{row}" for k, row in enumerate(ROWS))),
    "data end in a separator": lines(HEADER, *(f"{row}," for row in ROWS)),
    **{
        form: timed(*around_midnight(form))
        for form in (
            "%Y-%m-%dT%H:%M:%S",
            "%Y-%m-%d %H:%M:%S.%fZ",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d.%m.%Y %H:%M:%S",
            "%Y/%m/%d %H:%M:%S",
            "%d %b %Y %H:%M:%S",
            '"%B %d, %Y %H:%M:%S"',
            "%H:%M:%S",
        )
    },
    **{
        f"bare midnight {form}": timed(*around_midnight(f"{form} %H:%M:%S")).replace(" 00:00:00", "")
        for form in ("%Y-%m-%d", "%d.%m.%Y")
    },
    "one day in either order": timed(*(f"01/02/2024 10:00:{t:02}" for t in T)),
    "date and time apart": timed(*around_midnight("%d/%m/%Y,%H:%M:%S"), header="Date,Time"),
    "dates under any name": timed(*around_midnight("%Y-%m-%d %H:%M:%S"), header="when"),
    "dates among spaces": timed(*around_midnight("%Y-%m-%d %H:%M:%S")).replace(",\n", ",NA\n").replace(",", " "),
    "zones": timed(
        "2024-03-31T01:59:52+01:00", "2024-03-31T01:59:56+01:00", "2024-03-31T03:00+02:00", "2024-03-31T01:00:04Z"
    ),
    "hhmmss by its header": timed(*around_midnight("%H%M%S"), header="Time (hhmmss)"),
    "hhmmss by its unit": timed(*(100000 + t for t in T)).replace("level\n", "level\nHHMMSS,l/s,m\n"),
    "padded compact dates": timed(*around_midnight("%Y%m%d%H%M%S ")).replace("level\n", "level\n\n"),
    "a space before a quote": timed(*around_midnight(' "%d.%m.%Y %X"')),
    "colons in the date": timed(*around_midnight("%Y:%m:%d %X")),
    "stopwatch": timed("00:58.0", "01:02.0", "01:06.0", "01:10.0"),
}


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
        (GERMAN.replace("5,25", "5.25"), "column 3.*--decimal"),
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


def test_a_gap_in_an_input(read):
    content = CLEAN.replace("0.2,", ",")
    with pytest.raises(mhe.DataError, match=r"row 4, column 2 \(pump\).*--hold"):
        read(content)
    assert_array_equal(read(content, hold=True).u[:, 0], [0.1, 0.125, 0.125, 1])


def test_the_end_of_summer_time(read):
    content = timed(*(f"27.10.2024 02:{minute}" for minute in ("00", "30", "00", "30")))
    assert_clean(read(content, timezone="Europe/Berlin", time_unit="h"), [0, 0.5, 1, 1.5])


def test_no_time_column(read):
    assert_clean(read(re.sub(r"(?m)^\w+,", "", CLEAN)), None)
    assert_clean(read(CLEAN, columns={"t": None}), None)
    with pytest.warns(UserWarning, match="--column t=clock"):
        assert_clean(read(timed(0, 3, 8, 12, header="clock")), None)
    with pytest.warns(UserWarning, match="4000 apart, but dt is 4"):
        read(timed(0, 4000, 8000, 12000))


def test_an_empty_line_in_a_single_column(read):
    model = mhe.Model.linear(1, outputs=["y"], x0=0, P0=1, Q=1, R=1)
    with pytest.warns(UserWarning, match="row 3: empty rows"):
        assert_array_equal(read("y\n1,5\n\n2,5\n", model=model).y[:, 0], [1.5, 2.5])
    assert_array_equal(read("y\n1\n\n2\nNA\n", model=model, missing="").y[:, 0], [1, np.nan, 2, np.nan])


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


def test_files_merge_by_time(read):
    pump, level = "Time;pump\n31.01.2024 23:59:50;0,5\n01.02.2024;1\n", "t,level\n2024-01-31T23:59:53,7\n2024-02-01,8\n"
    log = read(pump, level)
    assert_array_equal(np.column_stack([log.t, log.u, log.y]), [[0, 0.5, np.nan], [3, 0.5, 7], [10, 1, 8]])
    assert_clean(read(lines(HEADER, *ROWS[1:]), lines(HEADER, *ROWS[:2])))
    assert_array_equal(read("t,pump\n0,1\n4,2\n", "t,level\n4,7\n4,8\n").y[:, 0], [np.nan, 7, 8])
    with pytest.warns(UserWarning, match="begins before pump"):
        assert_array_equal(read("t,pump\n4,2\n", "t,level\n0,7\n").u[:, 0], [2, 2])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("t,level\n4,9\n", r"log.csv, row 3 and .*lab.csv, row 2"),
        ("level\n9\n", "no time column"),
        ("t,level\n2024-01-01,9\n", "no axis"),
    ],
)
def test_files_that_do_not_merge(read, other, message):
    with pytest.raises(mhe.DataError, match=message):
        read(CLEAN, other)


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


def test_run_takes_a_data_frame():
    t, y, ekf = [0, 3, 8, 12], [5.2, 5.1, np.nan, 5.3], mhe.EKF(MODEL)
    frame = pd.DataFrame({"Level (m)": pd.array(y, "Float64"), "note": "x", "pump": U})
    stamps = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(t, "s")
    expected = ekf.run(y, U, t)
    for arguments in (
        (frame.assign(t=t),),
        (frame.set_axis(stamps),),
        (frame.set_axis(stamps - stamps[0]),),
        (frame.set_axis(pd.Index(t, name="time")),),
        (frame.assign(t=t).drop(columns="pump"), U),
        (frame, None, t),
        (pd.DataFrame(y), U, t),
    ):
        result = ekf.run(*arguments)
        assert_array_equal(result.x, expected.x)
        assert_array_equal(result.t, t)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1" * 3_000_000, "bytes in a line"),
        (lambda: gzip.compress(bytes(30_000_000)), "bytes in a line"),
        (lambda: "a," * 30_000 + "\n", "columns"),
        (lambda: gzip.compress(b"\n" * 21_000_000), "rows"),
    ],
)
def test_limits(read, content, message):
    with pytest.raises(mhe.DataError, match=f"{message}, which is the limit"):
        read(content())


def test_the_limit_on_unpacked_size(read, monkeypatch):
    monkeypatch.setattr("mhe.logs.decoding.MOST_BYTES", 10_000)
    with pytest.raises(mhe.DataError, match="10,000 bytes when unpacked"):
        read(gzip.compress(CLEAN.encode() * 1000))


@pytest.mark.parametrize(
    "options", [{"encoding": "rot13"}, {"decimal": ";"}, {"separator": ",,"}, {"timezone": "Mars"}]
)
def test_wrong_options(read, options):
    with pytest.raises(mhe.DataError, match=next(iter(options))):
        read(CLEAN, **options)


def test_a_flaw_far_below_the_head_is_found(read):
    rows = [f"{4 * k},0.5,{k}.5" for k in range(2000)]
    assert_array_equal(read(lines(HEADER, *rows[:1500], HEADER, "", *rows[1500:])).y[:, 0], np.arange(2000) + 0.5)
    with pytest.raises(mhe.DataError, match="row 2002 has 4 cells"):
        read(lines(HEADER, *rows, "8000,0.5,1,5"))


def test_first_rows_without_a_reading_are_kept(read):
    for first in ("1,-,", "1,ERR,", "1,NaN,warming up"):
        assert_array_equal(
            read(lines("pump,level,note", first, first, "0,3,"), missing="ERR").y[:, 0], [np.nan, np.nan, 3]
        )


def test_files_with_clocks_alone_merge_across_midnight(read):
    whole = timed(*around_midnight("%X")).splitlines()
    assert_clean(read(lines(whole[0], *whole[3:]), lines(*whole[:3])))


def test_a_header_of_one_file(read):
    columns = {"t": "Stamp", "pump": "log.csv:Value", "level": "lab.csv:Value"}
    log = read("Stamp,Value\n0,1\n4,2\n", "Time,Value\n4,7\n", columns=columns)
    assert_array_equal(np.column_stack([log.t, log.u, log.y]), [[0, 1, np.nan], [4, 2, 7]])


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["10:00:00"] * 4, {}, "time of the row above"),
        (["58:00", "58:04", "58:08", "58:12"], {"time_unit": "s"}, "hours and minutes"),
    ],
)
def test_doubtful_clocks(read, stamps, options, message):
    with pytest.warns(UserWarning, match=message):
        read(timed(*stamps), **options)


def test_a_data_frame_is_never_taken_by_position_against_its_names():
    ekf = mhe.EKF(mhe.Model.linear(np.eye(2), np.eye(2), inputs=["a", "b"], x0=0, P0=1, Q=1, R=1))
    with pytest.raises(mhe.DataError, match="needs the column 'y1'"):
        ekf.run(pd.DataFrame({"time": [0, 1], "level": [5, 6]}), [0, 0])
    with pytest.raises(mhe.DataError, match="u needs 'a'"):
        ekf.forecast(2, pd.DataFrame({"B": [0, 0], "A": [1, 1]}))
    log = mhe.EKF(MODEL).run(pd.DataFrame({"t": [8, 4, 0], "level": [7, 6, 5]}), [30, 20, 10]).log
    assert_array_equal(np.column_stack([log.t, log.u, log.y]), [[0, 10, 5], [4, 20, 6], [8, 30, 7]])
    with pytest.warns(UserWarning, match="the index"):
        mhe.EKF(MODEL).run(pd.Series([1, 2, 3], [0.0, 5.0, 6.0]), 1)


@pytest.mark.parametrize("form", ["clean", "decimal commas", "%d.%m.%Y %H:%M:%S", "joined exports"])
def test_blocks_join_up(read, monkeypatch, form):
    monkeypatch.setattr("mhe.logs.rectangle._BLOCK", 5)
    assert_clean(read(ORDINARY[form]))


SPACED = CLEAN.replace(",\n", ",NaN\n").replace(",", " ")
RECTANGLES = {
    "spaces": SPACED,
    "aligned": SPACED.replace(" 0.2 ", "\t0.2 ").replace(" ", "   ").replace("\n", "  \n ").rstrip(" "),
    "quoted": re.sub(r"[^ \n]+", r'"\g<0>"', SPACED).replace(" ", ","),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "Windows and spaces": SPACED.replace("\n", " \r\n").rstrip(),
    "empty lines at the end": CLEAN + "\n\n",
    "dates among spaces": ORDINARY["dates among spaces"],
}


@pytest.mark.parametrize("block", [5, 1000])
@pytest.mark.parametrize("form", RECTANGLES)
def test_rectangles_are_not_read_row_by_row(read, monkeypatch, form, block):
    monkeypatch.setattr("mhe.logs.rectangle._BLOCK", block)
    monkeypatch.delattr("mhe.logs.rows.RowTable._check_widths")
    assert_clean(read(RECTANGLES[form]))


def test_an_empty_place_among_spaces_is_no_cell(read):
    with pytest.raises(mhe.DataError, match="row 4 has 2 cells"):
        read(SPACED.replace("8 0.2 NaN", "8  7"), hold=True)


@pytest.mark.parametrize("below_header", ["\n", "\n\n"])
@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["0.00", "4.00", "2.50", "8.00"], "'2.50', which is earlier"),
        (["10:00:00", "10:00:04", "", "10:00:12"], "'', which is no time\\."),
        (["10:00:00", "10:00:04", "NA", "10:00:12"], "'NA', which is no time\\."),
    ],
)
def test_a_message_quotes_the_file_however_it_was_parsed(read, below_header, stamps, message):
    with pytest.raises(mhe.DataError, match=f"row {3 + len(below_header)}, column 1 .time. holds {message}"):
        read(timed(*stamps).replace("\n", below_header, 1))


@pytest.mark.parametrize("form", ["%d.%m.%Y %X.%f", "%m/%d/%Y %I:%M:%S.%f %p", '"%d %b %Y %X,%f"', "%X.%f"])
def test_every_digit_of_a_stamp_counts(read, form):
    micros = np.cumsum([0, *np.random.default_rng(0).integers(1, 10**8, 300)]).tolist()
    start = datetime.datetime(2024, 1, 31, 22)
    rows = (f"{start + datetime.timedelta(microseconds=it):{form}},1,2" for it in micros)
    assert_allclose(read(lines(HEADER, *rows), time_unit="s").t * 1e6, micros, rtol=1e-14)


def counted(times, header="time"):
    return lines(f"{header},pump,level", *(f"{t},1,2" for t in times))


@pytest.mark.parametrize(
    ("start", "seconds", "form"),
    [
        ("10:00:58", range(4), "%H%M%S"),
        ("09:59:58", np.arange(8) / 2, "%H%M%S.%f"),
        ("23:59:52", T, "%H%M%S"),
        ("08:00:00", range(0, 120, 30), "%H%M%S"),
        ("08:00:00", np.cumsum([0, *np.random.default_rng(0).integers(1, 9, 200)]), "%H%M%S"),
    ],
)
def test_a_clock_without_colons(read, start, seconds, form):
    stamps = (pd.Timestamp(f"2024-01-31 {start}") + pd.to_timedelta(seconds, "s")).strftime(form)
    with pytest.warns(UserWarning, match="turn over at 60.*read as hhmmss"):
        assert_allclose(read(counted(stamps), time_unit="s").t, seconds)


def test_what_may_be_a_clock_without_colons(read):
    with pytest.warns(UserWarning, match="row 4.*'1000'.*plain numbers.*hhmm or mmss"):
        assert_array_equal(read(counted([958, 959, 1000, 1001])).t, [958, 959, 1000, 1001])
    assert_array_equal(read(counted([100058, 100059, 100100], "t (s)"), time_unit="s").t, [100058, 100059, 100100])
    with pytest.raises(mhe.DataError, match=r"row 3.*no time of day"):
        read(counted([100059, 100060], "t (hhmmss)"))


@pytest.mark.parametrize("step", [1, 10, 25, 50, 100, 1000])
def test_plain_numbers_are_no_clock(read, step):
    for count in (3, 6, 50):
        times = 100_000 + step * np.delete(np.arange(count + 1), 2)
        assert_array_equal(read(counted(times), time_unit="s").t, times)


def test_leading_zeros_cost_no_digits(read):
    cells = ["0.00000000000012345678", "0.000000000000000012345", "000000000000000001.5"]
    log = read(lines(HEADER, *(f"{4 * k},1,{cell}" for k, cell in enumerate(cells))))
    assert log.y[:, 0] == pytest.approx(list(map(float, cells)), rel=1e-15, abs=0)


@pytest.mark.parametrize(
    ("header", "clocks", "columns"),
    [
        ("time (hhmmss)", ["001000", "001100", "093000"], {}),
        ("clock", ["001000", "001100", "093000"], {"t": "date+clock"}),
        ("clock", ["0010", "0011", "0930"], {"t": "date+clock"}),
    ],
)
def test_a_date_beside_a_clock_without_colons(read, header, clocks, columns):
    rows = (f"2024-01-0{day},{clock},1,2" for day, clock in zip([1, 1, 3], clocks, strict=True))
    log = read(lines(f"date,{header},pump,level", *rows), columns=columns, time_unit="s")
    assert log.t.tolist() == [0, 60, 2 * 86_400 + 9 * 3600 + 20 * 60]


def test_whole_minutes_that_fit_dt_only_as_a_clock_are_pointed_out(read):
    with pytest.warns(UserWarning, match="If they are a clock"):
        read(timed(100000, 100100, 100200, 100300), model=MODEL.replace(dt=60))
