"""What a user can learn of a solve: its cost, its iterations, and their table."""

import logging
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import walk

import mhe

CUBE = walk(output=lambda x, u, p: [x.x**3], x0=1, R=0.01)
WAYS = {"ipopt": {}, "riccati": {"solver": "riccati"}, "jit": {"solver": "riccati", "jit": True}}


@pytest.fixture(params=WAYS)
def options(request, tmp_path_factory, monkeypatch):
    if request.param == "jit" and not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    monkeypatch.setenv("MHE_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "reports"))
    return WAYS[request.param]


def test_the_cost_of_a_linear_window_is_half_the_sum_of_its_nis(options):
    y = np.random.default_rng(0).normal(size=12)
    nis = mhe.EKF(walk()).run(y).nis
    result = mhe.MHE(walk(), 3, **options).run(y)
    assert_allclose(result.cost, np.convolve(nis, np.ones(4))[:12] / 2, atol=1e-8)
    assert_allclose(mhe.smooth(walk(), y).cost, nis.sum() / 2)


def test_the_cost_at_a_bound(options):
    estimate = mhe.MHE(walk(bounds={"x": (None, 1)}), 3, **options).update(4)
    assert estimate.cost == pytest.approx((1**2 + 3**2) / 2, abs=1e-5)


def test_without_a_solve_there_is_no_cost_and_no_iteration(options):
    estimator = mhe.MHE(walk(), 3, **options)
    assert estimator.update(1).iterations > 0
    for estimate in (estimator.predict(), estimator.update(np.nan), mhe.EKF(walk()).update(1)):
        assert (estimate.iterations, np.isnan(estimate.cost)) == (0, True)


def test_iterations_stop_at_their_limit(options):
    result = mhe.MHE(CUBE, 3, max_iterations=2, **options).run([8, 1, 27])
    assert_array_equal(result.iterations, 2)
    assert set(result.status) == {"unconverged"}


def test_a_solve_that_is_cut_short_claims_no_cost_that_it_has_not_reached():
    estimate = mhe.MHE(CUBE, 3, solver="riccati", max_iterations=1).update(8)
    assert estimate.cost == pytest.approx((8 - 1) ** 2 / 0.01 / 2)


def test_a_late_reading_counts_all_solves_that_it_repeats(options):
    y = [1, 1.2, 8, 0.5]
    whole = mhe.MHE(CUBE, 3, **options).run(y)
    estimator = mhe.MHE(CUBE, 3, **options)
    for t in (0, 2, 3):
        estimator.update(y[t], t=t)
    estimator.predict()
    estimate = estimator.update(y[1], t=1)
    assert estimate.iterations == whole.iterations[1:].sum()
    assert estimate.cost == pytest.approx(whole.cost[-1])


def test_the_table_has_a_row_for_each_iteration(options, caplog):
    estimator = mhe.MHE(CUBE, 3, restarts=False, **options)
    with caplog.at_level(logging.DEBUG, "mhe"):
        result = estimator.run([8])
    rows = [words for words in map(str.split, caplog.messages) if words[0].isdigit()]
    assert (int(rows[-1][0]), rows[-1][-1]) == (result.iterations[0], "converged")
    assert float(rows[0][1]) == pytest.approx((8 - 1) ** 2 / 0.01 / 2)
    assert float(rows[-1][1]) == pytest.approx(result.cost[0])
    assert min(float(row[4]) for row in rows[1:]) < 1
