"""Dates for the time of a reading, and pandas's missing value."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mhe

MODEL = mhe.Model.linear(-5, C=[[1], [2]], continuous=True, dt=0.01, x0=0, P0=1, Qc=1, R=1)
START = pd.Timestamp("2024-03-31 00:59:59.98")
MILLISECONDS, Y = [0, 10, 30, 17, 40], [[1, 2], [2, 3], [0, 1], [4, 1], [2, 2]]


@pytest.mark.parametrize(
    "form",
    [
        lambda it: it,
        pd.Timestamp.to_datetime64,
        pd.Timestamp.to_pydatetime,
        lambda it: it.tz_localize("UTC").tz_convert("Europe/Berlin"),
    ],
)
def test_dates_with_a_late_reading_and_a_restore(form, tmp_path):
    numbered, dated = mhe.EKF(MODEL), mhe.EKF(MODEL)
    for ms, y in zip(MILLISECONDS, Y, strict=True):
        expected = numbered.update(y, t=ms / 1000)
        estimate = dated.update(y, t=form(START + pd.Timedelta(ms, "ms")))
        assert_allclose([estimate.x, estimate.std], [expected.x, expected.std], rtol=1e-9)
        if ms == 30:
            dated.save(tmp_path / "state.npz")
            (dated := mhe.EKF(MODEL)).restore(tmp_path / "state.npz")
    assert estimate.t == pytest.approx(1_711_846_800.02, abs=1e-6)


def test_a_run_on_dates():
    ekf, dates = mhe.EKF(MODEL), START + pd.to_timedelta(sorted(MILLISECONDS), "ms")
    for t in dates, list(dates), dates.to_numpy(), pd.Series(dates, range(5, 10)):
        log = ekf.run(Y, t=t).log
        assert log.t.tolist() == [0, 0.01, 0.017, 0.03, 0.04]
        assert list(log.dates) == list(dates)
    date = START + pd.Timedelta(1, "s")
    with pytest.raises(mhe.DataError, match=r"started by numbers.*total_seconds"):
        ekf.update([1, 1], t=date)
    assert ekf.update([1, 1], t=(date - log.dates[0]).total_seconds()).t == 1


def test_dates_that_are_in_doubt():
    ekf = mhe.EKF(MODEL.replace(dt=1))
    with pytest.raises(mhe.DataError, match="NaT"):
        ekf.update([1, 1], t=pd.NaT)
    ekf.update([1, 1], t=datetime.datetime(2024, 1, 1, 8, 0))
    with pytest.warns(UserWarning, match="model in minutes"):
        ekf.update([1, 1], t=datetime.datetime(2024, 1, 1, 8, 1))


def test_the_missing_value_of_pandas():
    expected = mhe.EKF(MODEL).update([np.nan, 2]).x
    for y in [pd.NA, 2], {"y1": pd.NA, "y2": 2}, pd.Series([None, 2], ["y1", "y2"], "Int64"):
        assert_array_equal(mhe.EKF(MODEL).update(y).x, expected)
    assert_array_equal(mhe.EKF(MODEL).run([[pd.NA, 2]]).x[0], expected)
