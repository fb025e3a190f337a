"""Several files become one log."""

import numpy as np
import pytest
from logfiles import (
    CLEAN,
    HEADER,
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
