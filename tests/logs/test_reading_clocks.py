"""Reading a log's time: stamps, zones, and clocks without colons."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from logfiles import (
    CLEAN,
    HEADER,
    MODEL,
    T,
    assert_clean,
    lines,
    timed,
)
from numpy.testing import assert_allclose, assert_array_equal

import mhe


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


@pytest.mark.parametrize("form", ["%d.%m.%Y %X.%f", "%m/%d/%Y %I:%M:%S.%f %p", '"%d %b %Y %X,%f"', "%X.%f"])
def test_every_digit_of_a_stamp_counts(read, form):
    micros = np.cumsum([0, *np.random.default_rng(0).integers(1, 10**8, 300)]).tolist()
    start = datetime.datetime(2024, 1, 31, 22)
    rows = (f"{start + datetime.timedelta(microseconds=it):{form}},1,2" for it in micros)
    assert_allclose(read(lines(HEADER, *rows), time_unit="s").t * 1e6, micros, rtol=1e-14)


@pytest.mark.parametrize(
    "form", ["%Y%m%dT%H%M", "%Y%m%dT%H%M%S.%fZ", "%Y%m%dT%X+0100", "%FT%H", "%FT%HZ", "%F %H%M%S", "%FT%H:0:0+1"]
)
def test_the_short_forms_of_iso_8601(read, form):
    stamps = pd.date_range("2024-01-31 22:00", periods=4, freq="4h").strftime(form)
    assert_clean(read(timed(*stamps), time_unit="h"))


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


@pytest.mark.parametrize("options", [{}, {"time_unit": "s"}])
@pytest.mark.parametrize("per_second", [10**3, 10**6, 10**9])
def test_a_unix_time(read, per_second, options):
    times = [1_700_000_000 * per_second + k * per_second // 100 for k in range(4)]
    log = read(counted(times), model=MODEL.replace(dt=0.01), **options)
    assert log.t.tolist() == [0, 0.01, 0.02, 0.03]
    assert str(log.dates[1]) == "2023-11-14 22:13:20.010000+00:00"


def test_a_unix_time_in_the_unit_of_the_model_keeps_its_numbers(read):
    times = [1_700_000_000 + t for t in T]
    assert_clean(log := read(timed(*times)), times)
    assert str(log.dates[0]) == "2023-11-14 22:13:20+00:00"
    assert_clean(read(timed(*(1_700_000_000 + 60 * t for t in T)), time_unit="min"))


def test_ticks_of_no_stated_unit(read):
    with pytest.warns(UserWarning, match="taken to be in ns"):
        assert_clean(read(timed(*(10**9 * (1500 + t) for t in T)), time_unit="s"), [1500 + t for t in T])
