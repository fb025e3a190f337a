"""Advice works when it is followed: each option is taken from the message itself, as a flag and as Python."""

import re
import shlex
import warnings

import numpy as np
import openpyxl
import pytest
import scipy.io
import typer
from logfiles import BODY, CLEAN, GERMAN, HEADER, MODEL, ROWS, T, U, Y, around_midnight, assert_clean, lines, timed
from numpy.testing import assert_allclose, assert_array_equal

import mhe
from mhe.cli.reading import reader

OPTION = re.compile(r"(--[a-z][^()]*?) \(in Python, (\w+=(?:\{.*?\}|'.*?'|True))\)")
APP = typer.Typer()
APP.command()(reader)
FLAGS = typer.main.get_command(APP)


def complaint(paths, model=MODEL, **options):
    with warnings.catch_warnings(action="error"), pytest.raises((mhe.DataError, UserWarning)) as caught:
        mhe.read_log(paths, model, **options)
    return str(caught.value)


def followed(paths, choice=0, model=MODEL, fill=None, **options):
    """The logs that an option of the message gives, from the shell and from Python. ``fill`` is for its placeholder."""
    message = re.sub("HEADER|NAME", fill or "", complaint(paths, model, **options))
    flags, keywords = OPTION.findall(message)[choice]
    before = [part for name, value in options.items() for part in (f"--{name.replace('_', '-')}", value)]
    yield FLAGS.main([*before, *shlex.split(flags)], standalone_mode=False)(paths, model)
    yield mhe.read_log(paths, model, **options | eval(f"dict({keywords})"))


def written(folder, contents):
    contents = contents if isinstance(contents, tuple) else (contents,)
    paths = [folder / name for name in ("log.csv", "lab notes.csv")[: len(contents)]]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return paths


def apart(pump_times, level_times, pump="time", level="time"):
    return (
        lines(f"{pump},pump", *(f"{t},{u}" for t, u in zip(pump_times, U, strict=True))),
        lines(f"{level},level", *(f"{t},{y}" for t, y in zip(level_times, Y, strict=True))),
    )


def second(content, header, cells):
    return lines(*(f"{row},{cell}" for row, cell in zip(content.splitlines(), [header, *cells], strict=True)))


MIDNIGHT = around_midnight("%F %X")
SLASHED = timed(*around_midnight("%d/%m/%Y %X")).replace("31/01", "02/03").replace("01/02", "03/03")
# The files, and how to follow the advice that leads to the clean log.
CASES = {
    "another header": (CLEAN.replace("pump", "Inflow"), {"fill": "Inflow"}),
    "two headers": (second(CLEAN, "level", "7777"), {}),
    "two headers among files": ((second(apart(T, T)[0], "pump", "7777"), apart(T, T)[1]), {}),
    "two times": (second(timed(*T), "time", "7777"), {}),
    "no header": (BODY, {}),
    "a word": (CLEAN.replace("0.2,", "0.2,I/O Timeout"), {}),
    "a long word": (CLEAN.replace("0.2,", "0.2," + "no good; " * 9), {}),
    "infinity": (CLEAN.replace("0.2,", "0.2,-inf"), {}),
    "a sentinel": (CLEAN.replace("0.2,", "0.2,-999.25"), {}),
    "an overload": (GERMAN.replace("0,2;", "0,2;9,91E37"), {}),
    "the wrong mark": (GERMAN, {"decimal": "."}),
    "the wrong encoding": (
        CLEAN.replace("level", "level (µm)").encode("cp1252"),
        {"encoding": "utf-8", "fill": "cp1252"},
    ),
    "out of order": (lines(HEADER, ROWS[1], ROWS[0], *ROWS[2:]), {}),
    "day first": (SLASHED, {}),
    "month first": (timed(*around_midnight("%m.%d.%Y %X")), {}),
    "the wrong order": (timed(*around_midnight("%m/%d/%Y %X")), {"dates": "dmy"}),
    "summer time ends": (timed(*(f"2024-10-27 02:{it}" for it in ("59:52", "59:56", "00:00", "00:04"))), {"choice": 1}),
    "a spreadsheet's days": (timed(*(45000 + t / 86400 for t in T)), {}),
    "MATLAB's days": (timed(*(739_000 + t / 86400 for t in T)), {}),
    "a stated unit": (timed(*(1000 * t for t in T), header="t (ms)"), {"choice": 1}),
    "a model in minutes": (timed(*(f"10:{t:02}:00" for t in T)), {"choice": 1}),
    "milliseconds": (timed(*(1000 * t for t in T)), {}),
    "nanoseconds": (timed(*(10**9 * t for t in T), header="elapsed time"), {"time_unit": "s"}),
    "hours": (timed(*(t / 3600 for t in T)), {}),
    "rising numbers": (timed(*T, header="clock"), {}),
    "two dates": (second(timed(*["2024-01-01 10:00"] * 4, header="saved"), "taken", MIDNIGHT), {}),
    "a coarse clock": (second(timed(*["10:00:00"] * 4), "fine", T), {"fill": "fine"}),
    "a file with no time": (apart(T, T, level="clock"), {"fill": "clock"}),
    "two units": (apart(T, [1000 * t for t in T], "t (s)", "t (ms)"), {}),
    "local and zoned": (apart(MIDNIGHT, around_midnight("%FT%X+01:00")), {}),
    "a short header": (lines(HEADER, *(f"{row},7" for row in ROWS)), {}),
    "an empty column too many": (
        lines("t;pump;level", *(";;".join(row.rsplit(",", 1)).replace(",", ";") for row in ROWS)),
        {},
    ),
    "a skipped hour": (timed(*(f"2024-03-31 02:30:{t:02}" for t in T)), {"timezone": "Europe/Berlin"}),
    "a repeated hour": (timed(*(f"2024-10-27 02:30:{t:02}" for t in T)), {"timezone": "Europe/Berlin"}),
    "a separator too many": (lines("t;pump;level", *(f"{row};x" for row in GERMAN.splitlines()[1:])), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_advice_leads_to_the_clean_log(tmp_path, case):
    contents, how = CASES[case]
    for log in followed(written(tmp_path, contents), **how):
        assert_clean(log)


@pytest.mark.parametrize(
    ("contents", "choice", "t"),
    [
        (timed(0, 4000, 8000, 12000), 1, [0, 4000, 8000, 12000]),
        (timed(0, 2400, 4800, 7200), 0, [0, 2400, 4800, 7200]),
        (timed(45000, 45000.01, 45000.02, 45000.03), 1, [45000, 45000.01, 45000.02, 45000.03]),
        (timed(*(f"10:{t:02}:00" for t in T)), 0, [0, 240, 480, 720]),
        (timed(0, 1000, 2000, 3000, header="t (s)"), 0, [0, 1000, 2000, 3000]),
        (timed(0, 3, 8, 12, header="clock"), 1, None),
        (timed(*["10:00:00"] * 4), 1, None),
        (timed(0, 4, "lost", 12), 0, None),
        (timed(*MIDNIGHT[:3], ""), 0, None),
    ],
)
def test_advice_that_keeps_or_drops_the_times(tmp_path, contents, choice, t):
    for log in followed(written(tmp_path, contents), choice):
        assert_clean(log, t)


@pytest.mark.parametrize(
    ("contents", "choice", "u", "y"),
    [
        ("t,pump,level\n0,1,5\n4,,6\n", 0, [1, 1], [5, 6]),
        (("t,pump\n4,2\n", "t,level\n0,7\n"), 0, [2, 2], [7, np.nan]),
        ("t;pump;level\n0;1;963\n4;1;1.120\n", 0, [1, 1], [963, 1120]),
        ("t;pump;level\n0;1;963\n4;1;1.120\n", 1, [1, 1], [963, 1.12]),
    ],
)
def test_advice_on_values(tmp_path, contents, choice, u, y):
    for log in followed(written(tmp_path, contents), choice):
        assert_array_equal(np.column_stack([log.u, log.y]).T, [u, y])


def test_advice_on_empty_rows(tmp_path):
    for log in followed(written(tmp_path, "y1\n1\n\n2\n"), model=mhe.Model.linear(1, x0=0, P0=1, Q=1, R=1)):
        assert_array_equal(log.y[:, 0], [1, np.nan, 2])


def test_advice_on_truth_under_another_name(tmp_path):
    for log in followed(written(tmp_path, second(CLEAN, "height_true", "1234"))):
        assert log.x.tolist() == [[1], [2], [3], [4]]


def test_advice_on_sheets_and_variables(tmp_path):
    book = openpyxl.Workbook()
    for row in [HEADER.split(","), *(row.split(",") for row in ROWS)]:
        book.active.append(row)
    book.copy_worksheet(book.active)["C2"] = 0
    book.save(tmp_path / "log.xlsx")
    runs = {"first": {"t": T, "pump": U, "level": Y}, "second": {"t": T, "pump": U, "level": U}}
    scipy.io.savemat(tmp_path / "log.mat", runs)
    for name in ("log.xlsx", "log.mat"):
        for log in followed([tmp_path / name]):
            assert_clean(log)


@pytest.mark.parametrize(
    ("contents", "start"),
    [
        (timed(*(f"02/03/2024 10:00:{t:02}" for t in T)), "2024-03-02 10:00:04"),
        (timed(*MIDNIGHT), "2024-01-31T22:59:56Z"),
    ],
)
def test_advice_on_a_range(tmp_path, contents, start):
    for log in followed(written(tmp_path, contents), start=start):
        assert log.t.tolist() == [4, 8, 12]


def test_each_file_may_have_its_own_header_for_the_time(tmp_path):
    paths = written(tmp_path, apart(T, T, "tick", "clock"))
    assert "several headers" in complaint(paths)
    assert_clean(mhe.read_log(paths, MODEL, {"t": ["tick", "clock"]}))
    assert_clean(FLAGS.main(["--column", "t=tick", "--column", "t=clock"], standalone_mode=False)(paths, MODEL))
    assert "Leave one out" in complaint(written(tmp_path, CLEAN), columns={"level": ["pump", "level"]})


@pytest.mark.parametrize(
    ("times", "header", "t"),
    [
        ([100058, 100059, 100100, 100101], "Time (hhmmss)", [0, 1, 2, 3]),
        ([100058, 100059, 100100, 100101], "Time (s)", [100058, 100059, 100100, 100101]),
    ],
)
def test_advice_to_change_a_header(tmp_path, times, header, t):
    assert repr(header) in complaint(written(tmp_path, timed(*times)))
    assert_allclose(mhe.read_log(written(tmp_path, timed(*times, header=header)), MODEL).t, t)


@pytest.mark.parametrize(
    ("contents", "useless"),
    [
        (GERMAN.replace("5,25", "5.25"), "--decimal"),
        (timed("2024-02-28", "2024-02-29", "2024-02-30", "2024-03-01"), "--dates"),
        (timed(0, 4, "lost", 12), "--missing"),
        (apart(T, MIDNIGHT), "--timezone"),
        (apart([0] * 4, [0] * 4), "t=none"),
        (CLEAN.replace("5.25", "5,25"), "--separator"),
    ],
)
def test_an_option_that_cannot_help_is_not_advised(tmp_path, contents, useless):
    assert useless not in complaint(written(tmp_path, contents))
