"""Limits on the state that respect its bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from plants import every_estimator, walk
from scipy.stats import norm

import mhe
from models import floor


@every_estimator
def test_away_from_the_bounds_it_is_the_gaussian_one(make):
    assert_allclose(np.ravel(make(walk()).update(1).interval(0.8)), norm.interval(0.8, 0.5, 0.5**0.5))


@every_estimator
def test_it_starts_on_a_bound_that_the_readings_pass(make):
    result = make(walk(bounds={"x": (0, 1)}, P0=0.01, R=0.01)).run([-5])
    assert_allclose(result.interval(), [[[0]], [[1.959964 * 0.005**0.5]]], atol=1e-7)


def test_it_holds_a_truth_that_is_often_on_its_bound():
    estimator, logs = mhe.MHE(floor.model, 3, "smoothed", "riccati"), floor.logs(20)
    lower, upper = np.swapaxes([estimator.run(log).interval() for log in logs], 0, 1)
    truth = np.array([log.x for log in logs])
    assert lower.min() == 0 < 0.2 < np.mean(truth[..., 0] == 0)
    assert ((lower <= truth) & (truth <= upper)).mean(axis=(0, 1)).min() > 0.9


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "high"])
def test_a_wrong_level_is_named(level):
    with pytest.raises(mhe.DataError, match="level"):
        mhe.EKF(walk()).update(1).interval(level)


def test_the_plot_shades_nothing_beyond_a_bound():
    figure = mhe.MHE(floor.model, 3, solver="riccati").run(floor.logs(1)[0]).plot()
    assert [min(path.vertices[:, 1].min() for path in axes.collections[0].get_paths()) for axes in figure.axes] == [
        0,
        0,
    ]
