"""A covariance per reading, from arrays, frames and files, against the textbook Kalman filter."""

import dataclasses
import io
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plants import ESTIMATORS, walk
from textbook import Kalman

import mhe
from mhe.log import reading_covariance
from mhe.logs.reading import as_log
from mhe.logs.writing import write_log

nan = np.nan
A, C, Q = np.array([[0.9, 0.2], [0, 0.8]]), np.array([[1, 0], [1, 1]]), np.diag([0.1, 0.2])
USUAL = np.array([[1, 1], [1, 4]])  # The correlation coefficient is 0.5.
PAIR = mhe.Model.linear(A, C=C, outputs=["a", "b"], x0=0, P0=1, Q=Q, R=USUAL)
Y = np.array([[1, 2], [0.5, -1], [2, 0.3]])
WALK, FILTERED = walk(), [0.5, 10 / 11, 2.776699]
NOISY = mhe.Model(
    states=["x"],
    outputs=["a", "b"],
    output_noises=["common", "own"],
    step=lambda x, u, p: [x.x],
    output=lambda x, u, p, v: [x.x + v.common, 2 * x.x + v.common + v.own],
    **{"x0": 0, "P0": 1, "Q": 1, "R": [1, 2]},
)


def assert_kalman(result, y, R, A=A, C=C, Q=Q):
    kf = Kalman(np.zeros(len(A)), np.eye(len(A)))
    for k in range(len(y)):
        kf.update(y[k], C, np.array(R[k], float))
        assert_allclose(result.x[k], kf.x, atol=1e-6)
        assert_allclose(result.P[k], kf.P, atol=1e-6)
        kf.predict(A, Q)
    assert result.log_likelihood == pytest.approx(kf.log_likelihood, abs=1e-6)


def scaled(a, b):
    return [[a, 0.5 * (a * b) ** 0.5], [0.5 * (a * b) ** 0.5, b]]


def test_smooth_weighs_each_reading():
    result = mhe.smooth(WALK, [1, 2, 3], R=[1, 4, 0.25])
    assert_allclose(result["x"], [0.961165, 1.883495, 2.776699], atol=1e-6)
    information = np.diag([1 + 1, 1 / 4, 4]) + np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    assert_allclose(result.P.ravel(), np.linalg.inv(information).diagonal(), atol=1e-6)
    assert_array_equal(mhe.smooth(WALK, result.log).x, result.x)


MAKERS = ESTIMATORS | {"sequential": partial(mhe.EKF, sequential=True), "augmented": partial(mhe.UKF, augmented=True)}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_run_is_the_kalman_filter(make):
    rng, estimator = np.random.default_rng(0), make(PAIR)
    y, roots, variances = rng.normal(size=(14, 2)), rng.normal(size=(14, 2, 4)), rng.uniform(0.01, 9, (14, 2))
    y[2, 0] = y[5] = y[6, 1] = nan
    R = roots @ roots.swapaxes(1, 2)
    assert_kalman(estimator.run(y, R=R), y, R)
    assert_kalman(estimator.run(y, R=variances), y, [scaled(*row) for row in variances])
    assert_kalman(estimator.run(y), y, [USUAL] * 14)


FORMS = {
    "a scalar": (3, [scaled(3, 3)] * 3),
    "one row": ([2, 3], [scaled(2, 3)] * 3),
    "one matrix": (np.diag([2, 3]), [np.diag([2, 3])] * 3),
    "one matrix in a list": ([[[2, 1], [1, 3]]], [[[2, 1], [1, 3]]] * 3),
    "a dict": ({"b": [1, 2, 3], "a": 5}, [scaled(5, b) for b in (1, 2, 3)]),
    "a dict of some": ({"a": [2, None, 3]}, [scaled(a, 4) for a in (2, 1, 3)]),
    "a frame": (pd.DataFrame({"b": [1, 2, 3], "a": 5}), [scaled(5, b) for b in (1, 2, 3)]),
    "gaps": ([[nan, 9], [nan, nan], [4, nan]], [scaled(1, 9), USUAL, scaled(4, 4)]),
    "gaps in matrices": (
        [np.full((2, 2), nan), [[9, nan], [nan, nan]], [[nan, 0], [0, 2]]],
        [USUAL, scaled(9, 4), np.diag([1, 2])],
    ),
}


@pytest.mark.parametrize(("given", "meant"), FORMS.values(), ids=FORMS)
def test_forms(given, meant):
    ekf = mhe.EKF(PAIR)
    result = ekf.run(Y, R=given)
    assert len(result.log.R) == 3
    for each in result, ekf.run(result.log), ekf.run(mhe.Log(None, None, Y, R=given)):
        assert_kalman(each, Y, meant)


@pytest.mark.parametrize("form", [list, np.vstack, pd.Series, lambda R: np.reshape(R, (3, 1, 1)), lambda R: {"y": R}])
def test_forms_for_one_output(form):
    assert_allclose(mhe.EKF(WALK).run([1, 2, 3], R=form([1, 4, 0.25]))["x"], FILTERED, atol=1e-6)


def test_as_many_samples_as_outputs():
    ekf, y, both = mhe.EKF(PAIR), Y[:2], np.array([[2, 1], [1, 3]])
    with pytest.raises(mhe.DataError, match="could be one matrix for all rows or each row's variances of a, b"):
        ekf.run(y, R=both)
    assert_kalman(ekf.run(y, R=[both]), y, [both] * 2)
    assert_kalman(ekf.run(y, R={"a": [2, 1], "b": [1, 3]}), y, [scaled(2, 1), scaled(1, 3)])
    assert_kalman(ekf.run(mhe.Log(None, None, y, R=both)), y, [scaled(2, 1), scaled(1, 3)])
    assert_kalman(ekf.run(y, R=np.diag([2, 3])), y, [np.diag([2, 3])] * 2)
    assert_kalman(ekf.run(y, R=[[2, 1], [5, 3]]), y, [scaled(2, 1), scaled(5, 3)])


@pytest.mark.parametrize(
    ("R", "message"),
    [
        ([1, 2, 3], r"shape \(3, 2\) for variances or \(3, 2, 2\) for matrices.*a, b; got \(3,\)"),
        (np.ones((2, 3)), r"got \(2, 3\)"),
        (np.ones((4, 2, 2)), r"got \(4, 2, 2\)"),
        ([], r"got \(0,\)"),
        ("big", "real numbers"),
        ({"c": 1}, "names 'c'"),
        (pd.DataFrame({"a_std": [1, 2, 3], "b_std": 1}), "names 'a_std'"),
        ({"b": [1, 2]}, "R for 'b' needs one variance, or one for each of 3 rows"),
        (0, "R is 0 for 'a', but"),
        ({"b": [1, 0, 1]}, "R is 0 for 'b' in row 1"),
        ({"b": [1, 1, -2]}, "R is -2 for 'b' in row 2"),
        ({"a": [np.inf, 1, 1]}, "R is inf for 'a' in row 0.*NaN in y"),
        ([USUAL, np.diag([1, 0]), USUAL], "R is 0 for 'b' in row 1"),
        ([USUAL, USUAL, [[1, 0], [1, 1]]], "row 2 is not symmetric in 'a' and 'b'"),
        ([USUAL, [[1, nan], [0, 1]], USUAL], "row 1 is not symmetric"),
        ([USUAL, [[1, np.inf], [np.inf, 1]], USUAL], "row 1 is infinite between 'a' and 'b'"),
        ([USUAL, np.ones((2, 2)), USUAL], "row 1 is not positive definite: 'b' is too strongly correlated with a"),
        ([[1, 2], [2, 1]], "R is not positive definite"),
    ],
)
def test_refusals(R, message):
    with pytest.raises(mhe.DataError, match=message):
        mhe.EKF(PAIR).run(Y, R=R)


@pytest.mark.parametrize("junk", [0, -1, nan, np.inf])
def test_what_is_given_for_a_missing_reading_is_ignored(junk):
    y, meant = np.array([[nan, 1], [nan, nan], [2, 3]]), [scaled(1, 9), USUAL, scaled(2, 3)]
    assert_kalman(mhe.EKF(PAIR).run(y, R=[[junk, 9], [junk, junk], [2, 3]]), y, meant)
    assert_kalman(mhe.EKF(PAIR).run(y, R=[[[junk, junk], [junk, 9]], np.full((2, 2), junk), meant[2]]), y, meant)


@pytest.mark.parametrize("make", [mhe.EKF, mhe.UKF, partial(mhe.MHE, horizon=1)])
def test_output_noises(make, read):
    y, D = np.array([[1, 2], [0.5, nan], [nan, 3]]), np.array([[1, 0], [1, 1]])
    meant = [D @ np.diag([1, own]) @ D.T for own in (4, 2, 9)]
    log = read("a,b,s\n1,2,2\n0.5,,0\n,3,3\n", model=NOISY, columns={"own_std": "s"})
    for result in make(NOISY).run(y, R={"own": [4, 0, 9]}), make(NOISY).run(log):
        assert_kalman(result, y, meant, np.eye(1), np.array([[1], [2]]), np.eye(1))
    with pytest.raises(mhe.DataError, match="R is 0 for 'common' in row 2"):
        make(NOISY).run(y, R={"common": [1, 1, 0]})
    with pytest.raises(mhe.DataError, match=r"own_std.*that of a noise"):
        read("a,b,s\n1,2,2\n", model=NOISY, columns={"a_std": "s"})


def test_a_log_takes_R_unless_it_has_one():
    ekf, R = mhe.EKF(WALK), np.array([1, 4, 0.25])
    log = ekf.run(mhe.Log(None, None, np.array([1, 2, 3])), R=R).log
    R[:] = 7
    assert_allclose([it["x"] for it in ekf.iterate(log)], FILTERED, atol=1e-6)
    assert repr(log) == "Log(t=None, u=None, y=(3, 1), x=None, R=(3, 1))"
    with pytest.raises(mhe.DataError, match="holds its own R"):
        ekf.run(log, R=2)


def test_rows_that_are_left_to_the_model_follow_the_model():
    log = as_log(PAIR, [[1, 2], [1, 2], [nan, 2]], R={"a": [9, nan, 9]})
    assert_allclose(reading_covariance(PAIR, log, 0), scaled(9, 4))
    assert_allclose(reading_covariance(PAIR.replace(R=7), log, 0), np.diag([9, 7]))
    assert reading_covariance(PAIR, log, 1) is reading_covariance(PAIR, log, 2) is None


def test_compare_and_diagnose_use_it():
    rng = np.random.default_rng(0)
    log, R = mhe.simulate(walk(R=1e-12), 400, seed=0), rng.choice([0.01, 25], (400, 1))
    log = dataclasses.replace(log, y=log.y + rng.normal(0, np.sqrt(R)), R=R)
    ekf = mhe.EKF(WALK)
    assert mhe.diagnose(ekf.run(log)).passed
    assert not mhe.diagnose(ekf.run(dataclasses.replace(log, R=None))).passed
    assert mhe.compare({"EKF": ekf}, log).table["nees"].item() == pytest.approx(1, abs=0.2)


def test_a_long_log_is_not_blown_up_into_matrices():
    model, y = mhe.Model.linear(1, C=np.ones((20, 1)), x0=0, P0=1, Q=1, R=1), np.zeros((20_000, 20))
    for R in np.eye(20), np.ones_like(y):
        tracemalloc.start()
        as_log(model, as_log(model, y, R=R))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 6 * y.nbytes
    R = np.tile(np.eye(20), (2000, 1, 1))
    R[1500, 3, 7] = 0.5
    with pytest.raises(mhe.DataError, match="row 1500 is not symmetric in 'y4' and 'y8'"):
        as_log(model, y[:2000], R=R)


def test_R_moves_with_the_rows_of_a_frame():
    ekf, frame = mhe.EKF(WALK), pd.DataFrame({"t": [2, 1, 0], "y": [3, 2, 1], "sigma": [0.5, 2, 1]})
    for rows in frame, frame[::-1]:
        assert_allclose(ekf.run(rows, R=rows["sigma"] ** 2)["x"], FILTERED, atol=1e-6)
        assert_allclose(ekf.run(mhe.read_log(rows, WALK, {"y_std": "sigma"}))["x"], FILTERED, atol=1e-6)


def test_a_column_is_read_only_if_it_is_named(read):
    text = "t,y,y_std\n0,1,1\n1,2,2\n2,3,0.5\n"
    assert read(text, model=WALK).R is None
    assert mhe.EKF(WALK).run(pd.read_csv(io.StringIO(text))).log.R is None
    for header in "y_std", "Y std", 3:
        assert_array_equal(read(text, model=WALK, columns={"y_std": header}).R, [[1], [4], [0.25]])
    with pytest.raises(mhe.DataError, match="needs the column 'sigma'"):
        read(text, model=WALK, columns={"y_std": "sigma"})


def test_a_signal_of_that_name_stays_a_signal(read):
    log = read("y,s\n1,2\n", model=walk(inputs=["y_std"]), columns={"y_std": "s"})
    assert (log.u.item(), log.R) == (2, None)


def test_cells(read):
    log = read("t,a,b,s\n2,1,1,3\n0,1,1,\n1,1,,0\n3,1,,-1\n", model=PAIR, columns={"b_std": "s"}, sort=True)
    assert_array_equal(log.R, [[nan, nan], [nan, nan], [nan, 9], [nan, nan]])
    assert_array_equal(read("a,b,s\n1,1,3\n", model=PAIR, columns={"a_std": "s", "b_std": "s"}).R, [[9, 9]])
    for cell in "0", "-1", "1e-200", "1e+200":
        with pytest.raises(mhe.DataError, match=r"log.csv, row 3, column 4 \(s\) is .*standard deviation of b"):
            read(f"t,a,b,s\n1,1,1,1\n0,1,1,{cell}\n", model=PAIR, columns={"b_std": "s"})


def test_each_file_gives_the_deviations_of_its_own_readings(read):
    files = "t,a,sigma\n0,1,2\n1,1,3\n2,1,4\n", "t,b,sigma\n1,5,0.5\n2,5,\n3,5,5\n"
    log = read(*files, model=PAIR, columns={"a_std": "sigma", "b_std": "sigma"})
    assert_array_equal(log.R, [[4, nan], [9, 0.25], [16, nan], [nan, 25]])
    with pytest.warns(UserWarning, match="b_std has no value beside a reading"):
        read(*files, model=PAIR, columns={"b_std": "log.csv:sigma"})
    with pytest.raises(mhe.DataError, match="give y_std different values at one time"):
        read("t,y,s\n0,1,2\n", "t,y,s\n0,1,3\n", model=WALK, columns={"y_std": "s"})


def test_a_written_log_keeps_it(read):
    log, file = as_log(PAIR, mhe.simulate(PAIR, 3, seed=0), R={"a": [4, nan, 9], "b": 0.25}), io.StringIO()
    write_log(file, log, PAIR)
    assert_array_equal(read(file.getvalue(), model=PAIR, columns={"a_std": "a_std", "b_std": "b_std"}).R, log.R)
    with pytest.raises(mhe.DataError, match="no columns for a matrix"):
        write_log(file, dataclasses.replace(log, R=np.array([USUAL] * 3)), PAIR)


def test_the_commands(command):
    Path("model.py").write_text("import mhe\nmodel = mhe.Model.linear(1, outputs=['level'], x0=0, P0=1, Q=1, R=1)")
    Path("log.csv").write_text("t,level,sigma\n0,1,1\n1,2,2\n2,3,0.5\n")
    code, output, _ = command("run", "model.py", "log.csv", "--column", "level_std=sigma", "--report", "report.html")
    assert code == 0
    assert_allclose(pd.read_csv(io.StringIO(output))["x1"], FILTERED, atol=1e-6)

    rng = np.random.default_rng(0)
    sigma = rng.choice([0.1, 5], 200)
    pd.DataFrame({"level": rng.normal(size=200).cumsum() + rng.normal(0, sigma), "sigma": sigma}).to_csv("log.csv")
    check = "check", "model.py", "log.csv", "--estimator", "ekf"
    assert (command(*check)[0], command(*check, "--column", "level_std=sigma")[0]) == (3, 0)
