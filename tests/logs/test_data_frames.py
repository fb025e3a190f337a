"""A DataFrame stands in for a log."""

import numpy as np
import pandas as pd
import pytest
from logfiles import (
    MODEL,
    U,
)
from numpy.testing import assert_array_equal

import mhe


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
