"""Truth that is known in part, formulas, a log's dates, and a range of its rows."""

import datetime

import numpy as np
import pandas as pd
import pytest
from logfiles import CLEAN, MODEL, T, U, Y, around_midnight, assert_clean, lines, timed
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import mhe

PAIR = mhe.Model.linear(np.eye(2), C=[[1, 1]], states=["a", "b"], outputs=["y"], x0=0, P0=1, Q=1, R=1)
DATED = timed(*around_midnight("%F %X"))


def test_truth_by_state_and_by_row(read):
    assert_array_equal(read("t,y,b_true\n0,1,\n1,2,5\n", model=PAIR).x, [[nan, nan], [nan, 5]])
    assert_array_equal(read("t,y,lab\n0,1,4\n", model=PAIR, columns={"a_true": "lab"}).x, [[4, nan]])
    with pytest.warns(UserWarning, match="a_true holds no value"):
        read("t,y,a_true\n0,1,\n", model=PAIR)


def test_truth_in_a_file_of_its_own(read):
    log = read(CLEAN, "t,x1_true\n4,7\n5.5,8\n")
    assert_array_equal(log.t, [0, 4, 5.5, 8, 12])
    assert_array_equal(log.x[:, 0], [nan, 7, 8, nan, nan])
    assert_array_equal(log.u[:, 0], np.insert(U, 2, U[1]))
    with pytest.warns(UserWarning, match="moved by up to 0.4"):
        log = read("t,y\n0,1\n1,1\n4,1\n", "t,a_true\n1.1,7\n2.6,8\n", model=PAIR)
    assert_array_equal(mhe.EKF(PAIR).run(log).t, [0, 1, 3, 4])
    assert_array_equal(log.x[:, 0], [nan, 7, 8, nan])


def test_truth_of_the_own_states_leaves_out_the_unknowns(read):
    model = mhe.Model(
        states=["a"],
        outputs=["y"],
        parameters={"k": 1},
        step=lambda x, u, p: [p.k * x.a],
        output=lambda x, u, p: [x.a],
        x0=0,
        P0=1,
        Q=1,
        R=1,
    ).with_unknowns(k=mhe.Unknown(1))
    assert read("y,a_true\n1,2\n", model=model).x.tolist() == [[2]]
    assert_array_equal(read("y,k_true\n1,2\n", model=model).x, [[nan, 2]])


def test_truth_given_by_hand():
    ekf = mhe.EKF(PAIR)
    for x in ([[nan, 1], [nan, nan]], {"b": [1, None]}):
        assert_array_equal(ekf.run(mhe.Log(None, None, [1, 2], x)).log.x, [[nan, 1], [nan, nan]])
    for x, message in (([[1, 2]], r"shape \(2, 2\)"), ([1, 2], "shape"), ([[1, 2], [np.inf, 2]], "inf for 'a'")):
        with pytest.raises(mhe.DataError, match=message):
            ekf.run(mhe.Log(None, None, [1, 2], x))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 + a / 4", [1.5, 2]),
        ("-a", [-2, -4]),
        ("('Height (cm)' - 50) / 100", [1, nan]),
        ("height * a ** 2", [600, nan]),
        ("a / valid", [nan, 4]),
        ("'2' * 2", [4, 8]),
        ("a-b", [8, 9]),
    ],
)
def test_formulas(read, formula, expected):
    content = "t,a,b,Height (cm),valid,a-b\n0,2,1,150,0,8\n1,4,1,,1,9\n"
    assert_array_equal(read(content, model=PAIR, columns={"y": formula}).y[:, 0], expected)


@pytest.mark.parametrize(
    ("header", "spelled"),
    [("C:\\data", "'C:\\data'"), ("C:\\new", "'C:\\\\new'"), ("in", "in"), ("a[0].x", "a[0].x"), ("it's", '"it\'s"')],
)
def test_a_header_that_is_odd_as_code(read, header, spelled):
    assert_clean(read(CLEAN.replace("level", header), columns={"level": f"{spelled} * 1e0"}))


@pytest.mark.parametrize(
    "formula", ["1in pump", "abs(pump)", "pump ^ 2", "depth / 2", "1 + 2", "pump +", "-" * 500 + "pump"]
)
def test_what_is_no_formula(read, formula):
    with pytest.raises(mhe.DataError, match="needs the column"):
        read(CLEAN, columns={"level": formula})


@pytest.mark.parametrize(
    ("form", "options", "first"),
    [
        ("%d.%m.%Y %X", {}, "2024-01-31 23:59:52"),
        ("%FT%X-03:30", {}, "2024-01-31 23:59:52-03:30"),
        ("%F %X", {"timezone": "Europe/Berlin"}, "2024-01-31 23:59:52+01:00"),
        ("%FT%XZ", {"timezone": "Europe/Berlin"}, "2024-02-01 00:59:52+01:00"),
    ],
)
def test_a_log_keeps_its_dates(read, form, options, first):
    header, *rows = timed(*around_midnight(form)).splitlines()
    dates = mhe.EKF(MODEL).run(read(lines(header, *rows[::-1]), **options)).log.dates
    assert str(dates[0]) == first
    assert (dates - dates[0]).total_seconds().tolist() == T


def test_a_count_of_days_beside_an_elapsed_time(read):
    def dates(numbers):
        return read(timed(*(f"{it},{t}" for it, t in zip(numbers, T, strict=True)), header="date,elapsed")).dates

    assert str(dates([45_000.5 + t / 86_400 for t in T])[1]) == "2023-03-15 12:00:04"
    assert dates([45_000.5 + t for t in T]) is None


def test_dates_are_not_guessed(read):
    content = timed(*(f"02/03/2024 10:00:{t:02}" for t in T))
    assert read(content).dates is read(CLEAN).dates is read(timed(*around_midnight("%X"))).dates is None
    assert read(content, dates="mdy").dates[0].month == 2


def test_a_slice(read):
    log = mhe.Log(np.arange(4.0), np.c_[U], np.c_[Y], np.c_[T], np.c_[U], read(DATED).dates)
    for name, part in vars(log[1:3]).items():
        assert_array_equal(part, getattr(log, name)[1:3])
    assert mhe.Log(None, None, np.c_[Y])[1:].t is None
    with pytest.raises(TypeError, match="slice"):
        log[0]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        (4, 8),
        ("3.5", "11"),
        ("31.01.2024 23:59:56", "2024-02-01"),
        (np.datetime64("2024-01-31T23:59:53"), datetime.date(2024, 2, 1)),
        (pd.Timestamp("2024-01-31 23:59:56"), 8),
    ],
)
def test_a_range(read, start, end):
    for zone in (None, "Asia/Tokyo"):
        log = read(DATED, start=start, end=end, timezone=zone)
        assert_array_equal(np.column_stack([log.t, log.u, log.y]).T, [T[1:3], U[1:3], Y[1:3]])
        assert log.dates.second.tolist() == [56, 0]


def test_an_input_from_before_the_range_holds(read):
    log = read("t,pump\n1,3\n20,9\n", "t,level\n0,5\n4,6\n8,7\n", start=4, end=8)
    assert_array_equal(np.column_stack([log.t, log.u, log.y]), [[4, 3, 6], [8, 3, 7]])


def test_rows_with_no_clock_keep_their_times(read):
    assert_allclose(read("y\n1\n2\n3\n4\n5\n", model=PAIR.replace(dt=0.1), start=0.2, end=0.3).t, [0.2, 0.3])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"start": 13}, "runs from t = 0 to 12"), ({"end": "noon"}, "end must be"), ({"end": "01/02/2024"}, "order")],
)
def test_a_range_that_is_refused(read, options, message):
    with pytest.raises(mhe.DataError, match=message):
        read(DATED, **options)
