"""Scores on a truth that is known by state and by row; and results that stay small."""

import dataclasses
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

import mhe
from mhe.analysis import metrics

NAN = np.nan
# With no readings, the estimate stays 0 and its covariance this one.
STILL = mhe.Model.linear(np.eye(2), states=["a", "b"], x0=0, P0=[[4, 1], [1, 1]], Q=0, R=1)
LOG = mhe.Log(None, None, np.full((4, 2), NAN), np.array([[2, 1], [6, NAN], [NAN, NAN], [NAN, -3]]))


def test_the_score_by_hand():
    result = mhe.EKF(STILL).run(LOG)
    table = result.score()
    assert (list(table.index), list(table)) == (["a", "b"], ["rmse", "nees", "coverage", "known"])
    assert_allclose(table, [[20**0.5, 5, 0.5, 2], [5**0.5, 5, 0.5, 2]])
    assert_allclose(result.score(level=0.999)["coverage"], 1)
    assert_allclose(result.score(skip=2), [[3, 9, 0, 1]])
    assert_allclose(metrics.nees(result), [4 / 3, 9, NAN, 9])
    with pytest.raises(mhe.DataError, match="skip = 4"):
        result.score(4)
    with pytest.raises(mhe.DataError, match="a_true"):
        mhe.EKF(STILL).run(LOG.y).score()


def test_angles_and_quaternions_are_scored_the_short_way():
    names = ["qw", "qx", "qy", "qz"]
    model = mhe.Model.linear(
        np.eye(5), C=[1, 0, 0, 0, 0], states=["th", *names], x0=[3.1, 1, 0, 0, 0], P0=0.01, Q=0, R=1
    )
    model = model.replace(angles=["th"], quaternions=[names])
    table = mhe.EKF(model).run(mhe.Log(None, None, [NAN], np.array([[-3.1, -1, 0, NAN, 0]]))).score()
    assert_allclose(table["rmse"], [2 * np.pi - 6.2, 0, 0, 0], atol=1e-12)
    assert list(table["coverage"]) == [1] * 4


def test_compare_uses_what_is_known():
    comparison = mhe.compare({"EKF": mhe.EKF(STILL)}, LOG, tolerance=6.5)
    assert_allclose(comparison.table.loc["EKF", ["mse", "nees", "converged"]], [12.5, (4 / 3 + 18) / 3, 1])
    assert_allclose(comparison.plot().axes[0].lines[0].get_xydata(), [[0, 2.5**0.5], [1, 6], [3, 3]])
    assert mhe.compare({"EKF": mhe.EKF(STILL)}, LOG, tolerance=5).table["converged"].item() == 0
    with pytest.raises(mhe.DataError, match="no true value after skip = 2"):
        mhe.compare({"EKF": mhe.EKF(STILL)}, LOG[:3], skip=2)


def test_sparse_truth_is_drawn_as_points_at_its_dates():
    dates = pd.date_range("2024-03-01", periods=4, freq="h", tz="Europe/Berlin")
    result = mhe.EKF(STILL).run(dataclasses.replace(LOG, dates=dates))
    (points,) = (line for line in result.plot().axes[1].lines if line.get_label() == "true values")
    assert points.get_linestyle() == "None"
    assert_allclose(points.get_xydata().T, [date2num(dates[[0, 3]].to_pydatetime()), [1, -3]], rtol=1e-12)
    assert list(result.to_frame()["date"]) == list(dates)


def test_a_long_plot_is_thinned_but_keeps_its_peaks():
    first, rows = mhe.EKF(STILL).run(LOG[:1]), 100_000
    arrays = {name: np.repeat(getattr(first, name), rows, axis=0) for name in ("x", "P", "z", "status")}
    arrays["x"][[12_345, 77_777], 0] = 50, -60
    long = dataclasses.replace(first, **arrays, t=np.arange(rows), log=mhe.Log(None, None, np.zeros((rows, 2))))
    (line,) = (line for line in long.plot(["a"]).axes[0].lines if line.get_label() == "estimate")
    assert len(line.get_xdata()) < 15_000
    assert {(12_345, 50), (77_777, -60)} <= set(map(tuple, line.get_xydata()))


def test_a_row_takes_little_more_memory_than_its_numbers():
    """A million rows are to fit in 1 GB, beside their log and their report."""
    ekf, peaks = mhe.EKF(STILL), []
    for rows in (500, 2500):
        y = np.zeros((rows, 2))
        tracemalloc.start()
        ekf.run(y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 2000 < 400
