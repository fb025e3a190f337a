"""Several files become one log."""

import numpy as np
import pandas as pd
import pytest
from logfiles import (
    CLEAN,
    HEADER,
    MODEL,
    ROWS,
    around_midnight,
    assert_clean,
    lines,
    timed,
)
from numpy.testing import assert_array_equal

import mhe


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


def test_files_with_clocks_alone_merge_across_midnight(read):
    whole = timed(*around_midnight("%X")).splitlines()
    assert_clean(read(lines(whole[0], *whole[3:]), lines(*whole[:3])))


def test_a_header_of_one_file(read):
    columns = {"t": "Stamp", "pump": "log.csv:Value", "level": "lab.csv:Value"}
    log = read("Stamp,Value\n0,1\n4,2\n", "Time,Value\n4,7\n", columns=columns)
    assert_array_equal(np.column_stack([log.t, log.u, log.y]), [[0, 1, np.nan], [4, 2, 7]])


def clocked(signal, start, elapsed, unit="min", header="Date,Elapsed (min)"):
    """A file with dates to the second and its own elapsed time, or with the one of them that its header names."""
    dates = (pd.Timestamp(f"2024-03-21 {start}") + pd.to_timedelta(elapsed, unit)).strftime("%F %X")
    columns = [elapsed if name.startswith(("E", "t")) else dates for name in header.split(",")]
    return lines(f"{header},{signal}", *(",".join(map(str, (*row, 1))) for row in zip(*columns, strict=True)))


@pytest.mark.parametrize("header", ["Date,Elapsed (min)", "t,Stamp", "Date", "Timestamp,Elapsed"])
@pytest.mark.parametrize("options", [{}, {"time_unit": "min"}])
def test_files_merge_on_their_dates(read, header, options):
    log = read(clocked("pump", "08:00", [0, 4, 8, 12]), clocked("level", "08:10", [0, 4], header=header), **options)
    assert_array_equal(log.t, [0, 4, 8, 10, 12, 14])
    assert_array_equal(log.y[:, 0], [np.nan] * 3 + [1, np.nan, 1])
    assert log.dates.minute.tolist() == [0, 4, 8, 10, 12, 14]


@pytest.mark.parametrize("first", ["Date,Elapsed (min)", "Timestamp,Elapsed (min)"])
def test_files_merge_on_an_elapsed_time_that_they_share(read, first):
    log = read(clocked("pump", "08:00", [4, 8, 12], header=first), clocked("level", "08:00", [6, 14], header="t"))
    assert log.t.tolist() == log.dates.minute.tolist() == [4, 6, 8, 12, 14]


def test_elapsed_times_from_one_start_keep_their_numbers(read):
    assert read(clocked("pump", "08:00", [4, 8]), clocked("level", "08:00", [6, 10])).t.tolist() == [4, 6, 8, 10]


def test_days_alone_leave_the_merge_to_the_elapsed_times(read):
    pump, level = (
        ("t,Day,pump", "0,2024-03-21,1", "4,2024-03-21,1", "8,2024-03-22,1"),
        ("t,Day,level", "6,2024-03-22,1"),
    )
    assert read(lines(*pump), lines(*level)).t.tolist() == [0, 4, 6, 8]


def test_a_unix_time_beside_an_elapsed_one_is_the_shared_clock(read):
    pump, level = (
        ("time,timestamp,pump", "0,1700000000,1", "4,1700000004,2"),
        ("time,timestamp,level", "0,1700000006,1"),
    )
    assert read(lines(*pump), lines(*level)).t.tolist() == [0, 4, 6]


def test_dates_show_the_unit_of_an_elapsed_time(read):
    content = clocked("level", "08:00", [0, 4, 8], header="t,Stamp")
    assert read(content, model=mhe.Model.linear(1, outputs=["level"], x0=0, P0=1, Q=1, R=1), time_unit="s").t[1] == 240


def test_an_elapsed_time_tells_apart_the_rows_of_one_second(read):
    files = [clocked(*each, np.arange(8) / 4, "s", "Stamp,t") for each in (("pump", "08:00"), ("level", "08:00:01"))]
    log = read(*files, model=MODEL.replace(dt=0.25))
    assert_array_equal(log.t, np.arange(12) / 4)
    assert_array_equal(log.y[:, 0], [np.nan] * 4 + [1] * 8)


def batch(times, first):
    return lines("t,pump,level", *(f"{t},1,{first - k}" for k, t in enumerate(times)))


def test_separate_experiments_do_not_merge_silently(read):
    with pytest.raises(mhe.DataError, match=r"list of logs.*--separate"):
        read(batch([0, 4, 8], 5), batch([0, 4, 8], 6))
    with pytest.warns(UserWarning, match=r"same start.*list of logs.*--separate"):
        read(batch([0, 4, 8], 5), batch([0.1, 4.1, 7.9], 6))
    with pytest.warns(UserWarning, match=r"pause.*list of logs"):
        read(*(batch([f"2024-03-{day} 08:00:0{s}" for s in (0, 4, 8)], 5) for day in (21, 22)))
    assert len(read(batch([0, 4, 8], 5), batch([12, 16, 20], 2))) == 6
